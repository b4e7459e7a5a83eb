"""What is written and marked along an axis: labels, and true values."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fire_is._inputs import Draws
from fire_is._inputs.array_variables import whole_variables
from fire_is._inputs.columns import as_list, name_index
from fire_is._inputs.draws import name_list

TRUTH = {"color": "#4682b4", "linewidth": 1.2}


class Label(NamedTuple):
    text: str
    may_be_math: bool  # a name is plain text, whatever dollar signs it has

    def write_on(self, axis: Any) -> None:
        axis.set_label_text(self.text, parse_math=self.may_be_math)


def axis_labels(shown: Draws, labels: Any) -> list[Label]:
    """For each parameter, the caller's label, else the source's, else the name."""
    texts = []
    each = _one_each(labels, shown, "labels")
    for name, given in zip(shown.names, each, strict=True):
        own = f"${shown.labels[name]}$" if name in shown.labels else None
        label = own if given is None else str(given)
        if label is not None and _parses(label):
            texts.append(Label(label, may_be_math=True))
        else:
            texts.append(Label(name, may_be_math=False))
    return texts


def true_values(shown: Draws, truths: Any) -> list[float | None]:
    """None where there is none to mark."""
    try:
        values = [
            np.nan if entry is None else float(entry)
            for entry in _one_each(truths, shown, "truths")
        ]
    except TypeError as error:
        raise TypeError(
            f"truths must hold a number or None for each parameter shown ({error})."
        ) from None
    return [value if np.isfinite(value) else None for value in values]


def mark_truths(ax: Any, across: float | None, up: float | None = None) -> None:
    if across is not None:
        ax.axvline(across, **TRUTH)
    if up is not None:
        ax.axhline(up, **TRUTH)
    if across is not None and up is not None:
        ax.plot(across, up, "s", markersize=4, **TRUTH)


def _one_each(given: Any, shown: Draws, what: str) -> list[Any]:
    """From a list in the order shown, or a mapping that may name other columns too."""
    if given is None:
        return [None] * len(shown.names)
    if isinstance(given, Mapping) or _is_named_series(given):
        return _by_name(dict(given), shown, what)
    entries = [given] if np.isscalar(given) else as_list(given, what)
    if len(entries) != len(shown.names):
        raise ValueError(
            f"{what} has {len(entries)} entries, but the plot shows {len(shown.names)} "
            f"parameters ({name_list(shown.names)}). Give one for each, or a dict by "
            "name."
        )
    return entries


def _is_named_series(given: Any) -> bool:
    return hasattr(given, "keys") and all(isinstance(key, str) for key in given.keys())  # noqa: SIM118


def _by_name(given: dict[str, Any], shown: Draws, what: str) -> list[Any]:
    index = name_index([*shown.names, *shown.derived])
    whole = whole_variables([*shown.names, *shown.derived], shown.variables)
    found: dict[str, Any] = {}
    for key, entry in given.items():
        if key not in index:
            raise ValueError(
                f"{what} names {key!r}, which is not a column. Choose from: "
                f"{name_list([*shown.names, *shown.derived])}."
            )
        columns = whole[key].elements if key in whole else index[key]
        elements = np.ravel(np.asarray(entry, dtype=object))
        if len(elements) != len(columns):
            raise ValueError(
                f"{what} has {len(elements)} entries for {key!r}, which has "
                f"{len(columns)} elements."
            )
        found |= dict(zip(columns, elements, strict=True))
    return [found.get(name) for name in shown.names]


def _parses(label: str) -> bool:
    """matplotlib knows only part of LaTeX, and would fail when the figure is drawn."""
    from matplotlib import cbook, mathtext, rcParams

    if rcParams["text.usetex"] or not cbook.is_math_text(label):
        return True
    try:
        mathtext.MathTextParser("path").parse(label)
    except (ValueError, RecursionError):
        return False
    return True
