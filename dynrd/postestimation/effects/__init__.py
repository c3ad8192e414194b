"""Further effects computed from fits: effects by subgroup, differences and ratios."""
