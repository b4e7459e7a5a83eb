"""Functions with known integrals, and the regression that takes them out of a sum.

They are the components' own densities, and those densities times their orthogonal
polynomials. So a smooth integrand in a few dimensions, or one that a flow fits, is
integrated almost exactly.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from numpy.polynomial import hermite_e, legendre
from scipy.special import factorial, ndtri

from fire_is._cubature.components import Component, ScoreGaussian
from fire_is._cubature.ridge_powers import (
    TURNING_POWERS,
    main_direction,
    ridge_controls,
)
from fire_is._cubature.strata import BLOCK_POINTS, StratifiedSample
from fire_is._numerics.arrays import TINY, Array, row_blocks

FITTED_POINTS = 8192  # More would hardly improve the coefficients.
MOST_POLYNOMIALS = 500  # Their regression then takes about a tenth of a second.
# A control variate needs so many of its component's points, or its noise would show.
POINTS_PER_POLYNOMIAL, POINTS_PER_DENSITY = 8, 64
# Points of a uniform and of a normal density cannot fix any higher degree.
HIGHEST_LEGENDRE, HIGHEST_HERMITE = 30, 8
LEAST_EIGENVALUE = 1e-11  # A direction with less of the largest is lost in rounding.
HIGHEST_LEVERAGE = 0.999  # This keeps a left-out residual finite.


@dataclass(frozen=True, eq=False)
class Controlled:
    """Estimates of k integrals, and the (n, k) terms whose noise is their error.

    `bias` has been taken out of the `totals`, but is known only roughly.
    """

    totals: Array
    residuals: Array
    bias: Array


def with_control_variates(
    sample: StratifiedSample, terms: Array, expanded: Component | None
) -> Controlled:
    """Estimate the integrals whose plain estimates are the sums of (n, k) `terms`.

    The last column is the target's own. The polynomials are those of the `expanded`
    component, if there is one. A point that was fitted gets the residual that it would
    have if it were left out, so that the fit cannot hide an error.
    """
    n = len(sample)
    densities = np.flatnonzero(sample.counts >= POINTS_PER_DENSITY)
    share = min(FITTED_POINTS / n, 1)
    polynomials = _Polynomials.of(sample, expanded, share, terms)

    def controls(rows: Array) -> Array:
        """Return the (controls, rows) values over the mixture's density."""
        log_ratios = sample.log_densities[np.ix_(densities, rows)]
        table = [np.ones((1, len(rows))), np.exp(log_ratios - sample.log_sampler[rows])]
        return np.vstack([*table, polynomials.at(rows)] if polynomials else table)

    fitted = np.flatnonzero(sample.positions < share)
    table = controls(fitted)
    gram = table @ table.T
    norms = np.sqrt(np.diag(gram)) + TINY
    eigenvalues, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    kept = eigenvalues > LEAST_EIGENVALUE * eigenvalues[-1]
    whitening = vectors[:, kept] / np.sqrt(eigenvalues[kept]) / norms[:, None]
    white = whitening.T @ table
    coefficients = whitening @ (white @ terms[fitted])

    residuals, sums = terms.copy(), table.sum(axis=1)
    residuals[fitted] -= table.T @ coefficients
    others = np.flatnonzero(sample.positions >= share)
    for block in row_blocks(len(others), BLOCK_POINTS):
        residuals[others[block]] -= (table := controls(others[block])).T @ coefficients
        sums += table.sum(axis=1)
    known = np.zeros(len(sums))
    known[0], known[1 : 1 + len(densities)] = n, 1
    totals = known @ coefficients + residuals.sum(axis=0)
    leverages = np.minimum(np.einsum("mn,mn->n", white, white), HIGHEST_LEVERAGE)
    residuals[fitted] /= 1 - leverages[:, None]
    # The points that miss the controls' integrals also gave the coefficients. That
    # biases the totals by about this second-order term, which every slice shares.
    adjustments = ((sums - known) @ whitening) @ white
    bias = -share * adjustments**2 @ residuals[fitted]
    return Controlled(totals - bias, residuals, bias)


@dataclass(frozen=True, eq=False)
class _Polynomials:
    """A component's orthonormal polynomials, up to a total degree.

    `coordinates` are the (n, d) arguments at the sample's points, and `ratios` the
    component's density over the mixture's. Where the degree is low, the powers along a
    `direction` are added.
    """

    coordinates: Array
    ratios: Array
    degree: int
    is_uniform: bool
    direction: Array | None

    @classmethod
    def of(
        cls,
        sample: StratifiedSample,
        component: Component | None,
        share: float,
        terms: Array,
    ) -> "_Polynomials | None":
        """Return as many as this `share` of the points can fit, or None.

        The (n, k) `terms` of the integrals give the direction of the ridge powers.
        """
        if component is None:
            return None
        x, count = sample.evaluated.x, sample.count_of(component)
        room = min(share * count / POINTS_PER_POLYNOMIAL, MOST_POLYNOMIALS)
        is_uniform = not isinstance(component, ScoreGaussian)
        degrees = range(1, (HIGHEST_LEGENDRE if is_uniform else HIGHEST_HERMITE) + 1)
        if not (degree := sum(comb(x.shape[1] + p, p) <= room for p in degrees)):
            return None
        cube = sample.strata[component].cube(count)
        if not isinstance(component, ScoreGaussian):
            coordinates, own = 2 * component.to_cube(x)[0] - 1, 2 * cube - 1
        else:
            coordinates = component.whitened(component.scores.forward(x)[0])
            own = ndtri(cube)
        index = list(sample.strata).index(component)
        coordinates[sample.owners == index] = own  # Its dropped points have no others.
        ratios = np.exp(sample.log_densities[index] - sample.log_sampler)
        coordinates[~(ratios > 0)] = 0
        direction = None
        if degree <= TURNING_POWERS and 1 < x.shape[1] <= room / TURNING_POWERS:
            rows = np.flatnonzero((sample.positions < share) & (ratios > 0))
            levels = terms[rows].sum(axis=0) / ratios[rows].sum()
            centred = terms[rows] - np.outer(ratios[rows], levels)
            z = coordinates[rows] * (np.sqrt(3) if is_uniform else 1)
            direction = main_direction(z, centred[:, :-1], is_uniform)
        return cls(coordinates, ratios, degree, is_uniform, direction)

    def at(self, rows: Array) -> Array:
        """Return the (polynomials, rows) values, times the ratios."""
        z, orders = self.coordinates[rows].T, np.arange(self.degree + 1)
        if self.is_uniform:
            factors = legendre.legvander(z, self.degree) * np.sqrt(2 * orders + 1)
        else:
            factors = hermite_e.hermevander(z, self.degree) / np.sqrt(factorial(orders))
        factors = np.ascontiguousarray(factors.transpose(0, 2, 1))
        steps = _products(len(z), self.degree)
        table = np.empty((len(steps) + 1, len(rows)))
        table[0] = self.ratios[rows]
        for row, (earlier, axis, order) in enumerate(steps, start=1):
            np.multiply(table[earlier], factors[axis, order], out=table[row])
        if self.direction is None:
            return table[1:]
        standard = z.T * (np.sqrt(3) if self.is_uniform else 1)
        ridge = ridge_controls(standard, self.direction, self.is_uniform, self.degree)
        return np.vstack([table[1:], table[0] * ridge])


@lru_cache(maxsize=32)
def _products(dimension: int, degree: int) -> list[tuple[int, int, int]]:
    """List each polynomial as an earlier one, and the axis and order of a new factor.

    The polynomials count from 1, and 0 is the constant.
    """
    rows: dict[tuple[int, ...], int] = {(): 0}
    steps = []
    for total in range(1, degree + 1):
        for axes in combinations_with_replacement(range(dimension), total):
            order = axes.count(axes[-1])
            steps.append((rows[axes[:-order]], axes[-1], order))
            rows[axes] = len(rows)
    return steps
