"""Adaptive importance sampling from a mixture of normalising flows."""
