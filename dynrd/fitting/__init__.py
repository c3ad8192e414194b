"""Run an estimator and its checks, and gather the record that the results keep."""
