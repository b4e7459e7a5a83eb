"""Other programs' labels, as LaTeX without dollar signs."""

import re
from collections.abc import Iterable
from typing import Any

_ESCAPES = str.maketrans(
    {sign: f"\\{sign}" for sign in " _%#{}$"}
    | {"\\": r"\backslash{}", "^": r"\wedge{}", "~": r"\sim{}"}
)


def latex_labels(labelled: Iterable[tuple[str, Any]]) -> dict[str, str]:
    """Return LaTeX by name, from pairs of a name and a label that may mix text with
    $...$.

    A label that only repeats its name is left out.
    """
    return {
        name: _latex(label.strip())
        for name, label in labelled
        if isinstance(label, str) and label.strip(" $") and label != name
    }


def _latex(label: str) -> str:
    if "$" not in label and re.search(r"[\\_^]", label):
        return label
    pieces = label.split("$")
    # These pieces lie between the math.
    pieces[::2] = [text and upright(text) for text in pieces[::2]]
    return "".join(pieces)


def upright(text: str) -> str:
    """Return LaTeX that shows the text as it is."""
    return rf"\mathrm{{{text.translate(_ESCAPES)}}}"
