"""Choosing the kernel's width and the regularisation by cross-validation: section 6.1.

Every candidate is fitted in a low-rank basis, in which a fold costs little.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.kernels import KernelExpansion
from fire_is._ratio.dependence import N_FOLDS
from fire_is._ratio.options import LEVEL_OPTION, Options
from fire_is._ratio.paper.absolute_loss import TUNING_TOLERANCE
from fire_is._ratio.paper.criteria import (
    Score,
    draw_test_functions,
    l2_score,
    moment_score,
)
from fire_is._ratio.paper.equation import FredholmEquation
from fire_is._ratio.paper.folds import SampleFolds, split_folds
from fire_is._ratio.paper.grids import (
    PAPER_LEVELS,
    absolute_loss_level_grid,
    level_grid,
    width_grid,
)
from fire_is._ratio.paper.reduced import ReducedProblem, Sums
from fire_is._ratio.samples import Samples

# This is the larger of the paper's two counts, in section 6.3.
_DEFAULT_TEST_FUNCTIONS = 200
# The residual is smooth, so this many rows of a sample give an absolute loss's mean.
_LOSS_ROWS = 400


@dataclass(frozen=True)
class Hyperparameters:
    """A width, a level as the equation defines it, and the table behind the choice."""

    t: float | None
    level: float
    scores: dict[str, Array] | None = None


def cross_validate(
    options: Options, samples: Samples, rank: int, rng: np.random.Generator
) -> Hyperparameters:
    """Score each width, at each level of regularisation, on each fold."""
    folds = split_folds(samples, options.tuning, rng)
    scorers = fold_scorers(options, samples, folds, rng)
    widths = [options.t]
    if options.uses_t and options.t is None:
        widths = list(width_grid(samples, options.tuning, rng))

    tables = []
    for t in widths:
        equation = FredholmEquation.from_options(options, t, samples)
        problem = ReducedProblem(equation, samples, rank, rng)
        levels, ratios = _fit_folds(options, problem, folds, rng)
        by_fold = [
            score(partial(_evaluate, ratio, options.clip))
            for score, ratio in zip(scorers, ratios, strict=True)
        ]
        ts = np.full(len(levels), t or np.nan)
        tables.append([ts, levels, equation.option_from(levels), np.array(by_fold)])
    ts, levels, option_values, scores = map(np.hstack, zip(*tables, strict=True))

    best = best_candidate(scores, options.tuning)
    table = {
        "t": ts,
        LEVEL_OPTION[options.regularization]: option_values,
        "score": scores.mean(axis=0),
        "stderr": _standard_error(scores),
    }
    t = float(ts[best]) if options.uses_t else None
    return Hyperparameters(t, float(levels[best]), table)


def fold_scorers(
    options: Options, samples: Samples, folds: SampleFolds, rng: np.random.Generator
) -> list[Score]:
    """Return a scorer for each fold's held-out rows, by the option `criterion`."""
    held_out = [folds.held_out(fold) for fold in range(N_FOLDS)]
    if options.criterion is None or options.criterion == "l2":
        dim = options.intrinsic_dim or samples.p.shape[1]
        return [l2_score(rows, dim) for rows in held_out]
    count = options.n_test_functions or _DEFAULT_TEST_FUNCTIONS
    test_functions = draw_test_functions(options.criterion, samples.p, count, rng)
    return [moment_score(rows, test_functions) for rows in held_out]


def best_candidate(scores: Array, tuning: str) -> int:
    """Return the best column of `scores`, which has a row for each fold."""
    mean = scores.mean(axis=0)
    if tuning == "paper":
        return int(np.nanargmin(mean))
    # A wild fit can win on the mean by luck, so spread counts against it.
    return int(np.nanargmin(mean + _standard_error(scores)))


def _fit_folds(
    options: Options,
    problem: ReducedProblem,
    folds: SampleFolds,
    rng: np.random.Generator,
) -> tuple[Array, list[KernelExpansion]]:
    """Return the levels tried, and each fold's ratio, with a column for each level."""
    equation = problem.equation
    sums = _training_sums(problem, folds)
    if equation.has_absolute_loss:
        training = map(folds.training, range(N_FOLDS))
        rows = [samples.thinned(_LOSS_ROWS, rng) for samples in training]
        regressions = list(map(problem.absolute_loss_path, sums, rows))
        adaptive = absolute_loss_level_grid(regressions[0].strongest_level)
        levels = _levels(options, equation, adaptive)
        return levels, [path.ratios(levels, TUNING_TOLERANCE) for path in regressions]
    paths = [problem.path(fold_sums) for fold_sums in sums]
    adaptive = level_grid(options.regularization, paths[0].spectrum)
    levels = _levels(options, equation, adaptive)
    return levels, [path.ratios(levels) for path in paths]


def _training_sums(problem: ReducedProblem, folds: SampleFolds) -> list[Sums]:
    """Return each fold's sums over all the other rows, from one pass over
    the samples.
    """
    parts = [problem.sums(part) for part in folds.parts]
    total = {name: sum(part[name] for part in parts) for name in parts[0]}
    unsplit: Sums = {}
    if folds.unsplit_q is not None:
        unsplit = problem.sums(Samples(folds.unsplit_q[:0], folds.unsplit_q))
    return [
        {name: total[name] - part[name] for name in part} | unsplit for part in parts
    ]


def _levels(options: Options, equation: FredholmEquation, adaptive: Array) -> Array:
    if options.level is not None:
        return np.array([equation.level_from(options.level)])
    # The paper gives a grid for λ alone.
    if options.tuning == "paper" and options.regularization == "tikhonov":
        return PAPER_LEVELS
    return adaptive


def _evaluate(ratio: KernelExpansion, clip: bool, x: Array) -> Array:
    return np.maximum(ratio(x), 0.0) if clip else ratio(x)


def _standard_error(scores: Array) -> Array:
    return scores.std(axis=0, ddof=1) / np.sqrt(N_FOLDS)
