"""`loo`, step by step."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs import as_draws
from fire_is._loo.fold_terms import Folds, empty_table
from fire_is._loo.grouping import Grouping
from fire_is._loo.likelihood import likelihood_of
from fire_is._loo.posterior_draws import posterior_draws
from fire_is._loo.tally import cross_validate
from fire_is._numerics.rows import collapse
from fire_is._numerics.threads import one_blas_thread
from fire_is._results.diagnostics import warn_if_unreliable
from fire_is._results.elpd import CrossValidation
from fire_is._target.calling import Calling
from fire_is._target.models import pose
from fire_is._target.progress import Progress

FEWEST_DISTINCT = 25  # draws; Pareto smoothing needs a tail of five


def loo(
    draws: Any,
    log_target: Any,
    *,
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
    """Leave-one-out cross-validation that mends the folds where Pareto smoothing fails.

    Parameters
    ----------
    draws : array_like, sampler, InferenceData, DataTree, DataFrame or Draws
        Of the posterior of all the data, without burn-in. If they do not follow it,
        they are first moved there, with a notice.
    log_target : callable or model
        That posterior's log density, as for `correct`.
    log_likelihood : callable, optional
        With a callable target, or one of `from_prior`: each observation's term of it,
        at a point. It is called as the target is, and returns shape (n,), or (k, n)
        under `vectorize`.
    groups : array_like, optional
        A label for each observation. Each group is then left out whole, in the order of
        `numpy.unique`. A `DataArray` is matched by the names and labels of its axes.
    var_name : str or list of str, optional
        Which of a model's observed variables to leave out, if it has several. It may
        name potentials that are part of the likelihood.
    bounds, periodic, vectorize, pool, progress, rng, args, kwargs, by_name : optional
        As in `correct`.

    Returns
    -------
    CrossValidation

    Warns
    -----
    UnreliableResultWarning
        If a fold could not be mended, or the draws could not be moved to the target.

    Examples
    --------
    >>> import numpy as np, fire_is
    >>> y = np.array([-0.5, 0.1, 0.4, 12.0])
    >>> draws = np.random.default_rng(0).normal(3, 0.5, 2000)
    >>> def terms(x):
    ...     return -0.5 * (y - x[0]) ** 2
    >>> cv = fire_is.loo(draws, lambda x: terms(x).sum(), log_likelihood=terms, rng=0)
    >>> round(float(cv.pointwise.value[-1]), 1)  # -54 - log(4 / 3) / 2
    -54.1
    """
    calling = Calling(vectorize, pool, progress, args, kwargs, by_name)
    # The bar counts folds, so the calls within have none.
    quiet = replace(calling, progress=False)
    source, rng = as_draws(draws), np.random.default_rng(rng)
    problem = pose(source, log_target, bounds, quiet, periodic=periodic)
    posed = problem.draws
    rows = collapse(posed.values, posed.weights, posed.chain, posed.step)
    if len(rows.x) < FEWEST_DISTINCT:
        raise ValueError(
            f"There are {len(rows.x)} distinct draws, and loo needs at least "
            f"{FEWEST_DISTINCT}. Run the sampler for longer."
        )

    with one_blas_thread(), np.errstate(all="ignore"):
        likelihood = likelihood_of(problem, rows, log_likelihood, var_name)
        grouping = Grouping.of(likelihood.variables, groups)
        empty_table(len(grouping.labels), len(rows.x))  # It refuses before any work.
        followed = posterior_draws(problem, likelihood, rows, rng)
        folds = Folds(likelihood, grouping, followed)
        with closing(Progress(len(folds), "loo", progress, "folds")) as bar:
            result = cross_validate(folds, bar, rng)
    warn_if_unreliable(result.elpd.reasons)
    return result
