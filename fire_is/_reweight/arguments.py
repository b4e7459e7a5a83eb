"""The arguments of `reweight`, checked and turned into arrays."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from fire_is._inputs import Draws
from fire_is._inputs.limits import check_count
from fire_is._inputs.stored import Stored, stored_log_density
from fire_is._numerics.arrays import Array
from fire_is._numerics.rows import Rows
from fire_is._target import Target, log_values
from fire_is._target.calling import Calling
from fire_is._target.models import is_model
from fire_is._target.problem import Problem


class GivenDensity:
    """A log density as the user gave it: a callable, values, or the stored ones.

    `at_rows` and `at_draws` hold its values at the distinct draws and at all of them.
    """

    def __init__(self, given: Any, name: str, problem: Problem, rows: Rows) -> None:
        self.function: Target | None = None
        self.stored = given if isinstance(given, Stored) else None
        self.blobs: Array | None = None  # There is one for every draw.
        if callable(given):
            # A factor that takes names may be given derived columns too.
            box = np.tile([-np.inf, np.inf], (rows.x.shape[1], 1))
            box[: len(problem.bounds)] = problem.bounds
            self.function = Target(given, name, problem.calling, box)
            # The pool may be closed by the time that a ratio is wanted.
            self._serial = Target(given, name, replace(problem.calling, pool=None), box)
            returns = self.function.at_draws(rows.x, rows.first)
            self.at_rows = returns.values
            self.blobs = _at_draws(returns.blobs, rows, np.nan)
            self.at_draws = _at_draws(self.at_rows, rows, 0.0)
        else:
            values = self.stored.values if self.stored else given
            self.at_draws = log_values(values, problem.draws, name)
            self.at_rows = self.at_draws[rows.first]
        if not np.isfinite(self.at_rows).any():
            raise ValueError(
                f"{name} is -inf (a density of zero) at every draw. Check the order of "
                "the parameters, and that the draws cover its support."
            )

    @property
    def evaluations(self) -> int:
        return self.function.evaluations if self.function else 0

    def at_new_points(self, points: Array) -> Array:
        """Evaluate a callable density at (k, d) points, without the pool."""
        return self._serial(points).values


def _at_draws(at_rows: Any, rows: Rows, filler: float) -> Any:
    """Spread values, or None, from the distinct rows to all the draws.

    `filler` goes to draws of no weight, which are not evaluated.
    """
    if at_rows is None:
        return None
    last_row = np.full((1, *at_rows.shape[1:]), filler)
    return np.concatenate([at_rows, last_row])[rows.of_draw]


def or_stored(
    given: Any,
    role: Literal["log_target", "log_proposal"],
    draws: Draws,
    paired: bool = False,
) -> Any:
    """Return the stored log density if `given` is "stored", and else `given` itself.

    `paired` says that the target and the proposal are both taken from the sampler.
    """
    if not isinstance(given, str):
        return given
    if given != "stored":
        raise ValueError(
            f'{role} must be a callable, values at the draws, or "stored"; not '
            f"{given!r}."
        )
    return stored_log_density(draws, role, paired=paired)


def known_log_ratios(target: GivenDensity, proposal: GivenDensity, rows: Rows) -> Array:
    """Return log q/p at every draw, with −inf at those of no weight."""
    log_p = proposal.at_draws
    has_weight = rows.of_draw < len(rows.mass)
    if (impossible := np.isinf(log_p) & has_weight).any():
        raise ValueError(
            f"log_proposal is -inf at row {impossible.argmax()} of the draws, so they "
            "cannot follow it. Discard draws from before the sampler entered its "
            "support, or leave out log_proposal to have the weights estimated."
        )
    return np.where(
        has_weight, target.at_draws - np.where(has_weight, log_p, 0.0), -np.inf
    )


def exact_log_ratio(
    target: GivenDensity, proposal: GivenDensity
) -> Callable[[Array], Array] | None:
    """Return log q/p as a function, or None unless both densities are callables."""
    if target.function is None or proposal.function is None:
        return None
    log_q, log_p = target.at_new_points, proposal.at_new_points

    def log_ratio(points: Array) -> Array:
        numerator = log_q(points)
        return numerator - np.where(np.isinf(numerator), 0.0, log_p(points))

    return log_ratio


def check_densities(
    log_target: Any, log_proposal: Any, log_factor: Any, calling: Calling
) -> None:
    """Raise an error unless the densities given make up exactly one route."""
    if log_factor is None and log_target is None:
        raise TypeError(
            "reweight needs log_target, or else log_factor for a factor on the draws' "
            "own density."
        )
    if log_factor is not None and (log_target is not None or log_proposal is not None):
        raise ValueError(
            "log_factor is the log ratio of the target to the draws' density, so it "
            "takes the place of both log_target and log_proposal. Pass it alone."
        )
    if (
        is_model(log_proposal)
        or is_model(log_factor)
        or (is_model(log_target) and log_proposal is not None)
    ):
        raise ValueError(
            "A model can only be log_target, and needs no log_proposal. To weight by a "
            "ratio of two priors, pass that ratio as log_factor, with by_name=True."
        )
    function = log_target if log_factor is None else log_factor
    if (calling.args or calling.kwargs) and not (
        callable(function) or is_model(function)
    ):
        raise ValueError(
            "args and kwargs go to a callable log_target or log_factor. Pass one, or "
            "leave them out."
        )


def check_budget(extra_evaluations: Any, log_target: Any) -> None:
    """Raise an error unless the budget is a count that the target can use."""
    if extra_evaluations is None:
        return
    check_count(extra_evaluations, "extra_evaluations")
    if extra_evaluations and not callable(log_target):
        raise ValueError(
            "extra_evaluations needs a callable log_target. Pass the function, or "
            "leave the budget out."
        )


def check_estimator(estimator: Any, ratio_known: bool, draws: Draws) -> None:
    """Raise an error unless the estimator can be used on these draws."""
    if estimator is None:
        return
    if isinstance(estimator, type) or not all(
        hasattr(estimator, name) for name in ("fit", "predict", "get_params")
    ):
        raise TypeError(
            f"estimator must be an instance such as fire_is.FIRE(), not {estimator!r}."
        )
    if ratio_known:
        raise ValueError(
            "With log_proposal or log_factor there is no ratio to estimate. Leave out "
            "estimator=."
        )
    if draws.weights is not None and (draws.weights % 1).any():
        raise ValueError(
            "An estimator takes whole-number weights only. Leave out estimator=, or "
            "resample the draws."
        )
