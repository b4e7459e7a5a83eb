"""The sampled parameters and their prior ranges, from Cobaya's record of a run."""

import math
from pathlib import Path
from typing import Any

from fire_is._inputs.files.text import read_text
from fire_is._optional import require


def sampled_ranges(path: Path) -> dict[str, tuple[float, float]]:
    """The support of each parameter that has a prior; the others are derived or fixed."""
    yaml = require("yaml", "Reading a Cobaya chain")
    try:
        # BaseLoader makes only strings, lists and dicts, whatever tags and Python expressions the file holds.
        settings = yaml.load(read_text(path), Loader=yaml.BaseLoader)
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {error}. Restore it from the run.") from error
    parameters = settings.get("params") if isinstance(settings, dict) else None
    if not isinstance(parameters, dict):
        raise ValueError(f"{path} has no params block. Restore it from the run.")
    ranges = {}
    for name, entry in parameters.items():
        prior = entry.get("prior") if isinstance(entry, dict) else None
        if prior and prior not in ("null", "~"):
            try:
                ranges[name] = _support(prior)
            except (AttributeError, KeyError, TypeError, ValueError) as error:
                raise ValueError(
                    f"{path}: the prior of {name!r} cannot be read ({error!r}). "
                    "It needs numbers for min and max, or a SciPy distribution and its arguments."
                ) from error
    return ranges


def _support(prior: Any) -> tuple[float, float]:
    if isinstance(prior, list):
        low, high = map(_number, prior)
        return low, high
    family = prior.get("dist", "uniform")
    arguments = {key: _number(value) for key, value in prior.items() if key != "dist"}
    if "min" in arguments or "max" in arguments:
        return arguments.get("min", 0.0), arguments.get("max", 1.0)  # Cobaya's defaults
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
