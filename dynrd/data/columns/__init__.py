"""Parse single columns as numbers, indicators, labels or periods, however they are stored."""
