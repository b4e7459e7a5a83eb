"""`integrate`: check the input, divide the domain, fit, and judge."""

from typing import Any

import numpy as np

from fire_is._inputs import Draws, as_draws
from fire_is._integrate.cells import make_cells
from fire_is._integrate.coverage import INTEGRATE_CHECKS, measure_coverage
from fire_is._integrate.domain import SETS, Domain, make_domain
from fire_is._integrate.quadrature import Readings, averages
from fire_is._integrate.rounded_readings import rounding_error
from fire_is._numerics.arrays import Array
from fire_is._numerics.autocorrelation import combined_dof
from fire_is._numerics.rows import collapse
from fire_is._numerics.weights import group_sums
from fire_is._results.diagnostics import warn_if_unreliable
from fire_is._results.estimate import Estimate
from fire_is._target import integrand_values
from fire_is._trust.verdict import failed_checks

MOST_DIMENSIONS = 10  # In more dimensions, no affordable number of points covers a box.
MOST_POINTS = 10_000_000  # This bounds the memory and the time.
UNSEEN_CELLS = 1.5  # Two standard errors then make the rule of three.
ROUNDING = 1e-14  # This is the rounding of an average of values no larger than 1.
MOST_DOF = 1e9  # This is as good as infinite.


def integrate(
    h: Any,
    points: Any,
    bounds: Any = None,
    region: Any = None,
    *,
    average: bool = False,
    rng: Any = None,
) -> Estimate:
    """Integrate `h` over a box or region, from its values at uneven points.

    Parameters
    ----------
    h : array_like, callable or str
        Values recorded at the points, with shape (n,) or (n, ...); a function of one
        point or of many, which is called at the points only; or the name of a derived
        column. The values may be noisy, and of any sign.
    points : array_like, DataFrame or Draws
        Anything that `as_draws` takes, in at most 10 dimensions. Keep a path in the
        order of time. Weights count as repeats: they say how much to trust a value, and
        do not change what is integrated.
    bounds : sequence of (low, high), or a mapping from names to them, optional
        The box. Without `region` it must be finite, and hold every point.
    region : callable, optional
        A function of one point or of many that is True inside the domain. Points
        outside it or `bounds` are ignored. Where `bounds` is absent or open, the
        region's extent is searched for around the points.
    average : bool
        Whether to divide by the domain's volume.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Estimate
        With the shape of one value of `h`.

    Warns
    -----
    UnreliableResultWarning
        If the points are too few, leave part of the domain uncovered, or barely touch
        a peak of `h`.

    Examples
    --------
    >>> import numpy as np, fire_is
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
    rounding = [rounding_error(column, volumes) for column in table[rows.first].T]
    total = variance + (rounding / size) ** 2
    value, stderr, dof = _combine(by_set + middle / size, total, dof, domain, average)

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
