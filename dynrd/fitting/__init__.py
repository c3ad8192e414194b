"""The step between the model classes and the estimators.

Each module runs one kind of estimator, runs its diagnostics, writes the notes of its summary, and
returns the `Record` that a results object keeps.
"""
