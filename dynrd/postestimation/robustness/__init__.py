"""How the estimates change with the specification, under bounds, and under permutation."""
