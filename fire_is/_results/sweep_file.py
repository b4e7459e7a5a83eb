"""A sweep as one netCDF file. docs/saving.md describes the format.

Each case is stored as a result is, so a new version of results needs none here. A
change to the names below needs one, and a migration; the files in tests/sweep/saved
must go on opening.
"""

from collections import defaultdict
from collections.abc import Mapping
from datetime import date, datetime
from os import PathLike
from typing import Any

import numpy as np

from fire_is._inputs.notices import warn
from fire_is._numerics.arrays import Array
from fire_is._outputs.netcdf import write_arrays
from fire_is._results.sample import WeightedSample
from fire_is._results.storage import FORMAT_VERSION, result_contents, result_from

SWEEP_VERSION = 1
# JSON has text, numbers, truth values and null. Other labels are {kind: content}.
LABEL_READERS: dict[str, Any] = {
    "tuple": lambda parts: tuple(map(_read_label, parts)),
    "datetime": datetime.fromisoformat,
    "date": date.fromisoformat,
    "datetime64": np.datetime64,
}


def write_sweep(
    path: str | PathLike[str], results: Mapping[Any, WeightedSample], evaluations: int
) -> None:
    """Write the cases in order. They share their source, which only the first holds."""
    labels = list(map(_written_label, results))
    if len(set(map(_read_label, labels))) < len(labels):
        raise ValueError(
            "Two of the labels have the same text, so a file could not tell them "
            "apart. Label the cases by text, numbers, dates or tuples of those."
        )
    arrays: dict[str, Array] = {}
    cases = []
    for index, result in enumerate(results.values()):
        saved = result._saved()
        own, fields = result_contents(saved._replace(source=None) if index else saved)
        arrays |= {f"case_{index}_{name}": array for name, array in own.items()}
        cases.append(fields)
    fields = {
        "sweep_version": SWEEP_VERSION,
        "labels": labels,
        "evaluations": evaluations,
        "cases": cases,
    }
    write_arrays(path, FORMAT_VERSION, arrays, fields)


def sweep_from(
    path: Any, version: int, arrays: dict[str, Array], fields: dict[str, Any]
) -> tuple[dict[Any, WeightedSample], int]:
    """Return the results by label and the evaluations, from what `read_arrays` gave."""
    if fields["sweep_version"] > SWEEP_VERSION:
        raise ValueError(
            f"{path} holds a sweep of version {fields['sweep_version']}, and this "
            f"release reads up to {SWEEP_VERSION}. Upgrade it."
        )
    by_case: dict[int, dict[str, Array]] = defaultdict(dict)
    for title, array in arrays.items():
        _, index, name = title.split("_", 2)
        by_case[int(index)][name] = array
    saved = [
        result_from(version, by_case[at], own) for at, own in enumerate(fields["cases"])
    ]
    results = {
        _read_label(label): WeightedSample._restored(
            own._replace(source=saved[0].source)
        )
        for label, own in zip(fields["labels"], saved, strict=True)
    }
    return results, fields["evaluations"]


def _written_label(label: Any) -> Any:
    if isinstance(label, tuple):
        return {"tuple": list(map(_written_label, label))}
    if isinstance(label, np.datetime64):
        return {"datetime64": str(label)}
    if isinstance(label, date):
        return {
            "datetime" if isinstance(label, datetime) else "date": label.isoformat()
        }
    plain = label.item() if isinstance(label, np.generic) else label
    if plain is None or isinstance(plain, str | int | float):
        return plain
    warn(f"The label {label!r} is saved as the text {str(label)!r}.")
    return str(label)


def _read_label(written: Any) -> Any:
    if not isinstance(written, dict):
        return written
    ((kind, content),) = written.items()
    return LABEL_READERS[kind](content)
