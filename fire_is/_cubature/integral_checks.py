"""The checks of an integral of a callable, and of a probability."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fire_is._numerics.pareto import HIGHEST_PARETO_K
from fire_is._trust.checks import HEAVY_POINT, MOST_UNSUPPORTED
from fire_is._trust.verdict import Check

MOST_BEYOND_REACH = 0.01  # Up to this share of the integral is counted as error alone.
FEWEST_EFFECTIVE_POINTS = 30  # Fewer cannot estimate their own error.
# A run that was asked for no tolerance is flagged if it misses its aim by this factor.
USELESS_SHORTFALL = 10.0


@dataclass(frozen=True)
class IntegralFindings:
    """What was measured of an integral. A measure that was not made is NaN."""

    evaluations: int
    nonzero_points: int
    effective_points: float  # of the integrand with the fewest
    relative_error: float  # of the integrand that is farthest from its tolerance
    shortfall: float = np.nan  # the error over the one that was asked for
    cancelled_shortfall: float = np.nan  # the same, where the integral is about zero
    usual_shortfall: float = np.nan  # the error over the usual aim, if none was asked
    diverges: bool = False
    unreached: float = np.nan  # the share beyond the reach of floating point
    pareto_k: float = np.nan
    heaviest: float = np.nan  # the largest share of one point
    is_incomplete: bool = False  # whether a search was still finding peaks
    unsupported_mass: float = np.nan  # where a fitted density's own draws run out
    where: Mapping[str, str] = field(default_factory=dict)


_MORE = "Set max_evaluations above the {found.evaluations:,} spent"

INTEGRAL_CHECKS = (
    Check(
        "nothing found",
        "nonzero_points",
        1,
        "{nothing} at any of {found.evaluations:,} points, and nothing showed where "
        "else to look.",
        "{lead}",
        is_floor=True,
        explains_all=True,
    ),
    Check(
        "divergent integral",
        "diverges",
        0,
        "The integral diverges: the integrand's mass does not die away {where}.",
        "Check its formula and its bounds. An integral that converges only by "
        "oscillating must be cut off.",
        explains_all=True,
    ),
    Check(
        "mass beyond floating point",
        "unreached",
        MOST_BEYOND_REACH,
        "About {value:.1%} of the integral is in doubt, as it lies closer to a "
        "singularity or farther out than floating point can go.",
        "Make the log of the distance the variable. Check that it does not diverge.",
    ),
    Check(
        "unsupported tail",
        "unsupported_mass",
        MOST_UNSUPPORTED,
        "{value:.0%} of the answer lies in a tail where the chain is short of draws "
        "(the limit is {limit:.0%}), so its fitted density is a guess there.",
        "Pass the whole density as log_target.",
    ),
    Check(
        "few points",
        "effective_points",
        FEWEST_EFFECTIVE_POINTS,
        "The answer rests on about {value:.0f} points, and at least {limit} are "
        "needed.",
        _MORE + ". {lead}{divergence}",
        is_floor=True,
    ),
    Check(
        "heavy terms",
        "pareto_k",
        lambda found: HIGHEST_PARETO_K if found.heaviest > HEAVY_POINT else np.inf,
        "A few points far outweigh the others (Pareto k = {value:.2f}, above {limit}), "
        "so more may have been missed.",
        _MORE + ".{divergence}",
        explained_by=("few points",),
    ),
    Check(
        "unfinished search",
        "is_incomplete",
        0,
        "The search was still finding {places} when it had to stop.",
        _MORE + ", or split the problem into parts.",
    ),
    Check(
        "cancelled integral",
        "cancelled_shortfall",
        1,
        "The integral cancels to zero within its error, so rtol cannot be met.",
        "Pass atol.",
        explained_by=("few points",),
    ),
    Check(
        "tolerance not met",
        "shortfall",
        1,
        "The standard error is {value:.3g} times what rtol and atol ask for.",
        _MORE + ", or ask for less.",
        explained_by=("mass beyond floating point",),
    ),
    Check(
        "vague answer",
        "usual_shortfall",
        USELESS_SHORTFALL,
        "The standard error is still {found.relative_error:.1%} of the answer.",
        _MORE + ", or pass an rtol that allows it. {lead}",
        explained_by=("few points", "mass beyond floating point"),
    ),
)

# These fill the blanks of the messages.
FOR_INTEGRALS = {
    "nothing": "The integrand was not seen to differ from zero",
    "lead": "If it has a narrow peak, pass a start there or closer bounds; for an "
    "event, use fire_is.probability.",
    "divergence": " Check that the integral does not diverge.",
    "places": "peaks of the integrand",
}
FOR_EVENTS = {
    "nothing": "The event did not happen",
    "lead": "Pass a margin that rises smoothly toward the event, such as load - "
    "strength, and not a boolean.",
    "divergence": "",
    "places": "separate ways for the event to happen",
}
