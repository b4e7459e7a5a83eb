"""Mending a hard fold: by integrating along a few directions, or else by sampling."""

from functools import cached_property

import numpy as np

from fire_is._adapt.budget import Budget
from fire_is._inputs.degeneracy import degeneracy
from fire_is._loo.directions import Directions
from fire_is._loo.fold_answer import FAILED, UNDEFINED, FoldAnswer, by_ratios
from fire_is._loo.fold_terms import Folds
from fire_is._loo.integration import integrated_log_ratios
from fire_is._numerics.boxes import open_box
from fire_is._numerics.weights import stratified_indices
from fire_is._results.estimate import Estimate
from fire_is._results.estimators import Estimators
from fire_is._sampler.choice import first_run
from fire_is._sampler.driver import finish
from fire_is._sampler.protocol import Run
from fire_is._sampler.start import Start
from fire_is._target import Target
from fire_is._target.calling import Calling
from fire_is._trust.checks import CHECKS, EVIDENCE_CHECKS
from fire_is._trust.remedies import remedies_for
from fire_is._trust.verdict import failed_checks

# The draws at which a fold is integrated. At first they are fewer, if the points would
# otherwise hold more than so many numbers.
FIRST_DRAWS_AT_LEAST, MORE_DRAWS, FIRST_NUMBERS = 400, 2000, 100_000
WANTED_FOLD_ERROR = 0.03  # nats
ADDED_DIRECTIONS = 2
MOST_TO_SAMPLE = 30  # parameters; beyond, a flow for each fold would take minutes
MOST_TO_REFINE = 12  # parameters, for a fold that already has a reliable answer
ERROR_TO_SAMPLE = 0.06  # nats, at which a few seconds more are well spent
LOWEST_SHOWN = 10.0  # nats below the median ratio; lower ones show no direction


class Mender:
    """The folds share its draws, and the evidence of the whole target."""

    def __init__(
        self, folds: Folds, directions: Directions, rng: np.random.Generator
    ) -> None:
        self._folds, self._directions, self._rng = folds, directions, rng
        self._names = tuple(map(str, range(folds.y.shape[1])))
        self._few = self._more = stratified_indices(folds.rows.mass, MORE_DRAWS, rng)
        few = max(FIRST_NUMBERS // folds.y.shape[1], FIRST_DRAWS_AT_LEAST)
        if few < MORE_DRAWS:
            self._few = stratified_indices(folds.rows.mass, few, rng)

    def mended(self, fold: int, known: FoldAnswer | None = None) -> FoldAnswer:
        """Return the best answer, which may be a sound one that is already `known`."""
        answer = self._by_integration(fold)
        if known is not None:
            answer = min(known, answer, key=_rank)
        if np.isnan(answer.value):  # It is improper or undefined.
            return answer
        most = MOST_TO_REFINE if answer.is_reliable else MOST_TO_SAMPLE
        is_good = answer.is_reliable and answer.stderr < ERROR_TO_SAMPLE
        if is_good or self._folds.y.shape[1] > most:
            return answer
        return min(answer, self._by_sampling(fold), key=_rank)

    def _by_integration(self, fold: int) -> FoldAnswer:
        """On more draws, and along more directions, until it is accurate."""
        folds, directions = self._folds, self._directions
        axes, chosen, answers = directions.first(fold), self._few, []
        for _ in range(ADDED_DIRECTIONS + 2):
            log_ratios = integrated_log_ratios(
                folds, fold, axes, chosen, directions, self._rng
            )
            answers.append(answer := by_ratios(log_ratios, chosen, folds.rows))
            if answer is UNDEFINED:
                return answer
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

    def _by_sampling(self, fold: int) -> FoldAnswer:
        """Take the difference of the log evidences with and without the fold."""
        if self._whole is None:
            return FAILED
        whole, start = self._whole
        without = self._log_evidence(self._sampled(start, fold, is_without=1))
        if without is None:
            return FAILED
        stderr = float(np.hypot(whole.stderr, without.stderr))
        return FoldAnswer(
            whole.value - without.value, stderr, min(whole.dof, without.dof), -np.inf
        )

    @cached_property
    def _whole(self) -> tuple[Estimate, Start] | None:
        """The whole target's log evidence, and its tuning as a start for the folds."""
        y = self._folds.y[self._more]
        start = Start.from_draws(y, open_box(y.shape[1]))
        if degeneracy(start.rows.x, self._names):
            return None
        run = self._sampled(start, 0, is_without=0)
        evidence = self._log_evidence(run)
        if evidence is None:
            return None
        return evidence, run.sampler.next_start(run.state, start)

    def _sampled(self, start: Start, fold: int, is_without: int) -> Run:
        """Sample the whole target, or the target without the fold."""
        target = Target(
            lambda y: self._folds.with_and_without(y, fold)[is_without],
            "log_target or log_likelihood",
            Calling(vectorize=True, progress=False),
            start.bounds,
        )
        budget, seed = Budget(None, start.dimension), int(self._rng.integers(2**63))
        return finish(first_run(start, target, budget, seed), start, target)

    def _log_evidence(self, run: Run) -> Estimate | None:
        """Return the log evidence of a run, or None if it fails any check."""
        solution = run.answer(self._names).solution
        found = solution.findings
        remedies = remedies_for(found.route, run.state.spent, can_correct=False)
        if failed_checks((*CHECKS, *EVIDENCE_CHECKS), found, **remedies):
            return None
        (value,), errors = Estimators.of(solution).log_evidence_with_error()
        return Estimate(value, errors.stderr[0], errors.dof[0])


def _rank(answer: FoldAnswer) -> tuple[bool, float]:
    return not answer.is_reliable, answer.stderr
