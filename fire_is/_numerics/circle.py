"""Angles. A turn is the (low, high) pair of bounds whose ends are the same point."""

from typing import Any

import numpy as np

from fire_is._numerics.arrays import Array

Angles = tuple[int, ...]  # the columns that are angles

SEAM_PLACES = (
    32  # that are tried around a turn; they are closer than the kernel's width
)
SEAM_CONCENTRATION = 4.0  # of a von Mises kernel, which is then 0.5 radians wide
# A seam is in the way if the kernel finds more than this there, as it does for a narrow
# peak within 1.3 radians; and more than so many times what the best place has.
CROWDED_SEAM, BETTER_SEAM = 0.05, 2.0


def wrapped(values: Array, low: Array | float, period: Array | float) -> Array:
    """Into the turn that starts at `low`. Values within it keep every digit."""
    return values - period * np.floor((values - low) / period)


def into_turns(x: Array, bounds: Array, angles: Angles) -> Array:
    """(n, d) points, with each angle brought within its row of the (d, 2) bounds."""
    if not angles:
        return x
    x, (low, high) = x.copy(), bounds[list(angles)].T
    x[:, angles] = wrapped(x[:, angles], low, high - low).clip(low, high)
    return x


def circular_mean(values: Array, weights: Array, turn: Array) -> tuple[float, float]:
    """The mean direction of (n,) weighted angles, and its length from 0 to 1."""
    low, period = turn[0], turn[1] - turn[0]
    resultant = weights @ np.exp(2j * np.pi * (values - low) / period) / weights.sum()
    return float(low + period * (np.angle(resultant) / (2 * np.pi) % 1)), abs(resultant)


def about(values: Any, centre: float, turn: Array) -> Any:
    """Each angle as the number within half a turn of `centre`."""
    period = turn[1] - turn[0]
    return wrapped(values, centre - period / 2, period)


def centred(values: Array, weights: Array, turn: Array) -> tuple[float, Array, Array]:
    """The circular mean; the angles `about` it; and each one's influence on it."""
    centre, length = circular_mean(values, weights, turn)
    radius = (turn[1] - turn[0]) / (2 * np.pi)
    influences = radius * np.sin((values - centre) / radius) / max(length, 1e-12)
    return centre, about(values, centre, turn), influences


def best_branch_cut(values: Array, weights: Array, turn: Array) -> float:
    """Where to cut the circle open, so as to part the fewest of the weighted angles."""
    places = np.linspace(turn[0], turn[1], SEAM_PLACES, endpoint=False)
    return float(places[_crowding(places, values, weights, turn).argmin()])


def is_in_the_way(seam: float, values: Array, weights: Array, turn: Array) -> bool:
    places = np.array([seam, best_branch_cut(values, weights, turn)])
    here, least = _crowding(places, values, weights, turn)
    return bool(here > max(CROWDED_SEAM, BETTER_SEAM * least))


def _crowding(places: Array, values: Array, weights: Array, turn: Array) -> Array:
    gaps = 2 * np.pi * (places[:, None] - values) / (turn[1] - turn[0])
    return np.exp(SEAM_CONCENTRATION * (np.cos(gaps) - 1)) @ weights / weights.sum()
