"""How far two chains disagree about the parameters that they share."""

import numpy as np
from scipy import stats

from fire_is._correct.priors import STAND_IN_DRAWS
from fire_is._density.fit_to_draws import fit_to_draws
from fire_is._numerics.boxes import open_box
from fire_is._numerics.circle import about
from fire_is._numerics.rows import collapse
from fire_is._results.public_density import Density

FEWEST_COUNTED = 20  # differences that are less likely than none; fewer give no share


def tension(first: Density, second: Density, rng: np.random.Generator) -> float:
    """In standard deviations of a normal, with as much mass beyond.

    That mass is the share of the differences between their draws that are less likely
    than no difference (Raveri and Doux, arXiv:2105.03324).
    """
    shared = [name for name in first.names if name in second.names]
    if not shared:
        return 0.0
    own, other = (
        one.rvs(STAND_IN_DRAWS, rng)[:, [*map(one.names.index, shared)]]
        for one in (first, second)
    )
    gaps = own - other
    for at in first._fit.angles:
        if first.names[at] in shared:
            column = shared.index(first.names[at])
            gaps[:, column] = about(gaps[:, column], 0.0, first.bounds[at])
    steps = np.arange(len(gaps))
    density = fit_to_draws(
        collapse(gaps, None, 0 * steps, steps), open_box(len(shared)), rng
    )
    heights, at_zero = density.log_density(gaps), density.log_density(0 * gaps[:1])[0]
    if (count := np.sum(heights < at_zero)) >= FEWEST_COUNTED:
        return float(stats.norm.isf(count / len(gaps) / 2))
    # Farther out, a fitted tail is a guess, and a normal's is the plainest.
    mean = gaps.mean(axis=0)
    square = mean @ np.linalg.solve(np.atleast_2d(np.cov(gaps.T)), mean)
    chance = min(stats.chi2.sf(square, len(shared)), FEWEST_COUNTED / len(gaps))
    return float(stats.norm.isf(chance / 2) if chance else np.sqrt(square))
