"""Calling the user's functions: one point or many, serially or on a pool."""

from fire_is._target.integrand import integrand_values
from fire_is._target.log_values import log_values
from fire_is._target.target import Target

__all__ = ["Target", "integrand_values", "log_values"]
