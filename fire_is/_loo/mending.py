"""Mending a hard fold: by integrating along a few directions, or else by `correct`."""

import warnings
from functools import cached_property

import numpy as np

from fire_is._correct.api import correct
from fire_is._loo.directions import Directions
from fire_is._loo.fold_answer import FoldAnswer, by_ratios
from fire_is._loo.fold_terms import Folds
from fire_is._loo.integration import integrated_log_ratios
from fire_is._numerics.weights import stratified_indices
from fire_is._results.estimate import Estimate

# The draws at which a fold is integrated. At first they are fewer, if the points would
# otherwise hold more than so many numbers.
FIRST_DRAWS_AT_LEAST, MORE_DRAWS, FIRST_NUMBERS = 400, 2000, 100_000
WANTED_FOLD_ERROR = 0.03  # nats
ADDED_DIRECTIONS = 2
MOST_FOR_CORRECT = 30  # parameters; beyond, a flow for each fold would take minutes
ERROR_FOR_CORRECT = 0.06  # nats, at which a few seconds more are well spent
LOWEST_SHOWN = (
    10.0  # nats below the median ratio; lower ones say nothing of a direction
)


class Mender:
    """The folds share its draws, and the evidence of the whole target."""

    def __init__(
        self, folds: Folds, directions: Directions, rng: np.random.Generator
    ) -> None:
        self._folds, self._directions, self._rng = folds, directions, rng
        self._few = self._more = stratified_indices(folds.rows.mass, MORE_DRAWS, rng)
        few = max(FIRST_NUMBERS // folds.y.shape[1], FIRST_DRAWS_AT_LEAST)
        if few < MORE_DRAWS:
            self._few = stratified_indices(folds.rows.mass, few, rng)

    def mended(self, fold: int) -> FoldAnswer:
        answer = self._by_integration(fold)
        is_good = answer.is_reliable and answer.stderr < ERROR_FOR_CORRECT
        is_improper = np.isnan(answer.value)
        if is_good or is_improper or self._folds.y.shape[1] > MOST_FOR_CORRECT:
            return answer
        return min(answer, self._by_correct(fold), key=_rank)

    def _by_integration(self, fold: int) -> FoldAnswer:
        """On more draws, and along more directions, until it is accurate."""
        folds, directions = self._folds, self._directions
        axes, chosen, answers = directions.first(fold), self._few, []
        for _ in range(ADDED_DIRECTIONS + 2):
            log_ratios = integrated_log_ratios(
                folds, fold, axes, chosen, directions, self._rng
            )
            answers.append(answer := by_ratios(log_ratios, chosen, folds.rows))
            if (answer.is_reliable and answer.stderr < WANTED_FOLD_ERROR) or np.isnan(
                answer.value
            ):
                break
            if chosen is self._more:
                series = log_ratios.clip(
                    np.median(log_ratios[np.isfinite(log_ratios)]) - LOWEST_SHOWN
                )
                new = directions.along(
                    series, chosen, np.full(len(chosen), 1 / len(chosen))
                )
                scaled = np.vstack([axes, new]) / directions.sd
                if np.linalg.matrix_rank(scaled, 1e-3) < len(scaled):
                    break
                axes = np.vstack([axes, new])
            chosen = self._more
        # Few draws may lack a tail that more have shown.
        return min(answers[self._few is not self._more :] or answers, key=_rank)

    def _by_correct(self, fold: int) -> FoldAnswer:
        whole, without = self.log_evidence, self._evidence(fold, is_without=1)
        if whole is None or without is None:
            return FoldAnswer(np.nan, np.inf, np.inf, np.inf)
        stderr = float(np.hypot(whole.stderr, without.stderr))
        return FoldAnswer(
            whole.value - without.value, stderr, min(whole.dof, without.dof), -np.inf
        )

    @cached_property
    def log_evidence(self) -> Estimate | None:
        return self._evidence(0, is_without=0)

    def _evidence(self, fold: int, is_without: int) -> Estimate | None:
        """None if it cannot be trusted."""
        with warnings.catch_warnings(action="ignore"):
            try:
                found = correct(
                    self._folds.y[self._more],
                    lambda y: self._folds.with_and_without(y, fold)[is_without],
                    vectorize=True,
                    progress=False,
                    rng=self._rng,
                ).log_evidence
            except ValueError:  # the draws are too few, or lie in a plane
                return None
        return found if found.reliable else None


def _rank(answer: FoldAnswer) -> tuple[bool, float]:
    return not answer.is_reliable, answer.stderr
