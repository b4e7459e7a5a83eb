"""Finding the table in a text file: its separator, its header and its first row."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import compress
from pathlib import Path
from typing import NamedTuple

from fire_is._inputs.files.text import Content, Line, Lines
from fire_is._inputs.files.text_cells import (
    MISSING,
    find_separator,
    looks_numeric,
    split_cells,
)
from fire_is._inputs.notices import warn

# These are enough to outvote a few damaged ones, and are all held in memory.
SAMPLE_ROWS = 25
# Words that a remark has and a list of names has not.
_LITTLE_WORDS = frozenset(
    {
        "after",
        "and",
        "are",
        "by",
        "every",
        "for",
        "from",
        "is",
        "of",
        "the",
        "was",
        "were",
        "with",
    }
)
_SENTENCE = re.compile(r"[A-Z][a-z-]{2,}(,? [a-z-]{2,})+\.?")
# What may surround the names in a header: a title, units in brackets, a last remark.
_AROUND_NAMES = re.compile(
    r"^([\w ]*(column|name|param|field|header|variable)[\w ]*[:=]|columns\s)"
    r"|\s(\(.*?\)|\[.*?\])(?=[\s,;]|$)|\s(#|--? ).*",
    flags=re.IGNORECASE,
)
MOST_EXTRA_WORDS = 6  # With more extra words, a comment is prose and not a header.


class TableLayout(NamedTuple):
    separator: str | None
    numeric: list[bool]  # This says whether each column holds numbers.
    header: list[str] | None
    rows: Content
    unused_header: Line | None = None  # This is a comment with more words than columns.


def find_layout(path: Path, lines: Lines) -> TableLayout:
    content = lines.content
    separator, numeric = _shape_of_last_rows(path, lines)
    width = len(numeric)
    first = _first_sound_row(content, separator, numeric)

    first_two = list(content.select(slice(first, first + 2)))
    if _is_numbered_header(path, first_two, separator):
        cells = split_cells(content[first].text, separator)
        numbered = [cell and f"x{cell}" for cell in cells]
        rows = content.select(slice(first + 1, None))
        return TableLayout(separator, numeric, numbered, rows)
    if first == 0:
        commented = _commented_header(path, lines, separator, width)
        unused = None if commented else _overlong_header(lines, separator, width)
        return TableLayout(separator, numeric, commented, content, unused)
    opening = list(content.select(slice(first + 1)))
    index, header = _header(path, opening, separator, numeric)
    if separator is None and _is_remark(header):
        header = _commented_header(path, lines, separator, width) or header
    return TableLayout(
        separator, numeric, header, content.select(slice(index + 1, None))
    )


def _shape_of_last_rows(path: Path, lines: Lines) -> tuple[str | None, list[bool]]:
    """Return the separator, and which columns hold numbers.

    The last rows are asked, since titles and headers may precede the first.
    """
    last = lines.content.select(slice(-SAMPLE_ROWS, None))
    texts = [line.text for line in last if any(map(str.isdigit, line.text))]
    separator = find_separator(_without_last(texts, lines)) if texts else None
    rows = [split_cells(text, separator) for text in texts]
    rows = [cells for cells in rows if any(map(looks_numeric, cells))]
    if not rows:
        raise ValueError(
            f"{path} holds no rows of numbers. Check that it is a chain, and that the "
            "run has begun."
        )
    rows = _without_last(rows, lines)
    width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
    columns = zip(*(cells for cells in rows if len(cells) == width), strict=True)
    return separator, [any(map(looks_numeric, cells)) for cells in columns]


def _first_sound_row(
    content: Content, separator: str | None, numeric: list[bool]
) -> int:
    """Return the position of the first line that has numbers wherever the last
    rows do.
    """
    for position, line in enumerate(content):
        cells = split_cells(line.text, separator)
        wanted = compress(cells, numeric)
        present = [cell for cell in wanted if cell.lower() not in MISSING]
        if len(cells) == len(numeric) and present and all(map(looks_numeric, present)):
            return position
    return len(content) - 1


def _without_last(rows: list, lines: Lines) -> list:
    """Drop the last row unless it is alone, as it may have been cut short."""
    return rows[:-1] if lines.unterminated and len(rows) > 1 else rows


def _header(
    path: Path, lines: list[Line], separator: str | None, numeric: list[bool]
) -> tuple[int, list[str]]:
    """Return the header's position and names, among `lines` that end with the first
    sound row.

    Any line between the two is damaged data.
    """
    split = [split_cells(line.text, separator) for line in lines[:-1]]
    wordy = [
        index for index, cells in enumerate(split) if not any(map(looks_numeric, cells))
    ]
    index = wordy[-1] if wordy else len(split) - 1
    header = split[index]
    line = lines[index]
    width = len(numeric)
    if not wordy:
        raise ValueError(
            f"{path}, line {line.number}: {line.text.strip()!r:.80} is neither a "
            f"header nor a row of {width} numbers. Mend it, or start it with # to skip "
            "it."
        )
    if len(header) == width - 1 and lines[-1].text.lstrip().startswith('"'):
        header = ["", *header]  # R's write.table gives the row names no heading
    while len(header) > width and not header[-1]:
        header = header[:-1]
    if len(header) > width or any(numeric[len(header) :]):
        raise ValueError(
            f"{path}, line {line.number}: the header has {len(header)} names, but the "
            f"rows from line {lines[-1].number} have {width} values. Give each column "
            "a name, or start the line with # if it is a title. Numbers must not "
            "contain the column separator, as a decimal or thousands mark."
        )
    has_words_above = index - 1 in wordy and lines[index - 1].number == line.number - 1
    above = split[index - 1] if has_words_above else []
    if len(above) == len(header) and sum(map(bool, above)) >= sum(map(bool, header)):
        raise ValueError(
            f"{path}, lines {line.number - 1} and {line.number}: both look like a "
            "header. Keep the row of column names; delete the row of units or group "
            "names, or start it with #."
        )
    return index, header + [""] * (width - len(header))


def _commented_header(
    path: Path, lines: Lines, separator: str | None, width: int
) -> list[str] | None:
    """Return names in a comment above the rows, as NumPy's savetxt and Cobaya write
    them.
    """
    candidates = {}
    for comment in _comments_above(lines):
        bare = _AROUND_NAMES.sub("", comment.text).strip()
        names = _names_in(bare, separator, width)
        if names := names or _names_in(comment.text, separator, width):
            candidates[tuple(names)] = comment
    # A remark may have as many words as there are columns, and stand above the names or
    # below them.
    likely = [names for names in candidates if not _is_remark(names)]
    likely = likely or list(candidates)
    if not likely:
        return None
    best = max(
        reversed(likely),
        key=lambda names: not _SENTENCE.fullmatch(candidates[names].text),
    )
    if len(likely) > 1:
        rivals = " and ".join(str(candidates[names].number) for names in likely)
        warn(
            f"{path}, lines {rivals}: each could be the header, and line "
            f"{candidates[best].number} is taken. If that is wrong, delete it or pass "
            "names=."
        )
    return list(best)


def _comments_above(lines: Lines) -> list[Line]:
    start = lines.content[0].number
    return [comment for comment in lines.comments if comment.number < start]


def _overlong_header(lines: Lines, separator: str | None, width: int) -> Line | None:
    """Return the last comment that starts or ends with what could be the names."""
    for comment in reversed(_comments_above(lines)):
        words = comment.text.replace(separator or ",", " ").replace(",", " ").split()
        if width < len(words) <= width + MOST_EXTRA_WORDS and any(
            _names_in(" ".join(end), None, width) and not _is_remark(end)
            for end in (words[:width], words[-width:])
        ):
            return comment
    return None


def _names_in(text: str, separator: str | None, width: int) -> list[str] | None:
    for candidate in (separator or ",", ",", None):
        names = split_cells(text, candidate)
        if len(names) == width and all(
            name and name[-1] not in ":=" and not looks_numeric(name) for name in names
        ):
            return names
    return None


def _is_remark(cells: Sequence[str]) -> bool:
    return not _LITTLE_WORDS.isdisjoint(" ".join(cells).lower().split())


def _is_numbered_header(
    path: Path, first_two: list[Line], separator: str | None
) -> bool:
    """Return whether the first line is the 0, 1, 2, ... that pandas gives unnamed
    columns.

    It would pass for a draw.
    """
    cells = split_cells(first_two[0].text, separator)
    labels = cells[1:] if cells[0] == "" else cells
    if labels != [str(index) for index in range(len(labels))] or len(first_two) < 2:
        return False
    next_cells = split_cells(first_two[1].text, separator)
    if all(cell.lstrip("-").isdigit() for cell in next_cells):
        return False
    if len(cells) == 1:
        warn(
            f"{path}, line {first_two[0].number}: '0' is read as a draw. If it is a "
            "header, pass discard=1."
        )
    return len(cells) > 1
