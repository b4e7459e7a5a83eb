"""Kernel mean matching: Huang, Smola, Gretton, Borgwardt and Schölkopf (2006).

See also Eq. 5 of https://arxiv.org/abs/1304.5575.
"""

from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, minimize
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import UNUSED

from fire_is._inputs import Draws
from fire_is._numerics.arrays import Array
from fire_is._numerics.kernels import Kernel, median_squared_distance
from fire_is._ratio.labelled_samples import unwrapped, weights_of
from fire_is._ratio.options import check_positive
from fire_is._ratio.overlap import warn_of_poor_overlap
from fire_is._ratio.paper.closed_form import EXACT_LIMIT
from fire_is._ratio.sklearn_base import read_fit_arguments

_ROWS_FOR_WIDTH = 1000  # These are enough for a median.
# The Gram matrix over n has no eigenvalue above 1, so with this penalty each round cuts
# the mean's error about tenfold.
_MEAN_PENALTY = 10.0
_MEAN_TOLERANCE = 1e-5  # This is far below the weights' noise.
_MAX_ROUNDS = 10  # This is twice what that tolerance should take.
# The objective is very flat, and SciPy's own tolerances would stop early.
_SOLVER_OPTIONS = {"maxiter": 500, "ftol": 1e-13, "gtol": 1e-8}


class KMM(BaseEstimator):
    """The weights on the sample from p whose kernel mean is closest to that of q.

    They lie between 0 and `bound`, and have a mean of 1. There are weights at the
    sample's rows only, so there is no `predict`. It takes up to 10,000 rows from p.

    Parameters
    ----------
    t : float, optional
        The Gaussian kernel's variance; by default half the median squared distance
        between rows.
    bound : float, default 1000
        The largest weight.

    Attributes
    ----------
    weights_ : ndarray of shape (n,)
        The estimate of q/p at the rows from p.
    t_ : float
        The variance used.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x_p = rng.normal(0, 1, 200)
    >>> weights = KMM().fit(x_p, target_sample=rng.normal(0.5, 0.5, 2000)).weights_
    >>> print(np.average(x_p, weights=weights).round(1))
    0.5
    """

    __metadata_request__fit: ClassVar = {"x": UNUSED, "target_sample": True}

    def __init__(self, t: float | None = None, bound: float = 1000.0) -> None:
        self.t = t
        self.bound = bound

    def fit(self, x: ArrayLike, y: Any = None, *, target_sample: ArrayLike) -> Self:
        """Fit to a sample `x` from p and `target_sample` from q, as `FIRE.fit` does."""
        x = unwrapped(x)
        weights = weights_of(x)
        if weights is not None and np.ptp(weights) > 0:
            raise ValueError(
                "KMM gives a weight for each row, and x has weights already. "
                "Resample it, or use FIRE."
            )
        # Draws would be sorted by chain, and `weights_` must keep the rows' order.
        rows = x.values if isinstance(x, Draws) else x
        samples = read_fit_arguments(self, rows, y, target_sample)
        assert samples.q is not None
        n, m = len(samples.p), len(samples.q)
        check_positive("t", self.t)
        check_positive("bound", self.bound)
        if self.bound is None or self.bound < 1:
            raise ValueError(
                f"Weights of mean 1 cannot all be under bound={self.bound}; "
                "make it at least 1."
            )
        if n > EXACT_LIMIT:
            raise ValueError(
                f"KMM takes at most {EXACT_LIMIT} rows from p, not {n}. "
                "Subsample, or use FIRE."
            )
        thinned = samples.p[:: 1 + n // _ROWS_FOR_WIDTH]
        self.t_ = self.t or median_squared_distance(thinned) / 2
        kernel = Kernel("gaussian", self.t_)
        embedding = kernel.apply(samples.p, samples.q, np.full(m, 1 / m))
        self.weights_ = _match(kernel(samples.p, samples.p) / n, embedding, self.bound)
        warn_of_poor_overlap(samples, self.weights_, np.random.default_rng(0))
        return self


def _match(gram: Array, embedding: Array, bound: float) -> Array:
    """Minimise wᵀ gram w / 2 − embedding·w over w from 0 to `bound`.

    An augmented Lagrangian holds the mean of w at 1.
    """

    def objective(weights: Array, multiplier: float) -> tuple[float, Array]:
        excess = weights.mean() - 1
        pulled = gram @ weights
        penalty = len(weights) * excess * (multiplier + _MEAN_PENALTY * excess / 2)
        value = weights @ (pulled / 2 - embedding) + penalty
        return value, pulled - embedding + multiplier + _MEAN_PENALTY * excess

    weights = np.ones(len(gram))
    multiplier = 0.0
    for _ in range(_MAX_ROUNDS):
        weights = minimize(
            objective,
            weights,
            args=(multiplier,),
            method="L-BFGS-B",
            jac=True,
            bounds=Bounds(0, bound),
            options=_SOLVER_OPTIONS,
        ).x
        multiplier += _MEAN_PENALTY * (weights.mean() - 1)
        if abs(weights.mean() - 1) < _MEAN_TOLERANCE:
            break
    return weights
