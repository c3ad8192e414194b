"""Local polynomial regression at a cutoff, on plain arrays.

- `local_fit` has the kernels and the fit on one side of the cutoff.
- `grouped_fit` adds an intercept for each cohort or other group.
- `residuals` estimates the residuals from which standard errors are computed.
- `bandwidth` selects bandwidths that minimize the mean squared error.
- `curvature` has the rules of thumb of bias-aware intervals.

The votes on a side are always sorted by their distance from the cutoff, so those inside a bandwidth
are the first ``n``. A matrix has a row for each variable and a column for each vote.
"""
