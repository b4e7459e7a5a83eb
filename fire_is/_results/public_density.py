"""The result of `fit_density`."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
from scipy.special import softmax

from fire_is._density.flow.flow import LOWEST_LOG_DENSITY
from fire_is._density.flow_mixture import FlowMixture
from fire_is._density.variants import Variants
from fire_is._inputs.draws import name_list
from fire_is._inputs.numbers import real_array
from fire_is._numerics.arrays import TINY, Array
from fire_is._outputs.notation import with_error
from fire_is._results.density_file import Quality, SavedDensity, write_density
from fire_is._target.names import layout_of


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

    def logpdf(self, x: Any) -> Any:
        """The log density at points of shape (..., d), or in a mapping or a table.

        The shape is (...), and one point gives a number. With one parameter the last
        axis may be left out.
        """
        points = self._points(x)
        flat = points.reshape(-1, len(self.names))
        # A point on a bound has the density just inside it.
        low, high = self.bounds.T
        inward = np.nextafter(self.bounds, self.bounds[:, ::-1]) + TINY * np.array(
            [1, -1]
        )
        with np.errstate(all="ignore"):
            values = self._fit.log_density(
                np.where(
                    flat == low,
                    inward[:, 0],
                    np.where(flat == high, inward[:, 1], flat),
                )
            )
        values = np.where(values > LOWEST_LOG_DENSITY / 2, values, -np.inf)
        return np.where(np.isnan(flat).any(axis=1), np.nan, values).reshape(
            points.shape[:-1]
        )[()]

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
                self.names, self.bounds, self._fit, self._variants, self._quality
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

    def _points(self, x: Any) -> Array:
        """(..., d)"""
        d = len(self.names)
        if isinstance(x, Mapping) or (
            hasattr(x, "keys") and any(isinstance(key, str) for key in list(x.keys()))
        ):
            return self._by_name(x)
        given = real_array(x, "x").astype(np.float64)
        if d == 1 and (given.ndim == 0 or given.shape[-1] != 1):
            given = given[..., None]
        if given.shape[-1:] != (d,):
            raise ValueError(
                f"x must have shape (..., {d}), for {name_list(self.names)}; it has "
                f"shape {given.shape}. A mapping by name may hold other parameters too."
            )
        return given

    def _by_name(self, x: Any) -> Array:
        columns: dict[int, Array] = {}
        for variable, places in layout_of(self.names, {}).items():
            for index, at in np.ndenumerate(places):
                try:
                    is_whole = variable in x and self.names[at] not in x
                    columns[at] = (
                        np.asarray(x[variable])[..., *index]
                        if is_whole
                        else x[self.names[at]]
                    )
                except (KeyError, IndexError):
                    raise ValueError(
                        f"x lacks {self.names[at]!r}. It needs {name_list(self.names)}."
                    ) from None
        ordered = np.broadcast_arrays(*(columns[at] for at in range(len(self.names))))
        return np.stack(ordered, axis=-1, dtype=np.float64)
