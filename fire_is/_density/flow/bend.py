"""The sinh–arcsinh map, which gives a coordinate its skew and tails. Points are (k, n).

It is that of Jones and Pewsey (https://doi.org/10.1093/biomet/asp053), with an exponent
for each tail. Its (3, k, 1) `shape` holds the skew, the tails and the lean. The squared
exponents of the upper and lower tail are 1 + tails ± lean.
"""

import numpy as np

from fire_is._numerics.arrays import Array

KNEE = 2.0  # So many standard deviations out, the tails take over from the core.


class Bend:
    """The `image` of standardised points, and the terms that its derivatives share."""

    def __init__(self, standard: Array, shape: Array) -> None:
        self._core = core = standard / KNEE
        # NumPy's exp and log are several times faster than its sinh and arcsinh.
        self._root = np.sqrt(1 + core * core)
        self._angle = np.copysign(np.log(np.abs(core) + self._root), core)
        self._angle -= shape[0]
        self._exponents = _exponents(shape, self._angle)
        rising = np.exp(self._exponents * self._angle)
        falling = 1 / rising
        self._sinh, self._cosh = (rising - falling) / 2, (rising + falling) / 2
        self.image = KNEE * self._sinh / self._exponents

    @property
    def log_slopes(self) -> Array:
        """The log derivative of the map at each point."""
        return np.log(self._cosh / self._root)

    def backward(self, score: Array) -> tuple[Array, Array, Array, Array]:
        """Return the log density's gradients by the points, skew, tails and lean.

        `score` is the gradient of the later layers' log density at the image.
        """
        exponents, root = self._exponents, self._root
        by_angle = KNEE * score * self._cosh + exponents * self._sinh / self._cosh
        by_point = (by_angle - self._core / root) / (KNEE * root)
        by_tails = (by_angle * self._angle - score * self.image) / (2 * exponents**2)
        return by_point, -by_angle, by_tails, by_tails * np.sign(self._angle)


def unbent(image: Array, shape: Array) -> Array:
    """Return the standardised points that `Bend` maps to `image`."""
    exponents = _exponents(shape, image)
    return KNEE * np.sinh(np.arcsinh(exponents * image / KNEE) / exponents + shape[0])


def _exponents(shape: Array, side: Array) -> Array:
    """Return the upper tail's exponent where `side` > 0, and else the lower's."""
    _, tails, lean = shape
    upper, lower = np.sqrt(1 + tails + lean), np.sqrt(1 + tails - lean)
    return (side > 0) * (upper - lower) + lower if lean.any() else lower
