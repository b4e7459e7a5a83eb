"""The public `integrate`, and its recipe for values at given points."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np

from fire_is._cubature.api import pose_integral
from fire_is._cubature.solve import solve
from fire_is._cubature.tolerance import Tolerance
from fire_is._inputs import Draws, as_draws
from fire_is._integrate.cells import make_cells
from fire_is._integrate.coverage import INTEGRATE_CHECKS, measure_coverage
from fire_is._integrate.domain import SETS, Domain, make_domain
from fire_is._integrate.even_designs import better_of_mean_and_fit, is_even_design
from fire_is._integrate.quadrature import Readings, averages
from fire_is._integrate.rounded_readings import rounding_error
from fire_is._numerics.arrays import Array
from fire_is._numerics.autocorrelation import combined_dof
from fire_is._numerics.rows import collapse
from fire_is._numerics.weights import group_sums
from fire_is._results.diagnostics import warn_if_unreliable
from fire_is._results.estimate import Estimate
from fire_is._target import integrand_values
from fire_is._target.calling import Calling
from fire_is._trust.verdict import failed_checks

MOST_DIMENSIONS = 10  # In more dimensions, no affordable number of points covers a box.
MOST_POINTS = 10_000_000  # This bounds the memory and the time.
UNSEEN_CELLS = 1.5  # Two standard errors then make the rule of three.
ROUNDING = 1e-14  # This is the rounding of an average of values no larger than 1.
MOST_DOF = 1e9  # This is as good as infinite.


def integrate(
    h: Any,
    points: Any = None,
    bounds: Any = None,
    region: Any = None,
    *,
    average: bool = False,
    rng: Any = None,
    log_target: Any = None,
    start: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    vectorize: bool = False,
    pool: Any = None,
    progress: bool | None = None,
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
    """Integrate `h` over a box or region, or against an unnormalised density.

    With no `points`, or with a `log_target`, `h` is evaluated wherever it matters. The
    keyword arguments that are not listed here are then those of `correct`. With points
    alone, the integral comes from the values at those points, however uneven they are.

    Parameters
    ----------
    h : callable, array_like or str
        A function that is called as a target is, and returns a number or an array, of
        any sign. With a model, it is what `WeightedSample.expect` takes: a function of
        the variables, or the name of one. With points alone, it is values recorded
        there, with shape (n,) or (n, ...), which may be noisy; a function of one point
        or of many; or the name of a derived column.
    points : array_like, DataFrame or Draws, optional
        Anything that `as_draws` takes. With a `log_target` they are draws to start
        from, as in `correct`. Alone, they have at most 10 dimensions. Keep a path in
        the order of time. Weights count as repeats: they say how much to trust a value,
        and do not change what is integrated.
    bounds : sequence of (low, high), or a mapping from names to them, optional
        The box, with None or inf where it is open. With points alone and no `region`,
        it must be finite, and hold every point.
    region : callable, optional
        A function of one point or of many that is True inside the domain. Points
        outside it or `bounds` are ignored. Where `bounds` is absent or open, the
        region's extent is searched for.
    average : bool
        Whether to divide by the domain's volume, or by the target's mass within it.
    rng : int or numpy.random.Generator, optional
    log_target : callable or model, optional
        The log of a density q, up to a constant. The result is the integral of h q, or
        with `average` the mean of h under q.
    start : point or frozen SciPy distribution, optional
        Without points, where to look first, as in `sample`.
    rtol, atol : float, optional
        Stop once every standard error is at most rtol × |value|, or `atol`. With
        neither, it spends `max_evaluations`, or else aims at 0.1%.
    max_evaluations : int, optional
        The most points at which to evaluate each function.
    args, kwargs : optional
        Further arguments, for each of `h` and `log_target` that takes them.

    Returns
    -------
    Estimate
        With the shape of one value of `h`.

    Warns
    -----
    UnreliableResultWarning
        If the points are too few, leave part of the domain uncovered, or barely touch
        a peak of `h`; if the integral diverges; or if a tolerance is not met.

    Examples
    --------
    >>> import numpy as np, fire_is
    >>> bell = lambda x: np.exp(-x @ x)
    >>> round(fire_is.integrate(bell, bounds=[(None, None)] * 2, rng=0).value, 2)
    3.14
    >>> points = np.random.default_rng(0).beta(1.5, 1, size=(1000, 2))  # uneven
    >>> readings = points[:, 0] * points[:, 1]
    >>> box = [(0, 1), (0, 1)]
    >>> round(fire_is.integrate(readings, points, box, rng=0).value, 4)
    0.25
    >>> disc = lambda x: x[0] ** 2 + x[1] ** 2 < 1
    >>> mean = fire_is.integrate(readings, points, box, disc, average=True, rng=0)
    >>> round(mean.value, 3)
    0.159
    """
    calling = Calling(vectorize, pool, progress, args, kwargs, by_name)
    posing = {
        "start": start,
        "gradient": gradient,
        "new_params": new_params,
        "periodic": periodic,
        "log_factor": log_factor,
    }
    if points is not None and log_target is None and log_factor is None:
        stopping = {"rtol": rtol, "atol": atol, "max_evaluations": max_evaluations}
        others = {"checkpoint": checkpoint, "pool": pool, "args": args or None}
        others |= {"kwargs": kwargs or None, "by_name": by_name or None}
        _refuse_beside_points(stopping | others | posing)
        return _from_readings(h, points, bounds, region, average, rng)
    integration = pose_integral(
        h,
        points,
        log_target,
        calling,
        Tolerance.of(rtol, atol, max_evaluations, is_event=False),
        is_event=False,
        average=average,
        bounds=bounds,
        region=region,
        **posing,
    )
    return solve(integration, checkpoint, rng)


def _refuse_beside_points(arguments: Mapping[str, Any]) -> None:
    """Raise if any of these was given, since each is about new evaluations."""
    if given := [name for name, value in arguments.items() if value is not None]:
        raise TypeError(
            f"With points and no log_target, h is used at those points alone, so "
            f"{given[0]} does not apply. To have h evaluated wherever it matters, "
            "leave the points out and pass bounds= by name."
        )


def _from_readings(
    h: Any, points: Any, bounds: Any, region: Any, average: bool, rng: Any
) -> Estimate:
    """Integrate from the values at given points: divide the domain, fit, and judge."""
    draws = as_draws(points)
    rng = np.random.default_rng(rng)
    _check_size(draws)
    domain, inside = make_domain(bounds, region, draws, rng)
    weights = inside.astype(float)
    if draws.weights is not None:
        weights *= draws.weights / draws.weights.max()
    if not weights.any():
        raise ValueError(
            "Every point in the domain has a weight of zero. Check the weights, "
            "bounds and region."
        )
    given, is_boolean = _values(h, draws, weights > 0)

    rows = collapse(draws.values, weights, draws.chain, draws.step)
    table = given.reshape(len(given), -1)
    values = group_sums(table, rows.of_draw, rows.share, len(rows.x) + 1)[:-1]
    is_constant = values.max(axis=0) == values.min(axis=0)
    middle, size = _middle_and_size(values)
    time = np.argsort(np.lexsort((draws.step[rows.first], draws.chain[rows.first])))
    readings = Readings(domain.to_unit(rows.x), time, (values - middle) / size)

    cells = make_cells(readings.x, rows.mass, domain)
    by_set, variance, dof = averages(readings, cells, domain, rng)
    # An event that no point met may still fill a few cells' worth of the domain. Zeros
    # may be its indicator.
    if not np.isscalar(h) or isinstance(h, str):
        is_unmet = is_constant & (is_boolean | (middle == 0))
        variance[is_unmet] = (UNSEEN_CELLS * cells.volume @ cells.volume) ** 2
        dof[is_unmet] = np.inf
    volumes = cells.point_volumes
    rounding = np.array([rounding_error(own, volumes) for own in table[rows.first].T])
    total = variance + (rounding / size) ** 2
    value, stderr, dof = _combine(by_set + middle / size, total, dof, domain, average)

    if region is None and np.ptp(rows.mass) == 0 and is_even_design(readings.x):
        volume = 1.0 if average else domain.volumes.mean()
        in_time = values[np.argsort(time)] * (volume / size)
        plain, error, dof = better_of_mean_and_fit(in_time, (value, stderr, dof))
        stderr = np.where(
            plain == value, stderr, np.hypot(error, volume * rounding / size)
        )
        value = plain

    coverage = measure_coverage(readings, variance, cells, domain, rng)
    reasons = tuple(failed_checks(INTEGRATE_CHECKS, coverage).values())
    warn_if_unreliable(reasons)
    shape = given.shape[1:]
    value, stderr = (np.reshape(part * size, shape) for part in (value, stderr))
    return Estimate(value, stderr, dof.reshape(shape), reasons)


def _middle_and_size(values: Array) -> tuple[Array, Array]:
    """Return each column's middle and size, to scale it to where no
    square overflows.
    """
    middle = values.max(axis=0) / 2 + values.min(axis=0) / 2
    size = np.abs(values).max(axis=0)
    return middle, np.where(size > 0, size, 1.0)


def _check_size(draws: Draws) -> None:
    n, d = draws.values.shape
    if d > MOST_DIMENSIONS:
        remedy = (
            "If rows and columns are swapped, transpose the array."
            if d > n
            else "Pick the coordinates with as_draws(points, params=[...]), or use "
            "reweight with a flat target."
        )
        raise ValueError(
            f"The points have {d:,} columns, and integrate takes at most "
            f"{MOST_DIMENSIONS}. {remedy}"
        )
    if n > MOST_POINTS:
        raise ValueError(
            f"There are {n:,} points, and the limit is {MOST_POINTS:,}. Thin them: "
            "as_draws(points, thin=)."
        )


def _values(h: Any, draws: Draws, needed: Array) -> tuple[Array, bool]:
    """Return the integrand at every draw, and whether it came as booleans."""
    types = set()

    def watched(x: Array) -> Any:
        answer = h(x)
        types.add(getattr(answer, "dtype", type(answer)))
        return answer

    values = integrand_values(
        watched if callable(h) else h, draws, vectorize=False, needed=needed
    )
    if values.size == 0:
        raise ValueError(
            f"The integrand has shape {values.shape}, and so no values. Give it at "
            "least one column."
        )
    if not callable(h) and np.ndim(h) > 0:
        types.add(np.asarray(h).dtype)
    return values, bool(types) and all(kind in (bool, np.dtype(bool)) for kind in types)


def _combine(
    by_set: Array, variance: Array, dof: Array, domain: Domain, average: bool
) -> tuple[Array, Array, Array]:
    """Add the nodes' error to the points', for (SETS, k) averages no larger than 1."""
    volume = 1.0 if average else domain.volumes.mean()
    if not 0 < volume < np.inf:
        raise ValueError(
            "The domain's volume is beyond floating point. Rescale the points, or "
            "pass average=True."
        )
    if not average:
        by_set = by_set * (domain.volumes / volume)[:, None]
    value = by_set.mean(axis=0)
    # Every set can miss the same sliver of a region, and rounding is the same in all.
    sliver = 0.0 if average else domain.resolution * value
    floor = sliver**2 + (ROUNDING * by_set.any(axis=0)) ** 2
    of_nodes = by_set.var(axis=0, ddof=1) / SETS
    total = variance + of_nodes + floor
    dof = combined_dof(total, [(variance, dof), (of_nodes, SETS - 1)], MOST_DOF)
    return volume * value, volume * np.sqrt(total), dof
