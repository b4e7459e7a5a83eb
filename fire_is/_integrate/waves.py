"""Integrands with known integrals: waves in space, waves in time, and white noise.

A mean square is linear in the spectrum. So what the rule makes of these few columns
gives its error, and the size of its residuals, for roughness of any order and drift of
any duration.
"""

from dataclasses import dataclass

import numpy as np

from fire_is._integrate.cells import Cells
from fire_is._integrate.pooling import BLOCK_ROWS
from fire_is._integrate.rule_variance import Sources
from fire_is._numerics.arrays import Array, row_blocks

# Enough of each kind that their mean squares are known to about a quarter.
PLANE_WAVES = 192
WAVES_AN_AXIS = 64
TIME_WAVES = 96
NOISES = 16
MOST_DIMENSIONS_FOR_AXES = 3  # In more, points are seldom laid in rows.
LOWEST_WAVENUMBER = 2.0  # Longer waves are a trend, which any fit follows.
# This is divided by the typical gap. Shorter waves pass for noise.
HIGHEST_WAVENUMBER = 40.0
# Of a cell's volume. However dense the points, its mean hides what is much shorter.
SMALLEST_GAP = 0.1
# Of the variogram; an edge has 1. With 3 among them, short edges passed for kinks.
ORDERS = np.array([1.0, 2.0])
AXIS_SHARES = (0.1, 3.0)  # These give a little and much more roughness along one axis.
# This adds roughness along every axis, as in a sum of functions of single columns.
ADDITIVE_SHARE = 10.0
SLOWEST_WAVE = 0.3  # Waves of fewer radians over the whole record are an offset.
MOST_DURATIONS = 12  # This is about one to an octave, for thousands of readings.
JITTER_ORDER = 4  # Differences of this order in time leave nothing of a cubic.


@dataclass(frozen=True, eq=False)
class Waves:
    x: Array  # (n, d)
    time: Array  # This is each point's rank in time, in shape (n,).
    vectors: Array  # These are the (s, d) vectors of the waves in space.
    family: Array  # Each of these (s,) is 0 for any direction, or 1 + the axis.
    phases: Array  # (s,)
    averages: Array  # These are the (s,) averages over the nodes.
    # These are the (t,) frequencies of the waves in time, in radians a reading.
    frequencies: Array
    delays: Array  # These are their phases, in shape (t,).
    signs: Array  # (n, NOISES)
    durations: Array  # These are the durations of the drifts to consider, in readings.

    def __call__(self, rows: Array) -> Array:
        """Return the s + t + NOISES columns at some of the points."""
        turns = np.outer(self.time[rows], self.frequencies / (2 * np.pi))
        angles = 2 * np.pi * (turns - np.floor(turns)) + self.delays
        in_time = np.cos(angles, dtype=np.float32)
        in_space = _plane_waves(self.x[rows], self.vectors, self.phases)
        return np.hstack([in_space, in_time, self.signs[rows]], dtype=np.float32)

    def sources(
        self, weights: Array, results: Array, fitted: Array, unfitted: Array
    ) -> Sources:
        """Return the sources of error of a rule.

        It has these weights for the points, and these results for the columns.

        `fitted` holds the (classes, columns) sums of squares of the residuals, and
        `unfitted` those of the columns themselves.
        """
        space = slice(len(self.vectors))
        time = slice(len(self.vectors), -NOISES)
        spectra = self._drift_spectra()
        errors = (results[space] - self.averages) ** 2
        return Sources(
            roughness=self._roughness(np.vstack([errors, fitted[:, space]])),
            noise=np.r_[weights @ weights, fitted[:, -NOISES:].mean(axis=1)][:, None],
            drift=np.vstack(
                [self._drift_variances(weights), fitted[:, time] @ spectra]
            ),
            drift_limits=unfitted[:, time] @ spectra,
        )

    def drift_jitter(self) -> Array:
        """Return the mean square of the drift's high differences, for each duration."""
        gains = (2 * np.sin(self.frequencies / 2)) ** (2 * JITTER_ORDER)
        return gains / 2 @ self._drift_spectra()

    def _roughness(self, by_wave: Array) -> Array:
        """Return power laws, alike in all directions or stronger along the axes."""
        powers = np.linalg.norm(self.vectors, axis=1)[:, None] ** -ORDERS
        isotropic, *along_axes = (
            by_wave[:, members] @ powers[members] / members.sum()
            for members in self.family == np.unique(self.family)[:, None]
        )
        extras = [share * one for one in along_axes for share in AXIS_SHARES]
        if along_axes:
            extras.append(ADDITIVE_SHARE * sum(along_axes))
        return np.hstack([isotropic, *(isotropic + extra for extra in extras)])

    def _drift_spectra(self) -> Array:
        """Return the spectra of autoregressions with variance 1, a column each.

        A wave's own variance is a half.
        """
        memory = np.exp(-1 / self.durations)
        frequencies = self.frequencies[:, None]
        density = (1 - memory**2) / (1 + memory**2 - 2 * memory * np.cos(frequencies))
        return 2 * density * np.gradient(frequencies, axis=0) / np.pi

    def _drift_variances(self, weights: Array) -> Array:
        from scipy.signal import lfilter  # It is slow to import.

        ordered = np.bincount(self.time, weights)
        memories = np.exp(-1 / self.durations)
        with_past = [lfilter([1], [1, -one], ordered) @ ordered for one in memories]
        return 2 * np.array(with_past) - ordered @ ordered


def make_waves(
    x: Array, time: Array, cells: Cells, nodes: Array, rng: np.random.Generator
) -> Waves:
    n, d = x.shape
    directions = rng.normal(size=(PLANE_WAVES, d))
    families = [directions / np.linalg.norm(directions, axis=1, keepdims=True)]
    if 1 < d <= MOST_DIMENSIONS_FOR_AXES:
        families += [np.tile(axis, (WAVES_AN_AXIS, 1)) for axis in np.eye(d)]
    gap = max(np.median(cells.gaps), SMALLEST_GAP / len(cells.volume))
    ends = LOWEST_WAVENUMBER, HIGHEST_WAVENUMBER / gap
    scaled = [one * np.geomspace(*ends, len(one))[:, None] for one in families]
    vectors = np.vstack(scaled)
    phases = rng.uniform(0, 2 * np.pi, len(vectors))
    blocks = row_blocks(len(nodes), BLOCK_ROWS)
    sums = [_plane_waves(nodes[rows], vectors, phases).sum(axis=0) for rows in blocks]
    return Waves(
        x=x,
        time=time,
        vectors=vectors,
        family=np.repeat(np.arange(len(families)), [len(one) for one in families]),
        phases=phases,
        averages=np.array(sums, np.float64).sum(axis=0) / len(nodes),
        frequencies=np.geomspace(SLOWEST_WAVE / n, np.pi, TIME_WAVES),
        delays=rng.uniform(0, 2 * np.pi, TIME_WAVES),
        signs=2 * rng.integers(2, size=(n, NOISES), dtype=np.int8) - 1,
        durations=_durations(x, time),
    )


def _plane_waves(x: Array, vectors: Array, phases: Array) -> Array:
    angles = x.astype(np.float32) @ vectors.T.astype(np.float32)
    angles += phases.astype(np.float32)
    return np.cos(angles, out=angles)


def _durations(x: Array, time: Array) -> Array:
    """Return drifts' durations, from one reading to all.

    There are none for one pass along a line, where time is place.
    """
    if x.shape[1] == 1:
        steps = np.diff(np.bincount(time, x[:, 0]))
        if (steps > 0).all() or (steps < 0).all():
            return np.empty(0)
    return np.geomspace(1, len(x), min(len(x).bit_length(), MOST_DURATIONS))
