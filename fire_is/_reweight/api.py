"""`reweight`, step by step."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fire_is._engine.closed_form import solve_closed_form
from fire_is._engine.fredholm import default_budget, solve_fredholm
from fire_is._engine.known import look_beyond, solve_known
from fire_is._engine.limits import check_size, degeneracy, discreteness
from fire_is._engine.rows import Rows, collapse
from fire_is._engine.solution import Solution
from fire_is._inputs import Draws, as_bounds, as_draws
from fire_is._numerics.arrays import Array, read_only
from fire_is._results.diagnostics import warn_if_unreliable
from fire_is._results.estimators import Estimators
from fire_is._results.sample import WeightedSample
from fire_is._results.verdict import diagnose
from fire_is._reweight.arguments import GivenDensity, check_budget, check_estimator, exact_log_ratio, known_log_ratios
from fire_is._target.calls import TargetError

MOST_PARAMETERS_TO_CHECK = 50
CHECKING_BUDGET = 2048


def reweight(
    draws: Any,
    log_target: Any,
    *,
    log_proposal: Any = None,
    bounds: Any = None,
    vectorize: bool = False,
    pool: Any = None,
    extra_evaluations: int | None = None,
    estimator: Any = None,
    progress: bool | None = None,
    rng: Any = None,
) -> WeightedSample:
    """Weight draws so that they stand for a target density q, whether or not their own density p is known.

    Parameters
    ----------
    draws : array_like, emcee sampler or backend, InferenceData, DataTree, DataFrame or Draws
        Anything that `as_draws` takes. Keep the rows in the order in which they were drawn.
    log_target : callable, array_like or "stored"
        log q up to a constant, or its values at the draws. "stored" takes the sampler's own log density.
    log_proposal : callable, array_like or "stored", optional
        log p, if it is known. By default q/p is estimated.
    bounds : sequence of (low, high), or a mapping from names to them, optional
        The target is zero outside. None or inf where open.
    vectorize : bool
        Whether the callables take points of shape (k, d), and not one of shape (d,).
    pool : optional
        A multiprocessing pool, an executor or a Dask client, on which to evaluate the callables.
    extra_evaluations : int, optional
        The most evaluations of q away from the draws; 0 for none. The default is at most two for each draw.
    estimator : FIRE, optional
        Take the weights from this estimator. It is cloned, not changed.
    progress : bool, optional
        Whether to show a bar. By default long work shows one in a terminal or notebook.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    WeightedSample

    Warns
    -----
    UnreliableResultWarning
        If the result fails a trust check.

    Examples
    --------
    >>> import numpy as np, fire_is
    >>> draws = np.random.default_rng(0).normal(0.5, 1.3, size=(2000, 2))
    >>> result = fire_is.reweight(draws, lambda x: -0.5 * x @ x, rng=0)
    >>> round(result.log_evidence.value, 2)  # log 2π
    1.84
    >>> bool(np.abs(result.mean().value).max() < 0.01), result.diagnostics.reliable
    (True, True)
    """
    draws, rng = as_draws(draws), np.random.default_rng(rng)
    x = draws.values
    check_size(len(x), x.shape[1], density_known=log_proposal is not None)
    check_budget(extra_evaluations, log_target)
    check_estimator(estimator, log_proposal, draws)
    box = as_bounds(bounds, draws)
    rows = collapse(x, draws.weights, draws.chain, draws.step)
    if log_proposal is None and (flaw := degeneracy(rows.x, draws.names)):
        raise ValueError(flaw)

    given = partial(GivenDensity, draws=draws, rows=rows, vectorize=vectorize, pool=pool, progress=progress)
    if log_proposal is not None:
        proposal = given(log_proposal, "log_proposal")
        target = given(log_target, "log_target")
        solution = _with_known_density(draws, rows, target, proposal, box, extra_evaluations, rng)
    else:
        target = given(log_target, "log_target")
        budget = default_budget(len(x)) if extra_evaluations is None else int(extra_evaluations)
        solution = solve_fredholm(rows, target.at_rows, target.function, box, budget, rng)
        if estimator is not None:
            solution = solve_closed_form(estimator, x, draws.weights, rows, target.at_rows, solution, rng)

    doubts = discreteness(rows.x, draws.names) if log_proposal is None else ()
    diagnostics = diagnose(solution, target.evaluations, doubts)
    warn_if_unreliable(diagnostics.reasons)
    estimators = Estimators(solution.weights, solution.log_evidence, solution.errors, solution.anchor)
    return WeightedSample(draws, read_only(box), diagnostics, estimators, bool(vectorize), solution.log_ratio)


def _with_known_density(
    draws: Draws,
    rows: Rows,
    target: GivenDensity,
    proposal: GivenDensity,
    box: Array,
    budget: int | None,
    rng: np.random.Generator,
) -> Solution:
    solution = solve_known(rows, known_log_ratios(target, proposal, rows), draws.weights)
    solution = replace(solution, log_ratio=exact_log_ratio(target, proposal))
    d = len(draws.names)
    if d > MOST_PARAMETERS_TO_CHECK or len(rows.x) < 20 * d + 50 or degeneracy(rows.x, draws.names):
        return solution
    log_p = None if proposal.is_stored else proposal.at_rows
    budget = min(2 * len(draws.values), CHECKING_BUDGET) if budget is None else int(budget)
    check = partial(
        look_beyond, solution, draws.values, rows, target.at_rows, log_p, bounds=box, budget=budget, rng=rng
    )
    # The answer needs the target at the draws alone, so one that fails elsewhere only weakens the check.
    try:
        return check(target.function and partial(target.function, nan_is_zero=True))
    except TargetError:
        return check(None)
