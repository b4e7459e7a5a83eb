"""The results of several cases, as one sample of their mixture in equal shares."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs import Draws
from fire_is._inputs.columns import column
from fire_is._numerics.arrays import read_only
from fire_is._numerics.weights import kish_size
from fire_is._results.diagnostics import Diagnostics
from fire_is._results.estimators import Estimators
from fire_is._results.events import error_from_beyond, independent_draws
from fire_is._results.sample import WeightedSample
from fire_is._results.shared_points import runs_of
from fire_is._target.problem import new_draws
from fire_is._trust.error_model import ErrorModel, ErrorTerm

POOLED = "pooled"  # This is the route of a mixture.


def mixture_of(
    results: Sequence[WeightedSample], reasons: tuple[str, ...], evaluations: int
) -> WeightedSample:
    """Join the cases' points, and give each case the same weight.

    Its columns are those that all the cases have. Its evidence is 1, as that of a
    mixture of normalised densities. `reasons` say which of the cases are unreliable.
    """
    first, count = results[0], len(results)
    weights = np.concatenate([result.weights for result in results]) / count
    draws = _joined_draws([result.draws for result in results])
    boxes = np.array(
        [
            result.bounds[[result.draws.names.index(name) for name in draws.names]]
            for result in results
        ]
    )
    bounds = np.column_stack([boxes[..., 0].min(axis=0), boxes[..., 1].max(axis=0)])
    beyond = [error_from_beyond(r.diagnostics, r._estimators.errors) for r in results]
    sizes = np.array([independent_draws(result.diagnostics) for result in results])
    runs = runs_of(results)
    sizes /= np.bincount(runs)[runs]
    diagnostics = Diagnostics(
        reasons=reasons,
        route=POOLED,
        ess=kish_size(weights),
        ess_autocorrelated=float(count**2 / np.sum(1 / sizes)),
        pareto_k=np.nan,
        residual=np.nan,
        residual_score=np.nan,
        mass_beyond_reach=2 * float(np.mean(beyond)),
        evaluations=evaluations,
    )
    cell = np.zeros(len(weights), np.int8)
    errors = ErrorModel(cell, (1, 1), weights, _joined_terms(results))
    return WeightedSample(
        draws,
        read_only(bounds),
        diagnostics,
        Estimators(weights, 0.0, errors),
        first._vectorize,
        _source=first.source,
        _log_divisor=(np.nan, np.nan),
    )


def _joined_draws(parts: list[Draws]) -> Draws:
    first = parts[0]
    common = set(first.names).intersection(*(own.names for own in parts))
    names = tuple(name for name in first.names if name in common)
    derived = {
        name: np.concatenate([own.derived[name] for own in parts])
        for name, values in first.derived.items()
        if all(
            name in own.derived and own.derived[name].shape[1:] == values.shape[1:]
            for own in parts
        )
    }
    x = np.vstack([np.column_stack([column(own, n) for n in names]) for own in parts])
    return new_draws(x, names, derived, first)


def _joined_terms(results: Sequence[WeightedSample]) -> tuple[ErrorTerm, ...]:
    """Return the cases' error terms, as changes of the mixture's weights.

    The sampling errors of separate runs add in quadrature. But a bias may be the same
    in every case, and a density that was fitted to the draws is; and so is all of the
    error of cases that share their points. Each of those becomes one term over all the
    points, and so does not average away.
    """
    start = 0
    groups: dict[tuple[Any, ...], list[ErrorTerm]] = defaultdict(list)
    for result, run in zip(results, runs_of(results), strict=True):
        terms = result._estimators.errors.as_changes(result.weights)
        seen: Counter[tuple[str, int]] = Counter()
        for term in terms:
            own = replace(
                term, rows=term.rows + start, changes=term.changes / len(results)
            )
            is_of_density = result._log_divisor is not None and term is terms[-1]
            is_common = len(term.changes) == 1 or is_of_density
            kind = term.name, len(term.changes)
            groups[None if is_common else run, *kind, seen[kind]].append(own)
            seen[kind] += 1
        start += len(result.weights)
    return tuple(
        replace(
            group[0],
            rows=np.concatenate([term.rows for term in group]),
            changes=np.hstack([term.changes for term in group]),
        )
        for group in groups.values()
    )
