"""Checks of a fitted design."""
