"""Results that weight the same points differently, as a sweep's new priors do.

Their errors are the same perturbations of one run, so most of them cancel in a
difference.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.weights import kish_size, log_sum_exp
from fire_is._results.estimators import Estimators
from fire_is._results.events import error_from_beyond
from fire_is._results.sample import WeightedSample
from fire_is._trust.error_model import ErrorModel, ErrorTerm

SHARED = "shared"  # This is the route of a result that has another's points.
COMPARED_POINTS = 8


def times_factor(
    result: WeightedSample, log_factor: Array, log_bound: float
) -> WeightedSample:
    """Return the result for its target times a factor, which is at most a bound.

    `log_factor` has the (n,) values at the points of a result of `correct`.
    """
    old, found = result._estimators, result.diagnostics
    with np.errstate(divide="ignore"):
        log_mean = float(log_sum_exp(np.log(old.weights) + log_factor))
    ratios = np.exp(log_factor - log_mean)
    weights = old.weights * ratios
    terms = [
        replace(term, changes=(term.changes * ratios).astype(np.float32))
        for term in old.errors.as_changes(old.weights)
    ]
    evidence = old.log_evidence_with_error()[1]
    terms += [
        ErrorTerm(name, part, dof=float(evidence.dof[0]))
        for name, part in evidence.parts.items()
    ]
    errors = ErrorModel(np.zeros(len(weights), np.int8), (1, 1), weights, tuple(terms))
    beyond = 2 * error_from_beyond(found, old.errors)
    diagnostics = replace(
        found,
        route=SHARED,
        ess=kish_size(weights),
        ess_autocorrelated=found.ess_autocorrelated / float(weights @ ratios),
        mass_beyond_reach=beyond * float(np.exp(log_bound - log_mean)),
        evaluations=0,
    )
    estimators = Estimators(weights, old.log_evidence + log_mean, errors)
    return replace(result, diagnostics=diagnostics, _estimators=estimators)


def share_points(a: WeightedSample, b: WeightedSample) -> bool:
    """Return whether one is `times_factor` of the other, or both are of a third."""
    is_shared = SHARED in (a.diagnostics.route, b.diagnostics.route)
    return is_shared and np.array_equal(a.draws.values, b.draws.values)


def runs_of(results: Sequence[WeightedSample]) -> list[int]:
    """Number the results, with the same number for all that have the same points."""
    numbers: dict[bytes, int] = {}
    # Two runs never end on the same few points, unless they are the same run.
    keys = (result.draws.values[-COMPARED_POINTS:].tobytes() for result in results)
    return [numbers.setdefault(key, len(numbers)) for key in keys]


def error_of_shifts(a: WeightedSample, b: WeightedSample, h: Array) -> Array:
    """Return the (k,) errors of the differences between their means of (n, k) `h`."""
    first, second = (
        np.vstack(
            [
                term.changes @ (h - own.weights @ h)
                for term in own._estimators.errors.as_changes(own.weights)
            ]
        )
        for own in (a, b)
    )
    return np.asarray(np.linalg.norm(first - second, axis=0))


def errors_of_log_ratio(a: WeightedSample, b: WeightedSample) -> dict[str, float]:
    """Return the parts of the error of the difference between their log evidences.

    The evidence of the run itself cancels, and leaves the means of the factors.
    """
    gaps: dict[tuple[str, int], Array] = {}
    for sign, own in ((1, a), (-1, b)):
        if own.diagnostics.route == SHARED:
            for at, term in enumerate(own._estimators.errors.terms):
                change = np.atleast_2d(term.changes).sum(axis=1, dtype=np.float64)
                gaps[term.name, at] = gaps.get((term.name, at), 0) + sign * change
    parts: dict[str, float] = {}
    for (name, _), gap in gaps.items():
        parts[name] = float(np.hypot(parts.get(name, 0), np.linalg.norm(gap)))
    return parts
