"""The route for a known ratio q/p: Pareto-smoothed importance sampling.

After Vehtari et al., https://jmlr.org/papers/v25/19-556.html
"""

from dataclasses import replace

import numpy as np

from fire_is._inputs.discrete import is_discrete
from fire_is._numerics.arrays import Array
from fire_is._numerics.pareto import smooth_tail
from fire_is._numerics.rows import Rows, collapse
from fire_is._numerics.weights import kish_size, log_sum_exp, normalised
from fire_is._target.problem import Problem
from fire_is._trust.error_model import ErrorModel
from fire_is._trust.error_terms import nested_volumes, unseen_tail
from fire_is._trust.judge import judge
from fire_is._trust.solution import Solution

# Independent draws can show this relative efficiency by chance.
NEARLY_INDEPENDENT = 0.5
# A largest ratio that so many independent draws share is not a tail.
WELL_SAMPLED_LEVEL = 10


def weigh_by_ratios(problem: Problem, rows: Rows, log_ratios: Array) -> Solution:
    """Weight all n draws by their smoothed `log_ratios` log q/p, and judge them."""
    draws = problem.source
    has_levels = all(map(is_discrete, rows.x.T))
    if has_levels or problem.draws is not draws:
        # Draws that the bounds cut are still draws of p, at which q is zero.
        log_ratios = np.where(rows.of_draw < len(rows.mass), log_ratios, -np.inf)
        uncut = collapse(
            draws.values, draws.weights, draws.chain, draws.step, not has_levels
        )
        rows = replace(uncut, is_nested=rows.is_nested)
    base = rows.to_draws(rows.mass)
    used = base > 0
    log_base = np.log(base[used])
    # Multiplicities stand for repeats, so they stay outside the smoothing. Earlier
    # importance weights go inside.
    are_repeats = draws.weights is None or (draws.weights % 1 == 0).all()
    raw = log_ratios[used] if are_repeats else log_ratios[used] + log_base
    efficiency = rows.independent_draws(rows.mass) / kish_size(base)
    smoothed, pareto_k = smooth_tail(
        raw, efficiency if efficiency < NEARLY_INDEPENDENT else 1.0
    )
    if has_levels:
        # Ratios that take few values have no smooth tail to put in their place.
        smoothed = raw
        if np.count_nonzero(raw >= raw.max() - 1e-9) * efficiency >= WELL_SAMPLED_LEVEL:
            pareto_k = -np.inf
    log_weights = np.full(len(base), -np.inf)
    log_weights[used] = smoothed + log_base if are_repeats else smoothed

    weights = normalised(log_weights)
    by_row = rows.from_draws(weights)
    errors = ErrorModel(rows.cell, rows.grid, rows.mass)
    errors = errors.with_terms(unseen_tail(rows.mass, by_row, pareto_k))
    if rows.is_nested:
        d = rows.x.shape[1]
        errors = errors.with_terms(nested_volumes(rows.first, rows.mass, by_row, d))
    log_evidence = float(log_sum_exp(log_weights))
    solution = judge("known", rows, by_row, log_evidence, errors, pareto_k)
    # Repeats of a row may differ in their ratios, so each draw keeps its own weight.
    return replace(solution.for_draws(rows), weights=weights)
