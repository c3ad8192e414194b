"""Kernels, local fits, neighbours, residuals and bandwidths: arrays in, arrays out."""
