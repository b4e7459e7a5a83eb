"""Burn-in and thinning: which steps of each chain are kept."""

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from fire_is._inputs.draws import OPTIONAL_ROW_FIELDS, Draws
from fire_is._inputs.notices import warn
from fire_is._inputs.numbers import check_table_size
from fire_is._inputs.row_labels import labels_of, with_labels
from fire_is._numerics.arrays import Array


@dataclass(frozen=True)
class Thinning:
    """The steps to keep of each chain.

    emcee keeps the last of every `thin` steps; everyone else the first.
    """

    discard: Any = 0
    thin: Any = 1
    as_emcee: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.thin, bool) or not isinstance(self.thin, Integral):
            raise TypeError(f"thin must be an integer, not {self.thin!r}.")
        if isinstance(self.discard, bool) or not isinstance(self.discard, Real):
            raise TypeError(
                "discard must be a number of steps, or a share between 0 and 1, not "
                f"{self.discard!r}."
            )
        if self.thin < 1:
            raise ValueError(f"thin must be at least 1, not {self.thin}.")
        discard = float(self.discard)
        if not (0 <= discard < 1 or (discard >= 1 and discard.is_integer())):
            raise ValueError(
                "discard must be a whole number of steps, or a share between 0 and 1, "
                f"not {discard:g}."
            )

    @property
    def keeps_all(self) -> bool:
        return self.discard == 0 and self.thin == 1

    def steps(self, n_steps: int) -> range:
        is_share = self.discard < 1
        start = round(self.discard * n_steps) if is_share else int(self.discard)
        if self.as_emcee:
            start += self.thin - 1
        return range(start, n_steps, self.thin)

    def some_steps(self, n_steps: int) -> range:
        """Return the `steps`, or raise if none is left."""
        if steps := self.steps(n_steps):
            return steps
        raise ValueError(
            f"discard={self.discard} and thin={self.thin} leave no draws: no chain has "
            f"more than {n_steps} steps. Lower them; both count the steps of each "
            "chain."
        )


def as_slice(steps: range) -> slice:
    return slice(steps.start, steps.stop, steps.step)


def thin_rows(draws: Draws, thinning: Thinning) -> Draws:
    """Discard and thin draws that are already a table; chains may differ in length."""
    if draws.provenance.get("nested"):
        thinning = for_nested_samples(thinning)
    if thinning.keeps_all:
        return draws
    lengths = np.bincount(draws.chain)
    longest = thinning.some_steps(int(lengths.max()))
    first = np.array([thinning.steps(length).start for length in lengths.tolist()])
    step, remainder = np.divmod(draws.step - first[draws.chain], thinning.thin)
    rows = np.flatnonzero((step >= 0) & (remainder == 0))
    check_table_size(len(rows), len(draws.names))
    renumbered = np.cumsum(first < lengths) - 1  # A short chain may be gone altogether.
    grid_shape = None
    if draws.grid_shape is not None:
        grid_shape = (len(lengths), len(longest))[:: -1 if draws.chain_axis else 1]
    return replace(
        _at_rows(draws, rows),
        chain=renumbered[draws.chain[rows]],
        step=step[rows],
        grid_shape=grid_shape,
        source_shape=tuple(draws.grid_shape or (len(draws.values),)),
        source_rows=rows,
    )


def _at_rows(draws: Draws, rows: Array) -> Draws:
    """Take the numbers and labels of these rows. The caller renumbers the chains."""
    arrays = {
        name: array[rows]
        for name in ("values", *OPTIONAL_ROW_FIELDS)
        if (array := getattr(draws, name)) is not None
    }
    derived = {name: column[rows] for name, column in draws.derived.items()}
    labels = {level: entries[rows] for level, entries in labels_of(draws).items()}
    provenance = with_labels(draws.provenance, labels)
    return replace(draws, **arrays, derived=derived, provenance=provenance)


def for_nested_samples(thinning: Thinning) -> Thinning:
    """Drop the burn-in option, as the first rows of a nested run are the posterior's
    tails.
    """
    if thinning.discard:
        warn(
            f"discard={thinning.discard} is ignored: nested samples have no burn-in. "
            "Leave it out."
        )
    if thinning.thin > 1:
        warn(
            f"thin={thinning.thin} only loses accuracy: nested samples are "
            "independent, and need no discard or thin."
        )
    return replace(thinning, discard=0)
