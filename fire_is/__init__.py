"""Importance weights, integrals and evidence from draws of unknown density."""
