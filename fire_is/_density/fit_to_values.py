"""A density fitted to values that are all at hand, with no new ones to come."""

from dataclasses import replace

import numpy as np

from fire_is._density.flow_mixture import FINE_TOLERANCE, GOOD_FIT, FlowMixture, Mode
from fire_is._density.hidden_mode import find_hidden_mode
from fire_is._density.refit import (
    MOST_CANDIDATE_REFITS,
    refit,
    refit_flows,
    refit_modes,
)
from fire_is._density.restart import (
    CLEARLY_BETTER,
    best_of_restarts,
    split_into_clusters,
)
from fire_is._density.values import Values
from fire_is._numerics.weights import truncated

# Four flows follow most rings, and are the likelier to converge. A thin one needs
# eight.
RING_PIECES = (4, 8)
MOST_REFITS = 6  # A fit that is still improving after so many has far to go.
HIDDEN_MODE_ROUNDS = 4  # A hidden mode and the others are fitted in turn so often.
# No evaluation will test a hidden mode. So it must explain the first share of the large
# residuals, and leave no more than the second share of the misfit.
CONVINCING, MOST_LEFT = 0.8, 0.7


@np.errstate(all="ignore")  # Far points overflow, and then have no weight.
def fit_to_values(
    start: FlowMixture, values: Values, tolerance: float, rng: np.random.Generator
) -> FlowMixture:
    """Fit a density to the values, adding a mode if their residuals reveal one.

    `start` is the density of the points themselves. A misfit of `tolerance` nats is
    close enough.
    """
    unbent = refit_flows(start, values, rng, cycles=0)
    is_near = unbent.misfit < GOOD_FIT
    density = _converged(unbent if is_near else start, values, tolerance, rng)
    # This fit is made only once, so a restart repays its time sooner than in the loop.
    restarted = best_of_restarts(density, values, tolerance / 2, rng, RING_PIECES)
    if restarted is not density:
        density = _converged(restarted, values, tolerance, rng)
    # A flow that bends may bend toward another mode's tail, and so hide it.
    trials = _with_hidden_mode(unbent, values, rng)
    # Several Gaussians may describe the core as well, and leave clearer residuals.
    if trials and (pieces := split_into_clusters(density, values, rng)):
        pieces = refit_flows(refit_flows(pieces, values, rng, 0), values, rng, 0)
        trials += _with_hidden_mode(pieces, values, rng)
    trials += _with_hidden_mode(density, values, rng)
    best = min(trials, key=lambda one: _spread(one, values), default=density)
    is_better = _spread(best, values) < MOST_LEFT * _spread(density, values)
    return best if is_better else density


def _with_hidden_mode(
    density: FlowMixture, values: Values, rng: np.random.Generator
) -> list[FlowMixture]:
    """Return successive fits with one more mode, or none if no residual stands out.

    The new mode keeps the shape of its neighbour, as the values cannot fix another.
    """
    trials: list[FlowMixture] = []
    # Even a flow that has bent toward a hidden mode keeps some misfit.
    for _ in range(HIDDEN_MODE_ROUNDS if density.misfit > FINE_TOLERANCE else 0):
        hidden = find_hidden_mode(density, values)
        if hidden is None or (not trials and hidden.explained < CONVINCING):
            break
        added, *others = refit_flows(hidden.density, values, rng, cycles=1).modes
        density = replace(density, modes=tuple(others))
        fit = replace(added.fit, misfit=density.misfit)
        added = Mode(fit, MOST_CANDIDATE_REFITS, is_hidden=True)
        trials.append(replace(density, modes=(added, *others)))
    return trials


def _spread(density: FlowMixture, values: Values) -> float:
    """Return the spread of log q/r at the points, however much of r lies beyond."""
    inside = values[~values.is_zero]
    weights = truncated(inside.log_weights, len(inside) // 2 + 1)
    gaps = inside.log_target - density.log_density(inside)
    return float(np.sqrt(weights @ (gaps - weights @ gaps) ** 2))


def _converged(
    density: FlowMixture, values: Values, tolerance: float, rng: np.random.Generator
) -> FlowMixture:
    """Refit until the misfit is within `tolerance`, or has stopped falling."""
    density = refit(density, values, tolerance, rng)
    for _ in range(MOST_REFITS - 1):
        if density.misfit < tolerance:
            break
        before, moved = density, refit_modes(density, values, tolerance, rng)
        density = min(before, moved, key=lambda one: one.misfit)
        if not density.misfit < CLEARLY_BETTER * before.misfit:
            break
    return density
