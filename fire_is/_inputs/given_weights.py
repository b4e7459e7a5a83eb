"""Giving the draws their weights, and warning of any that would be left unused."""

from dataclasses import replace

import numpy as np

from fire_is._inputs.align import align_rows
from fire_is._inputs.column_names import (
    RESERVED_LOG_WEIGHT,
    is_log_weight_name,
    is_weight_name,
)
from fire_is._inputs.columns import column, named_column
from fire_is._inputs.draws import Draws
from fire_is._inputs.invariants import bad_row
from fire_is._inputs.notices import warn
from fire_is._inputs.numbers import PRINTED_PRECISION
from fire_is._inputs.provenance import density_facts
from fire_is._inputs.request import Request
from fire_is._numerics.arrays import Array
from fire_is._numerics.weights import normalised


def with_weights(draws: Draws, request: Request, *, is_new: bool) -> Draws:
    """Return the draws with the weights that the request gives or names.

    `is_new` says that the source was not `Draws`, so nothing has checked it yet.
    """
    if not request.gives_weights:
        if is_new and draws.weights is None and RESERVED_LOG_WEIGHT in draws.derived:
            log_weights = draws.derived[RESERVED_LOG_WEIGHT]
            draws = replace(draws, weights=from_log_weights(log_weights, draws))
        if is_new:
            _warn_of_unused_weights(draws, request)
        return draws
    option = "weights" if request.log_weights is None else "log_weights"
    given = getattr(request, option)
    if isinstance(given, str):
        given = named_column(draws, given, option)
    weights = align_rows(given, draws, option, scalar=True)
    if option == "log_weights":
        weights = from_log_weights(weights, draws)
    carried = draws.weights
    if carried is not None and not (is_new and _loses_nothing(carried, weights)):
        raise ValueError(
            f"These draws already carry weights. Leave {option}= out, or to replace "
            "them use dataclasses.replace(draws, weights=...)."
        )
    return replace(draws, weights=weights)


def from_log_weights(log_weights: Array, draws: Draws) -> Array:
    """Return weights that sum to 1, however many nats the logarithms span."""
    bad = ~(log_weights < np.inf)
    if bad.any():
        row = int(bad.argmax())
        message = (
            f"log_weights is {log_weights[row]} at row {row}. Log weights must be "
            "finite, or -inf for zero."
        )
        raise bad_row(draws, row, message)
    if not np.isfinite(log_weights).any():
        return np.zeros(len(log_weights))  # `check_weights` refuses these.
    return normalised(log_weights)


def _loses_nothing(carried: Array, given: Array) -> bool:
    """Return whether the (n,) `carried` weights are all equal, or a multiple of
    `given`.
    """
    if np.ptp(carried) == 0:
        return True
    return np.allclose(
        carried * given.sum(), given * carried.sum(), rtol=PRINTED_PRECISION, atol=0
    )


def _warn_of_unused_weights(draws: Draws, request: Request) -> None:
    declared = {
        *request.chosen,
        *map(str, request.names or ()),
        *(density_facts(draws).get("sampled") or ()),
    }
    if draws.provenance.get("from_model"):
        declared |= {name for name in draws.names if not is_log_weight_name(name)}
    undeclared = [name for name in draws.names if name not in declared]
    for name in filter(is_weight_name, [*undeclared, *draws.derived]):
        if _would_change_weights(draws, name):
            warn(_unused_message(draws, name))


def _would_change_weights(draws: Draws, name: str) -> bool:
    """Return whether the column could be weights, and says more than the draws' own."""
    entries = column(draws, name)
    if entries.ndim > 1 or entries.dtype.kind not in "iuf":
        return False
    if is_log_weight_name(name):
        with np.errstate(invalid="ignore"):
            entries = np.exp(entries - entries.max())
    if (entries < 0).any() or np.ptp(entries) == 0:
        return False
    return draws.weights is None or not _loses_nothing(entries, draws.weights)


def _unused_message(draws: Draws, name: str) -> str:
    if draws.weights is not None:
        return (
            f"Column {name!r} is not used: the draws carry other weights. If it "
            "counts too, multiply them by it."
        )
    option = "log_weights" if is_log_weight_name(name) else "weights"
    remedy = (
        f"If it holds the draws' weights, pass {option}={name!r} to as_draws or "
        "read_draws"
    )
    if name in draws.derived:
        return (
            f"Column {name!r} is not used as weights. {remedy}; if not, drop it or "
            "pass weights of 1."
        )
    return (
        f"Column {name!r} is taken as a parameter. {remedy}; if it is a parameter, "
        "list the parameters in params=."
    )
