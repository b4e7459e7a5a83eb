"""The checks of `loo`."""

from collections.abc import Mapping
from dataclasses import dataclass

from fire_is._trust.checks import FEWEST_EFFECTIVE_DRAWS
from fire_is._trust.verdict import Check


@dataclass(frozen=True)
class FoldFindings:
    """What `loo` measured of its folds and its draws."""

    density_score: float  # of draws that do not follow the target, even when corrected
    limiting_folds: int  # without which the posterior reaches where the target is zero
    undefined_folds: int  # in whose mending the target was NaN
    failed_folds: int  # whose Pareto k or error is still too large after mending
    independent_draws: float  # the effective sample size of the user's draws
    where: Mapping[str, str]


LOO_CHECKS = (
    Check(
        "other draws",
        "density_score",
        0,
        "The draws do not follow the target: {where}",
        "Pass draws of this posterior, without burn-in; or check the target.",
        explains_all=True,
    ),
    Check(
        "limited support",
        "limiting_folds",
        0,
        "The data of {value:,} of the folds limit the support: {where}. Without them "
        "the posterior reaches where the target is zero, so their values are too high.",
        "Refit the model without each; or, if the prior ends there too, pass bounds=.",
    ),
    Check(
        "undefined target",
        "undefined_folds",
        0,
        "The target or its terms were NaN, or failed, where the posterior has mass "
        "without {value:,} of the folds: {where}.",
        "If it ends there, return -inf or pass bounds=; if not, mend it.",
    ),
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
