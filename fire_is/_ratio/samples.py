"""The samples that a ratio is fitted to, and their standardised form."""

from dataclasses import dataclass

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.weights import random_rows
from fire_is._numerics.whitening import Whitening

BLOCK_ROWS = 4096  # Features and distances are held for this many rows at a time.
MIN_ROWS = 2
MIN_ROWS_TO_TUNE = 20  # This gives four in each fold.
_FIRST_ROWS = 1000  # Sorting a million rows is slow, and these nearly always settle it.
_LARGEST_EXPONENT = 700  # The exponential overflows at 709.


@dataclass(frozen=True)
class Samples:
    """Rows from p, and one description of q."""

    p: Array  # (n, d)
    q: Array | None = None  # These are the (m, d) rows from q, in Types I and 1.5.
    # These are the (n,) values of q at the rows from p, in Type II.
    values: Array | None = None
    unit: float = 1.0  # This is the caller's ratio over that which these values give.

    @property
    def pooled(self) -> Array:
        return self.p if self.q is None else np.vstack([self.p, self.q])

    def take(self, p_rows: Array, q_rows: Array | None) -> "Samples":
        return Samples(
            self.p[p_rows],
            None if self.q is None else self.q[q_rows],
            None if self.values is None else self.values[p_rows],
        )

    def thinned(self, size: int, rng: np.random.Generator) -> "Samples":
        """Return at most `size` rows of each sample."""
        p_rows = random_rows(np.arange(len(self.p)), size, rng)
        if self.q is None:
            return self.take(p_rows, None)
        return self.take(p_rows, random_rows(np.arange(len(self.q)), size, rng))


def standardized(
    samples: Samples, rescale: bool, intrinsic_dim: int | None
) -> tuple[Samples, Whitening]:
    """Return the samples as the methods take them, and the map for new rows."""
    d = samples.p.shape[1]
    scaling = Whitening(np.zeros(d), np.ones(d))
    if rescale:
        scaling = Whitening.by_column(samples.p, isotropic=intrinsic_dim is not None)
    if samples.q is not None:
        return Samples(scaling(samples.p), q=scaling(samples.q)), scaling
    assert samples.values is not None
    peak = np.abs(samples.values).max()
    # Only p is a density in the new coordinates, so the Jacobian does not cancel
    # as it does between two samples.
    log_unit = np.log(peak) + np.log(scaling.scale[: intrinsic_dim or d]).sum()
    if abs(log_unit) > _LARGEST_EXPONENT:
        raise ValueError(
            f"q/p is of the order of exp({log_unit:.0f}), beyond floating point. "
            "Rescale q or the columns."
        )
    values = samples.values / peak
    unit = float(np.exp(log_unit))
    return Samples(scaling(samples.p), values=values, unit=unit), scaling


def require_rows_to_tune(samples: Samples, remedy: str) -> None:
    # Two samples may well be discrete, but values of q presume a density.
    needed = MIN_ROWS if samples.values is None else MIN_ROWS_TO_TUNE
    for name, rows in (("x", samples.p), ("target_sample", samples.q)):
        if rows is None:
            continue
        if len(rows) < MIN_ROWS_TO_TUNE:
            raise ValueError(
                f"{name} has too few rows ({len(rows)}) to tune on; "
                f"pass {MIN_ROWS_TO_TUNE}, or {remedy}."
            )
        parts = (rows[:_FIRST_ROWS], rows)
        if all(len(np.unique(part, axis=0)) < needed for part in parts):
            raise ValueError(
                f"{name} has too few distinct rows to tune on; "
                f"pass at least {needed}, or {remedy}."
            )
