"""Where each row stands: its unit, its period, and the span on record."""
