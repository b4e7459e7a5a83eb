"""The result of `fit_density`."""

from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
from scipy.special import softmax

from fire_is._density.flow_mixture import FlowMixture
from fire_is._density.near_bounds import SURVEYED_POINTS, Strips
from fire_is._density.variants import Variants
from fire_is._inputs.draws import name_list
from fire_is._inputs.matching import Naming
from fire_is._numerics.arrays import Array
from fire_is._outputs.notation import with_error
from fire_is._results.density_file import Quality, SavedDensity, write_density
from fire_is._results.density_points import points_of


@dataclass(frozen=True, eq=False, repr=False)
class Density:
    """A normalised density. Get one from `fit_density` or `load`.

    Attributes
    ----------
    names : tuple of str
    bounds : ndarray, shape (d, 2)
        It is zero outside them, except that an angle goes round.
    """

    names: tuple[str, ...]
    bounds: Array
    _fit: FlowMixture
    _variants: Variants
    _quality: Quality
    _naming: Naming

    def logpdf(self, x: Any) -> Any:
        """The log density at points of shape (..., d), or in a mapping or a table.

        The shape is (...), and one point gives a number. With one parameter the last
        axis may be left out. Between a bound and the last few draws, it is continued
        from those draws.
        """
        points = points_of(x, self._naming)
        flat = points.reshape(-1, len(self.names))
        with np.errstate(all="ignore"):
            values = self._strips.log_density(flat)
        values[np.isnan(flat).any(axis=1)] = np.nan
        return values.reshape(points.shape[:-1])[()]

    def rvs(self, size: int = 1, rng: Any = None) -> Array:
        """Independent draws, of shape (size, d)."""
        if isinstance(size, bool) or not isinstance(size, int | np.integer) or size < 0:
            raise ValueError(f"size must be a whole number, from 0 up, not {size!r}.")
        rng, d = np.random.default_rng(rng), len(self.names)
        shares = softmax([mode.fit.log_mass for mode in self._fit.modes])
        x = np.full((size, d), np.nan)
        # A flow's point that falls outside the bounds is drawn again.
        while len(due := np.flatnonzero(~np.isfinite(x).all(axis=1))):
            of_mode = rng.choice(len(shares), len(due), p=shares)
            for index, mode in enumerate(self._fit.modes):
                own = due[of_mode == index]
                x[own] = mode.fit.flow.sample(rng.random((len(own), d + 1)))
        return x

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, atomically, which `load` opens."""
        write_density(
            path,
            SavedDensity(
                self.names,
                self.bounds,
                self._fit,
                self._variants,
                self._quality,
                self._naming,
            ),
        )

    def __repr__(self) -> str:
        found, flows = self._quality, len(self._fit.modes)
        rows = {
            "independent draws": f"about {found.size:,.0f}",
            "flows": f"{flows}, with {self._fit.parameters:,} fitted numbers",
            "held-out log density": with_error(found.held_out, found.held_out_error),
        }
        if np.isnan(found.misfit):
            noise = np.sqrt(self._fit.parameters / found.size)
            rows["typical error"] = f"at least {noise:.2g} nats, from the draws alone"
        else:
            rows["typical error"] = f"{found.misfit:.2g} nats, against stored values"
        lines = [f"{title:<22}{text}" for title, text in rows.items()]
        doubts = [f"- The draws are unreliable: {text}" for text in found.reasons]
        return "\n".join([f"Density of {name_list(self.names)}", *lines, *doubts])

    @cached_property
    def _strips(self) -> Strips:
        count = SURVEYED_POINTS if np.isfinite(self.bounds).any() else 0
        return Strips.of(self._fit, self.rvs(count, rng=0), self._quality.size)
