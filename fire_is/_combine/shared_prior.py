"""Counting once the prior that several chains have for a parameter."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from fire_is._combine.joint import Joint
from fire_is._inputs.draws import name_list
from fire_is._inputs.notices import warn
from fire_is._inputs.recorded_priors import log_prior_at
from fire_is._numerics.arrays import Array
from fire_is._numerics.boxes import open_box
from fire_is._target import Target
from fire_is._target.calling import Calling
from fire_is._target.names import layout_of
from fire_is._target.target import check_callable

DIFFERENT_PRIORS = 0.1  # Two curves that differ by more nats are not of one prior.
# A function of (k, d) points that takes the spare copies of a prior out again.
Spare = Callable[[Array], Array]


def spare_of_given(log_prior: Any, joint: Joint, calling: Calling) -> Spare:
    """Return what takes out all but one copy of the user's `log_prior`."""
    check_callable(log_prior, "log_prior")
    count, columns = len(joint.sources), list(joint.shared)
    if partly := [joint.names[at] for at in columns if joint.shared[at] < count]:
        raise ValueError(
            f"log_prior is for parameters that every chain has, but only some have "
            f"{name_list(partly)}. Combine the chains two at a time."
        )
    shared = [joint.names[at] for at in columns]
    function = calling.bind(
        log_prior, shared, layout_of(shared, joint.naming.variables)
    )
    target = Target(function, "log_prior", calling, open_box(len(shared)))

    def spare(x: Array) -> Array:
        values = target(x[:, columns]).values
        return np.where(np.isfinite(values), (1 - count) * values, -np.inf)

    return spare


def spare_of_recorded(joint: Joint) -> tuple[Spare, list[str]]:
    """Return what takes out all but the first recorded prior of each parameter.

    Reasons to doubt the product come with it, for priors that cannot be taken out.
    """
    spares: list[tuple[int, Any]] = []
    unknown = []
    _warn_of_unrecorded(joint)
    for at, curves in joint.facts_by_column("priors").items():
        (kept_by, kept), *others = curves.items()
        if others and None in curves.values():
            unknown.append(joint.names[at])
            continue
        for number, curve in others:
            spares.append((at, curve))
            if _differ(kept, curve):
                warn(
                    f"Chains {kept_by} and {number} record different priors for "
                    f"{joint.names[at]!r}. The result has that of chain {kept_by} "
                    "alone. To keep both, pass log_prior=lambda x: 0.0."
                )

    def spare(x: Array) -> Array:
        terms = (log_prior_at(curve, x[:, at]) for at, curve in spares)
        return -sum(terms, np.zeros(len(x)))

    reason = (
        f"Several chains record a prior for {name_list(unknown)} that is not flat, and "
        "the product counts it once for each. Pass it as log_prior."
    )
    return spare, [reason] if unknown else []


def _warn_of_unrecorded(joint: Joint) -> None:
    """Warn if a model's draws record no prior, since a model's is seldom flat."""
    silent = [
        number
        for number, source in enumerate(joint.sources, 1)
        if source.provenance.get("from_model") and "priors" not in source.provenance
    ]
    holders = Counter(at for number in silent for at in joint.columns[number - 1])
    if names := [joint.names[at] for at in joint.shared if holders[at] > 1]:
        warn(
            f"Chains {name_list(silent)} are of models whose priors they do not "
            f"record, so the product counts that of {name_list(names)} once for each. "
            "Pass it as log_prior, which is lambda x: 0.0 if it is flat; or with PyMC, "
            "call pm.stats.compute_log_prior on each fit first."
        )


def _differ(first: Any, second: Any) -> bool:
    """Return whether two curves differ, but for a constant, where both are known."""
    x = np.array(first["x"])
    x = x[(x >= second["x"][0]) & (x <= second["x"][-1])]
    if not len(x):
        return False
    gaps = log_prior_at(first, x) - log_prior_at(second, x)
    return bool(np.quantile(np.abs(gaps - np.median(gaps)), 0.75) > DIFFERENT_PRIORS)
