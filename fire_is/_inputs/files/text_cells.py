"""Splitting a line into cells, and reading a cell as a number."""

import csv
import math
import re
from collections.abc import Sequence

MISSING = frozenset({"", "na", "n/a", "null", "none"})
# This matches 1.5D+03, and 1.5-100 with no room for E.
_FORTRAN = re.compile(r"([-+]?\d*\.\d+)(?:[dD]([-+]?\d+)|([-+]\d{3}))")
# This matches (0.5) and 0.5-.
LEDGER_NEGATIVE = re.compile(r"\([\d.,]*\d\)|[\d.,]*\d-")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def find_separator(texts: Sequence[str]) -> str | None:
    """Return the separator that most of these rows use, or None for white space."""
    unquoted = [re.sub(r'"[^"]*"', "q", text).strip(" ") for text in texts]
    for separator in ";\t|,":
        if 2 * sum(separator in text for text in unquoted) > len(unquoted):
            if separator == "\t" and re.search(r",\t|\t,", unquoted[0]):
                continue  # The tabs only pad.
            is_mixed_with_spaces = re.search(r"\d +[-+]?\d*\.\d", unquoted[0])
            return None if separator == "\t" and is_mixed_with_spaces else separator
    return None


def split_cells(text: str, separator: str | None) -> list[str]:
    if '"' not in text:
        return [cell.strip() for cell in text.split(separator)]
    text = text if separator else text.strip().replace("\t", " ")
    try:
        reader = csv.reader([text], delimiter=separator or " ", skipinitialspace=True)
        return [cell.strip() for cell in next(reader)]
    except csv.Error:
        return [text]


def to_number(cell: str, decimal_comma: bool) -> float | None:
    """Return the cell's value: NaN if it is missing, and None if it is not a number."""
    if "_" in cell or (decimal_comma and "." in cell):
        return None
    try:
        return float(cell.replace(",", ".") if decimal_comma else cell)
    except ValueError:
        pass
    if cell.lower() in MISSING:
        return math.nan
    if "−" in cell:
        return to_number(cell.replace("−", "-"), decimal_comma)
    if fortran := _FORTRAN.fullmatch(cell):
        return float(f"{fortran[1]}e{fortran[2] or fortran[3]}")
    return {"true": 1.0, "false": 0.0}.get(cell.lower())


def looks_numeric(cell: str) -> bool:
    """Return whether the cell is meant as a number, in any style: data, and not a
    header.
    """
    if cell.lower() in MISSING:
        return False
    if LEDGER_NEGATIVE.fullmatch(cell):
        return True
    if to_number(cell, decimal_comma=False) is not None:
        return True
    ungrouped = re.sub(r"[,.\s']", "", cell)
    return to_number(ungrouped, decimal_comma=False) is not None


def has_decimal_comma(cell: str) -> bool:
    """Return whether the cell is a number whose comma cannot be a
    thousands separator.
    """
    return (
        "," in cell
        and to_number(cell, decimal_comma=True) is not None
        and not _MAYBE_THOUSANDS.fullmatch(cell)
    )
