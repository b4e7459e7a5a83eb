"""What a sampler's stored log density may stand for."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fire_is._inputs.chain_agreement import frozen_walkers
from fire_is._inputs.columns import column
from fire_is._inputs.draws import Draws, name_list
from fire_is._inputs.provenance import Flaw, density_facts
from fire_is._inputs.pymc_jacobian import log_jacobian
from fire_is._numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Stored:
    values: Array  # (n,)
    # These say why nothing computed from the values can be trusted.
    reasons: tuple[str, ...] = ()
    # These say why the evidence cannot, though expectations can.
    evidence_reasons: tuple[str, ...] = ()
    # Whether they may hold a Jacobian that cancels against the other stored density.
    may_hold_jacobian: bool = False


def stored_log_density(
    draws: Draws, role: Literal["log_target", "log_proposal"], *, paired: bool = False
) -> Stored:
    """Return the posterior that the sampler aimed at, or the density that its draws
    follow.

    `paired` says that both roles are "stored", so that whatever the two densities share
    cancels.
    """
    facts = density_facts(draws)
    flaws = facts.get("flaws", ())
    maker = facts.get("maker", "the sampler")
    follows_another = role == "log_proposal" and draws.log_sampled is not None
    values = draws.log_sampled if follows_another else draws.log_prob
    if values is None:
        return _likelihood_instead(draws, role)

    reasons = []
    evidence_reasons = []
    if Flaw.JACOBIAN in flaws and not paired:
        jacobian = log_jacobian(draws)
        if jacobian is None:
            reasons.append(_jacobian_reason(draws, maker))
        else:
            values = values - jacobian
    if Flaw.PROPOSAL_JACOBIAN in flaws and follows_another:
        reasons.append(
            "This Laplace run had jacobian=false, so log_p__ lacks the Jacobian that "
            "the approximation's density has, and their ratio is wrong. Run it with "
            "jacobian=true, or leave out log_proposal. If no parameter is constrained, "
            "pass log_proposal=draws.log_sampled."
        )
    if not paired and (doubt := _other_columns_reason(draws)):
        reasons.append(doubt)
    reasons += frozen_walkers(draws)
    if Flaw.TWICE in flaws:
        reasons.append(
            "The weights and the second column of this chain look like a nested "
            "sampler's. MultiNest and PolyChord write minus twice the log likelihood "
            "there, with no prior. Pass the log posterior as as_draws(draws, "
            "log_prob=...); draws.log_prob itself, if the column does hold minus the "
            "log posterior."
        )
    if Flaw.RESAMPLED in flaws and role == "log_proposal":
        reasons.append(
            "Pathfinder resampled these draws, so they follow lp__ only roughly, and "
            "lp_approx__ not at all. Leave out log_proposal, or run Pathfinder with "
            "psis_resample=false."
        )
    if Flaw.CONSTANTS in flaws:
        evidence_reasons.append(
            f"The log density stored by {maker} drops normalising constants, so the "
            "evidence is off by an unknown factor. Pass the normalised log density as "
            "as_draws(draws, log_prob=...)."
        )
    cancels = paired and bool(facts.get("same_coordinates"))
    return Stored(values, tuple(reasons), tuple(evidence_reasons), cancels)


def _likelihood_instead(draws: Draws, role: str) -> Stored:
    facts = density_facts(draws)
    name = facts.get("likelihood")
    if name is None or not (name in draws.derived or name in draws.names):
        reason = f" {facts['absent']}" if "absent" in facts else ""
        raise ValueError(
            f'{role}="stored" needs draws that carry their log density, such as an '
            f"emcee sampler or a chain file. These do not.{reason} Pass its values or "
            "a callable, or give it to as_draws as log_prob=."
        )
    doubt = (
        f"The draws hold a log likelihood from {facts['maker']}, and no log prior. "
        "Unless the prior is flat the results are wrong, and the evidence lacks its "
        "volume in any case. Pass the sum as as_draws(draws, "
        f"log_prob=draws.derived[{name!r}] + log_prior)."
    )
    return Stored(column(draws, name), (doubt,))


def _jacobian_reason(draws: Draws, maker: str) -> str:
    name = density_facts(draws).get("column")
    own = "draws.log_prob" if name is None else repr(name)
    return (
        f"The log density stored by {maker} is that of the unconstrained parameters: "
        "it includes the Jacobian of each bounded or otherwise constrained one. Pass "
        "the model, or the log density of the columns themselves; to add a prior or a "
        "likelihood, pass log_factor=. If no parameter is constrained, say so with "
        f"as_draws(draws, log_prob={own})."
    )


def _other_columns_reason(draws: Draws) -> str | None:
    """Return why the stored density may be that of other columns, if it may.

    A density of some columns is not that of others, unless the extras are fixed.
    """
    sampled = density_facts(draws).get("sampled")
    if sampled is None:
        return None
    present = {*draws.names, *draws.derived}
    differing = [
        name for name in sorted(set(sampled) ^ set(draws.names)) if name in present
    ]
    if not any(np.ptp(column(draws, name)) for name in differing):
        return None
    return (
        "The stored log density is that of the sampled parameters "
        f"({name_list(sampled)}), but the parameters here differ in "
        f"{name_list(differing)}. Keep the sampled ones in params=; the other columns "
        "can still be averaged."
    )
