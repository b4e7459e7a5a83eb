"""The Bayesian linear model that approximates a fit's objective near a flow.

Below, n counts the points of the loss, and m the parameters that are in use.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from fire_is._density.flow.fitted_flow import Fit
from fire_is._density.flow.jacobian import Jacobian
from fire_is._density.flow.layout import FREE_GROUPS
from fire_is._density.flow.losses import Assessment, DivergenceLoss, LikelihoodLoss
from fire_is._numerics.arrays import TINY, Array, row_blocks

# A fit must leave this share of a residual, for it to be scaled back up reliably.
LEAST_LEFT = 0.03
POINTS_AT_ONCE = 2048  # This bounds the memory of a Jacobian.


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The Gauss–Newton model of a `loss` about a `fit`.

    `used` holds the indices of the active parameters in the flow's layout, `design` is
    their (m, n) `features`, and `gram` is its Gram matrix. The model stays valid if
    `fit` is replaced by one with another noise or prior.
    """

    fit: Fit
    loss: DivergenceLoss | LikelihoodLoss
    assessment: Assessment
    jacobian: Jacobian
    used: Array
    design: Array
    gram: Array

    @classmethod
    def about(
        cls,
        fit: Fit,
        loss: DivergenceLoss | LikelihoodLoss,
        assessment: Assessment | None = None,
        jacobian: Jacobian | None = None,
    ) -> "Linearisation":
        """Linearise about `fit`. The last two arguments save work if they are known."""
        jacobian = jacobian or Jacobian(fit.flow, loss.x)
        assessment = assessment or loss.assess(jacobian.log_density(), fit.log_mass)
        used = np.flatnonzero(fit.active)
        design = _weighted(jacobian(used), assessment, loss)
        return cls(fit, loss, assessment, jacobian, used, design, design @ design.T)

    def features(self, parameters: Array) -> Array:
        """Return the (k, n) rows of the design for k parameters in ascending order."""
        return _weighted(self.jacobian(parameters), self.assessment, self.loss)

    def cholesky(self, damping: float) -> Array:
        """Return the lower factor of the (m, m) precision, with Marquardt's damping.

        The damping is raised if rounding has left the matrix indefinite.
        """
        precision = self.gram / self.fit.noise**2
        of_data = np.diag(precision).copy()
        of_prior = self.fit.prior_sd[self.used] ** -2
        while True:
            np.fill_diagonal(precision, of_data * (1 + 1e-12 + damping) + of_prior)
            factor, failed = lapack.dpotrf(precision.T, lower=1)
            if not failed or damping > 1:
                return factor
            damping = max(100 * damping, 1e-10)

    @cached_property
    def inverse_root(self) -> Array:
        """The lower triangular R for which RᵀR is the parameters' covariance."""
        return lapack.dtrtri(self.cholesky(0.0), lower=1)[0]

    def gradient(self) -> Array:
        """Return the (m,) gradient of the log posterior."""
        fit = self.fit
        residuals = np.sqrt(self.assessment.weights) * self.assessment.residuals
        of_prior = (fit.moves - fit.prior_mean) / fit.prior_sd**2
        of_prior[fit.flow.layout.mask(*FREE_GROUPS)] = 0
        return self.design @ residuals / fit.noise**2 - of_prior[self.used]

    def try_step(self, step: Array) -> tuple[Fit, Assessment, Jacobian]:
        """Take an (m,) step within range, and return what `about` would need there."""
        fit = self.fit
        whole_step = self.allowed(step)
        flow = fit.flow.moved(whole_step)
        jacobian = Jacobian(flow, self.loss.x)
        assessment = self.loss.assess(jacobian.log_density(), fit.log_mass)
        moves = fit.moves + whole_step
        moved = replace(fit, flow=flow, moves=moves, log_mass=assessment.log_mass)
        return moved, assessment, jacobian

    def allowed(self, step: Array) -> Array:
        """Expand an (m,) step to the whole layout, cut to the parameters' ranges."""
        whole_step = np.zeros(len(self.fit.active))
        whole_step[self.used] = step
        return self.fit.flow.allowed(whole_step)

    def perturbations(self, x: Array, count: int, rng: np.random.Generator) -> Array:
        """Draw (count, len(x)) changes of the log density from the fit's posterior."""
        steps = rng.standard_normal((count, len(self.used))) @ self.inverse_root
        weights = self.assessment.own_weights
        total = weights.sum() + TINY
        of_mass = rng.standard_normal(count) * self.fit.noise / np.sqrt(total)
        of_mass -= steps @ (self.jacobian(self.used) @ weights) / total
        of_shape = [
            steps @ Jacobian(self.fit.flow, x[rows])(self.used)
            for rows in row_blocks(len(x), POINTS_AT_ONCE)
        ]
        return np.hstack(of_shape) + of_mass[:, None]

    def leverages(self, rows: slice = slice(None)) -> Array:
        """Return the part of each point's own residual that the fit has absorbed."""
        whitened = blas.dtrmm(1.0, self.inverse_root, self.design[:, rows], lower=1)
        of_shape = np.einsum("kn,kn->n", whitened, whitened) / self.fit.noise**2
        weights = self.assessment.own_weights
        of_mass = weights[rows] / (weights.sum() + TINY)
        return np.minimum(of_shape + of_mass, 1 - 1e-9)


def objective(fit: Fit, assessment: Assessment) -> float:
    """Return minus the log posterior of the parameters, up to a constant."""
    has_prior = fit.active & ~fit.flow.layout.mask(*FREE_GROUPS)
    distances = ((fit.moves - fit.prior_mean) / fit.prior_sd)[has_prior]
    return assessment.loss / fit.noise**2 + 0.5 * float(distances @ distances)


def _weighted(
    derivatives: Array, assessment: Assessment, loss: DivergenceLoss | LikelihoodLoss
) -> Array:
    """Multiply (k, n) derivatives by the roots of the points' weights, in place.

    Where the mass is fitted too, the part that it would explain is taken out.
    """
    roots = np.sqrt(assessment.weights) * assessment.shares
    if isinstance(loss, DivergenceLoss):
        derivatives -= (derivatives @ roots**2 / (roots @ roots + TINY))[:, None]
    derivatives *= roots
    return derivatives
