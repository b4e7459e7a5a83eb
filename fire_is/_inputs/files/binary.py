"""emcee's HDF5 files, netCDF files and NumPy's .npy files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fire_is._inputs.draws import name_list
from fire_is._inputs.optional import require

# How each kind of file starts.
_HDF5 = b"\x89HDF\r\n\x1a\n"
_NPY = b"\x93NUMPY"
_CLASSIC_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05")


def _signature(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(len(_HDF5))


def is_binary(path: Path) -> bool:
    return _signature(path).startswith((_HDF5, _NPY, *_CLASSIC_NETCDF))


@contextmanager
def open_binary(path: Path, group: str | None) -> Iterator[Any]:
    """Open the file as a source for `as_draws`, which then reads only the rows it
    keeps.
    """
    if _signature(path).startswith(_NPY):
        yield np.load(path, mmap_mode="r", allow_pickle=False)
        return
    if _signature(path).startswith(_CLASSIC_NETCDF):
        with _classic_netcdf(path, group) as dataset:
            yield dataset
        return
    h5py = require("h5py", "Reading an HDF5 or netCDF file")
    try:
        with h5py.File(path, "r") as file:
            runs = _emcee_runs(file)
        if runs:
            yield _emcee_backend(path, runs, group)
        else:
            with _netcdf_tree(path) as tree:
                yield _arviz_group(tree, group)
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"The file cannot be read ({error}). It is damaged, or a sampler is "
            "writing to it: try again, or on a copy."
        ) from error


def _classic_netcdf(path: Path, group: str | None) -> Any:
    import xarray

    try:
        dataset = xarray.open_dataset(path, engine="scipy", decode_timedelta=False)
    except (OSError, LookupError, TypeError, ValueError) as error:
        raise ValueError(
            f"This classic netCDF file cannot be read ({str(error).strip():.80}). It "
            "is damaged, or in the 64-bit data format: copy it again, or save it as "
            "netCDF-4."
        ) from error
    if "fire_is_format" in dataset.attrs:
        dataset.close()
        raise ValueError(
            "This is a saved result. Open it with fire_is.load; as_draws takes that "
            "with its weights."
        )
    if group is not None:
        dataset.close()
        raise ValueError("A classic netCDF file has no groups. Leave group= out.")
    return dataset


def _emcee_runs(file: Any) -> list[str]:
    names: list[str] = []
    file.visit(names.append)
    return [
        name for name in names if {"nwalkers", "iteration"} <= set(file[name].attrs)
    ]


def _emcee_backend(path: Path, runs: list[str], group: str | None) -> Any:
    from emcee.backends import HDFBackend

    if group is None and len(runs) == 1:
        group = runs[0]
    if group not in runs:
        raise ValueError(
            f"The file holds the emcee runs {name_list(map(repr, runs))}. Choose one "
            "with group=."
        )
    return HDFBackend(str(path), name=group, read_only=True)


def _netcdf_tree(path: Path) -> Any:
    require("h5netcdf", "Reading a netCDF file")
    import xarray

    return xarray.open_datatree(
        path, engine="h5netcdf", phony_dims="access", decode_timedelta=False
    )


def _arviz_group(tree: Any, group: str | None) -> Any:
    """Return the node to read: a posterior's parent, which has its statistics too."""
    nodes = {node.path.strip("/"): node for node in tree.subtree}
    if group is None:
        found = [path for path, node in nodes.items() if "posterior" in node.children]
        if "" in found or len(found) == 1:
            return nodes[found[0]]
        if "draw" in tree.dims and not found:
            return tree
    elif (node := nodes.get(group.strip("/"))) is not None:
        return node.parent if node.name == "posterior" else node
    raise ValueError(
        f"The file holds neither an emcee run nor a single {group or 'posterior'!r} "
        f"group. Its groups are: {name_list(filter(None, nodes)) or 'none'}. Choose "
        "one with group=."
    )
