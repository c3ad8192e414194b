"""The estimators. They compute numbers and counts from arrays, and build no warnings."""
