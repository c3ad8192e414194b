"""One file for each question about a fit. All start from `context.PostEstimationContext`."""
