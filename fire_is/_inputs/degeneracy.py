"""Draws that do not fill their space, and so have no density."""

import numpy as np

from fire_is._inputs.limits import transpose_hint
from fire_is._numerics.arrays import Array

# If so many rows fill the space, all do.
TRIAL_ROWS, TRIAL_ROWS_PER_PARAMETER = 2000, 20
LAST_DIGIT = 4e-16  # Arithmetic may have changed a constant by this share.
FARTHEST = 10  # Outliers are drawn in to so many typical spreads.
# This share of a column must be its own. Single precision leaves a derived one a tenth
# of that.
LEAST_OWN_PART = 1e-6
LEAST_LOADING = 1e-4  # A column with at least this loading is named as a source.
LEAVE_OUT = (
    "Leave it out with as_draws(draws, params=[...]); expect() still takes it as a "
    "function of the others."
)


def degeneracy(x: Array, names: tuple[str, ...]) -> str | None:
    """Return why the (m, d) distinct rows have no density, or None if they have one."""
    m, d = x.shape
    if m < d + 2:
        return (
            f"There are only {m} distinct draws of {d} parameter{'s' * (d > 1)}, too "
            "few to span the space. Run the sampler for longer, and check its "
            f"acceptance rate.{transpose_hint(m, d)}"
        )
    stride = max(m // (TRIAL_ROWS + TRIAL_ROWS_PER_PARAMETER * d), 1)
    return _flat_column(x[::stride], names) and _flat_column(x, names)


def constant_column(x: Array, names: tuple[str, ...]) -> str | None:
    for column in np.flatnonzero(np.ptp(x, axis=0) <= LAST_DIGIT * np.abs(x[0])):
        return (
            f"Column {column} ({names[column]!r}) is constant, at {x[0, column]:g}. "
            f"{LEAVE_OUT}"
        )
    return None


def _flat_column(x: Array, names: tuple[str, ...]) -> str | None:
    if flaw := constant_column(x, names):
        return flaw
    centred = x - np.median(x, axis=0)
    largest = np.abs(centred).max(axis=0)
    # Measured in typical spreads, with far rows drawn in, so that an outlier cannot
    # make the rest look flat.
    typical = np.median(np.abs(centred), axis=0)
    scaled = centred / np.where(typical > 0, typical, largest)
    table = np.column_stack([np.ones(len(x)), scaled])
    table /= np.maximum(np.abs(table).max(axis=1, keepdims=True) / FARTHEST, 1)
    table /= np.linalg.norm(table, axis=0)
    triangle = np.asarray(np.linalg.qr(table, mode="r"))
    for place in np.flatnonzero(np.abs(np.diag(triangle)) < LEAST_OWN_PART):
        slopes = np.linalg.solve(triangle[:place, :place], triangle[:place, place])
        used = np.flatnonzero(np.abs(slopes[1:]) > LEAST_LOADING)
        sources = ", ".join(repr(names[index]) for index in used)
        return (
            f"Column {place - 1} ({names[place - 1]!r}) is a linear function of "
            f"{sources}, so the draws have no density: it is a derived parameter. "
            f"{LEAVE_OUT}"
        )
    return None
