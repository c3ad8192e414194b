"""From a formula and a frame to named columns. Only this package imports patsy."""
