"""Checks of what an estimator computed."""
