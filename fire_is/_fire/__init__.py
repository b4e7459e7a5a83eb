"""The Fredholm inverse regularised estimator of a density ratio."""

from fire_is._fire.estimator import FIRE

__all__ = ["FIRE"]
