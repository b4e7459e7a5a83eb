"""Columns that are a curved function of others, as a model's deterministic variables.

Such draws have no density, and nothing marks them. Most are powers, products,
exponentials or other monotone maps, which some linear relation among features shows.
"""

import numpy as np
from scipy.stats import rankdata

from fire_is._inputs.degeneracy import degeneracy
from fire_is._numerics.arrays import TINY, Array

MOST_ROWS = 2000
MOST_FOR_PRODUCTS = 30  # More columns would have too many products for those rows.
ROWS_PER_FEATURE = 3
# A relation is exact if it leaves this share of the features' spread, which seven
# printed digits may; and if it is that much closer than any linear one.
EXACT_RELATION, CLOSER_THAN_LINEAR = 1e-4, 0.01


def curved_relation(x: Array, names: tuple[str, ...]) -> list[str]:
    """Return the fewest columns of (n, d) draws that are tied exactly, if any are."""
    x = some_rows(x)
    if not _is_tied(x):
        return []
    kept = list(range(len(names)))
    for column in reversed(range(len(names))):
        others = [at for at in kept if at != column]
        if _is_tied(x[:, others]):
            kept = others
    return [names[at] for at in kept]


def free_columns(x: Array, needed: list[int], by_curves: bool = True) -> list[int]:
    """Return the `needed` columns of (n, d) draws, and the others that add freedom.

    Any that is a linear function of those before it is left out; and `by_curves`, any
    that is a curved one.
    """
    x = some_rows(x)

    def extended(kept: list[int], more: list[int]) -> list[int]:
        both = x[:, kept + more]
        hides_products = len(kept) < MOST_FOR_PRODUCTS < both.shape[1]
        is_suspect = by_curves and (hides_products or _is_tied(both))
        if not (is_suspect or _is_linearly_tied(both)):
            return kept + more
        if len(more) < 2:
            return kept
        half = len(more) // 2
        return extended(extended(kept, more[:half]), more[half:])

    return sorted(extended(needed, [c for c in range(x.shape[1]) if c not in needed]))


def some_rows(x: Array) -> Array:
    """Return enough distinct rows of (n, d) draws to show an exact relation."""
    return np.unique(x[:: -(-len(x) // MOST_ROWS)], axis=0)


def _is_linearly_tied(x: Array) -> bool:
    n, d = x.shape
    return n > ROWS_PER_FEATURE * d and bool(degeneracy(x, ("",) * d))


@np.errstate(all="ignore")
def _is_tied(x: Array) -> bool:
    n, d = x.shape
    if d < 2 or n < ROWS_PER_FEATURE * 2 * d:
        return False
    plain = _scaled(x)
    if not (linear := _least_spread(plain)) > 0:
        return False
    is_one_signed = (x > 0).all(axis=0) | (x < 0).all(axis=0)
    logs = np.log(np.abs(x[:, is_one_signed]))
    # Only the curvature is kept, since a narrow column is all but linear in its log.
    own, bends = plain[:, is_one_signed], logs - logs.mean(axis=0)
    own = own - own.mean(axis=0)
    bends -= own * (own * bends).sum(axis=0) / (own**2).sum(axis=0)
    limit = min(EXACT_RELATION, CLOSER_THAN_LINEAR * linear)
    for features in (np.hstack([plain, _scaled(bends)]), _scaled(rankdata(x, axis=0))):
        if _least_spread(features) < limit:
            return True
    if d > MOST_FOR_PRODUCTS or n < ROWS_PER_FEATURE * (d + 1) * (d + 2) / 2:
        return False
    white = _scaled(np.linalg.qr(plain - plain.mean(axis=0))[0])
    first, second = np.triu_indices(d)
    products = white[:, first] * white[:, second]
    return _least_spread(np.hstack([white, products])) < EXACT_RELATION


def _scaled(x: Array) -> Array:
    """Return the columns about their medians, in units of their typical spread."""
    offsets = x - np.median(x, axis=0)
    return np.asarray(offsets / (np.median(np.abs(offsets), axis=0) + TINY))


def _least_spread(features: Array) -> float:
    """Return the spread of the (n, k) features' flattest mix, over a typical one's.

    Far rows are drawn in, so that a heavy tail cannot make the rest look flat.
    """
    table = np.column_stack([np.ones(len(features)), features])
    table /= np.abs(table).max(axis=1, keepdims=True)
    table /= np.linalg.norm(table, axis=0)
    if not np.isfinite(table).all():
        return np.inf
    return float(np.linalg.svd(table, compute_uv=False)[-1])
