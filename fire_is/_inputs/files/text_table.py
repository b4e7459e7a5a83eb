"""Reading a text table into columns, with the line that each row came from."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fire_is._inputs.columns import default_names
from fire_is._inputs.files.text import Lines
from fire_is._inputs.files.text_cells import (
    LEDGER_NEGATIVE,
    has_decimal_comma,
    looks_numeric,
    split_cells,
    to_number,
)
from fire_is._inputs.files.text_layout import TableLayout, find_layout
from fire_is._inputs.notices import warn
from fire_is._inputs.numbers import check_table_size
from fire_is._numerics.arrays import Array

# A last number is taken to be cut short by comparing its length with those above it.
ROWS_TO_COMPARE = 1000  # This bounds the time.
FEWEST_TO_COMPARE = 20  # With fewer rows, the last could be the shortest by chance.


class Table(NamedTuple):
    header: list[str] | None
    columns: list[Array]  # Each is float64, or text.
    line_numbers: Array

    @property
    def names(self) -> list[str]:
        return self.header or list(default_names(len(self.columns)))


def find_table(path: Path, lines: Lines, *, from_sampler: bool) -> TableLayout:
    """Return the layout, without a last line that is cut short.

    `from_sampler` says that the writer ends every line, so that an open one is suspect.
    """
    layout = find_layout(path, lines)
    rows = layout.rows
    if "\ufffd" in "".join(layout.header or ()):
        warn(
            f"{path}: the column names are not UTF-8, so some letters are lost. Save "
            "it as UTF-8, or pass names=."
        )
    if lines.unterminated and len(rows) > 1 and _is_cut_short(layout, from_sampler):
        warn(
            f"{path}, line {rows[-1].number}: the last line is cut short, as by a "
            "running sampler, and is dropped."
        )
        return layout._replace(rows=rows.select(slice(-1)))
    return layout


def read_table(layout: TableLayout, rows: Array) -> Table:
    """Read a table, parsing and holding only the rows at these positions."""
    layout = layout._replace(rows=layout.rows.select(rows))
    check_table_size(len(rows), len(layout.numeric))
    columns = read_columns(layout, None)
    names = layout.header or [""] * len(columns)
    # Spreadsheets pad a table with columns that have neither a name nor a value.
    kept = [
        index
        for index, name in enumerate(names)
        if name or not _is_empty(columns[index])
    ]
    header = layout.header and [names[index] for index in kept]
    return Table(header, [columns[index] for index in kept], layout.rows.numbers)


def read_columns(layout: TableLayout, positions: list[int] | None) -> list[Array]:
    """Return the columns at these positions; by default all."""
    columns = _clean_columns(layout, positions)
    if columns is None:
        return _careful_columns(layout, positions or range(len(layout.numeric)))
    return columns


def _is_empty(column: Array) -> bool:
    return column.dtype.kind == "f" and bool(np.isnan(column).all())


def _is_cut_short(layout: TableLayout, from_sampler: bool) -> bool:
    """Return whether a last line with no line end has lost cells, or digits of a
    number.
    """
    last = split_cells(layout.rows[-1].text, layout.separator)
    if len(last) != len(layout.numeric):
        return len(last) < len(layout.numeric)
    if not layout.numeric[-1]:
        return False
    if not looks_numeric(last[-1]):
        return not last[-1].strip("+-.") or looks_numeric(last[-1].rstrip("eE+-"))
    recent = layout.rows.select(slice(-ROWS_TO_COMPARE, None))
    *usual, length = (
        len(split_cells(row.text, layout.separator)[-1].lstrip("+-")) for row in recent
    )
    if from_sampler:
        return length < max(usual)
    return len(usual) >= FEWEST_TO_COMPARE and length < min(usual)


def _clean_columns(
    layout: TableLayout, positions: list[int] | None
) -> list[Array] | None:
    """Read a table of nothing but plain numbers quickly, or else return None."""
    texts = (row.text for row in layout.rows)
    try:
        values = np.loadtxt(
            texts, delimiter=layout.separator, comments=None, usecols=positions, ndmin=2
        )
    except ValueError:
        return None
    expected = (len(layout.rows), len(positions or layout.numeric))
    return list(values.T) if values.shape == expected else None


def _careful_columns(layout: TableLayout, positions: Sequence[int]) -> list[Array]:
    """Read the columns cell by cell, for text, missing values and numbers in other
    styles.
    """
    rows = layout.rows
    path = rows.path
    width = len(layout.numeric)
    table = []
    for row in rows:
        cells = split_cells(row.text, layout.separator)
        if any(cells[width:]) or any(layout.numeric[len(cells) :]):
            raise ValueError(
                f"{path}, line {row.number}: {len(cells)} values where the other rows "
                f"have {width}. Mend or delete the line. Numbers must not contain the "
                "column separator, as a decimal or thousands mark."
            )
        cells += [""] * (width - len(cells))
        table.append([cells[index] for index in positions])
    decimal_comma = any(has_decimal_comma(cell) for cells in table for cell in cells)
    columns = []
    for index, entries in zip(positions, zip(*table, strict=True), strict=True):
        numbers = [to_number(cell, decimal_comma) for cell in entries]
        if None not in numbers:
            columns.append(np.array(numbers, dtype=np.float64))
        elif not any(map(looks_numeric, entries)):
            columns.append(np.array(entries))
        else:
            bad = numbers.index(None)
            name = f" ({layout.header[index]!r})" if layout.header else ""
            raise ValueError(
                f"{path}, line {rows.numbers[bad]}, column {index + 1}{name}: "
                f"{entries[bad]!r:.60} {_complaint(entries[bad], decimal_comma)}"
            )
    return columns


def _complaint(cell: str, decimal_comma: bool) -> str:
    if not looks_numeric(cell):
        return "is not a number. Mend or delete the line."
    if LEDGER_NEGATIVE.fullmatch(cell):
        return (
            "may be a negative number in an accounting format. Save the table with "
            "leading minus signs."
        )
    if decimal_comma and "," not in cell and "." in cell:
        return (
            "has a point, but other numbers have a decimal comma. Save the table with "
            "one decimal mark throughout."
        )
    return (
        "has, or may have, a thousands separator. Save the table with decimal points "
        "and no thousands separators."
    )
