"""`probability`, and the part of `integrate` that evaluates its function anywhere."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from fire_is._correct.posing import problem_from_draws
from fire_is._correct.priors import Prior
from fire_is._cubature.function_values import as_target, is_random, share_arguments
from fire_is._cubature.product import Product
from fire_is._cubature.solve import Integration, solve
from fire_is._cubature.tolerance import Tolerance
from fire_is._results.estimate import Estimate
from fire_is._sampler.starting_draws import problem_without_draws, starting_draws
from fire_is._target import Target
from fire_is._target.calling import Calling
from fire_is._target.models import is_model
from fire_is._target.problem import Problem, given_gradient, plain_problem
from fire_is._target.region import check_region


def probability(
    margin: Any,
    draws: Any = None,
    log_target: Any = None,
    *,
    bounds: Any = None,
    start: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    vectorize: bool = False,
    pool: Any = None,
    progress: bool | None = None,
    rng: Any = None,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    by_name: bool = False,
    max_evaluations: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    gradient: Any = None,
    new_params: Mapping[str, Any] | None = None,
    periodic: Any = None,
    log_factor: Any = None,
) -> Estimate:
    """Estimate the probability that `margin` is positive under a target, however small.

    The keyword arguments that are not listed here are those of `correct`.

    Parameters
    ----------
    margin : callable
        One number at each point, which is positive where the event happens and rises
        toward it, such as load − strength. Join several ways to fail by their maximum,
        and conditions that must all hold by their minimum. It is called as the target
        is. With a model, it is what `WeightedSample.expect` takes: a function of the
        variables, or the name of one.
    draws : optional
        Anything that `correct` starts from. They need not be near the event.
    log_target : callable or model
        The log density up to a constant.
    start : point or frozen SciPy distribution, optional
        Without draws, where to look for the target, as in `sample`.
    rtol, atol : float, optional
        Stop once the standard error is at most rtol × the probability, or `atol`. With
        neither, it spends `max_evaluations`, or else aims at 1%.
    max_evaluations : int, optional
        The most points at which to evaluate each of the two functions.
    args, kwargs : optional
        Further arguments, for each of the two functions that takes them.

    Returns
    -------
    Estimate

    Warns
    -----
    UnreliableResultWarning
        If the event was not found, the tolerance was not met, or another check fails.

    Examples
    --------
    >>> import numpy as np, fire_is
    >>> draws = np.random.default_rng(0).normal(size=(2000, 2))
    >>> found = fire_is.probability(
    ...     lambda x: x[0] - 6, draws, lambda x: -0.5 * x @ x, rng=0
    ... )
    >>> f"{found.value:.0e}"
    '1e-09'
    """
    if log_target is None and log_factor is None:
        raise TypeError(
            "probability needs the density under which the event happens. Pass "
            "log_target, or with draws pass log_factor, which multiplies their own."
        )
    integration = pose_integral(
        margin,
        draws,
        log_target,
        Calling(vectorize, pool, progress, args, kwargs, by_name),
        Tolerance.of(rtol, atol, max_evaluations, is_event=True),
        is_event=True,
        average=True,
        bounds=bounds,
        start=start,
        gradient=gradient,
        new_params=new_params,
        periodic=periodic,
        log_factor=log_factor,
    )
    return solve(integration, checkpoint, rng)


def pose_integral(
    function: Any,
    draws: Any,
    log_target: Any,
    calling: Calling,
    tolerance: Tolerance,
    *,
    is_event: bool,
    average: bool,
    bounds: Any,
    region: Any = None,
    start: Any,
    gradient: Any,
    new_params: Any,
    periodic: Any,
    log_factor: Any,
) -> Integration:
    """Check the arguments of `integrate` or `probability`, and wrap the functions."""
    density = log_factor if log_target is None else log_target
    own_calling, calling = share_arguments(calling, function, density)
    if is_model(density):
        calling = replace(calling, args=own_calling.args, kwargs=own_calling.kwargs)
    _check_combination(draws, density, region, start, new_params, log_factor)
    if region is not None and density is not None:
        gradient = False  # Chains would not keep to the region.
    priors: list[Prior] = []
    if density is None:
        problem = _flat_problem(bounds, region, start, average, gradient, periodic)
    elif draws is None:
        problem = problem_without_draws(log_target, bounds, start, calling, periodic)
        problem = given_gradient(problem, gradient)
    else:
        problem, _, priors = problem_from_draws(
            draws,
            log_target,
            calling,
            bounds=bounds,
            max_evaluations=tolerance.budget,
            gradient=gradient,
            new_params=new_params,
            periodic=periodic,
            log_factor=log_factor,
        )
    target = None
    if density is not None:
        name = "log_factor" if priors else "log_target"
        target = Target(
            problem.target, name, problem.calling, problem.bounds, problem.with_gradient
        )
        target.known_factors = priors
    name = "margin" if is_event else "The integrand"
    wrapped = as_target(function, name, problem, own_calling)
    product = Product(wrapped, target, region, problem.bounds, is_event)
    product.is_random = is_random(wrapped, problem)
    return Integration(problem, product, priors, bool(average), tolerance)


def _check_combination(
    draws: Any, density: Any, region: Any, start: Any, new_params: Any, log_factor: Any
) -> None:
    """Raise if an argument has no meaning beside the others."""
    if draws is not None and start is not None:
        raise TypeError("The draws already say where to start. Leave start out.")
    if draws is None and not (new_params is None and log_factor is None):
        raise TypeError(
            "new_params and log_factor add to what draws give. Pass the draws, or pass "
            "the whole density as log_target."
        )
    if region is not None:
        check_region(region)
        if is_model(density):
            raise TypeError(
                "region is a function of arrays, and does not apply to a model. "
                "Multiply the integrand by the region's indicator."
            )


def _flat_problem(
    bounds: Any, region: Any, start: Any, average: bool, gradient: Any, periodic: Any
) -> Problem:
    """Pose an integral against no density. Its draws only say where to look."""
    if bounds is None and start is None:
        raise ValueError(
            "integrate needs to know the domain. Pass bounds, a (low, high) pair for "
            "each variable with None where it is open; or pass points or a log_target."
        )
    if gradient:
        raise TypeError("gradient is that of log_target, and there is none.")
    draws = starting_draws(bounds, start, may_be_open=True)
    problem = plain_problem(draws, None, bounds, Calling(), periodic)
    if average and region is None and not np.isfinite(problem.bounds).all():
        raise ValueError(
            "An open range has no finite volume to average over. Pass finite bounds, a "
            "region or a log_target; or leave average out."
        )
    return replace(problem, new_columns=tuple(range(len(problem.bounds))))
