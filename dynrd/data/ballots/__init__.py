"""The steps of `build_panel`: choose one vote per unit and period, and join it to the outcomes.

In this package, a "cell" is one unit in one period, and a "ballot" is the set of questions that a
unit votes on at one time.
"""
