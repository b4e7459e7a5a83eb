"""The paper's estimator from end to end: tune what was left open, then solve."""

from dataclasses import replace

import numpy as np

from fire_is._numerics.low_rank import missed_share
from fire_is._numerics.weights import random_rows
from fire_is._ratio.options import Options
from fire_is._ratio.paper.absolute_loss import FINAL_TOLERANCE, AbsoluteLossPath
from fire_is._ratio.paper.cross_validation import Hyperparameters, cross_validate
from fire_is._ratio.paper.equation import FredholmEquation
from fire_is._ratio.paper.exact import exact_absolute_loss_path, solve_exact
from fire_is._ratio.paper.reduced import ReducedProblem
from fire_is._ratio.ratio_fit import RatioFindings, RatioFit
from fire_is._ratio.samples import Samples

# The time is cubic in the rows from p, and so many take some seconds.
EXACT_BY_DEFAULT = 3000
EXACT_LIMIT = 10_000  # With so many rows from p, each n × n matrix takes 0.8 GB.
_TUNING_RANK = 200  # This is lower than the next, as tuning solves fifty times.
_DEFAULT_RANK = 500
_RANK_PER_COMPONENT = 2  # A basis gets only its leading eigenpairs right.
# An absolute loss holds a feature matrix of the rows that it averages over. The
# operator and the right side take every row.
_MAX_LOSS_ROWS = 20_000
_ROWS_FOR_MISSED_SHARE = 2000  # These are enough for a mean.


def fit_closed_form(
    options: Options, samples: Samples, rng: np.random.Generator
) -> RatioFit:
    """Fit the paper's estimator to `samples`, already standardised if that was asked
    for.
    """
    n = len(samples.p)
    exact = options.rank == "exact" or (options.rank is None and n <= EXACT_BY_DEFAULT)
    _check_sizes(options, n, exact)
    choice = _choose(options, samples, rng)
    equation = FredholmEquation.from_options(options, choice.t, samples)
    if exact:
        solution = _solve_exactly(equation, samples, choice.level, rng)
    else:
        solution = _solve_in_basis(options, equation, samples, choice.level, rng)
    level = options.level or equation.option_from(np.array(choice.level)).item()
    return replace(solution, scores=choice.scores, t=choice.t, level=level)


def _choose(
    options: Options, samples: Samples, rng: np.random.Generator
) -> Hyperparameters:
    if options.needs_tuning:
        return cross_validate(options, samples, _rank(options), rng)
    assert options.level is not None
    equation = FredholmEquation.from_options(options, options.t, samples)
    return Hyperparameters(options.t, equation.level_from(options.level))


def _rank(options: Options) -> int:
    if options.rank is not None and options.rank != "exact":
        return int(options.rank)
    usual = _TUNING_RANK if options.needs_tuning else _DEFAULT_RANK
    return max(usual, _RANK_PER_COMPONENT * (options.n_components or 0))


def _solve_exactly(
    equation: FredholmEquation, samples: Samples, level: float, rng: np.random.Generator
) -> RatioFit:
    if not equation.has_absolute_loss:
        return RatioFit(solve_exact(equation, samples, level))
    rows = samples.thinned(_MAX_LOSS_ROWS, rng)
    path = exact_absolute_loss_path(equation, samples, rows)
    return _solve_absolute_loss(equation, path, level)


def _solve_in_basis(
    options: Options,
    equation: FredholmEquation,
    samples: Samples,
    level: float,
    rng: np.random.Generator,
) -> RatioFit:
    rank = _rank(options)
    problem = ReducedProblem(equation, samples, rank, rng)
    if equation.has_absolute_loss:
        rows = samples.thinned(_MAX_LOSS_ROWS, rng)
        path = problem.absolute_loss_path(problem.sums(samples), rows)
        solution = _solve_absolute_loss(equation, path, level)
    else:
        solution = RatioFit(problem.solve(samples, level))

    probes = random_rows(samples.p, _ROWS_FOR_MISSED_SHARE, rng)
    missed = missed_share(problem.bases[equation.kernel], probes)
    # A tuned fit was scored at this very rank, so it needs no second opinion.
    if not options.needs_tuning:
        found = replace(solution.findings, rank=rank, missed_trace=missed)
        solution = replace(solution, findings=found)
    return replace(solution, rank=len(problem.bases[equation.rkhs_kernel].centres))


def _solve_absolute_loss(
    equation: FredholmEquation, path: AbsoluteLossPath, level: float
) -> RatioFit:
    ratios = path.ratios(np.array([level]), FINAL_TOLERANCE)
    ratio = replace(ratios, coefficients=ratios.coefficients[:, 0])
    if equation.loss == "l1":
        return RatioFit(ratio)

    regression = path.regression
    epsilon = equation.epsilon
    if epsilon is None:
        epsilon = equation.epsilon_from(regression.epsilon)
    # The penalty shrinks K_p f until it is ε short of the right side.
    ignored = regression.shares @ np.abs(regression.target).clip(max=regression.epsilon)
    found = RatioFindings(
        epsilon=epsilon,
        right_side=equation.epsilon_from(regression.mean_target),
        ignored_share=ignored / (regression.mean_target or np.nan),
    )
    return RatioFit(ratio, epsilon=epsilon, findings=found)


def _check_sizes(options: Options, n: int, exact: bool) -> None:
    if exact and n > EXACT_LIMIT:
        raise ValueError(
            f"rank='exact' takes at most {EXACT_LIMIT} rows from p, not {n}. "
            "Leave rank unset."
        )
    available = n if exact else min(n, _rank(options))
    if (options.n_components or 0) > available:
        raise ValueError(
            f"n_components={options.n_components} exceeds the {available} eigenpairs "
            "there are; lower it."
        )
