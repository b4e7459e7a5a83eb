"""The three regularisers, each a stable stand-in φ(s) for 1/s.

s is an eigenvalue of the normal equations: Λ³ in the paper's section 3.3.

    Tikhonov (Eq. 12)            φ(s) = 1 / (s + λ)
    cut-off (Eq. 20 and 21)      φ(s) = 1 / s for the k largest, and 0 for the rest
    early stopping (Remark 2)    φ(s) = (1 − (1 − s / s₁)^k) / s

The last is what k steps of gradient descent from zero build up, each of size 1 / s₁.
See Yao, Rosasco and Caponnetto, https://doi.org/10.1007/s00365-006-0663-2.
"""

import numpy as np

from fire_is._numerics.arrays import Array

# Cut-off works on cubes of the kernel's eigenvalues, and those under 1e-13 of the
# largest are rounding error.
_SMALLEST_INVERTIBLE = 1e-39
# Here s / s₁ is a divisor, and 1 − s / s₁ has a logarithm.
_RATE_LIMITS = (1e-300, 1 - 1e-16)
_SERIES_LIMIT = 1e-5  # Where k s / s₁ is below this, φ(s) − φ(0) would lose its digits.


def filter_factors(regularization: str, spectrum: Array, levels: Array) -> Array:
    """Return φ for each s of the descending `spectrum` (rows) and each λ or k
    (columns).
    """
    s = spectrum[:, None]
    if regularization == "tikhonov":
        return 1 / (s + levels)
    top = max(spectrum[0], np.finfo(float).tiny)
    if regularization == "cutoff":
        kept = (np.arange(len(s))[:, None] < levels) & (s > _SMALLEST_INVERTIBLE * top)
        return kept / np.where(kept, s, 1.0)
    rate = np.clip(s / top, *_RATE_LIMITS)
    return -np.expm1(levels * np.log1p(-rate)) / (rate * top)


def split_filter(
    regularization: str, spectrum: Array, level: float
) -> tuple[float, Array]:
    """Return φ(0) and ψ(s), where φ(s) = φ(0) + s ψ(s). Cut-off has no such form."""
    if regularization == "tikhonov":
        return 1 / level, -1 / (level * (spectrum + level))
    steps = level
    top = spectrum[0]
    at_zero = steps / top
    factors = filter_factors(regularization, spectrum, np.array([steps]))[:, 0]
    reach = steps * spectrum / top
    cancels = reach < _SERIES_LIMIT
    # The first two terms of ψ's binomial series.
    series = -steps * (steps - 1) / (2 * top**2) * (1 - reach * (1 - 2 / steps) / 3)
    direct = (factors - at_zero) / np.where(cancels, 1.0, spectrum)
    return at_zero, np.where(cancels, series, direct)
