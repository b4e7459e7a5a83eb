"""Optional packages: importing one, or knowing its objects without importing it."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# Import name -> the name to install, and the extra that includes it.
_PACKAGES = {
    "matplotlib": ("matplotlib", "plot"),
    "h5py": ("h5py", "files"),
    "h5netcdf": ("h5netcdf h5py", "files"),
    "yaml": ("pyyaml", "files"),
    "cmdstanpy": ("cmdstanpy", "stan"),
    "distributed": ("distributed", "dask"),
}


def require(module: str, purpose: str) -> ModuleType:
    """Import `module`, or say what to install.

    `purpose` starts the sentence, as in "Plotting".
    """
    try:
        return import_module(module)
    except ImportError as error:
        top = module.partition(".")[0]
        packages, extra = _PACKAGES.get(top, (top, None))
        with_extra = ""
        if extra:
            with_extra = f', or `pip install ".[{extra}]"` in a checkout of fire_is'
        raise ImportError(
            f"{purpose[:1].upper()}{purpose[1:]} needs {top}, which cannot be imported "
            f"({error}). Run `pip install {packages}`{with_extra}.",
            name=top,
        ) from error


def is_instance(candidate: Any, module: str, *classes: str) -> bool:
    """Return whether `candidate` is of one of the module's classes, importing nothing.

    No object can come from a library that is not loaded.
    """
    namespace = getattr(sys.modules.get(module), "__dict__", {})
    loaded = tuple(namespace[name] for name in classes if name in namespace)
    return isinstance(candidate, loaded)
