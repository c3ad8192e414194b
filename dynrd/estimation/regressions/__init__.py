"""The regressions that the literature uses: one-step, recursive and stacked."""
