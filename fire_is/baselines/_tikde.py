"""The thresholded inverse kernel density estimator of the FIRE paper.

See https://arxiv.org/abs/1304.5575.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.kernels import Kernel, KernelExpansion
from fire_is._ratio.samples import Samples
from fire_is.baselines._tuned import TunedBaseline


@dataclass(frozen=True)
class _Quotient:
    numerator: KernelExpansion
    denominator: KernelExpansion
    floors: Array

    def __call__(self, x: Array) -> Array:
        floored = np.maximum(self.denominator(x)[:, None], self.floors)
        return self.numerator(x)[:, None] / floored


@dataclass(eq=False, repr=False)
class TIKDE(TunedBaseline):
    """A kernel density estimate of q, over one of p that is held above a threshold.

    Its cost is quadratic in n.

    Parameters
    ----------
    t : float, optional
        The Gaussian kernel's variance. Cross-validated if None.
    threshold : float, optional
        The floor on the estimate of p, as a share of its mean over the sample.
        Cross-validated if None.
    criterion, tuning : str, default "l2" and "adaptive"
        As for `FIRE`. The paper's tuning sets the folds and the grid of `t`.
    rng : int or numpy.random.Generator, optional
        None is a fixed seed.

    Attributes
    ----------
    t_, threshold_ : float
        The values used.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x_p, x_q = rng.normal(0, 2, 500), rng.normal(0, 1, 500)
    >>> TIKDE().fit(x_p, target_sample=x_q).predict([0.0]).round()
    array([2.])
    """

    threshold: float | None = None

    _setting = "threshold"
    _grid = np.logspace(0, -3, 7)

    def _solve(
        self, samples: Samples, t: float, levels: Array, rng: np.random.Generator
    ) -> Callable[[Array], Array]:
        assert samples.q is not None
        p = _density(samples.p, t)
        return _Quotient(_density(samples.q, t), p, levels * p(samples.p).mean())


def _density(x: Array, t: float) -> KernelExpansion:
    """Return the kernel density estimate but for its normaliser, which cancels."""
    return KernelExpansion(Kernel("gaussian", t), x, np.full(len(x), 1 / len(x)))
