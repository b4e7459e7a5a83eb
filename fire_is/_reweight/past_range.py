"""A check of whether a range that came with the draws cuts the target short."""

import numpy as np

from fire_is._inputs.notices import warn
from fire_is._numerics.rows import Rows
from fire_is._reweight.arguments import GivenDensity
from fire_is._target.old_range import KEEP_THE_RANGE, look_past, pressed_limits
from fire_is._target.problem import Problem
from fire_is._trust.solution import Solution

PROBES_FOR_TAIL = 8  # So many at each limit tell a wall from a tail.
# If the target rises by so many nats, all its mass is past the limit.
LARGEST_RISE = 20


def with_mass_past_range(
    solution: Solution,
    problem: Problem,
    rows: Rows,
    target: GivenDensity,
    budget: int | None,
    partial_proposal: GivenDensity | None = None,
) -> Solution:
    """Add the share of the target that lies past such a range, from a few probes.

    `budget` is the user's limit on all evaluations away from the draws.
    `partial_proposal` is p, where it may share an omitted factor with q. The range may
    then be part of that factor, unless p itself ends there.
    """
    if target.stored or (partial_proposal and not partial_proposal.function):
        return solution
    weights = rows.from_draws(solution.weights)
    most = np.inf if budget is None else budget + len(rows.x)
    passed = {}
    for limit in pressed_limits(problem, rows.x, weights):
        place = (rows.x, weights, problem.bounds, PROBES_FOR_TAIL)
        if partial_proposal and partial_proposal.function:
            log_p = look_past(limit, partial_proposal.function, *place)[-1]
            if np.isfinite(log_p).any():
                continue
        described = limit.describe(problem.draws.names)
        if target.function is None or target.evaluations + PROBES_FOR_TAIL > most:
            warn(
                f"The draws came with the range {described}, and the target, which is "
                f"still high there, is cut off at it. {KEEP_THE_RANGE}"
            )
            continue
        near, shares, images = look_past(limit, target.function, *place)
        rises = np.nan_to_num(images - target.at_rows[near], nan=-np.inf)
        passed[described] = shares @ np.exp(np.minimum(rises, LARGEST_RISE))
    if not passed:
        return solution
    beyond = sum(passed.values())
    where = " and ".join(
        name for name in passed if passed[name] >= beyond / len(passed) / 2
    )
    return solution.noting(where, mass_past_range=beyond / (1 + beyond))
