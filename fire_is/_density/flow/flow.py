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

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.matrix)

    @cached_property
    def _log_volume(self) -> Array:
        return np.full((1, 1), np.linalg.slogdet(self.matrix)[1])

    def stages(self, x: Array) -> list[tuple[Array, Array]]:
        """Return the image of (d, n) points and log derivatives after each layer."""
        u, log_slopes = self.outer.forward(x)
        y = self.matrix @ (u - self.offset[:, None])
        stages = [(u, log_slopes), (y, self._log_volume)]
        for layer in self.layers:
            stages.append(layer.forward(stages[-1][0]))
        stages.append(self.inner.forward(stages[-1][0]))
        return stages

    def to_base(self, x: Array) -> tuple[Array, Array]:
        """Return the image of (d, n) points, and the log Jacobian of the map."""
        stages = self.stages(x)
        log_jacobian = sum(log_slopes.sum(axis=0) for _, log_slopes in stages)
        return stages[-1][0], np.asarray(log_jacobian)

    def from_base(self, z: Array) -> Array:
        """Return the (d, n) points that `to_base` maps to z."""
        y = self.inner.inverse(z)
        for layer in reversed(self.layers):
            y = layer.inverse(y)
        return self.outer.inverse(self._inverse @ y + self.offset[:, None])

    def base_points(self, x: Array) -> Array:
        """Return the (n, d) image of (n, d) points."""
        size = BLOCK_ENTRIES // self.dimension
        return in_blocks(lambda part: self.stages(part.T.copy())[-1][0].T, x, size)

    def log_density(self, x: Array, scales: Array | None = None) -> Array:
        """Return the log density at (n, d) points.

        Given k `scales`, the result is (k, n), with the base widened by each.
        """
        d = self.dimension
        widths = np.ones((1, 1)) if scales is None else scales[:, None]
        values, is_covered = np.empty((len(widths), len(x))), np.empty(len(x), bool)
        with np.errstate(all="ignore"):
            for rows in row_blocks(len(x), BLOCK_ENTRIES // d):
                block = np.ascontiguousarray(x[rows].T)
                z, log_jacobian = self.to_base(block)
                squares = np.einsum("dn,dn->n", z, z) / widths**2
                values[:, rows] = log_student(squares, self.kurtosis, d) + log_jacobian
                is_covered[rows] = self.outer.covers(block)
        values -= d * np.log(widths)
        is_number = (values > LOWEST_LOG_DENSITY) & (values < np.inf)
        values[~(is_number & is_covered)] = LOWEST_LOG_DENSITY
        return values[0] if scales is None else values

    def sample(self, cube: Array, scale: Array | float = 1.0) -> Array:
        """Map (n, d + 1) uniform points to (n, d) draws, with NaN beyond the bounds.

        The base is widened by `scale`, which is one number or one for each point.
        """
        z = scale * ndtri(cube[:, :-1].T)
        if self.kurtosis:
            z /= np.sqrt(self.kurtosis * chdtri(1 / self.kurtosis, cube[:, -1]))
        with np.errstate(all="ignore"):
            x = self.from_base(z)
            if any(layer.coefficients.any() for layer in self.layers):
                # Funnels within funnels can squeeze a far point below rounding error.
                # Its log density would then be false, and its weight could be anything.
                returns = np.abs(self.to_base(x)[0] - z) < 1 + np.abs(z) / 10
                x[:, ~returns.all(axis=0)] = np.nan
        return np.where(self.outer.covers(x), x, np.nan).T


def log_student(squares: Array, kurtosis: float, d: int) -> Array:
    """Return the log density of a standard Student-t at these squared radii.

    It has d dimensions, and 1 / `kurtosis` degrees of freedom.
    """
    if kurtosis < 1e-9:
        return -0.5 * (squares + d * np.log(2 * np.pi))
    constant = gammaln(d / 2) - betaln(0.5 / kurtosis, d / 2)
    constant += 0.5 * d * np.log(kurtosis / np.pi)
    return constant - 0.5 * (1 / kurtosis + d) * np.log1p(kurtosis * squares)
