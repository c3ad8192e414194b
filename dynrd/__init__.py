"""Dynamic regression discontinuity: event studies for repeated votes."""

__version__ = "0.1.0"
