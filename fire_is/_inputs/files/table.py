"""Reading a text table into columns, with the line that each row came from."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from fire_is._inputs.columns import default_names
from fire_is._inputs.files.cells import (
    LEDGER_NEGATIVE,
    MISSING,
    has_decimal_comma,
    looks_numeric,
    split_cells,
    to_number,
)
from fire_is._inputs.files.layout import Layout, find_layout
from fire_is._inputs.files.text import Line, Lines
from fire_is._inputs.notices import warn
from fire_is._inputs.numbers import check_size
from fire_is._numerics.arrays import Array

ROWS_TO_COMPARE, FEWEST_TO_COMPARE = 1000, 20


class Table(NamedTuple):
    header: list[str] | None
    columns: list[Array]  # float64, or text
    line_numbers: Array

    @property
    def names(self) -> list[str]:
        return self.header or list(default_names(len(self.columns)))

    def from_row(self, first: int) -> "Table":
        return Table(self.header, [column[first:] for column in self.columns], self.line_numbers[first:])


def read_table(path: Path, lines: Lines, *, from_sampler: bool) -> Table:
    """`from_sampler` says that the file's writer ends every line, so that an open last line is suspect."""
    layout = find_layout(path, lines)
    rows = layout.rows
    if lines.unterminated and len(rows) > 1 and _is_cut_short(layout, from_sampler):
        warn(f"{path}, line {rows[-1].number}: the last line is cut short, as by a running sampler, and is dropped.")
        rows = rows[:-1]
    check_size(len(rows), len(layout.numeric))
    columns = _clean_columns(rows, layout)
    if columns is None:
        columns = _careful_columns(path, rows, layout)
    names = layout.header or [""] * len(columns)
    # Spreadsheets pad a table with columns that have neither a name nor a value.
    kept = [index for index, name in enumerate(names) if name or not _is_empty(columns[index])]
    header = layout.header and [names[index] for index in kept]
    if header and "\ufffd" in "".join(header):
        warn(f"{path}: the column names are not UTF-8, so some letters are lost. Save it as UTF-8, or pass names=.")
    return Table(header, [columns[index] for index in kept], np.array([row.number for row in rows]))


def _is_empty(column: Array) -> bool:
    return column.dtype.kind == "f" and bool(np.isnan(column).all())


def _is_cut_short(layout: Layout, from_sampler: bool) -> bool:
    """Whether a last line with no line end has lost cells, or digits of its last number."""
    *earlier, last = (split_cells(row.text, layout.separator) for row in layout.rows[-ROWS_TO_COMPARE:])
    if len(last) != len(layout.numeric):
        return len(last) < len(layout.numeric)
    if not layout.numeric[-1]:
        return False
    if not looks_numeric(last[-1]):
        return not last[-1].strip("+-.") or looks_numeric(last[-1].rstrip("eE+-"))
    length, usual = len(last[-1].lstrip("+-")), [len(cells[-1].lstrip("+-")) for cells in earlier]
    return length < max(usual) if from_sampler else len(usual) >= FEWEST_TO_COMPARE and length < min(usual)


def _clean_columns(rows: list[Line], layout: Layout) -> list[Array] | None:
    """The quick way, for a table of nothing but plain numbers."""
    try:
        values = np.loadtxt([row.text for row in rows], delimiter=layout.separator, comments=None, ndmin=2)
    except ValueError:
        return None
    return list(values.T) if values.shape == (len(rows), len(layout.numeric)) else None


def _careful_columns(path: Path, rows: list[Line], layout: Layout) -> list[Array]:
    width = len(layout.numeric)
    table = [split_cells(row.text, layout.separator) for row in rows]
    for row, cells in zip(rows, table, strict=True):
        if any(cells[width:]) or any(layout.numeric[len(cells) :]):
            raise ValueError(
                f"{path}, line {row.number}: {len(cells)} values where the other rows have {width}. Mend or delete "
                "the line. Numbers must not contain the column separator, as a decimal or thousands mark."
            )
        cells[:] = (cells + [""] * width)[:width]
    decimal_comma = any(has_decimal_comma(cell) for cells in table for cell in cells)
    columns = []
    for index, entries in enumerate(zip(*table, strict=True)):
        numbers = [to_number(cell, decimal_comma) for cell in entries]
        if None not in numbers:
            columns.append(np.array(numbers, dtype=np.float64))
        elif not any(looks_numeric(cell) for cell in entries if cell.lower() not in MISSING):
            columns.append(np.array(entries))
        else:
            bad = numbers.index(None)
            name = f" ({layout.header[index]!r})" if layout.header else ""
            raise ValueError(
                f"{path}, line {rows[bad].number}, column {index + 1}{name}: {entries[bad]!r:.60} "
                f"{_complaint(entries[bad], decimal_comma)}"
            )
    return columns


def _complaint(cell: str, decimal_comma: bool) -> str:
    if not looks_numeric(cell):
        return "is not a number. Mend or delete the line."
    if LEDGER_NEGATIVE.fullmatch(cell):
        return "may be a negative number in an accounting format. Save the table with leading minus signs."
    if decimal_comma and "," not in cell and "." in cell:
        return "has a point, but other numbers have a decimal comma. Save the table with one decimal mark throughout."
    return "has, or may have, a thousands separator. Save the table with decimal points and no thousands separators."
