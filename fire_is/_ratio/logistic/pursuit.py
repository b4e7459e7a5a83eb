"""A search for directions along which a fit's residuals still have structure.

This is projection pursuit, https://doi.org/10.1080/01621459.1981.10477729.
"""

import numpy as np
from scipy.optimize import minimize

from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.weights import random_rows

PURSUIT_ROWS = 20_000  # What so many cannot show is too slight to need a kernel.
_SCREENING_ROWS = 5000  # These are enough to rank the starts.
_SCREENING_PARTS = 8  # The starts are screened in so many parts, to bound the memory.
_MAX_PAIRED_COLUMNS = 24  # Their pairs grow as the square of their number.
_N_RANDOM_STARTS = 300  # These are about as many as the pairs.
# The starts' wavenumbers: from one bend across standardised rows to a few waves.
_RANDOM_WAVENUMBERS = (1, 4)
_AXIS_WAVENUMBERS = (1.5, 3)
_PAIR_WAVENUMBER = 1.6
_N_CLIMBS = 24  # The best starts are climbed, and most end on the same few peaks.
_MOST_STEPS = 20  # A direction need only be rough.
# Noise has power 1 at a frequency, and its highest peak measured about 5 + 1.3 d.
_LEAST_POWER = 10
_LEAST_POWER_PER_COLUMN = 1.8
_MAX_DIRECTIONS = 3  # Gaussians resolve little in more.
_PARALLEL = 0.9  # This is the cosine at which two directions count as one.


def residual_directions(
    x: Array, residuals: Array, weights: Array, rng: np.random.Generator
) -> Array:
    """Return the (d, k) unit vectors w along which Σ residual · exp(i w·x) is beyond
    chance.

    Often there are none. `weights` says how many independent rows each row is worth.
    """
    rows = random_rows(np.arange(len(x)), PURSUIT_ROWS, rng)
    noise = max(np.sqrt(weights[rows] @ residuals[rows] ** 2), 1e-100)
    x = x[rows].astype(np.float32)
    residuals = ((weights * residuals)[rows] / noise).astype(np.float32)
    d = x.shape[1]
    starts = _starts(x, residuals, rng).astype(np.float32)
    few = slice(None, None, 1 + len(x) // _SCREENING_ROWS)
    parts = np.array_split(starts, _SCREENING_PARTS, axis=1)
    power = np.concatenate([_power(x[few], residuals[few], part)[0] for part in parts])
    frequencies = _peaks(x, residuals, starts[:, np.argsort(-power)[:_N_CLIMBS]])
    power = _power(x, residuals, frequencies)[0]
    found: list[Array] = []
    for index in np.argsort(-power):
        unit = frequencies[:, index] / np.linalg.norm(frequencies[:, index])
        is_new = all(abs(unit @ other) < _PARALLEL for other in found)
        if is_new and power[index] > _LEAST_POWER + _LEAST_POWER_PER_COLUMN * d:
            found.append(unit.astype(float))
    return np.reshape(found[:_MAX_DIRECTIONS], (-1, d)).T


def _peaks(x: Array, residuals: Array, starts: Array) -> Array:
    """Return the frequencies of the peaks of power above the (d, k) `starts`."""

    def objective(flat: Array) -> tuple[float, Array]:
        frequencies = flat.reshape(starts.shape).astype(np.float32)
        power, slope = _power(x, residuals, frequencies)
        power = power.astype(float) + TINY
        return -np.log(power).sum(), -(slope / power).ravel()

    # The climbs are independent, so one minimisation of their sum makes them all.
    options = {"maxiter": _MOST_STEPS}
    found = minimize(
        objective, starts.ravel(), method="L-BFGS-B", jac=True, options=options
    )
    return found.x.reshape(starts.shape).astype(np.float32)


def _power(x: Array, residuals: Array, frequencies: Array) -> tuple[Array, Array]:
    """Return |Σ residual · exp(i w·x)|² for each column w, and its gradient."""
    phases = x @ frequencies
    weighted = np.vstack([residuals, x.T * residuals])
    real = weighted @ np.cos(phases)
    imaginary = weighted @ np.sin(phases)
    slope = 2 * (imaginary[0] * real[1:] - real[0] * imaginary[1:])
    return real[0] ** 2 + imaginary[0] ** 2, slope


def _starts(x: Array, residuals: Array, rng: np.random.Generator) -> Array:
    """Return starts along the residuals' principal axes, along column pairs, and at
    random.
    """
    d = x.shape[1]
    axes = np.linalg.eigh((x.T * residuals) @ x)[1]
    columns = np.eye(d)[:, :_MAX_PAIRED_COLUMNS]
    first, second = np.triu_indices(columns.shape[1], 1)
    pairs = [columns[:, first] + sign * columns[:, second] for sign in (1, -1)]
    random = rng.normal(size=(d, _N_RANDOM_STARTS))
    lengths = rng.uniform(*_RANDOM_WAVENUMBERS, _N_RANDOM_STARTS)
    random *= lengths / np.linalg.norm(random, axis=0)
    along_axes = [wavenumber * axes for wavenumber in _AXIS_WAVENUMBERS]
    return np.hstack([*along_axes, _PAIR_WAVENUMBER * np.hstack(pairs), random])
