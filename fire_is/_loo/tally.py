"""All the folds: which are hard, their answers, and the total with its error."""

from dataclasses import replace

import numpy as np

from fire_is._inputs.draws import name_list
from fire_is._loo.directions import Directions
from fire_is._loo.fold_answer import UNDEFINED, FoldAnswer, ParetoSmoother
from fire_is._loo.fold_checks import LOO_CHECKS, FoldFindings
from fire_is._loo.fold_terms import Folds
from fire_is._loo.mending import Mender
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.autocorrelation import variance_of_sum
from fire_is._numerics.weights import log_sum_exp
from fire_is._results.elpd import CrossValidation
from fire_is._results.estimate import Estimate
from fire_is._target.progress import Progress
from fire_is._trust.error_model import SAMPLING
from fire_is._trust.error_terms import allowance
from fire_is._trust.verdict import failed_checks

FOLDS_AT_ONCE = 256  # whose errors are found together
HARD_K = 0.5  # above it, a fold's weights have no variance
# Nats. A fold is hard above the first error; or a later one, if the total needs that.
HARD_ERRORS, WANTED_TOTAL_ERROR = (0.04, 0.02, 0.01), 0.2
# With coordinates of its own, a fold's tail shows late, and so its k is understated.
HARD_K_WITH_OWN = 0.3


def cross_validate(
    folds: Folds, bar: Progress, rng: np.random.Generator
) -> CrossValidation:
    rows = folds.rows
    independent = rows.independent_draws(rows.mass)
    smoothed = _smoothed(folds, independent)
    k, errors = np.array([(one.pareto_k, one.stderr) for one in smoothed]).T
    for hard_error in HARD_ERRORS:
        is_hard = (k > HARD_K) | (errors > hard_error)
        rest = [one for one, hard in zip(smoothed, is_hard, strict=True) if not hard]
        if _total_error(rest, rows.grid)[0] < WANTED_TOTAL_ERROR:
            break
    answers = list(smoothed)
    is_limiting, is_undefined = folds.limiting_the_support(), np.zeros(len(k), bool)
    for fold in np.flatnonzero(is_limiting).tolist():
        answers[fold] = replace(smoothed[fold], pareto_k=np.inf)
    # Mending would be in vain on draws of another density.
    can_mend = ~is_limiting & (not folds.draws.score)
    suspects = np.flatnonzero((is_hard | (k > HARD_K_WITH_OWN)) & can_mend)
    bar.advance(len(folds) - len(suspects))
    if len(suspects):
        directions = Directions(folds, suspects, rng)
        mender = Mender(folds, directions, rng)
        for fold in suspects.tolist():
            has_own = len(directions.own_columns(fold)) > 0
            if is_hard[fold] or has_own:
                is_sound = k[fold] <= HARD_K and not has_own
                answer = mender.mended(fold, smoothed[fold] if is_sound else None)
                is_undefined[fold] = answer is UNDEFINED
                failed = replace(smoothed[fold], pareto_k=np.inf)
                answers[fold] = answer if np.isfinite(answer.value) else failed
            bar.advance(1)

    flagged = np.array([not one.is_reliable for one in answers])
    found = _findings(folds, flagged, is_limiting, is_undefined, independent)
    reasons = tuple(failed_checks(LOO_CHECKS, found).values())
    values, stderr, dof = np.array([(a.value, a.stderr, a.dof) for a in answers]).T
    inflation = allowance(independent)
    log_mass = np.log(rows.mass)
    in_sample = [log_sum_exp(own + log_mass) for own in folds.terms]
    return CrossValidation(
        elpd=_estimate(
            values.sum(), *_total_error(answers, rows.grid), inflation, reasons
        ),
        pointwise=_estimate(values, stderr, dof, inflation, reasons),
        p=float(np.sum(in_sample + folds.levels - values)),
        labels=folds.grouping.labels,
        pareto_k=k,
        mended=np.array(
            [new is not old for new, old in zip(answers, smoothed, strict=True)]
        )
        & ~flagged,
        flagged=flagged,
        _smoothed=np.array([one.value for one in smoothed]),
        _last_k=np.array([one.pareto_k for one in answers]),
        _draws=len(rows.of_draw),
        _axes=folds.grouping.axes,
    )


def _findings(
    folds: Folds,
    flagged: Array,
    is_limiting: Array,
    is_undefined: Array,
    independent: float,
) -> FoldFindings:
    """Count and name the flagged folds, by their cause."""
    masks = {
        "limiting_folds": is_limiting,
        "undefined_folds": is_undefined,
        "failed_folds": flagged & ~is_limiting & ~is_undefined,
    }
    where = {key: name_list(folds.grouping.labels[own]) for key, own in masks.items()}
    return FoldFindings(
        density_score=folds.draws.score,
        independent_draws=independent,
        where=where | {"density_score": folds.draws.where},
        **{key: int(own.sum()) for key, own in masks.items()},
    )


def _smoothed(folds: Folds, independent: float) -> list[FoldAnswer]:
    rows, answers = folds.rows, []
    smoother = ParetoSmoother(rows, independent)
    for part in row_blocks(len(folds), FOLDS_AT_ONCE):
        found, sums = zip(
            *map(smoother, folds.terms[part]),
            strict=True,
        )
        variances, dof = variance_of_sum(np.transpose(sums).reshape(*rows.grid, -1))
        for one, own, level, variance, own_dof in zip(
            found, sums, folds.levels[part], variances, dof, strict=True
        ):
            answers.append(
                replace(
                    one,
                    value=one.value + level,
                    stderr=np.sqrt(variance),
                    dof=own_dof,
                    cell_sums=own.astype(np.float32),
                )
            )
    return answers


def _total_error(
    answers: list[FoldAnswer], grid: tuple[int, int]
) -> tuple[float, float]:
    """The standard error and its dof. Folds share their draws, so influences add."""
    sums, apart = np.zeros(grid[0] * grid[1]), 0.0
    for answer in answers:
        if answer.cell_sums is None:
            apart += answer.stderr  # these share the evidence of the whole target
        else:
            sums += answer.cell_sums
    variance, dof = variance_of_sum(sums.reshape(*grid, 1))
    return float(np.sqrt(variance[0] + apart**2)), float(dof[0])


def _estimate(
    value: Array | float,
    stderr: Array | float,
    dof: Array | float,
    inflation: float,
    reasons: tuple[str, ...],
) -> Estimate:
    stderr = inflation * stderr
    return Estimate(value, stderr, dof, reasons, error_parts={SAMPLING: stderr})
