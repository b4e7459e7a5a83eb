"""The checks of `loo`."""

from collections.abc import Mapping
from dataclasses import dataclass

from fire_is._trust.checks import FEWEST_EFFECTIVE_DRAWS
from fire_is._trust.verdict import Check


@dataclass(frozen=True)
class FoldFindings:
    """What `loo` measured of its folds and its draws."""

    failed_folds: int  # whose Pareto k or error is still too large after mending
    independent_draws: float  # the effective sample size of the user's draws
    where: Mapping[str, str]


LOO_CHECKS = (
    Check(
        "unmended folds",
        "failed_folds",
        0,
        "{value:,} of the folds could not be mended: {where}.",
        "Check that the posterior is proper without each, and refit the model without "
        "it; or leave out smaller groups.",
    ),
    Check(
        "short run",
        "independent_draws",
        FEWEST_EFFECTIVE_DRAWS,
        "The draws are worth about {value:.0f} independent ones, and at least {limit} "
        "are needed.",
        "Discard their burn-in, and run the sampler for longer.",
        is_floor=True,
    ),
)
