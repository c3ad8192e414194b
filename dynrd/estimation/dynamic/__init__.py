"""The dynamic RD estimator, from a dataset to the record of a fit."""
