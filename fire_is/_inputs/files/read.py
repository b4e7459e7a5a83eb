"""`read_draws`: from chain files to checked `Draws`."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from fire_is._inputs.columns import as_list, check_distinct
from fire_is._inputs.convert import BadRowError, as_draws
from fire_is._inputs.draws import Draws
from fire_is._inputs.files.binary import is_binary, open_binary
from fire_is._inputs.files.cmdstan import after_warmup, cmdstan_draws, is_cmdstan
from fire_is._inputs.files.getdist import getdist_draws, is_getdist, warn_if_like_getdist
from fire_is._inputs.files.merge import merge
from fire_is._inputs.files.paths import find_files
from fire_is._inputs.files.table import Table, read_table
from fire_is._inputs.files.text import read_lines
from fire_is._inputs.sources.tables import from_columns

PathLike = str | os.PathLike[str]


def read_draws(
    path_or_paths: PathLike | Iterable[PathLike],
    *,
    names: Sequence[str] | None = None,
    discard: float = 0,
    thin: int = 1,
    chain_axis: int | None = None,
    weights: Any = None,
    params: Sequence[str | int] | None = None,
    group: str | None = None,
    format: Literal["getdist", "table"] | None = None,
) -> Draws:
    """Read chain files: emcee HDF5, ArviZ netCDF, CmdStan CSV, GetDist, CosmoMC, Cobaya, CSV, TSV or ``.npy``.

    The format is told from the content. Nothing in a file is evaluated or unpickled.

    Parameters
    ----------
    path_or_paths : path or list of paths
        Files, patterns such as ``"output_*.csv"``, or a root name such as ``"chains/planck"`` for
        ``planck_1.txt``, ``planck_2.txt`` and so on. Each file adds its chains after those before it.
    names, discard, thin, chain_axis, weights, params
        As for `as_draws`. `discard` and `thin` count rows of each chain, after any warm-up that the file marks.
    group : str, optional
        The run to read from an emcee file that holds several, or a netCDF group other than ``posterior``.
    format : {"getdist", "table"}, optional
        Whether a text file's first two columns are the weight and minus the log posterior, where it does not say.

    Returns
    -------
    Draws

    Raises
    ------
    ValueError
        If a file is damaged or ambiguous. The message gives the file, and for text the line.
    FileNotFoundError
        If no file answers to a path.

    Warns
    -----
    UserWarning
        If a last line is cut short, as by a running sampler. It is dropped.

    Examples
    --------
    >>> import pathlib, tempfile, fire_is
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "chain.csv")
    ...     _ = path.write_text("slope;offset\\n0,5;1,25\\n0,75;1,5\\n")
    ...     draws = fire_is.read_draws(path)
    >>> draws.names, draws.values.tolist()
    (('slope', 'offset'), [[0.5, 1.25], [0.75, 1.5]])
    """
    if format not in (None, "getdist", "table"):
        raise ValueError(f"format must be 'getdist' or 'table', not {format!r}. Other formats are told by content.")
    options = {
        "names": None if names is None else as_list(names, "names"),
        "discard": discard,
        "thin": thin,
        "chain_axis": chain_axis,
        "weights": weights if isinstance(weights, str) else None,
        "params": None if params is None else as_list(params, "params"),
    }
    parts = {path: _read_file(path, options, group, format) for path in find_files(path_or_paths)}
    return as_draws(merge(parts), weights=None if isinstance(weights, str) else weights)


def _read_file(path: Path, options: dict[str, Any], group: str | None, format: str | None) -> Draws:
    binary = is_binary(path)
    if (format if binary else group) is not None:
        raise ValueError(f"{'format' if binary else 'group'}= does not apply to {path}. Leave it out.")
    if binary:
        with _naming(path), open_binary(path, group) as source:
            return as_draws(source, **options)
    lines = read_lines(path)
    if format is None:
        kind = "cmdstan" if is_cmdstan(lines) else "getdist" if is_getdist(path, lines) else "table"
    else:
        kind = format
    table = read_table(path, lines, from_sampler=kind != "table")
    if kind == "cmdstan":
        table = after_warmup(path, table, lines)
    elif kind == "table" and format is None:
        warn_if_like_getdist(path, table)
    with _naming(path, table):
        check_distinct(table.names)
        if kind == "cmdstan":
            draws = cmdstan_draws(table, lines, options["params"])
        elif kind == "getdist":
            draws = getdist_draws(path, table, None if options["names"] else options["params"])
        else:
            columns = dict(zip(table.names, table.columns, strict=True))
            draws = from_columns(columns, options["params"], options["weights"])
        return as_draws(replace(draws, grid_shape=None), **options)


@contextmanager
def _naming(path: Path, table: Table | None = None) -> Iterator[None]:
    """Add the file, and the line if it is known, to errors that lack them."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if str(path) in str(error):
            raise
        line = f", line {table.line_numbers[error.source_row]}" if table and isinstance(error, BadRowError) else ""
        raise (TypeError if isinstance(error, TypeError) else ValueError)(f"{path}{line}: {error}") from error
