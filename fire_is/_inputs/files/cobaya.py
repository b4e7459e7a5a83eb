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
    ranges = _prior_ranges(path, entries)
    periodic = [
        name
        for name, entry in entries.items()
        if str(entry.get("periodic")).lower() in ("true", "yes")
    ]
    return Settings(
        ranges, _fixed(parameters), labels, temperature, is_nested, periodic
    )


def _fixed(parameters: dict[str, Any]) -> dict[str, float]:
    fixed = {}
    for name, entry in parameters.items():
        value: Any = entry.get("value") if isinstance(entry, dict) else entry
        with suppress(TypeError, ValueError):  # It has none, or it is a function.
            fixed[name] = float(value)
    return fixed


def _prior_ranges(
    path: Path, parameters: dict[str, dict[str, Any]]
) -> dict[str, tuple[float, float]]:
    ranges = {}
    for name, entry in parameters.items():
        prior = entry.get("prior")
        if prior and prior not in _NULL:
            try:
                ranges[name] = _support(prior)
            except (AttributeError, KeyError, TypeError, ValueError) as error:
                raise ValueError(
                    f"{path}: the prior of {name!r} cannot be read ({error!r}). It "
                    "needs numbers for min and max, or a SciPy distribution and its "
                    "arguments."
                ) from error
    return ranges


def _support(prior: Any) -> tuple[float, float]:
    if isinstance(prior, list):
        low, high = map(_number, prior)
        return low, high
    family = prior.get("dist", "uniform")
    arguments = {key: _number(value) for key, value in prior.items() if key != "dist"}
    if "min" in arguments or "max" in arguments:
        low = arguments.pop("min", 0.0)  # These are Cobaya's defaults.
        high = arguments.pop("max", 1.0)
        if family in ("uniform", "truncnorm"):
            return low, high
        # For any other family they only stand for loc and scale, whatever its support
        # then is.
        arguments |= {"loc": low, "scale": high - low}
    from scipy import stats

    distribution = getattr(stats, family)
    if not isinstance(distribution, stats.rv_continuous):
        raise ValueError(f"{family} is not a distribution")
    low, high = distribution.support(**arguments)
    if math.isnan(low):
        raise ValueError(f"invalid arguments for {family}")
    return float(low), float(high)


def _number(text: str) -> float:
    return float(text.lower().replace(".inf", "inf"))
