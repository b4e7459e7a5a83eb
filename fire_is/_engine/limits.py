"""What the solvers can take: limits on size, and draws that fill their space."""

import numpy as np

from fire_is._numerics.arrays import Array

MOST_DRAWS = 100_000_000
MOST_PARAMETERS = 200  # where the draws' density is unknown
MOST_EXTRA_EVALUATIONS = 20_000_000
FEWEST_LEVELS = 10
LEAVE_OUT = "Leave it out with as_draws(draws, params=[...]); expect() still takes it by name, or as recorded values."


def check_size(n: int, d: int, density_known: bool) -> None:
    if n > MOST_DRAWS:
        raise ValueError(f"There are {n:,} draws, and the limit is {MOST_DRAWS:,}. Thin them: as_draws(draws, thin=).")
    if d > MOST_PARAMETERS and not density_known:
        hint = " If rows and columns are swapped, transpose the array." if d > n else ""
        raise ValueError(
            f"There are {d:,} parameters, and weights can be estimated for at most {MOST_PARAMETERS}. "
            f"Pass log_proposal, which has no such limit.{hint}"
        )


def degeneracy(x: Array, names: tuple[str, ...]) -> str | None:
    """Why the distinct rows `x` have no density, if so."""
    n, d = x.shape
    if n < d + 2:
        hint = " If rows and columns are swapped, transpose the array." if d > n else ""
        return (
            f"There are only {n} distinct draws of {d} parameter{'s' * (d > 1)}, too few to span the space. "
            f"Run the sampler for longer, and check its acceptance rate.{hint}"
        )
    return _flat_column(x[:: max(n // (20 * d + 2000), 1)], names) and _flat_column(x, names)


def discreteness(x: Array, names: tuple[str, ...]) -> tuple[str, ...]:
    """A reason for doubt, if a column of the distinct rows `x` takes very few values."""
    for column, name in enumerate(names if len(x) >= 100 else ()):
        looks_discrete = len(np.unique(x[:: len(x) // 100, column])) < FEWEST_LEVELS
        if looks_discrete and (count := len(np.unique(x[:, column]))) < FEWEST_LEVELS:
            return (
                f"Column {column} ({name!r}) takes only {count} values, and weights can be estimated for continuous "
                "parameters alone. Pass log_proposal, or sum that parameter out of the target and leave it out.",
            )
    return ()


def _flat_column(x: Array, names: tuple[str, ...]) -> str | None:
    # Measured in typical spreads, with far rows drawn in, so that an outlier cannot make the rest look flat.
    centred = x - np.median(x, axis=0)
    largest = np.abs(centred).max(axis=0)
    if (constant := np.flatnonzero(largest <= 4e-16 * np.abs(x[0]))).size:
        return f"Column {constant[0]} ({names[constant[0]]!r}) is constant, at {x[0, constant[0]]:g}. {LEAVE_OUT}"
    typical = np.median(np.abs(centred), axis=0)
    table = np.column_stack([np.ones(len(x)), centred / np.where(typical > 0, typical, largest)])
    table /= np.maximum(np.abs(table).max(axis=1, keepdims=True) / 10, 1)
    triangle = np.asarray(np.linalg.qr(table / np.linalg.norm(table, axis=0), mode="r"))
    if (dependent := np.flatnonzero(np.abs(np.diag(triangle)) < 1e-6)).size:
        column = dependent[0]
        loadings = np.abs(np.linalg.solve(triangle[:column, :column], triangle[:column, column]))[1:]
        sources = ", ".join(repr(names[index]) for index in np.flatnonzero(loadings > 1e-4))
        return (
            f"Column {column - 1} ({names[column - 1]!r}) is a linear function of {sources}, so the draws have no "
            f"density: it is a derived parameter. {LEAVE_OUT}"
        )
    return None
