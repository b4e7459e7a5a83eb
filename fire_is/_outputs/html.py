"""A result as HTML, for notebooks. Every piece of text is escaped."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape

import pandas

from fire_is._outputs.summary import KEY, TITLES, as_cells

GREEN = "#2e8b57"
AMBER = "#e69500"
RED = "#d32f2f"


def to_html(
    size: str,
    reasons: Sequence[str],
    evidence_reasons: Sequence[str],
    summary: pandas.DataFrame,
    hidden: str,
    measures: Mapping[str, str],
) -> str:
    """A heading that states the `size`, the verdict, the summary and the `measures`.

    `hidden` says what the summary leaves out.
    """
    parts = [
        "<div>",
        f"<p><b>WeightedSample</b> of {size}</p>",
        _verdict(reasons, evidence_reasons),
        _summary(summary, hidden),
        f"<p>{escape(KEY)}</p>",
        _measures(measures),
        "</div>",
    ]
    return "\n".join(parts)


def _verdict(reasons: Sequence[str], evidence_reasons: Sequence[str]) -> str:
    items = "".join(
        f"<li>{escape(reason)}</li>" for reason in (*reasons, *evidence_reasons)
    )
    if reasons:
        colour = RED
        text = f"<b>Unreliable</b><ul>{items}</ul>"
    elif evidence_reasons:
        colour = AMBER
        text = (
            "<b>The evidence is unreliable</b>; expectations are not "
            f"affected.<ul>{items}</ul>"
        )
    else:
        colour = GREEN
        text = "<b>Reliable</b>: every check passed."
    # Only the edge is coloured, so that the text suits light and dark themes alike.
    style = f"border-left: 4px solid {colour}; padding: 0.2em 0.8em; margin: 0.5em 0"
    return f'<div style="{style}">{text}</div>'


def _summary(summary: pandas.DataFrame, hidden: str) -> str:
    header = "".join(f"<th>{title}</th>" for title in TITLES)
    rows = [_row(name, cells) for name, *cells in as_cells(summary)]
    more = f"<p>{escape(hidden)} in <code>summary()</code>.</p>" if hidden else ""
    body = "".join(rows)
    return f"<table><thead><tr>{header}</tr></thead><tbody>{body}</tbody></table>{more}"


def _measures(measures: Mapping[str, str]) -> str:
    body = "".join(_row(name, [text]) for name, text in measures.items())
    return f"<table><tbody>{body}</tbody></table>"


def _row(title: str, cells: Iterable[str]) -> str:
    data = "".join(f"<td>{escape(cell)}</td>" for cell in cells)
    return f"<tr><th>{escape(title)}</th>{data}</tr>"
