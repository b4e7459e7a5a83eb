"""How far two chains disagree about the parameters that they share."""

import numpy as np
from scipy import stats

from fire_is._correct.priors import Prior
from fire_is._density.fit_to_draws import fit_to_draws
from fire_is._numerics.arrays import Array
from fire_is._numerics.boxes import open_box
from fire_is._numerics.circle import about
from fire_is._numerics.rows import collapse

DIFFERENCES = 40_000  # So many count a tension of up to 3.5 standard deviations.
FEWEST_COUNTED = 20  # Fewer differences that are less likely than none give no share.

# Farther out, quantiles at 0, 1 and 2 times this normal score are extrapolated.
SCORE_STEP = 1.5
LEAST_SKEW = 1e-6  # This stands for a normal.


@np.errstate(all="ignore")  # Far points overflow, and then have no density.
def tension(first: Prior, second: Prior, rng: np.random.Generator) -> float:
    """Return the standard deviations of a normal that has as much mass beyond.

    That mass is the share of the differences between their draws that are less likely
    than no difference (Raveri and Doux, arXiv:2105.03324).
    """
    shared = [column for column in first.columns if column in second.columns]
    if not shared:
        return 0.0
    own, other = (
        one.density.rvs(DIFFERENCES, rng)[:, [*map(one.columns.index, shared)]]
        for one in (first, second)
    )
    gaps = own - other
    for at in first.density._fit.angles:
        if first.columns[at] in shared:
            column = shared.index(first.columns[at])
            gaps[:, column] = about(gaps[:, column], 0.0, first.density.bounds[at])
    steps = np.arange(len(gaps))
    density = fit_to_draws(
        collapse(gaps, None, 0 * steps, steps), open_box(len(shared)), rng
    )
    at_zero = density.log_density(0 * gaps[:1])[0]
    if (count := np.sum(density.log_density(gaps) < at_zero)) >= FEWEST_COUNTED:
        return float(stats.norm.isf(count / len(gaps) / 2))
    distance = _distance_of_zero(gaps)
    chance = min(stats.chi2.sf(distance**2, len(shared)), FEWEST_COUNTED / len(gaps))
    return float(stats.norm.isf(chance / 2) if chance else distance)


def _distance_of_zero(gaps: Array) -> float:
    """Return the normal score of zero among (n, d) differences, beyond which it lies.

    Along the line toward it, their quantiles are continued as those of a shifted
    lognormal (Tukey's g), or of a normal if they do not spread out.
    """
    toward = -np.linalg.solve(np.atleast_2d(np.cov(gaps.T)), gaps.mean(axis=0))
    scores = SCORE_STEP * np.arange(3)
    middle, near, far = np.quantile(gaps @ toward, stats.norm.cdf(scores))
    skew = max(np.log((far - near) / (near - middle)) / SCORE_STEP, LEAST_SKEW)
    growth = max(-middle, 0.0) / (near - middle) * np.expm1(skew * SCORE_STEP)
    return float(np.log1p(growth) / skew)
