"""Joining several runs of one target, which may come from different samplers."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fire_is._inputs.columns import default_names, pick_parameters, rename
from fire_is._inputs.draws import Draws
from fire_is._inputs.merge import merge
from fire_is._inputs.nested_order import has_importance_weights
from fire_is._inputs.provenance import density_facts, noting
from fire_is._inputs.request import Request
from fire_is._inputs.thinning import Thinning, thin_rows
from fire_is._numerics.weights import kish_size

# Weights whose scales differ by less than this factor waste at most 11% of draws.
SAME_SCALE = 2.0


def joined_runs(runs: Mapping[str, Draws], request: Request) -> Draws:
    """Return whole runs as one set of chains, thinned as the `request` asks.

    The keys name the runs in messages.
    """
    runs, thinning = _with_same_columns(runs, request), request.thinning
    if len({bool(run.provenance.get("nested")) for run in runs.values()}) > 1:
        # Only the chains have a burn-in, and the whole is no nested run.
        runs = {
            title: noting(thin_rows(run, thinning), nested=False)
            for title, run in runs.items()
        }
        runs, thinning = _without_stored_density(runs), Thinning()
    if len(runs) > 1 and any(run.weights is not None for run in runs.values()):
        if any(run.weights is None for run in runs.values()):
            runs = _without_stored_density(runs)
        runs = _on_one_scale(runs)
    return thin_rows(merge(runs), thinning)


def _with_same_columns(runs: Mapping[str, Draws], request: Request) -> dict[str, Draws]:
    """Give the caller's `names` to runs that have none, and pick the `params` of each.

    That is done only if the runs differ, since `as_draws` does both to the whole.
    """
    if len({frozenset(run.names) for run in runs.values()}) == 1:
        return dict(runs)
    alike = {}
    for title, run in runs.items():
        is_unnamed = run.names == default_names(len(run.names))
        if request.names is not None and is_unnamed:
            run = rename(run, request.names)
        alike[title] = run
    if request.names is not None:
        names = tuple(map(str, request.names))
        return {
            title: pick_parameters(run, names) if set(run.names) == set(names) else run
            for title, run in alike.items()
        }
    if request.params and all(isinstance(name, str) for name in request.params):
        return {t: pick_parameters(run, request.params) for t, run in alike.items()}
    return alike


def _on_one_scale(runs: Mapping[str, Draws]) -> dict[str, Draws]:
    """Return the runs with weights that add up to the draws that each is worth.

    Importance weights have no scale of their own, so one run could drown the others.
    Weights that are on one scale already are kept as they are.
    """
    scales = [_weight_of_one_draw(run) for run in runs.values()]
    are_weighted = all(run.weights is not None for run in runs.values())
    if are_weighted and max(scales) < SAME_SCALE * min(scales):
        return dict(runs)
    return {
        title: replace(
            run,
            weights=np.ones(len(run.values))
            if run.weights is None
            else run.weights / scale,
        )
        for (title, run), scale in zip(runs.items(), scales, strict=True)
    }


def _weight_of_one_draw(run: Draws) -> float:
    """Return the weight of each effective draw, or 1 if the weights are counts."""
    if run.weights is None or not has_importance_weights(run):
        return 1.0
    total = float(run.weights.sum())
    return total / float(kish_size(run.weights / total)) if 0 < total < np.inf else 1.0


def _without_stored_density(runs: Mapping[str, Draws]) -> dict[str, Draws]:
    """Drop the stored densities, unless one program wrote them all."""
    if len({density_facts(run).get("maker") for run in runs.values()}) == 1:
        return dict(runs)
    absent = "They are runs of different samplers, whose stored values may differ."
    return {
        title: noting(
            replace(run, log_prob=None, log_sampled=None), density={"absent": absent}
        )
        for title, run in runs.items()
    }
