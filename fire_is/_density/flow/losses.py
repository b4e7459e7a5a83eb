"""What a flow is fitted to: weighted draws, or values of a log density.

Near a given flow, each loss is a weighted least-squares problem.
"""

from dataclasses import dataclass, replace

import numpy as np

from fire_is._density.flow.fitted_flow import Fit
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.weights import kish_size, log_sum_exp

# A gap of more tempered nats pulls no harder, so that a cliff or a stray point cannot
# take over the fit.
WIDEST_GAP = 6.0
MASS_ITERATIONS = 4  # Beside other modes, the best mass has no closed form.
LARGEST_LOG = 200  # A log weight is capped here, so that sums and squares stay finite.


@dataclass(frozen=True, eq=False)
class Assessment:
    """A loss, and the least-squares problem that gives a Gauss–Newton step on it.

    Each point has a weight and a residual. `shares` is this flow's part of the fitted
    density at each, and the flow is multiplied by the exponential of `log_mass`.
    """

    loss: float
    weights: Array
    residuals: Array
    shares: Array
    log_mass: float

    @property
    def own_weights(self) -> Array:
        """How much each point says about this flow, beside the other modes."""
        return self.weights * self.shares**2

    @property
    def squares(self) -> Array:
        """Each point's part of the squared spread.

        It is the sandwich form, as the weights are not precisions.
        """
        weights = (self.weights / (self.weights.max() + TINY) * self.shares) ** 2
        return weights * self.residuals**2 / (weights.sum() + TINY)

    @property
    def spread(self) -> float:
        """The typical residual."""
        return float(np.sqrt(self.squares.sum()))


@dataclass(frozen=True, eq=False)
class LikelihoodLoss:
    """Minus the log likelihood of (n, d) draws, whose `counts` sum to their ESS.

    Regressing ones on the scores is the step of Berndt, Hall, Hall and Hausman
    (https://www.nber.org/chapters/c10206).
    """

    x: Array
    counts: Array

    def assess(self, log_flow: Array, log_mass: float) -> Assessment:
        """Return the loss, given the flow's log density at the draws."""
        ones = np.ones(len(log_flow))
        loss = -float(self.counts @ log_flow)
        return Assessment(loss, self.counts, ones, ones, log_mass)


@dataclass(frozen=True, eq=False)
class DivergenceLoss:
    """The generalised Kullback–Leibler divergence between powers of a target and a fit.

    It is zero at every point where the fit g equals the target q, so it uses the values
    as a regression does, and is free of sampling noise when the fit is exact. When it
    is not, g errs on the wide side, as a proposal should. A power near 0 gives least
    squares on log q, which reaches far; a power of 1 heeds only the points that carry
    weight.

    Attributes
    ----------
    x, log_target, log_sampler
        The (n, d) points, log q, and the log density that the points follow.
    log_counts
        How much each point counts, after subsampling and sharing among the modes.
    rows
        The points' indices in the whole sample.
    log_flow
        The log density of the flow that the fit starts from.
    log_rest
        The log of what the other modes add to g.
    tolerance
        The nats of misfit that are not worth more terms.
    """

    x: Array
    log_target: Array
    log_sampler: Array
    log_counts: Array
    rows: Array
    log_flow: Array
    log_rest: Array | None = None
    power: float = 1.0
    tolerance: float = 0.0

    @property
    def log_weights(self) -> Array:
        """The log importance weights of the target, raised to the power."""
        return self.log_counts + self.power * (self.log_target - self.log_sampler)

    @property
    def log_mass(self) -> float:
        """The plain importance-sampling estimate of the target's mass."""
        return float(log_sum_exp(self.log_counts + self.log_target - self.log_sampler))

    def spread_of(self, fit: Fit) -> float:
        """Return the typical residual of a fit at these points."""
        return self.assess(fit.flow.log_density(self.x), fit.log_mass).spread

    def __getitem__(self, rows: Array) -> "DivergenceLoss":
        arrays = {name: value for name, value in vars(self).items() if np.ndim(value)}
        return replace(self, **{name: array[rows] for name, array in arrays.items()})

    def assess(self, log_flow: Array, log_mass: float) -> Assessment:
        """Return the loss of a flow's log density, at the best mass near this one."""
        power = self.power
        # The importance weights of q and g, at the power, are `wanted` and `held`. The
        # former are scaled to sum to their effective number.
        log_weights = self.log_weights
        effective_points = kish_size(np.exp(log_weights - log_weights.max()))
        level = log_sum_exp(log_weights) - np.log(effective_points)
        log_wanted = log_weights - level
        log_base = self.log_counts - power * self.log_sampler - level

        log_mass = self._best_log_mass(log_flow, log_mass, log_wanted, log_base)
        log_fit, log_shares = self._with_rest(log_flow + log_mass)
        wanted = np.exp(log_wanted)
        held = np.exp(np.minimum(log_base + power * log_fit, LARGEST_LOG))
        gaps = np.maximum(power * (self.log_target - log_fit), -WIDEST_GAP)
        residuals = np.minimum(gaps, WIDEST_GAP)
        beyond_widest = 1 + np.log(np.maximum(gaps / WIDEST_GAP, 1))
        loss = np.sum(held - wanted + wanted * residuals * beyond_widest) / power**2
        # The logarithmic mean of the two weights, times the gap, is the gradient.
        sizes = np.maximum(np.abs(gaps), 1e-9)
        weights = np.maximum(wanted, held) * -np.expm1(-sizes) / sizes
        return Assessment(
            float(loss), weights, residuals / power, np.exp(log_shares), float(log_mass)
        )

    def _best_log_mass(
        self, log_flow: Array, guess: float, log_wanted: Array, log_base: Array
    ) -> float:
        """Return the log mass at which the flow's points weigh as much under g as q."""
        if self.log_rest is None:
            held = log_sum_exp(log_base + self.power * log_flow)
            return float((log_sum_exp(log_wanted) - held) / self.power)
        log_mass = guess
        for _ in range(MASS_ITERATIONS):
            log_fit, log_shares = self._with_rest(log_flow + log_mass)
            held = log_sum_exp(log_shares + log_base + self.power * log_fit)
            log_mass += (log_sum_exp(log_shares + log_wanted) - held) / self.power
        return log_mass

    def _with_rest(self, log_own: Array) -> tuple[Array, Array]:
        """Return log g, and the log of this mode's share of it, at each point."""
        log_fit = log_own
        if self.log_rest is not None:
            log_fit = np.logaddexp(log_own, self.log_rest)
        return log_fit, log_own - log_fit
