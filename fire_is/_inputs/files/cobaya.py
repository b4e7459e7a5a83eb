"""What Cobaya's record of a run says of its chains.

See https://cobaya.readthedocs.io/en/latest/output.html
"""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from fire_is._inputs.files.text import read_text
from fire_is._inputs.optional import require

_NULL = (None, "", "null", "~")


class Settings(NamedTuple):
    # Each parameter that has a prior has a range. The others are derived or fixed.
    ranges: dict[str, tuple[float, float]]
    fixed: dict[str, float]
    labels: dict[str, str]
    temperature: float
    is_nested: bool
    periodic: list[str]
    turns: dict[str, tuple[float, float]]  # These are the ranges of derived angles.
    renames: dict[str, Any]
    priors: dict[str, Any]  # These are SciPy's distributions, where they are not flat.


def read_settings(path: Path) -> Settings:
    yaml = require("yaml", "Reading a Cobaya chain")
    try:
        # BaseLoader makes only strings, lists and dicts, whatever tags and Python
        # expressions the file holds.
        settings = yaml.load(read_text(path), Loader=yaml.BaseLoader)
    except yaml.YAMLError as error:
        raise ValueError(
            f"{path} is not valid YAML: {error}. Restore it from the run."
        ) from error
    parameters = settings.get("params") if isinstance(settings, dict) else None
    if not isinstance(parameters, dict):
        raise ValueError(f"{path} has no params block. Restore it from the run.")
    entries = {
        name: entry for name, entry in parameters.items() if isinstance(entry, dict)
    }
    samplers = settings.get("sampler")
    if not isinstance(samplers, dict):
        samplers = {}
    described = [entry for entry in samplers.values() if isinstance(entry, dict)]
    options = described[0] if described else {}
    # Post-processing cools a chain, and keeps the record of how it was sampled.
    is_cold = "post" in settings or options.get("temperature") in _NULL
    try:
        temperature = 1.0 if is_cold else float(options["temperature"])
    except (TypeError, ValueError):
        raise ValueError(
            f"{path}: the temperature is not a number. Restore it from the run."
        ) from None
    is_nested = "polychord" in samplers or options.get("sampler_type") == "nested"
    labels = {}
    for name, entry in entries.items():
        label = entry.get("latex")
        if isinstance(label, str) and label not in (*_NULL, name):
            labels[name] = label.strip("$")
    ranges, priors = _priors(path, entries)
    periodic = [
        name
        for name, entry in entries.items()
        if str(entry.get("periodic")).lower() in ("true", "yes")
    ]
    turns = {}
    for name in set(periodic) - ranges.keys():
        with suppress(AttributeError, KeyError, ValueError):
            turns[name] = _number(entries[name]["min"]), _number(entries[name]["max"])
    renames = {
        name: entry["renames"]
        for name, entry in entries.items()
        if entry.get("renames") not in _NULL
    }
    fixed = _fixed(parameters)
    return Settings(
        ranges, fixed, labels, temperature, is_nested, periodic, turns, renames, priors
    )


def _fixed(parameters: dict[str, Any]) -> dict[str, float]:
    fixed = {}
    for name, entry in parameters.items():
        value: Any = entry.get("value") if isinstance(entry, dict) else entry
        with suppress(TypeError, ValueError):  # It has none, or it is a function.
            fixed[name] = float(value)
    return fixed


def _priors(
    path: Path, parameters: dict[str, dict[str, Any]]
) -> tuple[dict[str, tuple[float, float]], dict[str, Any]]:
    """Return each prior's range, and the distribution of each that is not flat."""
    ranges, distributions = {}, {}
    for name, entry in parameters.items():
        prior = entry.get("prior")
        if prior and prior not in _NULL:
            try:
                ranges[name], distributions[name] = _prior(prior)
            except (AttributeError, KeyError, TypeError, ValueError) as error:
                raise ValueError(
                    f"{path}: the prior of {name!r} cannot be read ({error!r}). It "
                    "needs numbers for min and max, or a SciPy distribution and its "
                    "arguments."
                ) from error
    return ranges, {name: own for name, own in distributions.items() if own is not None}


def _prior(prior: Any) -> tuple[tuple[float, float], Any]:
    """Return a prior's range and its distribution, which is None if it is flat."""
    if isinstance(prior, list):
        low, high = map(_number, prior)
        return (low, high), None
    family = prior.get("dist", "uniform")
    arguments = {key: _number(value) for key, value in prior.items() if key != "dist"}
    ends = None
    if "min" in arguments or "max" in arguments:
        low = arguments.pop("min", 0.0)  # These are Cobaya's defaults.
        high = arguments.pop("max", 1.0)
        if family == "uniform":
            return (low, high), None
        if family == "truncnorm":
            family, ends = "norm", (low, high)
        else:
            # For any other family they only stand for loc and scale, whatever its
            # support then is.
            arguments |= {"loc": low, "scale": high - low}
    from scipy import stats

    distribution = getattr(stats, family)
    if not isinstance(distribution, stats.rv_continuous):
        raise ValueError(f"{family} is not a distribution")
    if ends:
        return ends, distribution(arguments.get("loc", 0), arguments.get("scale", 1))
    low, high = distribution.support(**arguments)
    if math.isnan(low):
        raise ValueError(f"invalid arguments for {family}")
    return (float(low), float(high)), distribution(**arguments)


def _number(text: str) -> float:
    return float(text.lower().replace(".inf", "inf"))
