"""CmdStanPy's fits, read from their files, whose headers say what the rows mean."""

from pathlib import Path
from typing import Any

from fire_is._inputs.draws import Draws
from fire_is._inputs.files.text_chain import find_chain, read_chain
from fire_is._inputs.merge import merge
from fire_is._inputs.optional import is_instance
from fire_is._inputs.request import Request

_FITS = (
    "CmdStanMCMC",
    "CmdStanPathfinder",
    "CmdStanLaplace",
    "CmdStanVB",
    "CmdStanMLE",
    "CmdStanGQ",
)
MOST_RUNS = 100  # A list with no fit among so many entries is not searched further.


def with_stan_fits_read(source: Any) -> Any:
    """Return the source with `Draws` in the place of a fit, or of each in a list."""
    if isinstance(source, list | tuple) and any(map(_is_fit, source[:MOST_RUNS])):
        return [_draws_of(run) if _is_fit(run) else run for run in source]
    return _draws_of(source) if _is_fit(source) else source


def _is_fit(source: Any) -> bool:
    return is_instance(source, "cmdstanpy", *_FITS)


def _draws_of(fit: Any) -> Draws:
    paths = _files_of(fit)
    if lost := [path for path in paths if not path.exists()]:
        raise ValueError(
            f"The Stan fit's file {lost[0]} is gone, as CmdStanPy deletes its "
            "temporary files when Python ends. Pass fit.stan_variables(), or run Stan "
            "with output_dir=."
        )
    return merge(
        {path: read_chain(find_chain(path, None), Request()) for path in paths}
    )


def _files_of(fit: Any) -> list[Path]:
    """Return the output files, which CmdStanPy 1 keeps in a set of runs."""
    fields = vars(fit)  # Any other attribute is taken for a Stan variable.
    runs = fields.get("runset") or fields.get("_runset")
    files = runs.csv_files if runs else fields.get("csv_files") or [fit.csv_file]
    return [Path(file) for file in files]
