"""The one-step, recursive and stacked estimators, which use global polynomials and fixed effects.

`regressors` builds the design matrices, and `fixed_effects` solves the regressions and computes
their influence functions. `estimators`, `recursion` and `stacking` combine these into the three
estimators.
"""
