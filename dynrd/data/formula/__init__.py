"""Parse a formula, and evaluate its terms on a frame. Only this package imports patsy."""
