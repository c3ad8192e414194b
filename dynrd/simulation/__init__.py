"""The simulated process of the paper, and Monte Carlo experiments on it."""
