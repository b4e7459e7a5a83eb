"""`read_draws`: from chain files to checked `Draws`."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from fire_is._inputs.convert import arrange_columns, finish, read_sparing_nested
from fire_is._inputs.draws import Draws
from fire_is._inputs.files.binary import is_binary, open_binary
from fire_is._inputs.files.cmdstan import LatentDynamicsError
from fire_is._inputs.files.paths import find_files
from fire_is._inputs.files.text_chain import find_chain, read_chain
from fire_is._inputs.given_weights import with_weights
from fire_is._inputs.invariants import BadRowError, check_weights
from fire_is._inputs.merge import merge
from fire_is._inputs.notices import warn
from fire_is._inputs.request import Request, make_request
from fire_is._inputs.sources.detect import read_source
from fire_is._inputs.thinning import Thinning
from fire_is._numerics.arrays import Array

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
    log_weights: Any = None,
    log_prob: Any = None,
    group: str | None = None,
    format: Literal["getdist", "table"] | None = None,
) -> Draws:
    """Read chain files: emcee HDF5, netCDF, CmdStan, cosmology's, text or NumPy.

    Cosmology's are those of GetDist, Cobaya and CosmoSIS. Text is CSV or TSV, and
    NumPy's files are ``.npy``. The format is told from the content.
    Nothing in a file is evaluated or unpickled.

    Parameters
    ----------
    path_or_paths : path or list of paths
        Files, patterns such as ``"output_*.csv"``, or a root name such as
        ``"chains/planck"`` for ``planck_1.txt``, ``planck_2.txt`` and so on; or
        Cobaya's output folder. Each file adds its chains.
    names, discard, thin, chain_axis, weights, params, log_weights, log_prob
        As for `as_draws`. `discard` and `thin` count rows of each chain, after any
        warm-up that the file marks.
    group : str, optional
        The run to read from an emcee file that holds several, or the path of a netCDF
        group other than ``posterior``.
    format : {"getdist", "table"}, optional
        Whether a text file's first two columns are the weight and minus the log
        posterior, where it does not say.

    Returns
    -------
    Draws

    Raises
    ------
    ValueError
        If a file is damaged or ambiguous. The message gives the file, and for text the
        line.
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
        raise ValueError(
            f"format must be 'getdist' or 'table', not {format!r}. Other formats are "
            "told by content."
        )
    request = make_request(
        Thinning(discard, thin),
        names=names,
        params=params,
        chain_axis=chain_axis,
        weights=weights,
        log_weights=log_weights,
        log_prob=log_prob,
    )
    paths = list(find_files(path_or_paths))

    def read(request: Request) -> Draws:
        parts, passed_over = {}, []
        for path in paths:
            try:
                parts[path] = _read_file(path, request, group, format)
            except LatentDynamicsError as error:
                passed_over.append(error)
        if not parts:
            raise passed_over[0]
        if passed_over:
            warn(f"{passed_over[0]} Files of that kind are left out.")
        # Weights are added to the whole, since log weights must be shifted alike in
        # every file.
        return finish(merge(parts), request, is_new=True)

    return read_sparing_nested(read, request)


def _read_file(
    path: Path, request: Request, group: str | None, format: str | None
) -> Draws:
    binary = is_binary(path)
    option, given = ("format", format) if binary else ("group", group)
    if given is not None:
        raise ValueError(f"{option}= does not apply to {path}. Leave it out.")
    if binary:
        with _naming(path), open_binary(path, group) as source:
            return _checked(read_source(source, request), request)
    if request.chain_axis is not None:
        raise ValueError(
            f"chain_axis is for 3-D arrays, and {path} is a table. Leave it out."
        )
    chain = find_chain(path, format)
    with _naming(path, chain.layout.rows.numbers):
        return _checked(read_chain(chain, request), request)


def _checked(draws: Draws, request: Request) -> Draws:
    """Look for bad rows while it is known which file they are in."""
    draws = arrange_columns(draws, request)
    is_column = isinstance(request.weights, str) or isinstance(request.log_weights, str)
    check_weights(with_weights(draws, request, is_new=True) if is_column else draws)
    return draws


@contextmanager
def _naming(path: Path, line_numbers: Array | None = None) -> Iterator[None]:
    """Add the file, and the line if it is known, to errors that lack them."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if str(path) in str(error):
            raise
        line = ""
        if line_numbers is not None and isinstance(error, BadRowError):
            line = f", line {line_numbers[error.source_row]}"
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{path}{line}: {error}") from error
