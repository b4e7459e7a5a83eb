"""What the caller asks of a source."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fire_is._inputs.columns import as_list
from fire_is._inputs.thinning import Thinning


@dataclass(frozen=True, eq=False)
class Request:
    """The options of `as_draws`, checked as far as they can be without the source."""

    thinning: Thinning = field(default_factory=Thinning)
    names: list[Any] | None = None
    params: list[Any] | None = None
    chain_axis: int | None = None
    weights: Any = None
    log_weights: Any = None
    log_prob: Any = None

    @cached_property
    def chosen(self) -> frozenset[str]:
        """Return the names that `params` lists."""
        return frozenset(entry for entry in self.params or () if isinstance(entry, str))

    @cached_property
    def set_aside(self) -> frozenset[str]:
        """Return the columns named as weights or log density, which are
        not parameters.
        """
        given = (self.weights, self.log_weights, self.log_prob)
        return frozenset(entry for entry in given if isinstance(entry, str))

    @property
    def gives_weights(self) -> bool:
        return self.weights is not None or self.log_weights is not None


def make_request(
    thinning: Thinning, *, names: Any, params: Any, chain_axis: Any, **recorded: Any
) -> Request:
    """Check the caller's options.

    `recorded` holds weights, log_weights and log_prob.
    """
    is_axis = isinstance(chain_axis, int | np.integer) and chain_axis in (0, 1)
    if chain_axis is not None and not is_axis:
        raise ValueError(
            f"chain_axis must be 0 or 1, not {chain_axis!r}. The parameters go on the "
            "last axis."
        )
    if recorded["weights"] is not None and recorded["log_weights"] is not None:
        raise ValueError(
            "Both weights and log_weights are given. Pass one, or combine them into "
            "one."
        )
    for option, given in recorded.items():
        if callable(given):
            raise TypeError(
                f"{option} is a function. Pass its values at the draws, or the name of "
                "a column."
            )
    return Request(
        thinning,
        names=None if names is None else as_list(names, "names"),
        params=None if params is None else as_list(params, "params"),
        chain_axis=None if chain_axis is None else int(chain_axis),
        **recorded,
    )
