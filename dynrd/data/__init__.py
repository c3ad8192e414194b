"""Read the user's data and formula into the validated `Dataset` that the estimators take.

`reader` directs the work. `columns` parses single columns, `panel` finds the units and periods,
`formula` evaluates the terms, and `ballots` joins a list of votes to the outcomes.
"""
