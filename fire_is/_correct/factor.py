"""The argument `log_factor`, which multiplies a density fitted to the draws."""

from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._correct.preconditions import checked_budget, continuous_rows
from fire_is._correct.priors import Prior, density_of
from fire_is._inputs import Draws
from fire_is._inputs.limits import check_fittable
from fire_is._target.models import is_model
from fire_is._target.problem import Problem


def chosen_function(log_target: Any, log_factor: Any, gradient: Any) -> Any:
    """Return whichever of `log_target` and `log_factor` the user gave."""
    if (log_target is None) == (log_factor is None):
        raise TypeError(
            "correct takes either log_target, the whole log density, or log_factor, "
            "which multiplies the draws' own. Pass one of the two."
        )
    if log_factor is None:
        return log_target
    if is_model(log_factor) or not callable(log_factor):
        raise TypeError(
            "correct evaluates log_factor at new points, so it must be a function. For "
            "its values at the draws, or the name of a column, use fire_is.reweight."
        )
    if gradient:
        raise ValueError("A fitted density has no gradient, so log_factor takes none.")
    return log_factor


def with_own_density(
    problem: Problem, given: Any, source: Draws, max_evaluations: Any
) -> tuple[Problem, list[Prior]]:
    """Fit a density to the draws, and keep the problem within its bounds.

    `given` is what the user passed, which may already be a `Density`, and `source` is
    the same as draws. Return the problem, and the density as a factor of its target.
    """
    # The limits are checked first, since the fit may take minutes.
    unlimited = " Or use fire_is.reweight, which takes log_factor for any number."
    check_fittable(len(problem.draws.names), unlimited)
    if max_evaluations is not None:
        checked_budget(max_evaluations, continuous_rows(problem.draws, False))
    d, box = len(source.names), problem.bounds.copy()
    angles = tuple(at for at in problem.angles if at < d)
    # A checkpoint needs the same density again, whatever the seed.
    density = density_of(given, source, box[:d], angles, np.random.default_rng(0))
    box[:d] = box[:d].clip(density.bounds[:, :1], density.bounds[:, 1:])
    own_bounds = np.vstack([box[:d], problem.own_bounds[d:]])
    within = replace(problem, bounds=box, own_bounds=own_bounds)
    return within, [Prior(density, list(range(d)), "the chain")]
