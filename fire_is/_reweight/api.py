"""The public function `reweight`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs import as_draws
from fire_is._inputs.limits import check_estimable
from fire_is._numerics.rows import collapse
from fire_is._results.diagnostics import diagnose
from fire_is._results.estimators import Estimators
from fire_is._results.sample import WeightedSample
from fire_is._reweight.arguments import check_budget, check_densities, check_estimator
from fire_is._reweight.routes import by_estimated_ratio, by_factor, by_known_density
from fire_is._target.calling import Calling
from fire_is._target.models import is_model, pose
from fire_is._target.problem import with_blobs
from fire_is._trust.error_terms import estimated_constant


def reweight(
    draws: Any,
    log_target: Any = None,
    *,
    log_proposal: Any = None,
    log_factor: Any = None,
    bounds: Any = None,
    vectorize: bool = False,
    pool: Any = None,
    extra_evaluations: int | None = None,
    estimator: Any = None,
    progress: bool | None = None,
    rng: Any = None,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    by_name: bool = False,
    periodic: Any = None,
) -> WeightedSample:
    """Weight draws so that they stand for a target density q, whether or not their own
    density p is known.

    Parameters
    ----------
    draws : array_like, sampler, InferenceData, DataTree, DataFrame or Draws
        Anything that `as_draws` takes. Keep the rows in the order in which they were
        drawn.
    log_target : callable, array_like, "stored", or a model as for `correct`
        log q up to a constant, or its values at the draws. "stored" takes the sampler's
        own log density. A callable may return blobs after it, as in emcee.
    log_proposal : callable, array_like or "stored", optional
        log p, if it is known. By default q/p is estimated.
    log_factor : callable, array_like or str, optional
        log q/p, in place of both: one more log likelihood, or a log ratio of priors. A
        string names a column.
    bounds : sequence of (low, high), or a mapping from names to them, optional
        The target is zero outside. None or inf where open.
    vectorize : bool
        Whether the callables take points of shape (k, d), and not one of shape (d,).
    pool : optional
        A multiprocessing pool, an executor or a Dask client, on which to evaluate the
        callables.
    extra_evaluations : int, optional
        The most evaluations of q away from the draws; 0 for none. The default is at
        most two for each draw.
    estimator : FIRE, optional
        Take the weights from this estimator. It is cloned, not changed.
    progress : bool, optional
        Whether to show a bar. By default long work shows one in a terminal or notebook.
    rng : int or numpy.random.Generator, optional
    args, kwargs : optional
        Further arguments of a callable `log_target` or `log_factor`, after the point.
    by_name : bool
        Whether the callables take a mapping from names to values, with vectors whole,
        in place of an array. `log_factor` finds the derived columns there too.
    periodic : sequence of str or int, optional
        The parameters that are angles. The bounds of each are one period.

    Returns
    -------
    WeightedSample

    Warns
    -----
    UnreliableResultWarning
        If the result fails a trust check.

    Examples
    --------
    >>> import numpy as np, fire_is
    >>> draws = np.random.default_rng(0).normal(0.5, 1.3, size=(2000, 2))
    >>> result = fire_is.reweight(draws, lambda x: -0.5 * x @ x, rng=0)
    >>> round(result.log_evidence.value, 2)  # log 2π
    1.84
    >>> bool(np.abs(result.mean().value).max() < 0.01), result.diagnostics.reliable
    (True, True)
    """
    source, rng = as_draws(draws), np.random.default_rng(rng)
    calling = Calling(vectorize, pool, progress, args, kwargs, by_name)
    ratio_known = log_proposal is not None or log_factor is not None
    check_densities(log_target, log_proposal, log_factor, calling)
    problem = pose(
        source, log_target, bounds, calling, nan_is_zero=True, periodic=periodic
    )
    posed = problem.draws
    if not ratio_known:
        check_estimable(*posed.values.shape)
    check_budget(extra_evaluations, problem.target)
    check_estimator(estimator, ratio_known, posed)
    rows = collapse(posed.values, posed.weights, posed.chain, posed.step)
    rows = replace(rows, is_nested=bool(posed.provenance.get("nested")))
    budget = None if extra_evaluations is None else int(extra_evaluations)

    if log_factor is not None:
        weighed = by_factor(problem, rows, log_factor, draws)
    elif log_proposal is not None:
        weighed = by_known_density(problem, rows, log_proposal, budget, rng)
    else:
        weighed = by_estimated_ratio(problem, rows, estimator, budget, rng)

    solution = weighed.solution.with_terms(estimated_constant(problem.constant_error))
    doubts = weighed.reasons, weighed.evidence_reasons
    diagnostics = diagnose(solution, weighed.evaluations, *doubts, weighed.can_correct)
    declared, box = problem.declared_draws()
    return WeightedSample(
        with_blobs(declared, weighed.blobs, problem.blob_names),
        box,
        diagnostics,
        Estimators.of(solution),
        bool(vectorize),
        _exact_log_ratio=None if is_model(log_target) else solution.log_ratio,
        _log_divisor=weighed.log_divisor,
    )
