"""A result as one netCDF file. docs/saving.md describes the format.

The names listed here are the format. A change to them, or to what they mean, needs a
new version and a migration in `result_from`; the files in tests/outputs/saved must go
on opening.
"""

from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from fire_is._balance.projection import Projection
from fire_is._inputs import Draws
from fire_is._numerics.arrays import Array
from fire_is._outputs.netcdf import write_arrays
from fire_is._results.diagnostics import Diagnostics
from fire_is._results.estimators import Estimators
from fire_is._trust.error_model import REFERENCE, UNREACHED, ErrorModel, ErrorTerm
from fire_is._trust.solution import Baseline

FORMAT_VERSION = 3

DRAWS_ARRAYS = (
    "values",
    "chain",
    "step",
    "weights",
    "log_prob",
    "bounds",
    "source_rows",
    "log_sampled",
)
DRAWS_FIELDS = (
    "names",
    "grid_shape",
    "chain_axis",
    "source_shape",
    "variables",
    "labels",
    "provenance",
)
DERIVED = {"draws": "derived", "source": "source_derived"}
ARRAYS = {
    "draws": DRAWS_ARRAYS,
    "source": DRAWS_ARRAYS,
    "errors": ("cell", "base_weights", "members", "slots"),
    "term": ("log_mass", "features", "rows", "changes"),
    "projection": ("features", "penalty", "weights", "chances", "folds", "cell_sums"),
    "anchor": ("weights",),
}
# The format's names for arrays whose attributes are called something else.
ATTRIBUTES = {"chances": "inclusion"}
FIELDS = {
    "draws": DRAWS_FIELDS,
    "source": DRAWS_FIELDS,
    "errors": ("grid", "inflation"),
    "term": ("name", "dof"),
    "anchor": ("log_evidence",),
    "diagnostics": (
        "reasons",
        "route",
        "ess",
        "ess_autocorrelated",
        "pareto_k",
        "residual",
        "residual_score",
        "mass_beyond_reach",
        "evaluations",
        "evidence_reasons",
    ),
}


class SavedResult(NamedTuple):
    """The fields of a `WeightedSample` that a file keeps: all but the callables."""

    draws: Draws
    bounds: Array
    diagnostics: Diagnostics
    estimators: Estimators
    vectorize: bool
    source: Draws | None
    log_divisor: tuple[float, float] | None


def write_result(path: str | PathLike[str], result: SavedResult) -> None:
    write_arrays(path, FORMAT_VERSION, *result_contents(result))


def result_contents(result: SavedResult) -> tuple[dict[str, Array], dict[str, Any]]:
    """Return the arrays and the fields that stand for a result in a file."""
    estimators = result.estimators
    parts: dict[str, Any] = {
        "draws": result.draws,
        "source": result.source,
        "errors": estimators.errors,
        "projection": estimators.errors.projection,
        "anchor": estimators.baseline,
        "diagnostics": result.diagnostics,
    } | {f"term_{index}": term for index, term in enumerate(estimators.errors.terms)}
    arrays: dict[str, Array] = {"weights": estimators.weights, "bounds": result.bounds}
    fields: dict[str, Any] = {
        "log_evidence": estimators.log_evidence,
        "vectorize": result.vectorize,
        "log_divisor": result.log_divisor,
    }
    for title, part in parts.items():
        if part is None:
            continue
        fields[title] = {
            name: getattr(part, name) for name in FIELDS.get(_kind(title), ())
        }
        for name in ARRAYS.get(_kind(title), ()):
            if (array := getattr(part, ATTRIBUTES.get(name, name))) is not None:
                arrays[f"{title}_{name}"] = array
        if isinstance(part, Draws):
            fields[DERIVED[title]] = list(part.derived)
            for index, column in enumerate(part.derived.values()):
                arrays[f"{DERIVED[title]}_{index}"] = np.asarray(column)
    return arrays, fields


def result_from(
    version: int, arrays: dict[str, Array], fields: dict[str, Any]
) -> SavedResult:
    """From what `read_arrays` gave."""
    if version == 1:
        fields = _from_version_1(fields)
    if version <= 2:
        arrays, fields = _from_version_2(arrays, fields)

    def part(title: str) -> dict[str, Any]:
        """The arguments that rebuild the part of this title."""
        arguments = {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in fields[title].items()
        }
        for name in ARRAYS.get(_kind(title), ()):
            arguments[ATTRIBUTES.get(name, name)] = arrays.get(f"{title}_{name}")
        return arguments

    def draws(title: str) -> Draws:
        derived = {
            name: arrays[f"{DERIVED[title]}_{index}"]
            for index, name in enumerate(fields[DERIVED[title]])
        }
        return Draws(**part(title), derived=derived)

    projection = Projection(**part("projection")) if "projection" in fields else None
    baseline = Baseline(**part("anchor")) if "anchor" in fields else None
    count = sum(_kind(title) == "term" for title in fields)
    terms = tuple(ErrorTerm(**part(f"term_{index}")) for index in range(count))
    errors = ErrorModel(**part("errors"), terms=terms, projection=projection)
    estimators = Estimators(arrays["weights"], fields["log_evidence"], errors, baseline)
    log_divisor = fields["log_divisor"]
    return SavedResult(
        draws=draws("draws"),
        bounds=arrays["bounds"],
        diagnostics=Diagnostics(**part("diagnostics")),
        estimators=estimators,
        vectorize=fields["vectorize"],
        source=draws("source") if "source" in fields else None,
        log_divisor=None if log_divisor is None else tuple(log_divisor),
    )


def _kind(title: str) -> str:
    return "term" if title.startswith("term_") else title


def _from_version_2(
    arrays: dict[str, Array], fields: dict[str, Any]
) -> tuple[dict[str, Array], dict[str, Any]]:
    """Its errors have no names. They make two terms, whose sum is as it was."""
    sources = arrays["errors_log_mass_errors"]
    arrays = arrays | {
        "term_0_log_mass": sources,
        "term_0_rows": np.zeros(0, int),
        "term_0_changes": np.zeros(0),
        "term_1_log_mass": np.zeros(0),
        "term_1_rows": arrays["errors_missed_rows"],
        "term_1_changes": arrays["errors_missed_weights"],
    }
    if "projection" in fields:
        arrays["term_0_features"] = arrays["errors_feature_errors"]
    return arrays, fields | {
        "term_0": {"name": REFERENCE, "dof": max(len(sources) - 1, 1)},
        "term_1": {"name": UNREACHED},
    }


def _from_version_1(fields: dict[str, Any]) -> dict[str, Any]:
    """The known route's evidence is a ratio, whose divisor version 1 does not hold."""
    is_ratio = fields["diagnostics"]["route"] == "known"
    return fields | {
        "draws": fields["draws"] | {"labels": {}, "provenance": {}},
        "diagnostics": fields["diagnostics"] | {"evidence_reasons": []},
        "log_divisor": [np.nan, np.nan] if is_ratio else None,
    }
