"""Kernels, local fits, neighbors, residuals and bandwidths: arrays in, arrays out."""
