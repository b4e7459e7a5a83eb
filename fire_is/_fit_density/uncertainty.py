"""How a fitted density might differ, had the chain run otherwise.

One Newton step turns each stretch's sum of scores into the change that a refit without
that stretch would make. This is the infinitesimal jackknife.
"""

import numpy as np

from fire_is._density.flow.jacobian import Jacobian
from fire_is._density.flow.layout import SPARSE_GROUPS
from fire_is._density.flow.linear_part import MOST_DENSE_DIMENSIONS_FOR_FEW_POINTS
from fire_is._density.flow.linearisation import POINTS_AT_ONCE
from fire_is._density.flow_mixture import FlowMixture
from fire_is._density.variants import Variants, scores_of
from fire_is._fit_density.stretches import Stretches
from fire_is._numerics.arrays import TINY, Array, row_blocks
from fire_is._numerics.weights import log_sum_exp

# So many terms that the fit left at zero are varied too, as the draws cannot rule them
# out. Without any, the errors would be those of a model that is known to be right.
DOUBTED_TERMS_PER_PARAMETER, MOST_DOUBTED = 8, 200


def variants_of(
    density: FlowMixture,
    draws: Stretches,
    gaps: Array,
    earlier: Array,
    rng: np.random.Generator,
) -> Variants:
    """Return the changes to the density that stand for its error.

    The (n,) `gaps` are the residuals of a fit to values, or NaN. `earlier` holds (ways,
    n) errors in the mass of the draws, if they are a result's.
    """
    used = [
        _with_doubted(density, index, draws, rng) for index in range(len(density.modes))
    ]
    count = int(draws.stretch.max()) + 1
    shares = np.bincount(draws.stretch, draws.mass)
    # Each row leaves out a stretch, scaled so that the squares add up to a variance.
    changes = (draws.stretch == np.arange(count)[:, None]) - shares[:, None]
    changes = changes * draws.mass * np.sqrt(count / max(count - 1, 1))
    # All the draws together move only the doubted terms, which shows a likely bias.
    changes, count = np.vstack([changes, draws.mass, earlier]), count + 1
    size = sum(map(len, used)) + len(used)
    information, score_sums = np.zeros((size, size)), np.zeros((len(changes), size))
    for part in row_blocks(len(draws.x), POINTS_AT_ONCE):
        scores = scores_of(density, used, draws.x[part])
        information += (scores * draws.mass[part]) @ scores.T
        score_sums += changes[:, part] @ scores.T
    prior_sd = np.concatenate(
        [
            np.r_[mode.fit.prior_sd[own], 1.0]
            for mode, own in zip(density.modes, used, strict=True)
        ]
    )
    # A direction that the draws hardly fix is held by the prior, as it is in the fit.
    steps = np.linalg.solve(
        information + np.diag(prior_sd**-2) / draws.size, score_sums.T
    ).T
    # The fourth power heeds the tails, to which an update may well go.
    if np.isfinite(misfit := (draws.mass @ gaps**4) ** 0.25):
        # Values leave only the misfit, which is taken to have the same kinds of shape.
        typical = np.sqrt(np.sum(steps[:count] @ information * steps[:count]))
        steps[:count] *= min(misfit / (typical + TINY), 1)
    ends = np.cumsum([len(own) + 1 for own in used])[:-1]
    return Variants(tuple(used), tuple(np.split(steps, ends, axis=1)))


def _with_doubted(
    density: FlowMixture, index: int, draws: Stretches, rng: np.random.Generator
) -> Array:
    """Return the indices of a flow's fitted terms, and of the likeliest others."""
    fit = density.modes[index].fit
    layout, d = fit.flow.layout, fit.flow.dimension
    some = draws[rng.random(len(draws.x)) < 2 * POINTS_AT_ONCE / len(draws.x)]
    by_mode = density.log_by_mode(some.x)
    mass = some.mass * np.exp(by_mode[index] - log_sum_exp(by_mode))
    slopes, curvatures = Jacobian(fit.flow, some.x).sums(mass, mass)
    gains = np.where(
        layout.mask(*SPARSE_GROUPS) & ~fit.active,
        slopes**2 / (np.abs(curvatures) + TINY),
        -1,
    )
    count = min(DOUBTED_TERMS_PER_PARAMETER * d, MOST_DOUBTED, np.sum(gains >= 0))
    active = fit.with_matrix_active(d <= MOST_DENSE_DIMENSIONS_FOR_FEW_POINTS).active
    return np.union1d(np.flatnonzero(active), np.argsort(-gains)[:count])
