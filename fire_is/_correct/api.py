"""The public `correct` and `sample`, which hand their arguments to `result.py`."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

from fire_is._correct.column_order import warn_if_reordered
from fire_is._correct.posing import problem_from_draws
from fire_is._correct.result import corrected
from fire_is._results.sample import WeightedSample
from fire_is._sampler.starting_draws import problem_without_draws
from fire_is._target.calling import Calling
from fire_is._target.models import is_model
from fire_is._target.problem import given_gradient


def correct(
    draws: Any,
    log_target: Any = None,
    *,
    bounds: Any = None,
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
    precision: float | None = None,
) -> WeightedSample:
    """Move from draws to a target that they need not cover, and weight the new points.

    Parameters
    ----------
    draws : array_like, sampler, InferenceData, DataTree, DataFrame, Draws or Density
        Anything that `as_draws` takes, with continuous parameters: at most 200, or
        5,000 with a gradient. Their density is not needed.
    log_target : callable or model
        The log density up to a constant. It may return blobs after it, as in emcee.
        A model is PyMC's, Bambi's or Cobaya's, or the result of `from_numpyro`,
        `from_stan` or `from_prior`.
    bounds : sequence of (low, high), or a mapping from names to them, optional
        The target is zero outside, and is never called there. None or inf where open. A
        range that came with the draws is the old prior's, and does not hold the target
        back.
    vectorize : bool
        Whether the callable takes points of shape (k, d), and not one of shape (d,).
    pool : optional
        A multiprocessing pool, an executor or a Dask client. The result is the same as
        without, unless a vectorised target with a gradient rounds differently in
        smaller batches.
    progress : bool, optional
        Whether to show a bar. By default long work shows one in a terminal or notebook.
    rng : int or numpy.random.Generator, optional
    args, kwargs : optional
        Further arguments of the callable, after the point.
    by_name : bool
        Whether the callable takes a mapping from names to values, with vectors whole,
        in place of an array.
    max_evaluations : int, optional
        The most points at which to evaluate the target; more buy accuracy. By default
        it stops once it is accurate.
    checkpoint : path, optional
        A file that keeps every evaluation. After an interruption, the same call goes on
        from it.
    gradient : callable or False, optional
        The gradient of `log_target`, called as that is. It allows Hamiltonian moves,
        which serve many parameters. A model brings its own; False declines it.
    new_params : mapping, optional
        Where to look for each parameter that the draws lack: a (low, high) pair, or a
        frozen SciPy distribution. They follow the draws' own, in the point, in `bounds`
        and in the result. A pair is also their bounds, unless `bounds` gives others.
        Their prior belongs in `log_target`.
    periodic : sequence of str or int, optional
        The parameters that are angles. The bounds of each are one period.
    log_factor : callable, optional
        In place of `log_target`, and called as that is. The target is then the draws'
        own density, as `fit_density` gives it, times exp(log_factor). The errors hold
        that of the fit.
    precision : float, optional
        Stop once the standard error of every parameter's mean is at most this many of
        its standard deviations, and those of its 5% and 95% quantiles at most twice
        that. `max_evaluations` is then only a limit. A precision that is not met is
        flagged.

    Returns
    -------
    WeightedSample
        Its `draws` are the new points, and its `source` the draws given.

    Warns
    -----
    UnreliableResultWarning
        If the result fails a trust check.

    Examples
    --------
    >>> import numpy as np, fire_is
    >>> draws = np.random.default_rng(0).normal(size=(2000, 2))
    >>> result = fire_is.correct(draws, lambda x: -0.5 * np.sum((x - 4) ** 2), rng=0)
    >>> result.mean().value.round(1)
    array([4., 4.])
    >>> round(result.log_evidence.value, 1)  # log 2π
    1.8
    """
    problem, source, priors = problem_from_draws(
        draws,
        log_target,
        Calling(vectorize, pool, progress, args, kwargs, by_name),
        bounds=bounds,
        max_evaluations=max_evaluations,
        gradient=gradient,
        new_params=new_params,
        periodic=periodic,
        log_factor=log_factor,
    )
    result = corrected(
        problem,
        source,
        priors,
        max_evaluations,
        checkpoint,
        rng,
        bool(vectorize),
        precision,
    )
    if not (by_name or is_model(log_target)):
        warn_if_reordered(source, result.draws.values, result.weights)
    return result


def sample(
    log_target: Any,
    bounds: Any = None,
    start: Any = None,
    *,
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
    periodic: Any = None,
    precision: float | None = None,
) -> WeightedSample:
    """Sample a target for which there are no draws yet, and find its evidence.

    It searches for the target's peaks, and then goes on as `correct` does. The keyword
    arguments are those of `correct`.

    Parameters
    ----------
    log_target : callable or model
        The log density up to a constant, with its prior. A model starts from its prior.
        A callable needs finite `bounds`, or a `start`.
    bounds : sequence of (low, high), or a mapping from names to them, optional
        The target is zero outside. None or inf where open. A mapping names the
        parameters, in the order in which the callable takes them.
    start : point or frozen SciPy distribution, optional
        Where to look first; it is no prior, and does not change the answer. A list, or
        a mapping from names, may give a number or a distribution for each parameter. A
        mapping may leave out those with finite bounds. A model takes a mapping from
        some of its free variables to values.

    Returns
    -------
    WeightedSample
        Its `source` holds the points that stood for the start.

    Warns
    -----
    UnreliableResultWarning
        If the result fails a trust check.

    Examples
    --------
    >>> import numpy as np, fire_is
    >>> box = {"a": (-10, 10), "b": (-10, 10)}
    >>> result = fire_is.sample(lambda x: -0.5 * np.sum((x - 4) ** 2), box, rng=0)
    >>> result.mean().value.round(1)
    array([4., 4.])
    """
    calling = Calling(vectorize, pool, progress, args, kwargs, by_name)
    problem = problem_without_draws(log_target, bounds, start, calling, periodic)
    problem = given_gradient(problem, gradient)
    return corrected(
        problem,
        problem.source,
        [],
        max_evaluations,
        checkpoint,
        rng,
        bool(vectorize),
        precision,
    )
