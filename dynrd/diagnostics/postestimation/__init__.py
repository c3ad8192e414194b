"""Checks of the analyses that start from a fit."""
