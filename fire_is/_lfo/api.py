"""`lfo`, step by step."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from fire_is._correct.preconditions import continuous_rows
from fire_is._inputs import as_draws
from fire_is._lfo.forecasts import forecasts_of
from fire_is._lfo.refits import linked_refits
from fire_is._lfo.series import TimeSeries
from fire_is._loo.likelihood import likelihood_of
from fire_is._numerics.threads import one_blas_thread
from fire_is._results.diagnostics import warn_if_unreliable
from fire_is._results.elpd import CrossValidation
from fire_is._target.calling import Calling
from fire_is._target.models import as_model, is_model, pose
from fire_is._target.progress import Progress


def lfo(
    draws: Any,
    log_target: Any,
    *,
    first: int = 20,
    ahead: int = 1,
    log_likelihood: Any = None,
    groups: Any = None,
    var_name: str | Sequence[str] | None = None,
    bounds: Any = None,
    periodic: Any = None,
    vectorize: bool = False,
    pool: Any = None,
    progress: bool | None = None,
    rng: Any = None,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    by_name: bool = False,
) -> CrossValidation:
    """Score a model of a series by how well it forecasts each step from those before.

    Term t is log p(y[t : t + ahead] | y[:t]), for t from `first` to n - `ahead`. The
    model is refitted at a few lengths of the series, and their points are weighted for
    the lengths between.

    Parameters
    ----------
    draws : array_like, sampler, InferenceData, DataTree, DataFrame or Draws
        Of the posterior of the whole series. They are only a start.
    log_target : callable or model
        That posterior's log density. Each observation's term must be its density given
        the parameters and the earlier observations, and not the later ones.
    first : int
        The number of steps that the first forecast is made from.
    ahead : int
        The number of steps that each forecast covers, jointly.
    groups : array_like, optional
        The time of each observation. Equal times form one step, and the steps are in
        ascending order. By default the steps are the first axis of the observations.
    log_likelihood, var_name : optional
        As in `loo`.
    bounds, periodic, vectorize, pool, progress, rng, args, kwargs, by_name : optional
        As in `correct`.

    Returns
    -------
    CrossValidation
        Each fold is a forecast, labelled by its first step. `mended` marks the refits.

    Warns
    -----
    UnreliableResultWarning
        If a refit fails a trust check, or a forecast could not be measured.

    Examples
    --------
    >>> import numpy as np, fire_is
    >>> y = np.array([0.0, 0.0, 0.0, 4.0])
    >>> draws = np.random.default_rng(0).normal(1, 0.5, 2000)
    >>> def terms(x):
    ...     return -0.5 * (y - x[0]) ** 2
    >>> options = {"log_likelihood": terms, "first": 2, "rng": 0}
    >>> cv = fire_is.lfo(draws, lambda x: terms(x).sum(), **options)
    >>> cv.pointwise.value.round(1)  # -log(3 / 2) / 2, and -6 - log(4 / 3) / 2
    array([-0.2, -6.1])
    """
    for name, value, least in (("first", first, 0), ("ahead", ahead, 1)):
        if isinstance(value, bool) or not isinstance(value, Integral):
            raise TypeError(f"{name} must be a whole number of steps, not {value!r}.")
        if value < least:
            raise ValueError(f"{name} must be at least {least}, and is {value}.")
    first, ahead, rng = int(first), int(ahead), np.random.default_rng(rng)
    # The bar counts steps, so the calls within have none.
    quiet = replace(
        Calling(vectorize, pool, progress, args, kwargs, by_name), progress=False
    )
    if is_model(log_target):
        log_target = as_model(log_target).as_series()
    problem = pose(as_draws(draws), log_target, bounds, quiet, periodic=periodic)
    rows = continuous_rows(problem.draws, problem.with_gradient is not None)
    with one_blas_thread(), np.errstate(all="ignore"):
        likelihood = likelihood_of(problem, rows, log_likelihood, var_name)
        series = TimeSeries(problem, rows, likelihood, groups)
        if first + ahead > len(series):
            raise ValueError(
                f"The series has {len(series)} steps, which leaves no forecast of "
                f"ahead={ahead} after first={first}. Lower first."
            )
        with closing(Progress(len(series) - first, "lfo", progress, "steps")) as bar:
            links = linked_refits(series, first, bar, rng)
        result = forecasts_of(series, links, ahead, len(problem.draws.values))
    warn_if_unreliable(result.elpd.reasons)
    return result
