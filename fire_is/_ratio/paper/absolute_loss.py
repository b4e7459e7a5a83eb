"""The L1 and ε-insensitive losses, which the paper proposes in Remark 1 of section 1.

With r = K_p f − (the right side) and ℓ(r) = max(|r| − ε, 0), they minimise

    γ mean_p ℓ(r) + (1 − γ) mean_q ℓ(r) + λ ‖f‖²_H.

That is Eq. 11, 13 or 16 with ℓ in place of the square. In features that are
orthonormal in H, r is linear in f's coefficients w and ‖f‖_H = |w|, which leaves a
regression. It has no formula, so `interior_point.py` solves it for each λ.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.kernels import KernelExpansion
from fire_is._numerics.linear import descending_eigh
from fire_is._ratio.paper.equation import FredholmEquation
from fire_is._ratio.paper.interior_point import Regression, minimise
from fire_is._ratio.samples import Samples

FINAL_TOLERANCE = 1e-6  # This share of ‖f‖_H is for the fit that is kept.
# This bound is far from tight, and is enough to rank candidates.
TUNING_TOLERANCE = 0.03
# This share of the mean right side is about the bias that it causes.
_DEFAULT_EPSILON_SHARE = 0.01


@dataclass(frozen=True)
class AbsoluteLossPath:
    """The solution for any λ, from a regression with orthogonal columns."""

    regression: Regression
    column_sizes: Array  # These are the root mean squares of the columns.
    # This is the function that each column's coefficient multiplies.
    basis: KernelExpansion

    @property
    def strongest_level(self) -> float:
        """Return the level of λ beyond which even f's first component is
        shrunk away.
        """
        scale = self.regression.mean_target
        return float(self.column_sizes.max() ** 2 / scale) if scale else 1.0

    def ratios(self, levels: Array, tolerance: float) -> KernelExpansion:
        """Return f, with a column for each level."""
        w = np.column_stack([self._solve(level, tolerance) for level in levels])
        return self.basis.combined(w)

    def _solve(self, level: float, tolerance: float) -> Array:
        # The loss has a slope of at most 1, so no coefficient can exceed its column's
        # size over 2λ. Those that must be negligible are left out, to save time.
        shrinkage = min(1.0, level / self.strongest_level)
        kept = self.column_sizes >= tolerance * shrinkage * self.column_sizes.max()
        smaller = replace(self.regression, design=self.regression.design[:, kept])
        w = np.zeros(len(kept))
        w[kept] = minimise(smaller, level, tolerance)
        return w


def absolute_loss_path(
    equation: FredholmEquation,
    rows: Samples,
    basis: KernelExpansion,
    sides: Callable[[Array], tuple[Array, Array]],
) -> AbsoluteLossPath:
    """Set up the regression.

    Parameters
    ----------
    rows
        Those over which the loss is averaged.
    basis
        r features that are orthonormal in H.
    sides
        From k of those rows to the equation's two sides there: K_p of each feature,
        of shape (k, r), and the right side, of shape (k,).
    """
    parts = equation.loss_shares(rows)
    designs, targets = zip(*(sides(x) for x, _ in parts), strict=True)
    design = np.vstack(designs)
    shares = np.concatenate([np.full(len(x), share / len(x)) for x, share in parts])
    weighted = design * np.sqrt(shares)[:, None]
    rotation = descending_eigh(weighted.T @ weighted)[1]
    regression = Regression(design @ rotation, np.concatenate(targets), shares, 0.0)
    epsilon = equation.scaled_epsilon
    if epsilon is None:
        epsilon = _DEFAULT_EPSILON_SHARE * regression.mean_target
    return AbsoluteLossPath(
        replace(regression, epsilon=epsilon),
        # The eigenvalues would lose every size under 1e-8 of the largest to rounding.
        np.sqrt(shares @ regression.design**2),
        basis.combined(rotation),
    )
