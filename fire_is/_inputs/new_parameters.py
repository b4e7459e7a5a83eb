"""Draws with columns for the parameters that they lack."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import stats

from fire_is._inputs.bounds import limits_of, pairs_by_name
from fire_is._inputs.convert import as_draws
from fire_is._inputs.draws import Draws
from fire_is._inputs.numbers import whole_numbers
from fire_is._inputs.provenance import noting
from fire_is._numerics.arrays import Array
from fire_is._numerics.boxes import open_box


def with_new_parameters(draws: Draws, new_params: Any) -> Draws:
    """Add a column for each new parameter.

    Each is drawn from its range or distribution, whose support becomes its range.
    """
    if new_params is None:
        return draws
    if not isinstance(new_params, Mapping):
        raise TypeError(
            "new_params must map each new name to a (low, high) pair or a frozen SciPy "
            f"distribution, and is {new_params!r:.80}."
        )
    if not new_params:
        return draws
    names = tuple(map(str, new_params))
    if taken := [name for name in names if name in draws.names]:
        raise ValueError(
            f"new_params names {taken[0]!r}, which the draws already have. Leave it "
            "out of new_params, or drop it with as_draws(draws, params=...)."
        )
    # The columns only show where to look, and a checkpoint needs the same ones again.
    rng, count = np.random.default_rng(0), len(draws.values)
    columns, ranges = zip(
        *(
            _column(name, given, (rng.permutation(count) + 0.5) / count)
            for name, given in zip(names, new_params.values(), strict=True)
        ),
        strict=True,
    )
    old_ranges = open_box(len(draws.names)) if draws.bounds is None else draws.bounds
    extended = replace(
        draws,
        values=np.column_stack([draws.values, *columns]),
        names=draws.names + names,
        bounds=np.vstack([old_ranges, *ranges]),
        derived={name: own for name, own in draws.derived.items() if name not in names},
    )
    # A parameter that is set free was often a fixed one.
    if fixed := draws.provenance.get("fixed"):
        still = {name: value for name, value in fixed.items() if name not in names}
        extended = noting(extended, fixed=still)
    return as_draws(extended)


def with_new_bounds(bounds: Any, names: tuple[str, ...], new_params: Any) -> Any:
    """Return the user's `bounds` for all these parameters, with the new ones' pairs
    too.
    """
    if not new_params:
        return bounds
    old = names[: -len(new_params)]
    is_for_old = False
    if isinstance(bounds, list | tuple | np.ndarray):
        is_lone_pair = len(old) == 1 and any(isinstance(end, Real) for end in bounds)
        is_for_old = is_lone_pair or len(bounds) == len(old)
    given = pairs_by_name(bounds, old if is_for_old else names)
    pairs = {
        str(n): own for n, own in new_params.items() if not _quantile_function(own)
    }
    return pairs | given


def _quantile_function(given: Any) -> Any:
    """Return that of a SciPy distribution of any generation, or else None.

    A whole family such as `stats.norm` has none, as its arguments were forgotten.
    """
    if given is getattr(stats, str(getattr(given, "name", "")), None):
        return None
    return getattr(given, "ppf", None) or getattr(given, "icdf", None)


def _column(name: str, given: Any, levels: Array) -> tuple[Array, Any]:
    """Return a new parameter's values at these (n,) quantiles, and its (low, high)."""
    if not (quantiles := _quantile_function(given)):
        try:
            low, high = limits_of(given, name)
        except ValueError:
            low = high = np.inf
        if np.isfinite([low, high]).all():
            return low + (high - low) * levels, (low, high)
    else:
        values = np.ravel(quantiles(levels[:, None]))
        is_scalar = len(values) == len(levels)
        if is_scalar and np.isfinite(values).all() and not whole_numbers(values):
            return values, given.support()
    raise ValueError(
        f"new_params gives {given!r:.80} for {name!r}. Give a (low, high) pair of "
        "finite numbers in that order, or a frozen, continuous SciPy distribution of "
        "one variable, such as stats.norm(0, 1)."
    )
