"""A scenario for each code of dynrd.diagnostics.data."""
