"""What Stan's columns of log densities mean, in its files and in tables of them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fire_is._inputs.draws import Draws
from fire_is._inputs.provenance import Flaw, describe_density, without_placeholder

# Resampling with replacement repeats far more rows than this; rounding in print, far
# fewer.
SHARE_OF_REPEATS = 0.02


def with_stan_meaning(draws: Draws, settings: Mapping[str, str]) -> Draws:
    """Record what `log_prob` means, for draws in which it is lp__.

    `settings` are those in the file's header.
    """
    derived = draws.derived
    draws = describe_density(draws, Flaw.JACOBIAN, Flaw.CONSTANTS, maker="Stan")
    approximation = derived.get("log_g__", derived.get("log_q__"))
    # These come from the variational and Laplace methods.
    if "log_p__" in derived and approximation is not None:
        draws = replace(draws, log_prob=derived["log_p__"], log_sampled=approximation)
        draws = describe_density(draws, column="log_p__")
    elif "lp_approx__" in derived:
        if _was_resampled(draws, settings):
            draws = describe_density(draws, Flaw.RESAMPLED)
        else:
            draws = replace(draws, log_sampled=derived["lp_approx__"])
    return without_placeholder(draws, "Stan writes in fixed_param and variational runs")


def _was_resampled(draws: Draws, settings: Mapping[str, str]) -> bool:
    """Return whether Pathfinder resampled.

    It does by default, given several paths and values of lp__.
    """
    if settings.get("method") == "pathfinder":
        is_off = any(
            settings.get(option) in ("0", "false")
            for option in ("psis_resample", "calculate_lp")
        )
        return not is_off and settings.get("num_paths") != "1"
    rows = np.column_stack([draws.derived["lp_approx__"], draws.values[:, 0]])
    return len(np.unique(rows, axis=0)) < (1 - SHARE_OF_REPEATS) * len(rows)
