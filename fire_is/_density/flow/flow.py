"""A density that is easy to sample, and close to most single modes.

It can be skewed, bounded, curved or heavy-tailed.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import expm
from scipy.special import betaln, chdtri, gammaln, ndtri

from fire_is._density.flow.autoregressive import CURVES, SHIFT_CURVES, Autoregressive
from fire_is._density.flow.layout import ParameterLayout, layout_of
from fire_is._density.flow.marginals import (
    KINDS,
    LOCATION,
    LOG_SCALE,
    POWER,
    ROUNDED_ZERO,
    SKEW,
    Marginals,
)
from fire_is._numerics.arrays import Array, in_blocks, row_blocks
from fire_is._numerics.circle import Angles
from fire_is._numerics.weights import weighted_moments

HIGHEST_KURTOSIS = 1.0  # This gives Cauchy's tails.
# An axis that has widened by this factor has done so by more than noise.
OUTGROWN = 1.3
STRETCH = 2.5  # Such an axis is widened again by this factor, to see where it ends.
BLOCK_ENTRIES = 40_000  # So many coordinates are mapped at a time, to stay in cache.
LOWEST_LOG_DENSITY = -1e100  # It stands for log 0, and can be subtracted.


@dataclass(frozen=True, eq=False)
class Flow:
    """Five layers that map the points onto a standard Student-t, its base.

    They are the `outer` marginal maps, a linear map with an `offset` and a `matrix`,
    two autoregressive `layers`, and the `inner` marginal maps. One autoregressive layer
    ascends and one descends, so that any coordinate can drive any other. `kurtosis` is
    one over the base's degrees of freedom, and 0 for a normal.
    """

    outer: Marginals
    offset: Array
    matrix: Array
    layers: tuple[Autoregressive, ...]
    inner: Marginals
    kurtosis: float = 0.0

    @classmethod
    def gaussian(
        cls, x: Array, weights: Array, bounds: Array, angles: Angles = ()
    ) -> "Flow":
        """Match the moments of weighted (n, d) points, after removing their bounds."""
        d = x.shape[1]
        with np.errstate(all="ignore"):
            outer = Marginals.standardising(x.T, weights, bounds, angles)
            mean, covariance = weighted_moments(outer.forward(x.T)[0].T, weights)
        jitter = 1e-13 * (1 + np.trace(covariance)) * np.eye(d)
        matrix = np.linalg.inv(np.linalg.cholesky(covariance + jitter))
        layers = tuple(
            Autoregressive(np.zeros((CURVES, d, d)), descending)
            for descending in (False, True)
        )
        return cls(outer, mean, matrix, layers, Marginals.identity(d))

    @property
    def dimension(self) -> int:
        return len(self.offset)

    @property
    def layout(self) -> ParameterLayout:
        return layout_of(self.dimension)

    @property
    def centre(self) -> Array:
        """The point that maps to the origin."""
        return self.sample(np.full((1, self.dimension + 1), 0.5))[0]

    def centred_at(self, point: Array) -> "Flow":
        """Return a straightened copy that is moved to `point`."""
        straight = self.straightened()
        with np.errstate(all="ignore"):
            image, _ = straight.outer.forward(point[:, None])
        return replace(straight, offset=image[:, 0])

    def within(self, bounds: Array) -> "Flow":
        """Return a copy that is truncated to new bounds. Angles keep their own."""
        bounds, angles = bounds.copy(), list(self.outer.angles)
        bounds[angles] = self.outer.bounds[angles]
        return replace(self, outer=replace(self.outer, bounds=bounds))

    def with_angles(self, more: Angles, bounds: Array) -> "Flow":
        """Make `more` columns periodic, with branch cuts at their lower `bounds`.

        The density stays nearly the same.
        """
        outer, box = self.outer, self.outer.bounds.copy()
        box[list(more)] = bounds[list(more)]
        branch_cuts = (*outer.branch_cuts, *bounds[list(more), 0].tolist())
        return replace(
            self,
            outer=replace(
                outer, bounds=box, angles=outer.angles + more, branch_cuts=branch_cuts
            ),
        )

    def straightened(self) -> "Flow":
        """Return a copy without curvature, funnels, skew or heavy tails.

        It is a safer guess far from the points.
        """
        return self._straightened or self

    @cached_property
    def _straightened(self) -> "Flow | None":
        """The one straightened copy, whose densities can then be shared, or None."""
        is_bent = len(self.outer.bent_rows) or len(self.inner.bent_rows)
        if not (is_bent or self._is_curved or self.kurtosis):
            return None
        parameters = self.outer.parameters.copy()
        parameters[SKEW:] = 0
        layers = tuple(
            replace(layer, coefficients=np.zeros_like(layer.coefficients))
            for layer in self.layers
        )
        outer = replace(self.outer, parameters=parameters)
        inner = Marginals.identity(self.dimension)
        return Flow(outer, self.offset, self.matrix, layers, inner)

    def moved(self, step: Array) -> "Flow":
        """Return the flow after a step, which is a vector in its `layout`."""
        entries = self.layout.entries
        part = {name: step[place] for name, place in self.layout.slices.items()}
        outer, inner = self._marginal_steps(step)
        # The matrix moves by a factor, so that it stays invertible at any scale.
        generator = np.zeros(self.matrix.shape)
        generator[entries["rotation"]] = part["rotation"]
        generator = generator - generator.T
        generator[entries["matrix"]] += part["matrix"]
        funnels = part["funnels"].reshape(2, -1, 1, self.dimension)
        layers = []
        for index, name in enumerate(("ascending", "descending")):
            layer = self.layers[index]
            coefficients = layer.coefficients.copy()
            coefficients[entries[name]] += part[name]
            coefficients[SHIFT_CURVES:] += funnels[index] * layer.mask
            coefficients *= np.abs(coefficients) > ROUNDED_ZERO
            layers.append(replace(layer, coefficients=coefficients))
        kurtosis = np.clip(self.kurtosis + part["kurtosis"][0], 0, HIGHEST_KURTOSIS)
        return Flow(
            self.outer.moved(outer),
            self.offset + part["offset"],
            expm(generator) @ self.matrix if generator.any() else self.matrix,
            tuple(layers),
            self.inner.moved(inner),
            float(kurtosis),
        )

    def allowed(self, step: Array) -> Array:
        """Cut the `step` short where it would leave the parameters' ranges."""
        step = step.copy()
        slices = self.layout.slices
        outer, inner = self._marginal_steps(step)
        outer = self.outer.allowed(outer)
        step[slices["power"]] = outer[POWER]
        step[slices["outer"]] = outer[SKEW:].ravel()
        step[slices["inner"]] = self.inner.allowed(inner)[SKEW:].ravel()
        room = (-self.kurtosis, HIGHEST_KURTOSIS - self.kurtosis)
        step[slices["kurtosis"]] = step[slices["kurtosis"]].clip(*room)
        return step

    def _marginal_steps(self, step: Array) -> tuple[Array, Array]:
        """Return the outer and the inner layer's parts of a step, as (KINDS, d)."""
        slices = self.layout.slices
        outer, inner = np.zeros((2, KINDS, self.dimension))
        outer[LOCATION] = step[slices["location"]]
        outer[LOG_SCALE] = step[slices["scale"]] + step[slices["size"]]
        outer[POWER] = step[slices["power"]]
        outer[SKEW:] = step[slices["outer"]].reshape(3, -1)
        inner[SKEW:] = step[slices["inner"]].reshape(3, -1)
        return outer, inner

    def widening(self, other: "Flow") -> float:
        """Return the most by which its linear part is wider than `other`'s."""
        return float(np.linalg.norm(self._relative_to(other), 2))

    def stretched(self, other: "Flow") -> "Flow | None":
        """Widen it along the axes in which it has most outgrown `other`, if any."""
        _, widenings, axes = np.linalg.svd(self._relative_to(other))
        least = max(OUTGROWN * max(np.median(widenings), 1), widenings[0] / STRETCH)
        if not (grown := widenings > least).any():
            return None
        shrinkage = (axes.T / np.where(grown, STRETCH, 1)) @ axes
        return replace(self, matrix=shrinkage @ self.matrix)

    def _relative_to(self, other: "Flow") -> Array:
        """Return the linear map from its whitened coordinates to the other flow's."""
        growth = self.outer.parameters[LOG_SCALE] - other.outer.parameters[LOG_SCALE]
        return other.matrix * np.exp(growth) @ self._inverse

    @property
    def _is_curved(self) -> bool:
        return any(layer.coefficients.any() for layer in self.layers)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.matrix)

    @cached_property
    def _log_volume(self) -> float:
        return float(np.linalg.slogdet(self.matrix)[1])

    def stages(self, x: Array) -> tuple[list[tuple[Array, Array]], Array]:
        """Map (d, n) points, and return the stages and the (n,) log Jacobian.

        A stage holds the image after a layer, and that layer's log scales if it is
        autoregressive.
        """
        u, log_jacobian = self.outer.forward(x)
        z = self.matrix @ (u - self.offset[:, None])
        stages = [(u, u[:0]), (z, z[:0])]
        for layer in self.layers:
            z, log_scales = layer.forward(z)
            stages.append((z, log_scales))
            log_jacobian -= log_scales.sum(axis=0)
        if len(self.inner.bent_rows):
            z, of_inner = self.inner.forward(z)
            log_jacobian += of_inner
        return [*stages, (z, z[:0])], log_jacobian + self._log_volume

    def to_base(self, x: Array) -> tuple[Array, Array]:
        """Return the image of (d, n) points, and the log Jacobian of the map."""
        stages, log_jacobian = self.stages(x)
        return stages[-1][0], log_jacobian

    def from_base(self, z: Array) -> Array:
        """Return the (d, n) points that `to_base` maps to z."""
        y = self.inner.inverse(z) if len(self.inner.bent_rows) else z
        for layer in reversed(self.layers):
            y = layer.inverse(y)
        return self.outer.inverse(self._inverse @ y + self.offset[:, None])

    def base_points(self, x: Array) -> Array:
        """Return the (n, d) image of (n, d) points."""
        size = BLOCK_ENTRIES // self.dimension
        return in_blocks(lambda part: self.to_base(part.T.copy())[0].T, x, size)

    @np.errstate(all="ignore")
    def radii(self, x: Array) -> Array:
        """Return all that the density depends on at (n, d) points, as (2, n).

        That is the squared radius in the base, and the log Jacobian of the map, which
        is −inf outside its domain.
        """
        radii = np.empty((2, len(x)))
        for rows in row_blocks(len(x), BLOCK_ENTRIES // self.dimension):
            block = np.ascontiguousarray(x[rows].T)
            z, log_jacobian = self.to_base(block)
            radii[0, rows] = np.einsum("dn,dn->n", z, z)
            radii[1, rows] = np.where(self.outer.covers(block), log_jacobian, -np.inf)
        return radii

    @np.errstate(all="ignore")
    def log_density_at(self, radii: Array, scales: Array | None = None) -> Array:
        """Return the log density at n points, given their `radii`.

        Given k `scales`, the result is (k, n), with the base widened by each.
        """
        d, (squares, log_jacobian) = self.dimension, radii
        if scales is not None:
            squares = squares / scales[:, None] ** 2
            log_jacobian = log_jacobian - d * np.log(scales[:, None])
        values = log_student(squares, self.kurtosis, d) + log_jacobian
        is_number = (values > LOWEST_LOG_DENSITY) & (values < np.inf)
        values[~is_number] = LOWEST_LOG_DENSITY
        return values

    def log_density(self, x: Array, scales: Array | None = None) -> Array:
        """Return the log density at (n, d) points, as `log_density_at` does."""
        return self.log_density_at(self.radii(x), scales)

    def sample(self, cube: Array, scale: Array | float = 1.0) -> Array:
        """Map (n, d + 1) uniform points to (n, d) draws, with NaN beyond the bounds.

        The base is widened by `scale`, which is one number or one for each point.
        """
        x, scales = np.empty_like(cube[:, 1:]), np.broadcast_to(scale, len(cube))
        for rows in row_blocks(len(cube), BLOCK_ENTRIES // self.dimension):
            z = scales[rows] * ndtri(cube[rows, :-1].T, order="C")
            if self.kurtosis:
                z /= np.sqrt(self.kurtosis * chdtri(1 / self.kurtosis, cube[rows, -1]))
            x[rows] = self._checked_from_base(z).T
        return x

    @np.errstate(all="ignore")
    def _checked_from_base(self, z: Array) -> Array:
        """Return the (d, n) points that map to z, with NaN where there is none."""
        x = self.from_base(z)
        is_valid = self.outer.covers(x)
        if self._is_curved:
            # Funnels within funnels can squeeze a far point below rounding error.
            # Its log density would then be false, and its weight could be anything.
            returns = np.abs(self.to_base(x)[0] - z) < 1 + np.abs(z) / 10
            is_valid &= returns.all(axis=0)
        x[:, ~is_valid] = np.nan
        return x


def log_student(squares: Array, kurtosis: float, d: int) -> Array:
    """Return the log density of a standard Student-t at these squared radii.

    It has d dimensions, and 1 / `kurtosis` degrees of freedom.
    """
    if kurtosis < 1e-9:
        return -0.5 * (squares + d * np.log(2 * np.pi))
    constant = gammaln(d / 2) - betaln(0.5 / kurtosis, d / 2)
    constant += 0.5 * d * np.log(kurtosis / np.pi)
    return constant - 0.5 * (1 / kurtosis + d) * np.log1p(kurtosis * squares)
