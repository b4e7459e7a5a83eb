"""What a flow is fitted to: weighted draws, or values of a log density. Each is a weighted least-squares problem."""

from dataclasses import dataclass, replace

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.mixture import log_sum_exp
from fire_is._numerics.weights import kish_size

# Tempered nats beyond which a gap pulls no harder, so that a cliff or a stray point cannot take over the fit.
WIDEST_GAP = 6.0


@dataclass(frozen=True, eq=False)
class Assessment:
    """A loss, and the least-squares problem whose solution is a Gauss–Newton step on it."""

    loss: float
    weights: Array  # (n,)
    residuals: Array  # (n,)
    shares: Array  # (n,) the flow's part of the fitted density
    log_mass: float  # by which the flow is multiplied

    @property
    def squares(self) -> Array:
        """(n,) each point's part of the squared spread. It is the sandwich form, as the weights are not precisions."""
        weights = (self.weights / (self.weights.max() + 1e-300) * self.shares) ** 2
        return weights * self.residuals**2 / (weights.sum() + 1e-300)

    @property
    def spread(self) -> float:
        """The typical residual."""
        return float(np.sqrt(self.squares.sum()))


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Of draws. Regressing ones on the scores is the step of Berndt, Hall, Hall and Hausman."""

    x: Array  # (n, d)
    counts: Array  # (n,) that sum to the effective number of draws

    def assess(self, log_flow: Array, log_mass: float) -> Assessment:
        ones = np.ones(len(log_flow))
        return Assessment(-float(self.counts @ log_flow), self.counts, ones, ones, log_mass)


@dataclass(frozen=True, eq=False)
class Divergence:
    """The generalised Kullback–Leibler divergence between powers of a target q and of a fit g.

    It is zero at every point where g = q, so it uses the values as a regression does, and is free of sampling noise
    when the fit is exact. When it is not, g errs on the wide side, as a proposal should. A power near 0 gives least
    squares on log q, which reaches far; a power of 1 heeds only the points that carry weight.
    """

    x: Array  # (n, d)
    log_target: Array  # (n,)
    log_sampler: Array  # (n,) the density that the points follow
    log_counts: Array  # (n,) how much each point counts
    rows: Array  # (n,) the points' places in a larger sample
    log_rest: Array | None = None  # (n,) what other modes add to g
    power: float = 1.0
    tolerance: float = 0.0  # nats of misfit that are not worth more terms

    @property
    def log_weights(self) -> Array:
        return self.log_counts + self.power * (self.log_target - self.log_sampler)

    def __getitem__(self, rows: Array) -> "Divergence":
        return replace(self, **{name: held[rows] for name, held in vars(self).items() if np.ndim(held)})

    def assess(self, log_flow: Array, log_mass: float) -> Assessment:
        """At the best `log_mass` near the given one."""
        log_wanted = self.log_weights
        level = log_sum_exp(log_wanted) - np.log(kish_size(np.exp(log_wanted - log_wanted.max())))
        log_wanted = log_wanted - level
        base = self.log_counts - self.power * self.log_sampler - level
        if self.log_rest is None:
            log_mass = (log_sum_exp(log_wanted) - log_sum_exp(base + self.power * log_flow)) / self.power
        for _ in range(0 if self.log_rest is None else 4):
            log_fit, log_shares = self._with_rest(log_flow + log_mass)
            held = log_sum_exp(log_shares + base + self.power * log_fit)
            log_mass += (log_sum_exp(log_shares + log_wanted) - held) / self.power
        log_fit, log_shares = self._with_rest(log_flow + log_mass)
        log_held = np.minimum(base + self.power * log_fit, 200)
        gaps = np.maximum(self.power * (self.log_target - log_fit), -WIDEST_GAP)
        residuals = np.minimum(gaps, WIDEST_GAP)
        wanted, held = np.exp(log_wanted), np.exp(log_held)
        loss = (
            np.sum(held - wanted + wanted * residuals * (1 + np.log(np.maximum(gaps / WIDEST_GAP, 1)))) / self.power**2
        )
        # Their logarithmic mean: times the gap, it is the loss's gradient.
        sizes = np.maximum(np.abs(gaps), 1e-9)
        weights = np.maximum(wanted, held) * -np.expm1(-sizes) / sizes
        return Assessment(float(loss), weights, residuals / self.power, np.exp(log_shares), float(log_mass))

    def _with_rest(self, log_own: Array) -> tuple[Array, Array]:
        log_fit = log_own if self.log_rest is None else np.logaddexp(log_own, self.log_rest)
        return log_fit, log_own - log_fit
