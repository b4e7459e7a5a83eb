"""Importance weights, integrals and evidence from draws of unknown density."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from fire_is._combine.api import combine
from fire_is._correct.api import correct, sample
from fire_is._cubature.api import probability
from fire_is._fit_density.api import fit_density
from fire_is._inputs import Draws, as_draws, read_draws
from fire_is._integrate import integrate
from fire_is._lfo.api import lfo
from fire_is._loo.api import loo
from fire_is._results.compare import log_bayes_factor
from fire_is._results.diagnostics import Diagnostics, UnreliableResultWarning
from fire_is._results.elpd import CrossValidation
from fire_is._results.estimate import Estimate
from fire_is._results.loading import load
from fire_is._results.public_density import Density
from fire_is._results.sample import WeightedSample
from fire_is._results.sweep import Sweep
from fire_is._reweight.api import reweight
from fire_is._reweight.psis import psis
from fire_is._sweep.api import sweep
from fire_is._target.models import from_numpyro, from_prior, from_stan

if _TYPE_CHECKING:
    from fire_is import baselines, plot
    from fire_is._ratio import FIRE

__version__ = "0.1.0"
__all__ = [
    "FIRE",
    "CrossValidation",
    "Density",
    "Diagnostics",
    "Draws",
    "Estimate",
    "Sweep",
    "UnreliableResultWarning",
    "WeightedSample",
    "as_draws",
    "baselines",
    "combine",
    "correct",
    "fit_density",
    "from_numpyro",
    "from_prior",
    "from_stan",
    "integrate",
    "lfo",
    "load",
    "log_bayes_factor",
    "loo",
    "plot",
    "probability",
    "psis",
    "read_draws",
    "reweight",
    "sample",
    "sweep",
]


def __getattr__(name: str) -> object:
    """These need scikit-learn or matplotlib, which are slow to import."""
    if name == "FIRE":
        return _import_module("fire_is._ratio").FIRE
    if name in ("baselines", "plot"):
        return _import_module(f"fire_is.{name}")
    raise AttributeError(f"module 'fire_is' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *globals()})
