"""A result as one netCDF file. docs/saving.md describes the format.

The names listed here are the format. A change to them, or to what they mean, needs a new version and a migration in
`load`; the files in tests/outputs/saved must go on opening.
"""

from os import PathLike
from typing import Any

import numpy as np

from fire_is._engine.error_model import ErrorModel, Projection
from fire_is._engine.solution import Anchor
from fire_is._inputs import Draws
from fire_is._numerics.arrays import Array
from fire_is._outputs.netcdf import read_arrays, write_arrays
from fire_is._results.diagnostics import Diagnostics, warn_if_unreliable
from fire_is._results.estimators import Estimators
from fire_is._results.sample import WeightedSample

FORMAT_VERSION = 1

ARRAYS = {
    "draws": ("values", "chain", "step", "weights", "log_prob", "bounds", "source_rows"),
    "errors": (
        *("cell", "base_weights", "log_mass_errors", "feature_errors"),
        *("members", "slots", "missed_rows", "missed_weights"),
    ),
    "projection": ("features", "penalty", "weights", "chances", "folds", "cell_sums"),
    "anchor": ("weights",),
}
FIELDS = {
    "draws": ("names", "grid_shape", "chain_axis", "source_shape", "variables"),
    "errors": ("grid", "inflation"),
    "anchor": ("log_evidence",),
    "diagnostics": (
        *("reasons", "route", "ess", "ess_autocorrelated", "pareto_k"),
        *("residual", "residual_score", "mass_beyond_reach", "evaluations"),
    ),
}


def save(result: WeightedSample, path: str | PathLike[str]) -> None:
    estimators = result._estimators
    parts = {
        "draws": result.draws,
        "errors": estimators.errors,
        "projection": estimators.errors.projection,
        "anchor": estimators.anchor,
        "diagnostics": result.diagnostics,
    }
    arrays: dict[str, Array] = {"weights": result.weights, "bounds": result.bounds}
    arrays |= {f"derived_{index}": np.asarray(column) for index, column in enumerate(result.draws.derived.values())}
    fields: dict[str, Any] = {
        "log_evidence": estimators.log_evidence,
        "vectorize": result._vectorize,
        "derived": list(result.draws.derived),
    }
    for title, part in parts.items():
        if part is not None:
            fields[title] = {name: getattr(part, name) for name in FIELDS.get(title, ())}
            held = {f"{title}_{name}": getattr(part, name) for name in ARRAYS.get(title, ())}
            arrays |= {name: array for name, array in held.items() if array is not None}
    write_arrays(path, FORMAT_VERSION, arrays, fields)


def load(path: str | PathLike[str]) -> WeightedSample:
    """Open a file that `WeightedSample.save` wrote. Nothing in it is evaluated or unpickled.

    The weights, the diagnostics and the errors of new integrands are as they were, and the target is not needed.

    Warns
    -----
    UnreliableResultWarning
        If the saved result had failed a trust check.

    Examples
    --------
    >>> import numpy as np, fire_is, pathlib, tempfile
    >>> result = fire_is.reweight(np.random.default_rng(0).normal(0, 2, 500), lambda x: -x[0] ** 2, rng=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(pathlib.Path(folder, "fit.nc"))
    ...     loaded = fire_is.load(pathlib.Path(folder, "fit.nc"))
    >>> loaded.log_evidence.stderr == result.log_evidence.stderr
    True
    """
    arrays, fields = read_arrays(path, FORMAT_VERSION)

    def part(title: str) -> dict[str, Any]:
        plain = {name: tuple(value) if isinstance(value, list) else value for name, value in fields[title].items()}
        return plain | {name: arrays.get(f"{title}_{name}") for name in ARRAYS.get(title, ())}

    derived = {name: arrays[f"derived_{index}"] for index, name in enumerate(fields["derived"])}
    projection = Projection(**part("projection")) if "projection" in fields else None
    anchor = Anchor(**part("anchor")) if "anchor" in fields else None
    errors = ErrorModel(**part("errors"), projection=projection)
    estimators = Estimators(arrays["weights"], fields["log_evidence"], errors, anchor)
    diagnostics = Diagnostics(**part("diagnostics"))
    warn_if_unreliable(diagnostics.reasons)
    draws = Draws(**part("draws"), derived=derived)
    return WeightedSample(draws, arrays["bounds"], diagnostics, estimators, fields["vectorize"])
