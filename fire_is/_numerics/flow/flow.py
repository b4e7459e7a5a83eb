"""A density that is easy to sample, and close to most single modes: skewed, bounded, curved or heavy-tailed."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm
from scipy.special import betaln, chdtri, gammaln, ndtri

from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.flow.autoregressive import CURVES, SHIFT_CURVES, Autoregressive
from fire_is._numerics.flow.layout import Layout, layout_of
from fire_is._numerics.flow.marginals import LOCATION, LOG_SCALE, POWER, SKEW, Marginals
from fire_is._numerics.weights import weighted_moments

HIGHEST_KURTOSIS = 1.0  # Cauchy's tails
OUTGROWN, STRETCH = 1.3, 2.5  # a widening that is more than noise, and how much more it is tried with
BLOCK_ENTRIES = 40_000  # of the points at a time, so that the layers work in cache
LOWEST_LOG_DENSITY = -1e100  # stands for zero, and can be subtracted


@dataclass(frozen=True, eq=False)
class Flow:
    """Marginal maps, a linear map, two autoregressive layers and marginal maps again, onto a Student-t."""

    outer: Marginals
    offset: Array  # (d,)
    matrix: Array  # (d, d)
    layers: tuple[Autoregressive, ...]  # ascending, then descending, so that any coordinate can drive any other
    inner: Marginals
    kurtosis: float = 0.0  # one over the degrees of freedom; 0 for a normal

    @classmethod
    def gaussian(cls, x: Array, weights: Array, bounds: Array) -> "Flow":
        """With the mean and covariance of weighted (n, d) points, once their bounds are opened up."""
        d = x.shape[1]
        with np.errstate(all="ignore"):
            outer = Marginals.standardising(x.T, weights, bounds)
            mean, covariance = weighted_moments(outer.forward(x.T)[0].T, weights)
        matrix = np.linalg.inv(np.linalg.cholesky(covariance + 1e-13 * (1 + np.trace(covariance)) * np.eye(d)))
        layers = tuple(Autoregressive(np.zeros((CURVES, d, d)), descending) for descending in (False, True))
        return cls(outer, mean, matrix, layers, Marginals.identity(d))

    @property
    def dimension(self) -> int:
        return len(self.offset)

    @property
    def layout(self) -> Layout:
        return layout_of(self.dimension)

    @property
    def centre(self) -> Array:
        """(d,) the point that maps to the origin."""
        return self.sample(np.full((1, self.dimension + 1), 0.5))[0]

    def within(self, bounds: Array) -> "Flow":
        return replace(self, outer=replace(self.outer, bounds=bounds))

    def centred_at(self, point: Array) -> "Flow":
        """A straightened copy, moved to `point`."""
        straight = self.straightened()
        with np.errstate(all="ignore"):
            return replace(straight, offset=straight.outer.forward(point[:, None])[0][:, 0])

    def straightened(self) -> "Flow":
        """Without ridges, funnels or heavy tails: a safe guess far from where those were fitted."""
        parameters = self.outer.parameters.copy()
        parameters[SKEW:] = 0
        layers = tuple(replace(layer, coefficients=np.zeros_like(layer.coefficients)) for layer in self.layers)
        outer = replace(self.outer, parameters=parameters)
        return Flow(outer, self.offset, self.matrix, layers, Marginals.identity(self.dimension))

    def moved(self, step: Array) -> "Flow":
        """By a vector in the `layout`. The matrix moves by a factor, so it stays invertible at any scale."""
        d, entries = self.dimension, self.layout.entries
        part = {name: step[place] for name, place in self.layout.slices.items()}
        outer, inner = self._marginal_steps(step)
        generator = np.zeros((d, d))
        generator[entries["rotation"]] = part["rotation"]
        generator = generator - generator.T
        generator[entries["matrix"]] += part["matrix"]
        layers = []
        for layer, name, funnels in zip(
            self.layers, ("ascending", "descending"), part["funnels"].reshape(2, -1, 1, d), strict=True
        ):
            coefficients = layer.coefficients.copy()
            coefficients[entries[name]] += part[name]
            coefficients[SHIFT_CURVES:] += funnels * layer.mask
            layers.append(replace(layer, coefficients=coefficients * (np.abs(coefficients) > 1e-12)))
        return Flow(
            self.outer.moved(outer),
            self.offset + part["offset"],
            expm(generator) @ self.matrix,
            tuple(layers),
            self.inner.moved(inner),
            float(np.clip(self.kurtosis + part["kurtosis"][0], 0, HIGHEST_KURTOSIS)),
        )

    def allowed(self, step: Array) -> Array:
        """The `step`, cut short where it would leave the parameters' ranges."""
        step, places = step.copy(), self.layout.slices
        outer, inner = self._marginal_steps(step)
        outer = self.outer.allowed(outer)
        step[places["power"]] = outer[POWER]
        step[places["outer"]] = outer[SKEW:].ravel()
        step[places["inner"]] = self.inner.allowed(inner)[SKEW:].ravel()
        step[places["kurtosis"]] = step[places["kurtosis"]].clip(-self.kurtosis, HIGHEST_KURTOSIS - self.kurtosis)
        return step

    def _marginal_steps(self, step: Array) -> tuple[Array, Array]:
        places = self.layout.slices
        outer, inner = np.zeros((2, 6, self.dimension))
        outer[LOCATION] = step[places["location"]]
        outer[LOG_SCALE] = step[places["scale"]] + step[places["size"]]
        outer[POWER] = step[places["power"]]
        outer[SKEW:] = step[places["outer"]].reshape(3, -1)
        inner[SKEW:] = step[places["inner"]].reshape(3, -1)
        return outer, inner

    def widening(self, other: "Flow") -> float:
        """The most by which this flow is wider than `other` in any direction, by their linear parts."""
        return float(np.linalg.norm(self._relative_to(other), 2))

    def stretched(self, other: "Flow") -> "Flow | None":
        """Wider still along the few axes in which it has outgrown `other` the most, if there are any."""
        _, widenings, axes = np.linalg.svd(self._relative_to(other))
        grown = widenings > max(OUTGROWN * max(np.median(widenings), 1), widenings[0] / STRETCH)
        return (
            replace(self, matrix=(axes.T / np.where(grown, STRETCH, 1)) @ axes @ self.matrix) if grown.any() else None
        )

    def _relative_to(self, other: "Flow") -> Array:
        """The linear map from this flow's whitened coordinates to the other's."""
        scales = np.exp(self.outer.parameters[LOG_SCALE] - other.outer.parameters[LOG_SCALE])
        return other.matrix * scales @ np.linalg.inv(self.matrix)

    def stages(self, x: Array) -> list[tuple[Array, Array]]:
        """For (d, n) points, the image and log slopes after each of the five layers."""
        stages = [self.outer.forward(x)]
        log_volume = np.linalg.slogdet(self.matrix)[1]
        stages.append((self.matrix @ (stages[0][0] - self.offset[:, None]), np.full((1, 1), log_volume)))
        for layer in self.layers:
            stages.append(layer.forward(stages[-1][0]))
        stages.append(self.inner.forward(stages[-1][0]))
        return stages

    def log_density(self, x: Array, scales: Array | None = None) -> Array:
        """At (n, d) points; or (len(scales), n), with the Student-t widened by each of `scales`."""
        widths = np.ones((1, 1)) if scales is None else scales[:, None]
        values = np.empty((len(widths), len(x)))
        with np.errstate(all="ignore"):
            for rows in row_blocks(len(x), BLOCK_ENTRIES // self.dimension):
                stages = self.stages(np.ascontiguousarray(x[rows].T))
                squares = np.einsum("dn,dn->n", stages[-1][0], stages[-1][0])
                log_jacobian = sum(log_slopes.sum(axis=0) for _, log_slopes in stages)
                values[:, rows] = log_student(squares / widths**2, self.kurtosis, self.dimension) + log_jacobian
        values -= self.dimension * np.log(widths)
        values[~((values > LOWEST_LOG_DENSITY) & (values < np.inf) & self.outer.covers(x.T))] = LOWEST_LOG_DENSITY
        return values[0] if scales is None else values

    def sample(self, cube: Array, scale: float = 1.0) -> Array:
        """(n, d) points from (n, d + 1) uniform ones. Those that fall outside the bounds are NaN."""
        z = scale * ndtri(cube[:, :-1].T)
        if self.kurtosis:
            z /= np.sqrt(self.kurtosis * chdtri(1 / self.kurtosis, cube[:, -1]))
        with np.errstate(all="ignore"):
            y = self.inner.inverse(z)
            for layer in reversed(self.layers):
                y = layer.inverse(y)
            x = self.outer.inverse(np.linalg.inv(self.matrix) @ y + self.offset[:, None])
        return np.where(self.outer.covers(x), x, np.nan).T


def log_student(squares: Array, kurtosis: float, d: int) -> Array:
    """The log density of a standard Student-t with 1 / `kurtosis` degrees of freedom, at these squared radii."""
    if kurtosis < 1e-9:
        return -0.5 * (squares + d * np.log(2 * np.pi))
    constant = gammaln(d / 2) - betaln(0.5 / kurtosis, d / 2) + 0.5 * d * np.log(kurtosis / np.pi)
    return constant - 0.5 * (1 / kurtosis + d) * np.log1p(kurtosis * squares)
