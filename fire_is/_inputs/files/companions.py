"""The files beside a chain in GetDist's layout: its names, ranges and properties."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fire_is._inputs.files.text import read_lines
from fire_is._inputs.files.text_cells import to_number

# The files that each nested sampler leaves beside root.txt, by what follows the root.
_NESTED_SAMPLERS = {
    "MultiNest": (
        "stats.dat",
        "ev.dat",
        "post_equal_weights.dat",
        "phys_live.points",
        "resume.dat",
        "dead-birth.txt",
    ),
    "PolyChord": (
        ".stats",
        "_dead.txt",
        "_dead-birth.txt",
        "_phys_live.txt",
        "_equal_weights.txt",
        ".resume",
    ),
}


class Columns(NamedTuple):
    names: list[str]  # These name the columns after the first two.
    sampled: list[str]
    labels: dict[str, str]
    is_guess: bool = False  # This says whether `sampled` may hold derived columns.


def companion(path: Path, suffix: str) -> Path | None:
    """Return the file root + `suffix` beside the chain root.txt, root_1.txt or
    root.1.txt.
    """
    named = re.fullmatch(r"(.*)\.txt(?:\.gz)?", path.name, flags=re.IGNORECASE)
    if not named:
        return None
    root = re.sub(r"([._]\d+|_equal_weights)$", "", named[1])
    names = [named[1] + suffix, root + suffix]
    # Given a folder as its output, Cobaya writes 1.txt and updated.yaml.
    if named[1].isdigit():
        names.append(suffix.lstrip("."))
    return next(filter(Path.is_file, map(path.with_name, names)), None)


def nested_sampler(path: Path) -> str | None:
    """Return the file's maker, if it is one that writes -2 log L in the
    second column.
    """
    root = re.sub(r"(_equal_weights)?\.txt(\.gz)?$", "", path.name)
    if root == path.name:
        return None
    for maker, endings in _NESTED_SAMPLERS.items():
        if any(path.with_name(root + ending).is_file() for ending in endings):
            return maker
    return None


def read_paramnames(path: Path) -> Columns:
    """Read a .paramnames file.

    Each line is a name, with * if derived, and a label with ! for a backslash.
    """
    described = Columns([], [], {})
    for line in read_lines(path).content:
        marked, *rest = line.text.split(maxsplit=1)
        name = marked.rstrip("*")
        described.names.append(name)
        if name == marked:
            described.sampled.append(name)
        label = "".join(rest).partition("#")[0].strip().replace("!", "\\")
        if label and label != name:
            described.labels[name] = label
    return described


def read_properties(path: Path) -> dict[str, str]:
    file = companion(path, ".properties.ini")
    if file is None:
        return {}
    pairs = (line.text.partition("=") for line in read_lines(file).content)
    return {key.strip(): value.strip() for key, _, value in pairs}


def read_ranges(path: Path) -> tuple[dict[str, tuple[float, float]], list[str]]:
    """Return the ranges by name, and the names of those that are periodic."""
    ranges, periodic = {}, []
    for line in read_lines(path).content:
        name, *cells = line.text.split()
        limits = [
            open_end if cell in ("N", "None") else to_number(cell, decimal_comma=False)
            for cell, open_end in zip(cells, (-np.inf, np.inf), strict=False)
        ]
        low, high = limits if len(limits) == 2 else (None, None)
        if low is None or high is None or not low <= high:
            raise ValueError(
                f"{path}, line {line.number}: {line.text.strip()!r:.80} is not a "
                "range. Write a name, a lower and an upper limit, with N where it is "
                "open."
            )
        ranges[name.rstrip("*")] = (low, high)
        if cells[2:] and cells[2].upper() in ("T", "TRUE", "PERIODIC"):
            periodic.append(name.rstrip("*"))
    return ranges, periodic
