"""A coupling that centres a non-centred model, fitted with the correlations in view.

If the data fix a sum of effects σ z, then z lies on a thin sheet that bends with σ.
`fit_coupling` takes one coordinate at a time, and cannot see that. Here each coordinate
is scaled about its zero by powers of the spreads, and the powers maximise the
likelihood of a normal with a full covariance matrix.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fire_is._adapt.hamiltonian.transport.coupling import Coupling
from fire_is._numerics.arrays import Array

MOST_SPREADS = 5  # Crossed effects seldom have more that are poorly known.
# An effect that the data fix can stand in for its spread, and may promise more. So the
# likelier candidate is taken if it promises this share of the most.
FAIR_SHARE = 0.3
MOST_STEPS = 8  # of Newton's method; most fits end after three
STEP_LENGTHS = (2.0, 1.0, 0.5, 0.2)  # They are tried in turn, as the Hessian is rough.
LEAST_GAIN = 0.01  # nats for each point, from one step
# A spread must promise this multiple of the gain that noise alone would give.
LEAST_SCORE = 3.0
RIDGE = 1e-9  # It keeps the correlation matrix invertible.


@dataclass(frozen=True, eq=False)
class _Fit:
    """Points v whose other columns are scaled about their `zeros` by the k `spreads`.

    `slopes` holds the (k, d) slopes of the log scales. The means may be curves in the
    spreads, since the rotated couplings that follow fit those.
    """

    v: Array
    zeros: Array
    spreads: list[int]
    slopes: Array
    curves: Array  # These (n, t) orthonormal columns span the curves.

    @classmethod
    def of(cls, v: Array, zeros: Array, spreads: list[int], slopes: Array) -> "_Fit":
        shell = Coupling(np.array(spreads, int), np.ones(len(spreads)), slopes, slopes)
        return cls(
            v, zeros, spreads, slopes, np.linalg.qr(shell.terms(v[:, spreads]))[0]
        )

    @cached_property
    def others(self) -> Array:
        return np.setdiff1d(np.arange(len(self.zeros)), self.spreads)

    @cached_property
    def _moments(self) -> tuple[Array, Array, Array]:
        """The scaled columns, what the curves leave of them, and its covariance."""
        log_scales = self.v[:, self.spreads] @ self.slopes
        u = ((self.v - self.zeros) * np.exp(-log_scales))[:, self.others]
        residuals = u - self.curves @ (self.curves.T @ u)
        covariance = residuals.T @ residuals / len(u)
        return u, residuals, covariance + RIDGE * np.diag(np.diag(covariance))

    @cached_property
    def loss(self) -> float:
        """Minus the mean log likelihood, up to a constant."""
        h = self.v[:, self.spreads]
        matrices = h.T @ h / len(h), self._moments[2]
        return float(sum(np.linalg.slogdet(own)[1] for own in matrices) / 2)

    def newton_steps(self, h: Array) -> tuple[Array, Array]:
        """Return the (j, others) downhill slopes in (n, j) values h, and the steps."""
        u, residuals, covariance = self._moments
        precision = np.linalg.inv(covariance)
        downhill = h.T @ (u * (residuals @ precision)) / len(h)
        hessian = precision * covariance + np.eye(len(covariance))
        return downhill, np.linalg.solve(hessian, downhill.T).T

    def with_spread(self, column: int) -> "_Fit":
        slopes = np.vstack([self.slopes, np.zeros_like(self.zeros)])
        slopes[:, column] = 0
        return _Fit.of(self.v, self.zeros, [*self.spreads, column], slopes)

    def improved(self) -> "_Fit":
        """Return the fit after Newton's method on its slopes."""
        fit, h, step = self, self.v[:, self.spreads], np.zeros_like(self.slopes)
        for _ in range(MOST_STEPS):
            step[:, self.others] = np.linalg.solve(
                h.T @ h / len(h), fit.newton_steps(h)[1]
            )
            before = fit
            trials = (
                replace(before, slopes=before.slopes + a * step) for a in STEP_LENGTHS
            )
            fit = next((one for one in trials if one.loss < before.loss), before)
            if not before.loss - fit.loss > LEAST_GAIN:
                break
        return fit


def fit_centring(
    v: Array, zeros: Array, candidates: list[int], independent: float
) -> Coupling:
    """Choose spreads among the `candidates` by forward selection, and fit the powers.

    The (n, d) points v are standardised, and are worth so many `independent` ones.
    `zeros` holds the (d,) values of v at which the parameters are zero. The likeliest
    candidates come first.
    """
    d = v.shape[1]
    fit = _Fit.of(v, zeros, [], np.zeros((0, d)))
    while len(fit.spreads) < min(MOST_SPREADS, len(candidates)):
        # What the spreads so far explain of a candidate can gain nothing more.
        known = np.linalg.qr(v[:, fit.spreads])[0]
        untried = np.array([at for at in candidates if at not in fit.spreads])
        h = v[:, untried] - known @ (known.T @ v[:, untried])
        downhill, steps = fit.newton_steps(h / h.std(axis=0))
        # A spread is not scaled itself, so its own column promises nothing.
        gains = np.sum(downhill * steps, axis=1, where=fit.others != untried[:, None])
        least = max(FAIR_SHARE * gains.max(), LEAST_SCORE * d / independent)
        if not (gains > least).any():
            break
        fit = fit.with_spread(int(untried[np.argmax(gains > least)])).improved()
    size = len(fit.spreads) + 1
    locations, log_scales = np.zeros((2, size**2, d))
    locations[0, fit.others], log_scales[size::size] = zeros[fit.others], fit.slopes
    return Coupling(
        np.array(fit.spreads, int), np.ones(size - 1), locations, log_scales
    )
