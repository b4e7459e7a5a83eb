"""Integrals and probabilities of functions that can be evaluated anywhere."""
