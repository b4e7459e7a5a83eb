"""Climbs from many starts, each given up once it is on a hill that is known.

It follows multi-level single linkage (Rinnooy Kan and Timmer,
https://doi.org/10.1007/BF02592071), with each hill's Gaussian in place of a radius.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fire_is._adapt.search.laplace import GaussianMode, with_shape_measured
from fire_is._adapt.search.local_optimisation import climb
from fire_is._adapt.search.objective import Objective
from fire_is._numerics.arrays import Array
from fire_is._numerics.boxes import is_interior

# A start must lie this many times less deep than each hill's Gaussian would put it.
SURPRISING = 2.0
MOST_CLIMBS = 12  # from one set of starts; more starts are then a better buy
ON_THE_HILL = 2.5  # standard deviations along every axis
SAME_HEIGHT = 0.5  # nats by which a climb may have stopped short of a peak
FAR_BELOW = 25.0  # nats of mass under the best; no error in a peak's shape is so large
# Shares of the mass. The first is small, as a far mode counts for much in a variance.
# The top of an unfinished climb is often no mode, and needs the second.
LEAST_SHARE, LEAST_UNFINISHED_SHARE = 1e-5, 1e-2
FIRST_STRIDE = 0.1  # of the starts' own spread, so that a climb does not leap its peak


class ModeSearch:
    """Its `peaks` are those found so far, beside the `known` hills.

    `is_explained` says whether a fitted density accounts for a height at a point y.
    `rough` gives the scales, if no hill is known.
    """

    def __init__(
        self,
        objective: Objective,
        known: list[GaussianMode],
        is_explained: Callable[[Array, float], bool] = lambda y, height: True,
        rough: GaussianMode | None = None,
    ) -> None:
        self.objective, self.known, self.peaks = objective, known, list[GaussianMode]()
        self.is_explained, self.rough = is_explained, rough

    @property
    def log_mass(self) -> float:
        """Of all the hills."""
        masses = [hill.log_mass for hill in (*self.known, *self.peaks)]
        return float(np.logaddexp.reduce([-np.inf, *masses]))

    @property
    def heaviest(self) -> GaussianMode:
        return max((*self.known, *self.peaks), key=lambda hill: hill.log_mass)

    def weighty(self) -> list[GaussianMode]:
        """The peaks that would show in an answer, the heaviest first."""
        return [
            peak
            for peak in sorted(self.peaks, key=lambda peak: -peak.log_mass)
            if np.exp(peak.log_mass - self.log_mass)
            > (LEAST_SHARE if peak.has_converged else LEAST_UNFINISHED_SHARE)
        ]

    def screen(self, x: Array) -> tuple[Array, Array]:
        """As many of the (n, d) points as are affordable, opened, and their heights."""
        x = x[is_interior(x, self.objective.unconstraining.bounds)][
            : max(self.objective.evaluations_left // 2, 0)
        ]
        y = self.objective.unconstrain(x)
        return y, self.objective.log_density(y) if len(y) else np.zeros(0)

    def optimise_from_best(
        self, y: Array, heights: Array, patience: int, most: int = MOST_CLIMBS
    ) -> list[GaussianMode]:
        """The new peaks, until so many climbs in a row find none worth having.

        The highest start and the most surprising take turns.
        """
        is_open, before, failures = np.isfinite(heights), len(self.peaks), 0
        for turn in range(min(most, MOST_CLIMBS)):
            surprises = self._surprises(y, heights)
            is_open &= surprises > SURPRISING
            if failures >= patience or not is_open.any():
                break
            merits = surprises if turn % 2 and self.known else heights
            chosen = np.flatnonzero(is_open)[merits[is_open].argmax()]
            is_open[chosen] = False
            failures = 0 if self.optimise(y[chosen], heights[chosen]) else failures + 1
        return self.peaks[before:]

    def optimise(self, y: Array, height: float) -> bool:
        """Whether it finds a new peak that is not far below the others."""
        if self.known or self.peaks:
            axes = self.heaviest.axes
        else:
            assert self.rough is not None
            axes = FIRST_STRIDE * self.rough.axes
        peak = climb(GaussianMode(y, axes, height), self.objective, self._is_familiar)
        if peak is None:
            return False
        is_high = peak.log_mass > self.log_mass - FAR_BELOW
        if is_high and peak.has_converged:
            peak = with_shape_measured(peak, self.objective)
        # An earlier climb may have stalled on this one's side.
        self.peaks[:] = [
            replace(old, log_peak=old.log_peak - 2 * FAR_BELOW)
            if self.is_on(peak, old.centre) and old.log_peak < peak.log_peak
            else old
            for old in self.peaks
        ]
        self.peaks.append(peak)
        return is_high

    def _surprises(self, y: Array, heights: Array) -> Array:
        """(n,) how much less deep each point lies than any hill would have it."""
        surprises = np.full(len(y), np.inf)
        for hill in (*self.known, *self.peaks):
            expected = np.sum(hill.scores(y, self.objective) ** 2, axis=1) / 2
            depths = hill.log_peak - heights + y.shape[1] / 2 + 1
            own = np.where(depths > 0, expected / depths, np.inf)
            surprises = np.fmin(surprises, own)
        return surprises

    def _is_familiar(self, y: Array, height: float) -> bool:
        if any(self.is_on(hill, y) for hill in self.known) and self.is_explained(
            y, height
        ):
            return True
        return any(
            height < peak.log_peak + SAME_HEIGHT and self.is_on(peak, y)
            for peak in self.peaks
        )

    def is_on(self, hill: GaussianMode, y: Array) -> bool:
        return bool(np.abs(hill.scores(y[None], self.objective)).max() < ON_THE_HILL)
