"""What the second column of GetDist's layout holds.

It should be minus the log posterior, but may be tempered, a placeholder, or -2 log L.
"""

import re
from dataclasses import replace

import numpy as np

from fire_is._inputs.columns import column
from fire_is._inputs.draws import Draws
from fire_is._inputs.nested_order import as_nested
from fire_is._inputs.provenance import Flaw, describe_density, without_placeholder

COBAYA_TERMS = re.compile(r"(minuslogprior|chi2)(__.*)?")
# A temperature found from printed columns is good to about their precision, over a long
# chain.
TEMPERATURE_PRECISION = 1e-4
# In a chain the second column falls as often as it rises; in a nested run it falls, but
# for the last live points.
SHARE_SORTED = 0.75
FEWEST_TO_JUDGE = 30  # Fewer rows could look sorted or widely spread by chance.


def with_chain_meaning(
    draws: Draws, temperature: float = 1.0, *, is_nested: bool = False
) -> Draws:
    """Record what `log_prob` means, for draws in which it is minus the second column.

    The other arguments are what the source declares.
    """
    measured = _measured_temperature(draws)
    if measured is None:
        draws = without_placeholder(draws, "GetDist writes when it has none")
    is_nested = is_nested or _is_sorted_by_density(draws)
    is_unexplained = measured is None and draws.log_prob is not None
    if is_unexplained and (is_nested or _spreads_twice_too_far(draws)):
        draws = describe_density(draws, Flaw.TWICE)
    # The columns outrank the settings, which outlive the cooling of a chain.
    temperature = measured or temperature
    if temperature != 1 and draws.log_prob is not None:
        tempered = draws.log_prob
        draws = replace(draws, log_prob=temperature * tempered, log_sampled=tempered)
    return as_nested(draws) if is_nested else draws


def _measured_temperature(draws: Draws) -> float | None:
    """Return the temperature that the columns show, if any.

    Cobaya tempers the log posterior, but not the prior and the χ² beside it.
    """
    present = {*draws.names, *draws.derived}
    if draws.log_prob is None or not {"minuslogprior", "chi2"} <= present:
        return None
    untempered = -column(draws, "minuslogprior") - column(draws, "chi2") / 2
    finite = np.isfinite(untempered) & np.isfinite(draws.log_prob)
    untempered = untempered[finite]
    stored = draws.log_prob[finite]
    if not stored.any():
        return None if untempered.any() else 1.0
    temperature = float(untempered @ stored / (stored @ stored))
    residuals = untempered - temperature * stored
    misfit = np.linalg.norm(residuals) / np.linalg.norm(untempered)
    if not (temperature > 0 and misfit < TEMPERATURE_PRECISION):
        return None
    return 1.0 if abs(temperature - 1) < TEMPERATURE_PRECISION else temperature


def _has_fractional_weights(draws: Draws) -> bool:
    """Return whether the weights are fractions, where a chain's would count repeats.

    MultiNest's sum to 1, and PolyChord's peak at 1.
    """
    weights = draws.weights
    return (
        weights is not None
        and len(weights) >= FEWEST_TO_JUDGE
        and 0 <= weights.min() < weights.max() <= 1
    )


def _is_sorted_by_density(draws: Draws) -> bool:
    if draws.log_prob is None or not _has_fractional_weights(draws):
        return False
    return bool(np.mean(draws.log_prob[1:] > draws.log_prob[:-1]) > SHARE_SORTED)


def _spreads_twice_too_far(draws: Draws) -> bool:
    """Return whether `log_prob` spreads as twice a log density would.

    A Gaussian's log density has variance d / 2 over its draws, and twice it has 2 d.
    """
    if draws.log_prob is None or not _has_fractional_weights(draws):
        return False
    finite = np.isfinite(draws.log_prob) & (np.asarray(draws.weights) > 0)
    weights = np.asarray(draws.weights)[finite]
    if not finite.any():
        return False
    variance = np.cov(draws.log_prob[finite], aweights=weights, ddof=0)
    return bool(variance > len(draws.names))
