"""Arithmetic on angles.

A turn is the (low, high) pair of bounds whose ends are the same point. A branch cut is
the place at which a circle is opened into an interval.
"""

from typing import Any

import numpy as np

from fire_is._numerics.arrays import Array

Angles = tuple[int, ...]  # These are the indices of the columns that are angles.

TRIED_CUTS = 32  # So many places around a turn are closer than the kernel's width.
CONCENTRATION = 4.0  # The von Mises kernel is then 0.5 radians wide.
# A cut runs through the mass if the kernel finds more than the first there, as it does
# for a narrow peak within 1.3 radians, and over twice what the best place has.
CROWDED_CUT, BETTER_CUT = 0.05, 2.0


def wrapped(values: Array, low: Array | float, period: Array | float) -> Array:
    """Wrap angles into the turn from `low`. Values within it keep every digit."""
    return values - period * np.floor((values - low) / period)


def into_turns(x: Array, bounds: Array, angles: Angles) -> Array:
    """Wrap each angle of (n, d) points into its row of the (d, 2) bounds."""
    if not angles:
        return x
    x, (low, high) = x.copy(), bounds[list(angles)].T
    x[:, angles] = wrapped(x[:, angles], low, high - low).clip(low, high)
    return x


def circular_mean(values: Array, weights: Array, turn: Array) -> tuple[float, float]:
    """Return the mean direction of weighted angles, and its length from 0 to 1."""
    low, period = turn[0], turn[1] - turn[0]
    resultant = weights @ np.exp(2j * np.pi * (values - low) / period) / weights.sum()
    return float(low + period * (np.angle(resultant) / (2 * np.pi) % 1)), abs(resultant)


def about(values: Any, centre: float, turn: Array) -> Any:
    """Return each angle as the number within half a turn of `centre`."""
    period = turn[1] - turn[0]
    return wrapped(values, centre - period / 2, period)


def centred(values: Array, weights: Array, turn: Array) -> tuple[float, Array, Array]:
    """Return the circular mean, the angles `about` it, and their influences on it."""
    centre, length = circular_mean(values, weights, turn)
    radius = (turn[1] - turn[0]) / (2 * np.pi)
    influences = radius * np.sin((values - centre) / radius) / max(length, 1e-12)
    return centre, about(values, centre, turn), influences


def best_branch_cut(values: Array, weights: Array, turn: Array) -> float:
    """Return the branch cut that parts the fewest of the weighted angles."""
    places = np.linspace(turn[0], turn[1], TRIED_CUTS, endpoint=False)
    return float(places[_crowding(places, values, weights, turn).argmin()])


def cuts_through_mass(cut: float, values: Array, weights: Array, turn: Array) -> bool:
    """Return whether a branch cut parts far more of the angles than it needs to."""
    places = np.array([cut, best_branch_cut(values, weights, turn)])
    here, least = _crowding(places, values, weights, turn)
    return bool(here > max(CROWDED_CUT, BETTER_CUT * least))


def _crowding(places: Array, values: Array, weights: Array, turn: Array) -> Array:
    """Return an unnormalised kernel density of the weighted angles at the `places`."""
    here, there = (
        2 * np.pi * (angles - turn[0]) / (turn[1] - turn[0])
        for angles in (places, values)
    )
    left = CONCENTRATION * np.column_stack([np.cos(here), np.sin(here)])
    cosines = left @ np.array([np.cos(there), np.sin(there)])  # They are of the gaps.
    return np.exp(cosines - CONCENTRATION) @ weights / weights.sum()
