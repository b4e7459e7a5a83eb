"""`correct`, step by step."""

from typing import Any

import numpy as np

from fire_is._correct.method import move_to_target
from fire_is._engine.rows import collapse
from fire_is._inputs import as_bounds, as_draws
from fire_is._numerics.arrays import read_only
from fire_is._results.diagnostics import warn_if_unreliable
from fire_is._results.estimators import Estimators
from fire_is._results.sample import WeightedSample
from fire_is._results.verdict import diagnose
from fire_is._target import LogDensity


def correct(
    draws: Any,
    log_target: Any,
    *,
    bounds: Any = None,
    vectorize: bool = False,
    pool: Any = None,
    max_evaluations: int | None = None,
    progress: bool | None = None,
    rng: Any = None,
) -> WeightedSample:
    """Move from draws to a target that they need not cover, and weight the new points."""
    source = as_draws(draws)
    box = as_bounds(bounds, source)
    rows = collapse(source.values, source.weights, source.chain, source.step)
    target = LogDensity(
        log_target, name="log_target", vectorize=vectorize, pool=pool, progress=progress, dimension=len(box)
    )
    found = move_to_target(rows, target, box, max_evaluations, lambda *_: None, np.random.default_rng(rng))
    solution = found.solution
    diagnostics = diagnose(solution, target.evaluations, found.doubts)
    warn_if_unreliable(diagnostics.reasons)
    estimators = Estimators(solution.weights, solution.log_evidence, solution.errors, solution.anchor)
    new = as_draws(found.x, names=source.names)
    return WeightedSample(new, read_only(box), diagnostics, estimators, bool(vectorize), _source=source)
