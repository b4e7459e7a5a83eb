"""A density fitted to values that are all at hand, with no new ones to come."""

from dataclasses import replace

import numpy as np

from fire_is._density.flow_mixture import GOOD_FIT, FlowMixture, Mode
from fire_is._density.hidden_mode import find_lead
from fire_is._density.refit import MOST_CANDIDATE_REFITS, move_modes, refit, refit_flows
from fire_is._density.restart import CLEARLY_BETTER, best_of_restarts, split
from fire_is._density.values import Values
from fire_is._numerics.weights import truncated

RING_PIECES = 8  # flows that follow a thin ring; with four, one fit in five is poor
MOST_REFITS = 6  # a fit that is still improving then has far to go
NO_FOOT = 0.01  # nats of misfit; a flow that has bent toward a foot leaves more
FOOT_ROUNDS = 4  # of fitting a foot and the other modes in turn
# No evaluation will test a hidden mode. So it must explain this much of the outstanding
# residuals, and leave no more than this of the misfit.
CONVINCING, MOST_LEFT = 0.8, 0.7


@np.errstate(all="ignore")  # far points overflow, and then have no weight
def fit_to_values(
    start: FlowMixture, values: Values, tolerance: float, rng: np.random.Generator
) -> FlowMixture:
    """From the density of the points themselves, to a misfit of `tolerance` nats."""
    unbent = refit_flows(start, values, rng, cycles=0)
    is_near = unbent.misfit < GOOD_FIT
    density = _settled(unbent if is_near else start, values, tolerance, rng)
    # This fit is made only once, so a restart repays its time sooner than in the loop.
    restarted = best_of_restarts(density, values, tolerance / 2, rng, RING_PIECES)
    if restarted is not density:
        density = _settled(restarted, values, tolerance, rng)
    # A flow that bends may bend toward the foot of a mode, and so hide it.
    trials = _with_foot(unbent, values, rng)
    # Several Gaussians may describe the core as well, and leave a sharper foot.
    if trials and (pieces := split(density, values, rng)):
        pieces = refit_flows(refit_flows(pieces, values, rng, 0), values, rng, 0)
        trials += _with_foot(pieces, values, rng)
    trials += _with_foot(density, values, rng)
    best = min(trials, key=lambda one: _miss(one, values), default=density)
    return best if _miss(best, values) < MOST_LEFT * _miss(density, values) else density


def _with_foot(
    density: FlowMixture, values: Values, rng: np.random.Generator
) -> list[FlowMixture]:
    """Fits with one more mode, if the values show its foot.

    The foot keeps the shape of its neighbour, as the values cannot fix another.
    """
    trials: list[FlowMixture] = []
    for _ in range(FOOT_ROUNDS if density.misfit > NO_FOOT else 0):
        lead = find_lead(density, values)
        if lead is None or (not trials and lead.explained < CONVINCING):
            break
        foot, *others = refit_flows(lead.density, values, rng, cycles=1).modes
        density = replace(density, modes=tuple(others))
        fit = replace(foot.fit, misfit=density.misfit)
        trials.append(
            replace(density, modes=(Mode(fit, MOST_CANDIDATE_REFITS), *others))
        )
    return trials


def _miss(density: FlowMixture, values: Values) -> float:
    """The spread of log q/r at the values, however much of r lies beyond them."""
    inside = values[~values.is_zero]
    weights = truncated(inside.log_weights, len(inside) // 2 + 1)
    gaps = inside.log_target - density.log_density(inside)
    return float(np.sqrt(weights @ (gaps - weights @ gaps) ** 2))


def _settled(
    density: FlowMixture, values: Values, tolerance: float, rng: np.random.Generator
) -> FlowMixture:
    density = refit(density, values, tolerance, rng)
    for _ in range(MOST_REFITS - 1):
        if density.misfit < tolerance:
            break
        before, moved = density, move_modes(density, values, tolerance, rng)
        density = min(before, moved, key=lambda one: one.misfit)
        if not density.misfit < CLEARLY_BETTER * before.misfit:
            break
    return density
