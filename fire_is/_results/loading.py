"""A saved result, sweep or density, opened again."""

from os import PathLike
from typing import Any

from fire_is._outputs.netcdf import read_arrays
from fire_is._results.density_file import density_from
from fire_is._results.diagnostics import warn_if_unreliable
from fire_is._results.public_density import Density
from fire_is._results.sample import WeightedSample
from fire_is._results.storage import FORMAT_VERSION, result_from
from fire_is._results.sweep import Sweep
from fire_is._results.sweep_file import sweep_from


def load(path: str | PathLike[str]) -> Any:
    """Open a file that a `WeightedSample`, `Sweep` or `Density` saved, as that kind.

    Nothing in it is evaluated or unpickled. The weights, the diagnostics and the errors
    of new integrands are as they were, and the target is not needed.

    Warns
    -----
    UnreliableResultWarning
        If the saved result had failed a trust check.

    Examples
    --------
    >>> import numpy as np, fire_is, pathlib, tempfile
    >>> draws = np.random.default_rng(0).normal(0, 2, 500)
    >>> result = fire_is.reweight(draws, lambda x: -x[0] ** 2, rng=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(pathlib.Path(folder, "fit.nc"))
    ...     loaded = fire_is.load(pathlib.Path(folder, "fit.nc"))
    >>> loaded.log_evidence.stderr == result.log_evidence.stderr
    True
    """
    version, arrays, fields = read_arrays(path, FORMAT_VERSION)
    if "density_version" in fields:
        return Density(*density_from(path, arrays, fields))
    if "sweep_version" in fields:
        sweep = Sweep(*sweep_from(path, version, arrays, fields))
        sweep._warn_if_unreliable()
        return sweep
    saved = result_from(version, arrays, fields)
    warn_if_unreliable(saved.diagnostics.reasons, saved.diagnostics.evidence_reasons)
    return WeightedSample._restored(saved)
