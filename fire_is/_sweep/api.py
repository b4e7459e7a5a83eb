"""`sweep`, step by step."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from os import PathLike
from typing import Any

import numpy as np

from fire_is._correct.column_order import warn_if_reordered
from fire_is._correct.precision import checked_precision
from fire_is._correct.preconditions import checked_budget
from fire_is._results.sweep import Sweep
from fire_is._sweep.case_log import CaseLog
from fire_is._sweep.case_order import solve_all
from fire_is._sweep.family import Family
from fire_is._target.calling import Calling
from fire_is._target.checkpoint import RunSettings
from fire_is._target.models.unconstrained import ModelProblem
from fire_is._target.progress import Progress


def sweep(
    draws: Any,
    log_target: Any = None,
    cases: Any = None,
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
) -> Sweep:
    """Find the posteriors of a family of targets: other priors, data or settings.

    The model is compiled once, and a case starts with the tuning of a similar one. Each
    is then sampled, searched and judged on its own, as by `correct`. But a case that
    only narrows another's priors takes its points, and needs no likelihood.

    Parameters
    ----------
    draws : array_like, sampler, InferenceData, DataTree, DataFrame, Draws or Density
        As for `correct`. They serve best if they are of one of the cases.
    log_target : callable or model; or a mapping or a list of them
        The target that the `cases` change. Without `cases`, the whole target of each.
    cases : mapping or list, optional
        For each label, a mapping from names to values; a list has the labels 0, 1, and
        so on. A name is that of a keyword argument, of a `pm.Data` or of an entry of
        Stan's data. A free variable's name takes a SciPy distribution as its prior.
    pool : optional
        A multiprocessing pool, an executor or a Dask client, on which cases run side by
        side. The result is the same as without.
    max_evaluations : int, optional
        The evaluations of each case, beside a few that choose the order.
    checkpoint : path, optional
        A file that keeps each case as it finishes. The same call goes on from it.
    gradient : callable or False, optional
        As for `correct`; it takes the cases' keywords too. With whole targets, give a
        mapping or a list of gradients.
    precision : float, optional
        As for `correct`. By default a case is a little more accurate than a usual run
        of NUTS.
    bounds, vectorize, progress, rng, args, kwargs, by_name, new_params, periodic, \
log_factor : optional
        As for `correct`.

    Returns
    -------
    Sweep
        A mapping from each label to its `WeightedSample`.

    Warns
    -----
    UnreliableResultWarning
        Once, if any case fails a trust check.

    Examples
    --------
    >>> import numpy as np, fire_is
    >>> draws = np.random.default_rng(0).normal(size=(2000, 1))
    >>> def log_target(x, centre):
    ...     return -0.5 * (x[0] - centre) ** 2
    >>> cases = {"near": {"centre": 1.0}, "far": {"centre": 9.0}}
    >>> result = fire_is.sweep(draws, log_target, cases, rng=0)
    >>> result["far"].mean().value.round(1)
    array([9.])
    """
    family = Family.of(
        draws,
        log_target,
        cases,
        Calling(vectorize, pool, progress, args, kwargs, by_name),
        bounds=bounds,
        max_evaluations=max_evaluations,
        gradient=gradient,
        new_params=new_params,
        periodic=periodic,
        log_factor=log_factor,
    )
    settings = RunSettings(
        int(np.random.default_rng(rng).integers(2**63)),
        checked_budget(max_evaluations, family.cases[0].rows),
        checked_precision(precision),
    )
    with ExitStack() as stack:
        log = None
        if checkpoint is not None:
            log = CaseLog(checkpoint, family, settings, rng)
            settings = stack.enter_context(closing(log)).settings
        bar = Progress(len(family.cases), "sweep", progress, "cases")
        results, evaluations = solve_all(
            family, settings, stack.enter_context(closing(bar)), log
        )
    found = Sweep(dict(zip(family.labels, results, strict=True)), evaluations)
    found._warn_if_unreliable()
    if not (by_name or isinstance(family.cases[0].problem, ModelProblem)):
        warn_if_reordered(family.source, results[0].draws.values, results[0].weights)
    return found
