"""Checks of the data, which run when a panel is built or a model is made."""
