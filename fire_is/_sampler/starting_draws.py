"""Draws that stand for a prior, a box, a point or a distribution, where none are given.

They only show where to look. They are the same at every call, as a checkpoint needs.
"""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import optimize, stats

from fire_is._inputs import Draws, as_draws
from fire_is._inputs.bounds import limits_of, pairs_by_name
from fire_is._inputs.columns import default_names, element_name, name_index
from fire_is._inputs.draws import name_list
from fire_is._inputs.limits import check_dimension
from fire_is._inputs.numbers import real_array, whole_numbers
from fire_is._inputs.optional import is_instance
from fire_is._inputs.provenance import noting
from fire_is._inputs.sources.results import is_result
from fire_is._numerics.arrays import Array
from fire_is._numerics.boxes import is_interior
from fire_is._numerics.unconstraining import UnconstrainingTransform
from fire_is._sampler.start import STARTING_DRAWS
from fire_is._target.calling import Calling
from fire_is._target.models import as_model, is_model, pose
from fire_is._target.models.base import Model
from fire_is._target.models.unconstrained import prior_draws
from fire_is._target.problem import Problem

LEAST_INSIDE_SHARE = 0.02  # of a distribution's draws; fewer would give a poor start
LEAST_JITTER = 1e-3  # of a starting value, lest ±1 be lost in its rounding


def problem_without_draws(
    log_target: Any, bounds: Any, start: Any, calling: Calling, periodic: Any = None
) -> Problem:
    """Pose a problem from the arguments of `sample`.

    Every parameter is marked as new, so that the samplers first search for peaks. The
    problem's `source` holds the starting draws.
    """
    if is_model(log_target):
        log_target = as_model(log_target)
        draws = _of_model(log_target, start)
    elif callable(log_target):
        draws = starting_draws(bounds, start)
    elif hasattr(log_target, "logpdf"):
        raise TypeError("log_target is a distribution. Pass its logpdf method.")
    else:
        raise TypeError(
            "log_target must be a callable or a model, not "
            f"{type(log_target).__name__}. If you have draws, pass them first to "
            "fire_is.correct. A NumPyro model goes through fire_is.from_numpyro."
        )
    draws = noting(draws, is_start=True)
    problem = pose(draws, log_target, bounds, calling, may_lack=True, periodic=periodic)
    return replace(problem, new_columns=tuple(range(len(problem.bounds))))


def starting_draws(bounds: Any, start: Any, may_be_open: bool = False) -> Draws:
    """Return named draws within a callable's `bounds`, from its `start` if it has one.

    A parameter without a start is uniform between its bounds. One that starts at a
    number is jittered by ±1 on the unconstrained scale, as in PyMC. With
    `may_be_open`, an open range without a start has one at 0, or 1 inside its bound.
    """
    rng = np.random.default_rng(0)
    _check_roles(bounds, start)
    start = start.x if isinstance(start, optimize.OptimizeResult) else start
    bounds, start = _series_as_dict(bounds), _series_as_dict(start)
    columns = _columns_of(start, rng)
    names = _parameter_names(bounds, start, columns)
    check_dimension(len(names), has_gradient=True)
    if start is not None and not isinstance(start, Mapping):
        if len(columns) != len(names):
            raise ValueError(
                f"start has length {len(columns)}, and bounds has {len(names)} "
                f"({name_list(names)}). Give both for every parameter, with None for a "
                "bound that is open."
            )
        columns = dict(zip(names, columns.values(), strict=True))
    pairs = pairs_by_name(bounds, names)
    box = np.array([limits_of(pairs.get(name), name) for name in names])
    for name, ends in zip(names, box, strict=True):
        if may_be_open and name not in columns and np.isinf(ends).any():
            inside = (ends + np.array([1, -1]))[np.isfinite(ends)]
            columns[name] = np.asarray(inside.sum())
    x = np.column_stack(
        [
            _column_within(ends, name, columns.get(name), rng)
            for name, ends in zip(names, box, strict=True)
        ]
    )
    inside = x[is_interior(x, box)]
    if len(inside) < LEAST_INSIDE_SHARE * len(x):
        raise ValueError(
            f"Only {len(inside)} of {len(x):,} draws of start lie within the bounds. "
            "Start from a point, or from a distribution that lies within them."
        )
    jittered = [
        at
        for at, name in enumerate(names)
        if name in columns and not np.ndim(columns[name]) and np.isinf(box[at]).all()
    ]
    return noting(as_draws(inside, names=names), jittered=jittered)


def _of_model(model: Model, start: Any) -> Draws:
    """Return draws of a model's prior, with those in `start` near their values."""
    check_dimension(model.dimension, has_gradient=True)
    start = {} if start is None else start
    if not isinstance(start, Mapping) or not start.keys() <= model.free.keys():
        raise ValueError(
            "For a model, start must map some of its free variables to values; they "
            f"are {name_list(model.free)}. Or leave it out, to start from the prior."
        )
    near = {}
    for name, given in start.items():
        value, shape = real_array(given, f"start[{name!r}]"), model.free[name].shape
        if value.shape not in ((), shape):
            raise ValueError(
                f"start gives {name!r} the shape {value.shape}, and the model {shape}."
            )
        near[name] = np.full((STARTING_DRAWS, *shape), value, np.float64)
    return prior_draws(model, STARTING_DRAWS, near)


def _check_roles(bounds: Any, start: Any) -> None:
    """Raise if the bounds look like a start, or the start like a run's draws."""
    entries = list(bounds.values()) if isinstance(bounds, Mapping) else bounds
    is_list = isinstance(entries, list | tuple) or np.ndim(entries) == 1
    entries = list(entries) if is_list else [entries]
    is_pair = len(entries) == 2 and not isinstance(bounds, Mapping)
    is_point = entries and all(isinstance(one, Real) for one in entries) and not is_pair
    if is_point or any(map(_is_distribution, entries)):
        raise ValueError(
            "bounds must hold a (low, high) pair for each parameter. Pass a point or a "
            "distribution as start=. It only says where to look: a prior belongs in "
            "log_target."
        )
    if isinstance(start, Draws) or is_result(start):
        raise TypeError(
            "start must be a point or a distribution. To start from draws or from a "
            "result, pass them first to fire_is.correct."
        )


def _series_as_dict(given: Any) -> Any:
    """Return a pandas Series or DataFrame with named rows as a dict, to keep names."""
    if is_instance(given, "pandas", "Series", "DataFrame") and all(
        isinstance(label, str) for label in given.index
    ):
        return dict(zip(given.index, given.to_numpy(), strict=True))
    return given


def _columns_of(start: Any, rng: np.random.Generator) -> dict[str, Array]:
    """Return each parameter's start by name: a number, or (n,) draws."""
    if start is None:
        return {}
    if isinstance(start, Mapping):
        return {
            element_name(str(name), index) if index else str(name): values[index]
            for name, given in start.items()
            for shape, values in [_values_of(given, rng)]
            for index in np.ndindex(shape)
        }
    is_list = isinstance(start, list | tuple) and any(map(_is_distribution, start))
    parts = [_values_of(given, rng) for given in (start if is_list else [start])]
    if any(len(shape) > 1 for shape, _ in parts):
        raise ValueError(
            f"start must be one point, and has shape {parts[0][0]}. To start from many "
            "points, such as walkers, pass them as the draws of fire_is.correct."
        )
    columns = [values[index] for shape, values in parts for index in np.ndindex(shape)]
    return dict(zip(default_names(len(columns)), columns, strict=True))


def _is_distribution(given: Any) -> bool:
    return hasattr(given, "rvs") or hasattr(given, "icdf")


def _values_of(given: Any, rng: np.random.Generator) -> tuple[tuple[int, ...], Array]:
    """Return the shape of a start, and its values. Draws add a last axis to those."""
    if not _is_distribution(given):
        point = real_array(given, "start").astype(np.float64)
        return point.shape, point
    if isinstance(given, stats.rv_continuous | type(stats.multivariate_normal)):
        raise TypeError(
            "start names a whole family of distributions. Give it its arguments, as in "
            "stats.norm(0, 1)."
        )
    if quantiles := getattr(given, "ppf", None) or getattr(given, "icdf", None):
        shape = np.shape(quantiles(0.5))
        draws = quantiles(rng.random((STARTING_DRAWS, *shape)))
    else:
        draws = given.rvs(size=STARTING_DRAWS, random_state=rng)
    if not np.isfinite(draws).all() or whole_numbers(draws):
        raise ValueError(
            "start holds a distribution whose draws are whole numbers, or not finite. "
            "Give a continuous one, such as stats.norm(0, 1)."
        )
    return draws.shape[1:], np.moveaxis(draws, 0, -1)


def _parameter_names(
    bounds: Any, start: Any, columns: Mapping[str, Array]
) -> tuple[str, ...]:
    """Return the names, in the order of whichever mapping lists every parameter."""
    names = tuple(columns)
    if isinstance(bounds, Mapping) and bounds:
        elements = name_index(names if isinstance(start, Mapping) else ())
        listed = (own for key in map(str, bounds) for own in elements.get(key, [key]))
        bounded = tuple(dict.fromkeys(listed))
        if not isinstance(start, Mapping) or set(bounded) >= set(names):
            return bounded
        if unknown := [name for name in bounded if name not in columns]:
            raise ValueError(
                f"start lacks {name_list(unknown)}, and bounds lacks others, so the "
                "order of the parameters is unknown. List them all in bounds, with "
                "(None, None) for any that is open."
            )
    elif isinstance(start, Mapping) and names:
        return names
    elif np.iterable(bounds) and not isinstance(bounds, str | Mapping):
        pairs: Any = bounds.to_numpy() if hasattr(bounds, "to_numpy") else bounds
        is_lone_pair = len(pairs) == 2 and not any(map(np.iterable, pairs))
        names = default_names((len(names) or 1) if is_lone_pair else len(pairs))
    elif not names and hasattr(bounds, "lb"):  # This is scipy.optimize.Bounds.
        names = default_names(np.size(bounds.lb))
    if not names:
        raise ValueError(
            "A callable does not say where to look for its mass. Pass finite bounds, a "
            "(low, high) pair for each parameter; or pass start, a point or a frozen "
            "SciPy distribution. A NumPyro model goes through fire_is.from_numpyro."
        )
    return names


def _column_within(
    ends: Array, name: str, start: Array | None, rng: np.random.Generator
) -> Array:
    """Return (n,) starting values of a parameter whose bounds are `ends`."""
    low, high = ends
    if start is not None and np.ndim(start):
        return start
    levels = (rng.permutation(STARTING_DRAWS) + 0.5) / STARTING_DRAWS
    if start is None:
        if not np.isfinite(high - low):
            raise ValueError(
                f"The bounds of {name!r} are open, so they do not say where to look. "
                "Give it finite bounds, or pass start: a point or a frozen SciPy "
                "distribution."
            )
        return low + (high - low) * levels
    if not np.isfinite(start):
        raise ValueError(f"start puts {name!r} at {start}. Give a finite number.")
    if not low < start < high:
        raise ValueError(
            f"start puts {name!r} at {start}, which is not strictly within its bounds "
            f"({low}, {high}). Move it inside."
        )
    if np.isinf(ends).all():
        return start + max(1, LEAST_JITTER * abs(start)) * (2 * levels - 1)
    transform = UnconstrainingTransform(ends[None], ends[None])
    centre = transform.unconstrain(np.full((1, 1), start))
    return transform.constrain(centre + 2 * levels[:, None] - 1)[:, 0]
