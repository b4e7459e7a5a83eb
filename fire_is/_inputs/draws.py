"""The one form that draws take inside the package."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fire_is._numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws as a table, with what their source knew about them. Make one with `as_draws` or `read_draws`.

    Attributes
    ----------
    values : (n, d) float64, finite, read-only
    names : the d parameter names
    chain : (n,) integers from 0: the chain or walker of each row
    step : (n,) integers from 0: each row's position in its chain
    weights : (n,) multiplicities or earlier weights, or None
    log_prob : (n,) the sampler's stored log density, or None
    bounds : (d, 2) limits that the source declares, infinite where open, or None
    derived : blobs and derived columns by name, each with n rows
    """

    values: Array
    names: tuple[str, ...]
    chain: Array
    step: Array
    weights: Array | None = None
    log_prob: Array | None = None
    bounds: Array | None = None
    derived: Mapping[str, Array] = field(default_factory=dict)
