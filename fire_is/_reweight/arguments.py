"""The arguments of `reweight`, checked and turned into arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fire_is._engine.limits import check_count
from fire_is._engine.rows import Rows
from fire_is._inputs import Draws
from fire_is._numerics.arrays import Array
from fire_is._target import LogDensity, log_values


class GivenDensity:
    """A log density as the user gave it: a callable, values at the draws, or "stored"."""

    def __init__(self, given: Any, name: str, draws: Draws, rows: Rows, **calling: Any) -> None:
        self.function: LogDensity | None = None
        self.is_stored = isinstance(given, str)
        if callable(given):
            self.function = LogDensity(given, name=name, dimension=len(draws.names), **calling)
            calling["pool"] = None
            self.serial = LogDensity(given, name=name, dimension=len(draws.names), **calling)
            self.at_rows = self.function(rows.x, at_draws=rows.first)
            self._at_draws, self._rows = None, rows
        else:
            self._at_draws = log_values(_stored(given, name, draws) if self.is_stored else given, draws, name)
            self.at_rows = self._at_draws[rows.first]
        if not np.isfinite(self.at_rows).any():
            raise ValueError(
                f"{name} is -inf (a density of zero) at every draw. Check the order of the parameters, and that the "
                "draws cover its support."
            )

    @property
    def at_draws(self) -> Array:
        return np.append(self.at_rows, 0.0)[self._rows.of_draw] if self._at_draws is None else self._at_draws

    @property
    def evaluations(self) -> int:
        return self.function.evaluations if self.function else 0


def known_log_ratios(target: GivenDensity, proposal: GivenDensity, rows: Rows) -> Array:
    """At every draw."""
    log_p, counted = proposal.at_draws, rows.of_draw < len(rows.mass)
    if (impossible := np.isinf(log_p) & counted).any():
        raise ValueError(
            f"log_proposal is -inf at row {impossible.argmax()} of the draws, so they cannot follow it. Discard draws "
            "from before the sampler entered its support, or leave out log_proposal to have the weights estimated."
        )
    return np.where(counted, target.at_draws - np.where(counted, log_p, 0.0), -np.inf)


def exact_log_ratio(target: GivenDensity, proposal: GivenDensity) -> Callable[[Array], Array] | None:
    if target.function is None or proposal.function is None:
        return None
    # The pool may be closed by the time that the ratio is wanted.
    log_q, log_p = target.serial, proposal.serial

    def log_ratio(points: Array) -> Array:
        numerator = log_q(points)
        return numerator - np.where(np.isinf(numerator), 0.0, log_p(points))

    return log_ratio


def check_budget(extra_evaluations: Any, log_target: Any) -> None:
    if extra_evaluations is None:
        return
    check_count(extra_evaluations, "extra_evaluations")
    if extra_evaluations and not callable(log_target):
        raise ValueError("extra_evaluations needs a callable log_target. Pass the function, or leave the budget out.")


def check_estimator(estimator: Any, log_proposal: Any, draws: Draws) -> None:
    if estimator is None:
        return
    if isinstance(estimator, type) or not all(hasattr(estimator, name) for name in ("fit", "predict", "get_params")):
        raise TypeError(f"estimator must be an instance such as fire_is.FIRE(), not {estimator!r}.")
    if log_proposal is not None:
        raise ValueError(
            "With log_proposal the ratio is known, and there is nothing to estimate. Pass one or the other."
        )
    if draws.weights is not None and (draws.weights % 1).any():
        raise ValueError("An estimator takes whole-number weights only. Leave out estimator=, or resample the draws.")


def _stored(given: str, name: str, draws: Draws) -> Array:
    if given != "stored":
        raise ValueError(f'{name} must be a callable, values at the draws, or "stored"; not {given!r}.')
    if draws.log_prob is None:
        raise ValueError(
            f'{name}="stored" needs draws that carry their log density, such as an emcee sampler or a chain file. '
            "These do not: pass its values, or a callable."
        )
    return draws.log_prob
