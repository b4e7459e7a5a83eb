"""Quantities that the user derives from the parameters, and names for their columns."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from fire_is._inputs import Draws
from fire_is._inputs.array_variables import whole_variables
from fire_is._inputs.columns import element_name


def named_quantities(derived: Any, taken: Collection[str]) -> dict[str, Any]:
    """Return the user's `derived` as a mapping from new names to integrands.

    A name, or a list of them, stands for the columns so called. No name may be among
    those `taken` by the parameters.
    """
    given = [derived] if isinstance(derived, str) else derived
    if isinstance(given, list | tuple) and all(isinstance(one, str) for one in given):
        given = {name: name for name in given}
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(k, str) for k in given):
        raise TypeError(
            "derived must map a name to each quantity, as in "
            f'{{"ratio": lambda x: x[0] / x[1]}}; it is {derived!r:.80}.'
        )
    variables = {name.partition("[")[0] for name in taken}
    for name in given:
        if name in taken or name in variables:
            raise ValueError(
                f"derived has {name!r}, which is already a parameter. Give it "
                "another name."
            )
    return dict(given)


def quantity_names(
    name: str, shape: tuple[int, ...], h: Any, draws: Draws
) -> list[str]:
    """Return the `column_names` of a quantity, with its labels if it is a variable."""
    variables = whole_variables([*draws.names, *draws.derived], draws.variables)
    if isinstance(h, str) and h in variables:
        return [name + own.removeprefix(h) for own in variables[h].columns.flat]
    return column_names(name, shape)


def column_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Return a name for each element of a quantity of this shape, in NumPy's order."""
    return [element_name(name, index) if index else name for index in np.ndindex(shape)]
