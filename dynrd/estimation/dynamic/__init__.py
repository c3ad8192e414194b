"""The dynamic RD estimator of Ruggieri, *Dynamic Regression Discontinuity* ("the paper").

`study` selects the votes and divides them into cohorts, `estimands` defines what is estimated at
each event time, and `methods` estimates it. `dynrd.fitting` turns the result into a fit's record.
"""
