"""Calling the user's functions: one point or many, serially or on a pool."""

from fire_is._target.density import LogDensity, log_values
from fire_is._target.integrand import integrand_values

__all__ = ["LogDensity", "integrand_values", "log_values"]
