"""From a path, a root name or a pattern to the files that it stands for."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from fire_is._inputs.draws import name_list

_NUMBERED = re.compile(r"\d+\.txt(\.gz)?")
_COMPANION = re.compile(r"\.(paramnames|ranges)$|(^|\.)(updated|input)\.yaml$")


class NoChainError(FileNotFoundError, ValueError):
    """No file answers to a path."""


def find_files(paths: Any) -> list[Path]:
    is_many = isinstance(paths, Iterable) and not isinstance(paths, str | bytes)
    entries = list(paths) if is_many else [paths]
    if not all(isinstance(entry, str | os.PathLike) for entry in entries):
        raise TypeError(
            "read_draws takes a path or a list of paths. For draws in memory, use "
            "fire_is.as_draws."
        )
    if not entries:
        raise ValueError("The list of paths is empty. Name at least one chain file.")
    files = [file for entry in entries for file in _expand(Path(entry).expanduser())]
    counts = Counter(file.resolve() for file in files)
    if repeated := [file for file in files if counts[file.resolve()] > 1]:
        raise ValueError(
            f"{repeated[0]} is named more than once, so its draws would count twice. "
            "List it once."
        )
    return files


def _expand(path: Path) -> list[Path]:
    """Return the chain files that one path stands for, in the order of
    their numbers.
    """
    if path.is_file() and not _COMPANION.search(path.name):
        return [path]
    files = _files_of_root(path.parent, _COMPANION.sub("", path.name))
    folder = path.parent if path.name in ("updated.yaml", "input.yaml") else path
    # Given a folder as its output, Cobaya writes 1.txt, 2.txt and so on.
    if not files and folder.is_dir():
        files = [file for file in folder.iterdir() if _NUMBERED.fullmatch(file.name)]
    if not files and not path.exists():
        matches = glob.glob(str(path))
        files = [Path(match) for match in matches if not _COMPANION.search(match)]
    if files := sorted((file for file in files if file.is_file()), key=_natural_order):
        return files
    if path.is_dir():
        inside = name_list(sorted(entry.name for entry in path.iterdir())) or "nothing"
        raise ValueError(
            f"{path} is a folder. Name a chain file or root in it; it holds {inside}."
        )
    raise NoChainError(
        f"There is no file {path}, nor chains such as {path.name}_1.txt beside it. "
        "Check the path."
    )


def _files_of_root(folder: Path, root: str) -> list[Path]:
    pattern = re.compile(rf"{re.escape(root)}(?:([._-])\d+)?\.(txt|csv)(\.gz)?")
    families: dict[tuple[str, ...], list[Path]] = {}
    for file in folder.iterdir() if folder.is_dir() else ():
        if match := pattern.fullmatch(file.name):
            families.setdefault(match.groups(), []).append(file)
    if len(families) > 1:
        examples = name_list(sorted(min(files).name for files in families.values()))
        raise ValueError(
            f"The root {folder / root} fits more than one set of files ({examples}). "
            "List those you mean."
        )
    return next(iter(families.values()), [])


def _natural_order(path: Path) -> list[Any]:
    """Return a sort key by which chain 10 follows chain 9."""
    return [
        int(part) if index % 2 else part
        for index, part in enumerate(re.split(r"([0-9]+)", str(path)))
    ]
