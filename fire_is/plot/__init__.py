"""Pictures of a result, on matplotlib.

Each function returns its axes, and leaves showing or saving to the caller.
"""

from fire_is.plot._cases import sweep
from fire_is.plot._folds import folds
from fire_is.plot._posterior import corner, marginals
from fire_is.plot._ratio import ratio
from fire_is.plot._weights import weights

__all__ = ["corner", "folds", "marginals", "ratio", "sweep", "weights"]
