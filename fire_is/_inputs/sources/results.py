"""Draws from an earlier result of this package."""

from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs.draws import Draws
from fire_is._inputs.invariants import owned
from fire_is._inputs.notices import warn
from fire_is._inputs.provenance import noting
from fire_is._inputs.request import Request
from fire_is._inputs.thinning import thin_rows


def is_result(source: Any) -> bool:
    """Recognise a result by its attributes, as results import this folder."""
    has_draws = isinstance(getattr(source, "draws", None), Draws)
    return has_draws and hasattr(source, "diagnostics")


def from_result(result: Any, request: Request) -> Draws:
    if not result.diagnostics.reliable:
        warn(
            "These draws are weighted by a result that is not reliable. "
            f"{' '.join(result.diagnostics.reasons)}"
        )
    draws = replace(
        owned(result.draws),
        weights=np.array(result.weights),
        bounds=np.array(result.bounds) if np.isfinite(result.bounds).any() else None,
        log_prob=None,
        log_sampled=None,
    )
    absent = (
        "They are a result, whose weights have moved them away from any density that "
        "their sampler stored."
    )
    outdated = ("tension", "priors")  # The result's target may have another prior.
    facts = {key: fact for key, fact in draws.provenance.items() if key not in outdated}
    draws = replace(draws, provenance=facts)
    if result.diagnostics.route == "surrogate":
        draws = noting(draws, has_fit_error=True)
    return thin_rows(noting(draws, density={"absent": absent}), request.thinning)
