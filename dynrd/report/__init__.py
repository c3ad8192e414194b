"""Every check of a fit in one document, built from the public analyses of its results."""
