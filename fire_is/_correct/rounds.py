"""Rounds of drawing points and refitting, until the answer is accurate or the budget is spent."""

import os
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fire_is._correct.approximation import ARRIVED, Approximation, P
from fire_is._correct.modes import has_mode_astray, split_if_better, with_scout, without_needless
from fire_is._correct.moves import move_modes
from fire_is._correct.sample import Sample, is_inside, yield_of
from fire_is._correct.walls import with_support
from fire_is._numerics.weights import kish_size, normalised, stratified_indices, weighted_moments

Report = Callable[[int, float], None]  # the round, and the error so far in standard deviations (NaN if unknown)
V = os.environ.get("V")
WANTED_ERROR = 0.007
MOST_ROUNDS = 60
NOISE_PAIRS = 4


class Rounds:
    def __init__(self, start: Approximation, sample: Sample, budget: int | None, rng: np.random.Generator) -> None:
        self.sample, self._rng = sample, rng
        d = len(sample.bounds)
        self._stops_early = budget is None
        self.limit = budget or max(60_000, 2000 * d)
        self.known = replace(start, tolerance=0.01 if self.limit <= max(600, 40 * d) else 0.05)
        self.error = np.inf
        self.noise = np.nan
        self.diverged = False
        self.has_unexplained_point = False
        self._rebuilt_at = 0
        self._next_scout_at = 0
        self._learns_walls = True

    @property
    def left(self) -> int:
        return self.limit - self.sample.evaluations

    @property
    def are_points_scarce(self) -> bool:
        d = len(self.sample.bounds)
        return self.limit <= max(1000, 100 * d) and kish_size(normalised(self.sample.log_weights)) < 250 + 3 * d

    def run(self, report: Report) -> None:
        t0 = time.time()
        sample, width = self.sample, 1.0
        size, explored = self._least_size(), 0.0
        for number in range(1, MOST_ROUNDS + 1):
            lost = len(sample) > 0 and not np.isfinite(sample.log_target).any()
            width = 1.3 * width if lost else 1.0
            size = self.left if self.left < 1.3 * size else size
            exploration = 0.7 if lost else P("EX",.06)
            if len(sample) and not lost and self._miss() < P("XM",.15) and self.known.misfits.max() < .5 and size < self.left:
                exploration = np.clip((60 + 10 * len(sample.bounds) - explored) / size, exploration, P("XX",.7))
            elif size == self.left:
                exploration = 0.03
            explored += exploration * size
            sample.extend(self.known.proposal(exploration, width), size)
            spent = self.left < max(0.02 * self.limit, 2)
            if np.isfinite(sample.log_target).any():
                self.error = self._error()
                report(number, self.error)
                if spent:
                    if self._scout() or self.are_points_scarce or self._miss() > 0.5:
                        self._refit()
                    break
                if not self._scout() and self._stops_early and self.error < WANTED_ERROR and not any(m.is_scout for m in self.known.modes) and not has_mode_astray(self.known, sample):
                    break
                if self._miss() > self.known.tolerance or self.known.misfits.max() > 2 * self.known.tolerance or any(m.is_scout for m in self.known.modes):
                    self._refit()
                    self.error = self._error()
                if V: print(number,len(sample),'ess %.0f err %.3f'%(kish_size(normalised(sample.log_weights)),self.error),[(int(m.fit.active.sum()),'%.3g %.3g %.3g'%(m.fit.log_mass,m.fit.noise,m.fit.misfit)) for m in self.known.modes],self.known.support and len(self.known.support.faces),'%.2f'%(time.time()-t0))
                self._measure_noise()
                spans = np.ptp(sample.x[sample.log_weights > sample.log_weights.max() - 20], axis=0)
                if number == 1: first = np.ptp(sample.x, axis=0)
                if "first" in locals() and (spans > 1e12 * first).any():
                    self.diverged = True
                    break
            elif spent:
                break
            size = self._next_size(size)

    def _miss(self) -> float:
        """The root mean square of q/r less 1."""
        held = normalised(self.known.log_density(self.sample.x) - self.sample.log_sampler)
        weights = normalised(self.sample.log_weights)
        return float(np.sqrt(np.sum((weights - held) ** 2) * kish_size(weights)))

    def _measure_noise(self) -> None:
        sample = self.sample
        if not np.isnan(self.noise) or len(sample) < min(self.limit / 2, 1000) or self.left < 4 * NOISE_PAIRS or min(m.fit.noise for m in self.known.modes) < 0.05:
            return
        best = np.argsort(-sample.log_target)[: max(len(sample) // 4, 2)]
        chosen = self._rng.choice(best[np.isfinite(sample.log_target[best])], (2, NOISE_PAIRS))
        beside = sample.x[chosen[0]] + 1e-7 * (sample.x[chosen[1]] - sample.x[chosen[0]])
        gaps = sample.evaluate(beside) - sample.log_target[chosen[0]]
        self.noise = float(np.sqrt(np.mean(np.nan_to_num(gaps, neginf=0) ** 2) / 2))

    def _least_size(self) -> int:
        d = len(self.sample.bounds)
        return int(min(max(P("BS",4) * d + 20, d * d / 5) * len(self.known.modes), self.limit / P("RO",12)))

    def _next_size(self, last: int) -> int:
        known, spent = self.known, len(self.sample)
        settled = (known.misfits * np.sqrt(known.shares * len(known.modes))).max() < 0.5 and not any(m.is_scout for m in known.modes)
        size = spent * (P("G1",0.8) if settled else P("G0",.25))
        if settled and known.misfits.max() < known.tolerance:
            size = 2 * spent
        if settled and self._stops_early:
            size = min(size, spent * max(1.05 * (self.error / WANTED_ERROR) ** 2 - 1, 0.1))
        elif settled and 0.5 * self.left < size < self.left and self.limit < 1000:
            size = 0.6 * self.left
        if any(m.is_scout for m in known.modes):
            size = min(size, 3 * self._least_size())
        return int(max(self._least_size(), size))

    def _scout(self) -> bool:
        if len(self.sample) < self._next_scout_at:
            return False
        before = self.known
        self.known = with_scout(before, self.sample)
        return self.known is not before

    def _refit(self) -> None:
        sample, rng = self.sample, self._rng
        afresh = len(sample) > P("RB",1.8) * self._rebuilt_at and self._rebuilt_at > 0
        if afresh or not self._rebuilt_at:
            self._rebuilt_at = len(sample)
        known = with_support(self.known, sample, rng) if self._learns_walls else self.known
        moved = move_modes(known, sample, afresh, rng)
        if moved.support is not None and yield_of(moved.proposal(0.01), sample.bounds, rng) < 0.02:
            self._learns_walls = known.misfits.max() > 1
            moved = move_modes(replace(known, support=None), sample, afresh, rng)
        known = without_needless(moved)
        if len(known.modes) < len(moved.modes):
            self._next_scout_at = 2 * len(sample)
            known = move_modes(known, sample, False, rng)
        if afresh and known.shares @ known.misfits > P("SP",0.3) + 2 * np.nan_to_num(self.noise):
            known = split_if_better(known, sample, rng)
        self.known = known

    def _error(self) -> float:
        sample = self.sample
        weights = normalised(sample.log_weights)
        gaps = weights - normalised(self.known.log_density(sample.x) - sample.log_sampler)
        mean, covariance = weighted_moments(sample.x, weights)
        squares = np.minimum((sample.x - mean) ** 2 / (np.diag(covariance) + 1e-300), 100)
        influence = (squares + (squares - 1) ** 2 / 4 + 80 * (squares > 2.7)).mean(axis=1) / 4
        return float(np.sqrt(gaps**2 @ (influence + .3) + P("EC",0.15) * weights @ weights))
