"""Figures, drawn with matplotlib from plain frames."""
