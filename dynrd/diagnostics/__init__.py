"""Every check that can warn the user, with the catalog of codes that the checks share.

A check is a function that reads the data or an estimator's output, and returns a `Diagnostic` or
None. Its thresholds stand beside it. Diagnostics travel as return values, and only the public
method that the user called raises them, through `raising.raise_warnings`.

To add one, declare its code in `catalog`, write the check with `catalog.diagnose`, and list it in
the ``check_...`` function that gathers its folder's checks: `data.dataset` for the data,
`fits.dynamic` or `fits.regressions` for a fit. In `fits.dynamic`, use ``check_run`` if the refits
of post-estimation analyses should be checked too, and otherwise ``check_dynamic_fit``. An
analysis calls its own checks.
"""
