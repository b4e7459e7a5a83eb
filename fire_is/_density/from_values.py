"""A density fitted to values that are all at hand, with no new ones to come."""

from dataclasses import replace

import numpy as np

from fire_is._density.density import Density
from fire_is._density.mode_search import find_lead
from fire_is._density.refit import PROBATION, move_modes, refit
from fire_is._density.restart import CLEARLY_BETTER, best_of_restarts
from fire_is._density.values import Values

MOST_REFITS = 6  # a fit that is still improving then has far to go
MOST_LEADS = 2  # one missed mode is enough to flag a result
# Of the outstanding residuals. No evaluation will test this mode, so it must explain
# nearly all of them.
CONVINCING = 0.8


@np.errstate(all="ignore")  # far points overflow, and then have no weight
def fit_to_values(
    start: Density, values: Values, tolerance: float, rng: np.random.Generator
) -> Density:
    """From the density of the points themselves, to a misfit of `tolerance` nats."""
    density = _settled(start, values, tolerance, rng)
    density = _with_hidden_modes(density, values, tolerance, rng)
    restarted = best_of_restarts(density, values, tolerance, rng)
    if restarted is density:
        return density
    return _with_hidden_modes(
        _settled(restarted, values, tolerance, rng), values, tolerance, rng
    )


def _with_hidden_modes(
    density: Density, values: Values, tolerance: float, rng: np.random.Generator
) -> Density:
    for _ in range(MOST_LEADS):
        lead = find_lead(density, values)
        if lead is None or lead.explained < CONVINCING:
            break
        modes = (replace(m, age=PROBATION, is_open=False) for m in lead.density.modes)
        trial = _settled(replace(density, modes=tuple(modes)), values, tolerance, rng)
        if not trial.misfit < max(CLEARLY_BETTER * density.misfit, tolerance):
            break
        density = trial
    return density


def _settled(
    density: Density, values: Values, tolerance: float, rng: np.random.Generator
) -> Density:
    density = refit(density, values, tolerance, rng)
    for _ in range(MOST_REFITS - 1):
        if density.misfit < tolerance:
            break
        before, moved = density, move_modes(density, values, tolerance, rng)
        density = min(before, moved, key=lambda one: one.misfit)
        if not density.misfit < CLEARLY_BETTER * before.misfit:
            break
    return density
