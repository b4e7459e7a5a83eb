"""Cases that differ only in their priors, and so need no likelihood of their own.

The ratio of two such targets is that of their priors, which is known everywhere. If it
is bounded, as in rejection sampling, then one run serves both. The weights stay even,
and no mass that the first case's searches ruled out can matter in the second.
"""

from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from fire_is._correct.precision import errors_in_sd
from fire_is._numerics.arrays import Array, in_blocks
from fire_is._numerics.unconstraining import UnconstrainingTransform
from fire_is._numerics.weights import log_sum_exp, stratified_indices
from fire_is._results.sample import WeightedSample
from fire_is._results.shared_points import times_factor
from fire_is._sweep.family import Case
from fire_is._target.models.base import Model, split
from fire_is._target.models.unconstrained import BATCH_ROWS, ModelProblem

# The ratio may reach this multiple of its mean. Unseen mass grows by no more.
LARGEST_RATIO = 3.0
# Without a `precision`, no mean may be vaguer than after a usual run of NUTS, in
# standard deviations, unless it was so already.
VAGUEST_MEAN = 0.025
COMPARED_DRAWS, PRIOR_DRAWS = 128, 256  # The latter show a spike of 1% of a prior.
MOST_LENDERS = 4  # A case is compared with so many, which keeps the time linear.
# The ratio is maximised over these offsets too, in the draws' standard deviations.
OFFSETS = np.outer([-1, 1], np.geomspace(0.1, 1e6, 60)).ravel()
FAR_OUT = 30.0  # Priors are ranked by their height so many standard deviations away.
MOST_COLUMNS = 100  # The ratio is a product, which over more is seldom bounded.


class Loan(NamedTuple):
    """A case may take the points of the `lender`, as its ratio is under a bound."""

    lender: int
    log_bound: float


@np.errstate(all="ignore")  # Far points overflow, and then count for nothing.
def planned_loans(cases: list[Case]) -> dict[int, Loan]:
    """Return a loan for each case that seems not to need a run, by its position."""
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for at, case in enumerate(cases):
        # The error of a normalising constant would not cancel between two cases.
        if not case.problem.constant_error:
            groups[case.likelihood].append(at)
    loans: dict[int, Loan] = {}
    for likelihood, group in groups.items():
        if likelihood is not None and len(group) > 1:
            try:
                loans |= _loans_within({at: cases[at] for at in group})
            except NotImplementedError:  # The model cannot give or draw its prior.
                continue
    return loans


@np.errstate(all="ignore")
def borrowed(
    case: Case,
    lender: Case,
    lent: WeightedSample,
    log_bound: float,
    precision: float | None,
) -> WeightedSample | None:
    """Return a case's result from the lender's, or None if that is not good enough."""
    assert isinstance(lender.problem, ModelProblem)
    if not lent.diagnostics.reliable:
        return None
    log_ratio = _log_ratio(case, lender, lender.problem.coordinates_of(lent.draws))
    log_ratio[lent.weights == 0] = -np.inf
    log_bound = max(log_bound, log_ratio.max())
    log_mean = log_sum_exp(np.log(lent.weights) + log_ratio)
    if not log_bound - log_mean < np.log(LARGEST_RATIO):
        return None
    result = times_factor(lent, log_ratio, log_bound)
    before, after = (
        errors_in_sd(own._estimators, own.draws, own.bounds, not precision).max()
        for own in (lent, result)
    )
    return result if after <= (precision or max(VAGUEST_MEAN, before)) else None


def _loans_within(cases: dict[int, Case]) -> dict[int, Loan]:
    """Go from the heaviest tails to the lightest, and let the earlier cases lend."""
    first = next(iter(cases.values()))
    names = frozenset().union(*(case.new_priors for case in cases.values()))
    if not 0 < len(columns := _columns(_model(first), names)) <= MOST_COLUMNS:
        return {}
    far = np.tile(np.median(first.rows.x, axis=0), (2, 1))
    far[:, columns] += np.outer([-FAR_OUT, FAR_OUT], first.rows.x[:, columns].std(0))

    def tail_height(at: int) -> float:
        heights = _model(cases[at]).log_prior(far)
        return float(np.nan_to_num(heights, nan=-np.inf).clip(-1e300).sum())

    loans, lenders = {}, list[int]()
    for at in sorted(cases, key=tail_height, reverse=True):
        for lender in lenders[: -MOST_LENDERS - 1 : -1]:
            if (log_bound := _log_bound(cases[at], cases[lender])) is not None:
                loans[at] = Loan(lender, log_bound)
                break
        else:
            lenders.append(at)
    return loans


def _log_bound(case: Case, lender: Case) -> float | None:
    """Return the largest log ratio of the two priors, or None if that is too large.

    The draws stand in for the lender's posterior. The ratio is maximised in one
    parameter after another, over the case's prior draws and a wide grid.
    """
    ours, theirs, rows = _model(case), _model(lender), lender.rows
    columns = _columns(ours, case.new_priors | lender.new_priors)
    u = rows.x[stratified_indices(rows.mass, COMPARED_DRAWS, np.random.default_rng(0))]
    at_draws = _log_ratio(case, lender, u)
    most = log_sum_exp(at_draws) + np.log(LARGEST_RATIO / len(u))
    # A prior that was replaced may have depended on other parameters.
    shuffled = u[::-1].copy()
    shuffled[:, columns] = u[:, columns]
    is_separate = np.allclose(_log_ratio(case, lender, shuffled), at_draws, atol=1e-3)
    is_within = (ours.box[:, 0] >= theirs.box[:, 0]) & (
        ours.box[:, 1] <= theirs.box[:, 1]
    )
    mine, other = ours.constrain(u[:2]), theirs.constrain(u[:2])
    is_alike = all(np.allclose(mine[name], other[name]) for name in ours.free)
    is_comparable = len(columns) and is_alike and is_separate and is_within.all()
    if not (is_comparable and at_draws.max() < most):
        return None
    transform = UnconstrainingTransform.around(u, theirs.box)
    y = transform.unconstrain(u)
    grid = transform.constrain(np.median(y, axis=0) + OFFSETS[:, None] * y.std(axis=0))
    candidates = np.vstack([grid, theirs.unconstrain(ours.draw_prior(PRIOR_DRAWS, 0))])
    best, highest = u[at_draws.argmax()], at_draws.max()
    for column in columns:
        tried = np.tile(best, (len(candidates), 1))
        tried[:, column] = candidates[:, column]
        log_ratio = _log_ratio(case, lender, tried)
        if log_ratio.max() > highest:
            best, highest = tried[log_ratio.argmax()], log_ratio.max()
        if not highest < most:
            return None
    return float(highest)


def _log_ratio(case: Case, lender: Case, u: Array) -> Array:
    """Return the log ratio of the two priors, or −inf where both are zero."""
    ours, theirs = (
        in_blocks(_model(own).log_prior, u, BATCH_ROWS) for own in (case, lender)
    )
    return np.where(np.isnan(ours - theirs), -np.inf, ours - theirs)


def _model(case: Case) -> Model:
    assert isinstance(case.problem, ModelProblem)
    return case.problem.matched.model


def _columns(model: Model, names: frozenset[str]) -> list[int]:
    """Return the places of these variables among the model's coordinates."""
    parts = split(np.arange(model.dimension), model.unconstrained_shapes)
    return [at for name in parts if name in names for at in parts[name].ravel()]
