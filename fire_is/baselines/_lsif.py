"""Least-squares importance fitting, https://jmlr.org/papers/v10/kanamori09a.html."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from fire_is._numerics.arrays import Array
from fire_is._numerics.kernels import Kernel, KernelExpansion
from fire_is._numerics.weights import random_rows
from fire_is._ratio.samples import Samples
from fire_is.baselines._tuned import TunedBaseline

_N_CENTRES = 100  # Kanamori, Hido and Sugiyama take so many.
# This share of the trace is added, as wide kernels make the quadratic term singular.
_JITTER = 1e-10
_SMALLEST_JITTER = 1e-30  # This is for kernels so narrow that the trace is zero.
_STEPS_PER_CENTRE = 100  # SciPy's own limit is too low for so singular a problem.


@dataclass(eq=False, repr=False)
class LSIF(TunedBaseline):
    """Minimise mean_p f²/2 − mean_q f + λ Σα over f = Σ α k(c, ·) with α ≥ 0.

    The centres c are up to 100 rows from q.

    Parameters
    ----------
    t : float, optional
        The variance of the Gaussian kernel, which peaks at 1. Cross-validated if None.
    lam : float, optional
        The penalty λ. Cross-validated if None.
    criterion, tuning : str, default "l2" and "adaptive"
        As for `FIRE`. The paper's tuning sets the folds and the grid of `t`.
    rng : int or numpy.random.Generator, optional
        None is a fixed seed.

    Attributes
    ----------
    t_, lam_ : float
        The values used.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x_p, x_q = rng.normal(0, 2, 500), rng.normal(0, 1, 500)
    >>> LSIF().fit(x_p, target_sample=x_q).predict([0.0]).round()
    array([2.])
    """

    lam: float | None = None

    _setting = "lam"
    _grid = np.logspace(-1, -5, 5)

    def _solve(
        self, samples: Samples, t: float, levels: Array, rng: np.random.Generator
    ) -> Callable[[Array], Array]:
        assert samples.q is not None
        kernel = Kernel("gaussian", t)
        centres = random_rows(samples.q, _N_CENTRES, rng)
        design = kernel(samples.p, centres)
        gram = design.T @ design / len(design)
        mean_q = kernel(samples.q, centres).mean(axis=0)
        # A Cholesky factor of the quadratic term makes this non-negative least squares.
        jitter = _JITTER * np.trace(gram) + _SMALLEST_JITTER
        root = cholesky(gram + jitter * np.eye(len(gram)))
        targets = solve_triangular(root, mean_q[:, None] - levels, trans="T")
        steps = _STEPS_PER_CENTRE * len(root)
        coefficients = [nnls(root, target, maxiter=steps)[0] for target in targets.T]
        return KernelExpansion(kernel, centres, np.column_stack(coefficients))
