"""Read a list of votes, choose one for each unit and period, and join it to the outcomes.

`Ballots` and `build_panel` share every step. In this package, a "cell" is one unit in one period,
and a "ballot" is the set of questions that a unit votes on at one time.
"""
