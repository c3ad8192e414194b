"""Analyses that start from a fit: validity tests, robustness checks and further effects.

The results classes call these modules. Most analyses take a `context.PostEstimationContext`, which
gives them the fit's sample and options, and collects their diagnostics.
"""
