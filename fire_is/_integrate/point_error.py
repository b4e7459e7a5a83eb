"""The error that a rule owes to the gaps between the points, and to their noise."""

from dataclasses import replace

import numpy as np

from fire_is._integrate.cells import Cells
from fire_is._integrate.contrasts import make_contrasts
from fire_is._integrate.pooling import CellSummary
from fire_is._integrate.rule import Rule
from fire_is._integrate.rule_variance import TINY, Squares, error_ratio
from fire_is._integrate.slabs import find_lanes, make_slabs
from fire_is._integrate.waves import JITTER_ORDER, make_waves
from fire_is._numerics.arrays import Array
from fire_is._numerics.autocorrelation import FEWEST_DOF, MEDIAN_CHI_SQUARE

FEWEST_POINTS_TO_MODEL = 16  # Fewer are flagged, and keep the jackknife's variance.
# Of the jackknife's largest terms: twice what a lone edge needs, as its gap varies.
LONE_FEATURE_SHARE = 0.5
SELECTION_ALLOWANCE = 1.25  # The fit was chosen for its small residuals.
LANE_ALLOWANCE = 2.0  # Neighbouring lanes share some of their drift.
LANE_DOF = 4.0  # Under that ceiling, the doubt is no longer about orders of magnitude.
JITTER_DOF = 100.0  # A median over the whole record is well known.


class PointError:
    """All that the placing of the points says about the error of any rule on them."""

    def __init__(
        self,
        x: Array,
        time: Array,
        cells: Cells,
        nodes: Array,
        rng: np.random.Generator,
    ) -> None:
        """Prepare for (n, d) distinct points `x`, given the rank of each in `time`."""
        self.cells = cells
        self.contrasts = make_contrasts(x, time, rng)
        self.waves = make_waves(x, time, cells, nodes, rng)
        self.of_waves = self.contrasts.summarise(self.waves, cells)
        self.unfitted_waves = self._sums_of_squares(self.of_waves.contrasts)
        self.slabs = make_slabs(x, cells, nodes)
        self.lanes = find_lanes(self.slabs, cells, time)

    def jitter(self, values: Array) -> Array:
        """Return the (k,) mean squares of high differences in time, less any lone
        features.

        Drift is rough at every time. Smooth parts and a few kinks add next to nothing.
        """
        if self.lanes is None:
            return np.zeros(values.shape[1])
        steps = np.diff(values[np.argsort(self.waves.time)], JITTER_ORDER, axis=0)
        return np.median(steps**2, axis=0) / MEDIAN_CHI_SQUARE

    def of(
        self, rule: Rule, readings: CellSummary, jitter: Array
    ) -> tuple[Array, Array]:
        """Return the variance for each column of the readings, and its degrees of
        freedom.
        """
        cells = self.cells
        changes, contrasts = rule.residuals(readings)
        residuals = Squares.of([changes, *self.contrasts.classes(contrasts)])
        variance = (changes**2).sum(axis=0)
        dof = np.maximum(residuals.dof[0], FEWEST_DOF)
        weights = rule.weights[cells.of_point] * cells.within
        if len(weights) >= FEWEST_POINTS_TO_MODEL:
            variance, model_dof = self._modelled(rule, readings, residuals, jitter)
            dof = 1 / (1 / dof + 1 / model_dof)
        # The model takes the integrand to be alike everywhere, which a lone kink or a
        # straight edge is not.
        of_lone_features = LONE_FEATURE_SHARE * np.linalg.norm(changes**2, axis=0)
        variance = np.maximum(variance, of_lone_features)
        for slabs in self.slabs:
            variance = slabs.at_least_edges(variance, rule, weights, readings.means)
        return variance, np.maximum(dof, FEWEST_DOF)

    def _modelled(
        self, rule: Rule, readings: CellSummary, residuals: Squares, jitter: Array
    ) -> tuple[Array, Array]:
        """Return the jackknife's variance rescaled for roughness and drift, and its
        dof.
        """
        jackknife = residuals.sums[0] - TINY
        weights = rule.weights[self.cells.of_point] * self.cells.within
        results = rule.weights @ self.of_waves.means
        changes, contrasts = rule.residuals(self.of_waves)
        fitted = np.vstack([(changes**2).sum(axis=0), self._sums_of_squares(contrasts)])
        sources = self.waves.sources(weights, results, fitted, self.unfitted_waves)
        hides_drift = sources.hides_drift
        unfitted = Squares.of(self.contrasts.classes(readings.contrasts))
        floor: Array | float = 0.0
        if hides_drift and (lanes := self.lanes):
            # The readings themselves still show it: from one lane to the next, and from
            # one reading to the next.
            wiggles = (lanes.wiggles(self.of_waves.means) ** 2).sum(axis=0)
            fitted = np.vstack([fitted, wiggles])
            sources = self.waves.sources(weights, results, fitted, self.unfitted_waves)
            residuals = residuals.joined(Squares.of([lanes.wiggles(readings.means)]))
            limits = np.vstack([sources.drift_limits, self.waves.drift_jitter()])
            sources = replace(sources, drift_limits=limits)
            dof = np.full((1, len(jitter)), JITTER_DOF)
            unfitted = unfitted.joined(Squares(jitter[None] + TINY, dof))
            # Smooth drift has no jitter, but it too offsets every lane.
            floor = lanes.noise_variance(rule, readings.means, robust=True)
        ratio, ratio_dof, is_drifting = error_ratio(sources, residuals, unfitted)
        variance = SELECTION_ALLOWANCE * jackknife * ratio
        # Of a drift that is hidden and not evident, the model can only guess. Whole
        # lanes then set a ceiling.
        is_guess = hides_drift & ~is_drifting
        if is_guess.any():
            slabs = [self.lanes] if self.lanes else self.slabs
            of_lanes = [one.noise_variance(rule, readings.means) for one in slabs]
            ceiling = LANE_ALLOWANCE * np.max([jackknife, *of_lanes], axis=0)
            variance = np.where(is_guess, np.minimum(variance, ceiling), variance)
        return np.maximum(variance, floor), np.maximum(ratio_dof, LANE_DOF * is_guess)

    def _sums_of_squares(self, contrasts: Array) -> Array:
        classes = self.contrasts.classes(contrasts)
        return np.array([np.einsum("ij,ij->j", part, part) for part in classes])
