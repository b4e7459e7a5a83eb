"""The one form that draws take inside the package."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from fire_is._numerics.arrays import Array

OPTIONAL_ROW_FIELDS = ("weights", "log_prob", "log_sampled")


@dataclass(frozen=True, eq=False, repr=False)
class Draws:
    """Draws as a table, with what their source knew about them.

    Make one with `as_draws` or `read_draws`.

    Attributes
    ----------
    values : ndarray, shape (n, d)
        The parameters: float64, finite and read-only.
    names : tuple of str
        The d parameter names.
    chain : ndarray, shape (n,)
        The chain or walker of each row, from 0.
    step : ndarray, shape (n,)
        Each row's position in its chain, from 0.
    weights : ndarray, shape (n,), or None
        Multiplicities or earlier weights.
    log_prob : ndarray, shape (n,), or None
        The sampler's stored log density, with any temperature or reversed sign undone.
    bounds : ndarray, shape (d, 2), or None
        Limits that the source declares, infinite where open.
    derived : mapping of str to ndarray
        Blobs and derived columns by name, each with n rows.

    Notes
    -----
    The other fields are bookkeeping, and may change between versions.

    Examples
    --------
    >>> import fire_is
    >>> rows = [[0.1, 2.0], [0.3, 1.5], [0.2, 1.8]]
    >>> draws = fire_is.as_draws(rows, names=["slope", "offset"])
    >>> draws
    <Draws: 3 rows in 1 chain; parameters: slope, offset>
    >>> draws.values.shape
    (3, 2)
    """

    values: Array
    names: tuple[str, ...]
    chain: Array
    step: Array
    weights: Array | None = None
    log_prob: Array | None = None
    bounds: Array | None = None
    derived: Mapping[str, Array] = field(default_factory=dict)
    # If the rows are a flattened grid of chains by steps: its shape, and which axis
    # counts chains.
    grid_shape: tuple[int, ...] | None = None
    chain_axis: int = 0
    # If `discard` or `thin` dropped rows: the source's leading shape, and the flat
    # positions kept.
    source_shape: tuple[int, ...] | None = None
    source_rows: Array | None = None
    # Array-valued variables, for the way back to ArviZ: name -> {"dims", "coords",
    # "columns"}, all lists. It may also have "kinds", by dimension; and "declared", a
    # record of the same columns as the target's model arranges them.
    variables: Mapping[str, Any] = field(default_factory=dict)
    # LaTeX without dollar signs, by column name.
    labels: Mapping[str, str] = field(default_factory=dict)
    # What the source says of its own numbers, as JSON values. See provenance.py.
    provenance: Mapping[str, Any] = field(default_factory=dict)
    # The log density that the rows follow, where the source says that it is not
    # `log_prob`.
    log_sampled: Array | None = None

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    def __repr__(self) -> str:
        n_chains = int(self.chain.max()) + 1
        rows = "rows" if self.weights is None else "weighted rows"
        chains = "chains" if n_chains > 1 else "chain"
        parts = [
            f"{len(self.values)} {rows} in {n_chains} {chains}",
            f"parameters: {name_list(self.names)}",
        ]
        if self.derived:
            parts.append(f"derived: {name_list(self.derived)}")
        return f"<Draws: {'; '.join(parts)}>"


def name_list(names: Any, most: int = 12) -> str:
    """Return names for a message, cut short if there are many."""
    names = list(names)
    shown = ", ".join(map(str, names[:most]))
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown
