"""Further effects made from fits: subgroups, differences and ratios."""
