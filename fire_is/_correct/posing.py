"""The problem that the arguments of `correct` pose, which other verbs take too."""

from typing import Any

import numpy as np

from fire_is._correct.factor import chosen_function, with_own_density
from fire_is._correct.preconditions import check_target
from fire_is._correct.priors import Prior, draws_of
from fire_is._inputs import Draws, as_draws
from fire_is._inputs.columns import rename
from fire_is._inputs.new_parameters import with_new_bounds, with_new_parameters
from fire_is._results.public_density import Density
from fire_is._target.calling import Calling
from fire_is._target.models import is_model, pose
from fire_is._target.problem import Problem, given_gradient


def problem_from_draws(
    draws: Any,
    log_target: Any,
    calling: Calling,
    *,
    bounds: Any,
    max_evaluations: Any,
    gradient: Any,
    new_params: Any,
    periodic: Any,
    log_factor: Any,
) -> tuple[Problem, Draws, list[Prior]]:
    """Check the arguments of the same names to `correct`.

    Return the problem, the draws as they were given, and any fitted density that
    multiplies the problem's target.
    """
    function = chosen_function(log_target, log_factor, gradient)
    is_density = isinstance(draws, Density)
    source = (
        draws_of(draws, np.random.default_rng(0)) if is_density else as_draws(draws)
    )
    extended = with_new_parameters(source, new_params)
    if not is_model(function):
        bounds = with_new_bounds(bounds, extended.names, new_params)
    problem = pose(
        extended, function, bounds, calling, may_lack=True, periodic=periodic
    )
    problem = problem.with_new(extended.names[len(source.names) :])
    if problem.source.names != extended.names:  # A model has named the columns.
        source = rename(source, problem.source.names[: len(source.names)])
    check_target(problem.target)
    problem, priors = given_gradient(problem, gradient), list[Prior]()
    if log_factor is not None:
        problem, priors = with_own_density(problem, draws, source, max_evaluations)
    return problem, source, priors
