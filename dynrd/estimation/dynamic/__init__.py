"""The dynamic RD estimator of Ruggieri, *Dynamic Regression Discontinuity* ("the paper").

`study` selects the votes and divides them into cohorts, `estimands` defines what is estimated at
each event time, and `methods` estimates it. `dynrd.fitting` turns the result into a fit's record.

A fit passes through four objects:

- A `Study` is the sample: the votes, their cohorts, and which units are treated again.
- An `EstimationPlan` adds the options of ``fit`` and the clusters. An analysis that refits the
  model changes a copy of the plan.
- An `EstimationRun` holds the cohorts' estimates and their influence functions. It has a row for
  each estimand, usually one for each event time, and a row's position is called a target.
- A `Record` holds the final numbers, which the results present and a file saves.
"""
