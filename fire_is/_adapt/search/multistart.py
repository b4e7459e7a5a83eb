"""Local optimisation from many starts, each given up once it reaches a known mode.

It follows multi-level single linkage (Rinnooy Kan and Timmer,
https://doi.org/10.1007/BF02592071), with each mode's Gaussian in place of a radius.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from fire_is._adapt.search.laplace import GaussianMode, laplace_approximation
from fire_is._adapt.search.local_optimisation import maximise
from fire_is._adapt.search.objective import Objective
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.boxes import is_interior
from fire_is._numerics.weights import NEGLIGIBLE_SHARE

SURPRISING = 2.0  # A start is tried only if its `surprises` value is over this.
MOST_OPTIMISATIONS = 12  # After so many from one set of starts, new starts pay better.
PATIENCE = 3  # A search usually ends after so many optimisations in a row find nothing.
ON_THE_MODE = 2.5  # A point is on a mode within so many standard deviations of it.
FAR_APART = 6.0  # Modes that are closer may be pieces of one curved mass.
SAME_PEAK = 0.5  # An optimiser may have stopped so many nats short of a peak.
VALLEY_PLACES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])  # shares of the way between peaks
RIVAL_GAP = 16.0  # A peak within so many nats of the total mass is a rival of the best.
FAR_BELOW = 25.0  # No error in a peak's axes could make up so many nats of mass.
# A mode that no optimiser has converged on is often false, so it needs this share of
# the mass to count.
LEAST_UNVERIFIED_SHARE = 1e-2
HEAVY_SHARE = 1e-2  # An answer that lacked a peak with this share would be plainly off.
MANY_HEAVY = 6  # Fewer such peaks are mostly signs or labels, which suggest no more.
SPACING_IN_WIDTHS = 20.0  # Separate modes are typically so many of their widths apart.
# The first optimiser steps by this share of the starts' spread, so as not to leap over
# a narrow peak.
FIRST_STRIDE = 0.1


class ModeSearch:
    """A search in progress, whose `peaks` are the new modes that it has found.

    Parameters
    ----------
    objective
        The target, with the evaluations that the search may spend.
    known
        The modes that were known beforehand.
    is_explained
        It says whether a fitted density accounts for the log density at a point y. An
        optimiser goes on across a known mode wherever it does not.
    rough
        A Gaussian that covers the starts. It sets the scales while no mode is known.
    """

    def __init__(
        self,
        objective: Objective,
        known: list[GaussianMode],
        is_explained: Callable[[Array, float], bool] = lambda y, value: True,
        rough: GaussianMode | None = None,
    ) -> None:
        self.objective, self.known, self.peaks = objective, known, list[GaussianMode]()
        self.is_explained, self.rough = is_explained, rough

    @property
    def log_mass(self) -> float:
        """The log of the total mass of the known and the new modes."""
        masses = [mode.log_mass for mode in (*self.known, *self.peaks)]
        return float(np.logaddexp.reduce([-np.inf, *masses]))

    @property
    def heaviest(self) -> GaussianMode:
        """The mode with the most mass, whether known or new."""
        return max((*self.known, *self.peaks), key=lambda mode: mode.log_mass)

    def important_peaks(self) -> list[GaussianMode]:
        """Return the new modes that would show in an answer, the heaviest first."""
        return [
            peak
            for peak in sorted(self.peaks, key=lambda peak: -peak.log_mass)
            if np.exp(peak.log_mass - self.log_mass)
            > (NEGLIGIBLE_SHARE if peak.has_converged else LEAST_UNVERIFIED_SHARE)
        ]

    def heavy_modes(self) -> list[GaussianMode]:
        """Return the known and new modes that are heavy, and far from heavier ones."""
        floor, heavy = self.log_mass + np.log(HEAVY_SHARE), list[GaussianMode]()
        modes = (*self.known, *self.rivals(self.peaks))
        for mode in sorted(modes, key=lambda mode: -mode.log_mass):
            if mode.log_mass > floor and not any(
                self.is_on(other, mode.centre, FAR_APART)
                and self.is_on(mode, other.centre, FAR_APART)
                for other in heavy
            ):
                heavy.append(mode)
        return heavy

    def crowd(self) -> list[GaussianMode]:
        """Return the heavy modes if they are many, and otherwise none."""
        heavy = self.heavy_modes()
        return heavy if len(heavy) >= MANY_HEAVY else []

    def rivals(self, peaks: list[GaussianMode]) -> list[GaussianMode]:
        """Return those of the `peaks` that converged, and rival the best in mass."""
        floor = self.log_mass - RIVAL_GAP
        return [peak for peak in peaks if peak.has_converged and peak.log_mass > floor]

    def screen(self, x: Array) -> tuple[Array, Array]:
        """Evaluate (n, d) possible starts, with at most half of the evaluations left.

        Return those that were evaluated, unconstrained, and their log densities.
        """
        x = x[is_interior(x, self.objective.transform.bounds)]
        affordable = max(self.objective.evaluations_left // 2, 0)
        y = self.objective.unconstrain(x[:affordable])
        return y, self.objective.log_density(y) if len(y) else np.zeros(0)

    def optimise_from_best(
        self, y: Array, values: Array, patience: int, most: int = MOST_OPTIMISATIONS
    ) -> list[GaussianMode]:
        """Optimise from the best of (n, k) starts, and return the new modes.

        The start with the highest of the log density `values` and the most surprising
        one take turns. It stops when `patience` in a row have found nothing of use.
        In a `crowd` of modes, the highest starts that lie apart from all are tried.
        """
        is_untried, before, failures = np.isfinite(values), len(self.peaks), 0
        for turn in range(min(most, MOST_OPTIMISATIONS)):
            if crowd := self.crowd():
                is_eligible, merits = is_untried & self._lie_apart(y, crowd), values
            else:
                surprises = self.surprises(y, values)
                is_eligible = is_untried & (surprises > SURPRISING)
                merits = surprises if turn % 2 and self.known else values
            if failures >= patience or not is_eligible.any():
                break
            chosen = np.flatnonzero(is_eligible)[merits[is_eligible].argmax()]
            is_untried[chosen] = False
            failures = 0 if self.optimise(y[chosen], values[chosen]) else failures + 1
        return self.peaks[before:]

    def optimise(self, y: Array, value: float) -> bool:
        """Optimise from a point with this log density, and record any new mode.

        Return whether one was found whose mass is not far below the total.
        """
        if self.known or self.peaks:
            axes = self.heaviest.axes
        else:
            assert self.rough is not None
            axes = FIRST_STRIDE * self.rough.axes
        peak = maximise(GaussianMode(y, axes, value), self.objective, self._is_known)
        if peak is None:
            return False
        is_heavy = peak.log_mass > self.log_mass - FAR_BELOW
        if is_heavy and peak.has_converged:
            peak = laplace_approximation(peak, self.objective)
        # An earlier optimiser may have stalled on this mode's side. Its result loses
        # its mass, but stays in the list, so that the same slope is not tried again.
        self.peaks[:] = [
            replace(old, log_peak=old.log_peak - 2 * FAR_BELOW)
            if self.is_on(peak, old.centre) and old.log_peak < peak.log_peak
            else old
            for old in self.peaks
        ]
        self.peaks.append(peak)
        return is_heavy

    def is_on(self, mode: GaussianMode, y: Array, reach: float = ON_THE_MODE) -> bool:
        """Return whether a (k,) point lies in the bulk of a mode."""
        z = mode.standardised(y[None], self.objective)
        return bool(np.abs(z).max() < reach)

    def is_beyond_valley(self, peak: GaussianMode) -> bool:
        """Return whether the log density dips between a peak and the nearest other.

        If it does not, the optimiser has only stopped short on that mode's side.
        """
        others = [mode for mode in (*self.known, *self.peaks) if mode is not peak]
        if not others or self.objective.evaluations_left < len(VALLEY_PLACES):
            return True
        heights = [m.log_density(peak.centre[None], self.objective)[0] for m in others]
        nearest = others[int(np.argmax(heights))]
        way = self.objective.offsets(nearest.centre[None], peak.centre)
        path = self.objective.log_density(peak.centre + VALLEY_PLACES[:, None] * way)
        return bool(path.min() < min(peak.log_peak, nearest.log_peak) - SAME_PEAK)

    def surprises(self, y: Array, values: Array) -> Array:
        """Return how much higher each of (n, k) points is than the modes predict.

        It is the drop from a mode's peak that its Gaussian predicts, over the actual
        drop, for the mode that predicts best. A typical draw's drop is added to the
        actual one, so that no point in a mode's bulk is surprising.
        """
        surprises = np.full(len(y), np.inf)
        for mode in (*self.known, *self.peaks):
            expected = np.sum(mode.standardised(y, self.objective) ** 2, axis=1) / 2
            drops = mode.log_peak - values + y.shape[1] / 2 + 1
            own = np.where(drops > 0, expected / drops, np.inf)
            surprises = np.fmin(surprises, own)
        return surprises

    def _lie_apart(self, y: Array, modes: list[GaussianMode]) -> Array:
        """Mark the (n, k) points that are over half of the modes' spacing from all.

        Among many modes, the widest one's Gaussian would explain nearly every start.
        """
        centres = self.objective.constrain(np.array([mode.centre for mode in modes]))
        # A parameter in which the modes agree is measured in widths of one of them.
        heaviest = self.heaviest
        steps = self.objective.constrain(heaviest.centre + heaviest.axes.T)
        widths = steps - self.objective.constrain(heaviest.centre[None])
        units = centres.std(axis=0) + SPACING_IN_WIDTHS * np.linalg.norm(widths, axis=0)
        tree = KDTree(centres / (units + TINY))
        spacing = np.median(tree.query(tree.data, k=2)[0][:, 1])
        distances = tree.query(self.objective.constrain(y) / (units + TINY))[0]
        return np.asarray(distances > spacing / 2)

    def _is_known(self, y: Array, value: float) -> bool:
        """Return whether a point with this log density is on a mode found before."""
        is_on_known = any(self.is_on(mode, y) for mode in self.known)
        return (is_on_known and self.is_explained(y, value)) or any(
            value < peak.log_peak + SAME_PEAK and self.is_on(peak, y)
            for peak in self.peaks
        )
