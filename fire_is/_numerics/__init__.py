"""Kernels, densities, linear algebra and series: plain functions on arrays."""
