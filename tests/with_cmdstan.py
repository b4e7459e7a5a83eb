"""Skipping what needs CmdStan, which pip cannot install."""

import pytest


def cmdstanpy_or_skip():
    reason = "It needs CmdStanPy and CmdStan; `.ci/run stan` installs both."
    cmdstanpy = pytest.importorskip("cmdstanpy", reason=reason)
    try:
        cmdstanpy.cmdstan_path()
    except ValueError:
        pytest.skip(reason, allow_module_level=True)
    return cmdstanpy
