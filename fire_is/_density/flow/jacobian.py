"""Derivatives of a flow's log density by its parameters, at each of many points."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from fire_is._density.flow.autoregressive import SHIFT_CURVES, curves
from fire_is._density.flow.flow import Flow, log_student
from fire_is._density.flow.marginals import LOCATION, LOG_SCALE, POWER, SKEW
from fire_is._numerics.arrays import Array

KURTOSIS_NUDGE = 1e-4  # A smaller finite difference would drown in rounding.
STEEPEST = 1e12  # A point with larger derivatives lies where the flow has no mass.


class Jacobian:
    """A pass over (n, d) points, which yields the log density and any derivatives.

    The flow takes x to u by its outer marginals, to y by its matrix, and in the end to
    z. `by_u` is the (d, n) gradient of the log density by u, and so on. The way back is
    taken only once a derivative is asked for.
    """

    @np.errstate(all="ignore")
    def __init__(self, flow: Flow, x: Array) -> None:
        self._flow = flow
        self._x = flow.outer.unwrapped(np.ascontiguousarray(x.T))
        self._stages, self._log_jacobian = flow.stages(self._x)
        z = self._stages[-1][0]
        self._squares = np.einsum("dn,dn->n", z, z)
        self._known_curves: dict[int, Array] = {}
        self._of_marginals: dict[str, tuple[set[int], Array]] = {}

    def log_density(self) -> Array:
        """Return the flow's (n,) log density at the points."""
        is_covered = self._flow.outer.covers(self._x)
        log_jacobian = np.where(is_covered, self._log_jacobian, -np.inf)
        return self._flow.log_density_at(np.array([self._squares, log_jacobian]))

    @np.errstate(all="ignore")
    def __call__(self, parameters: Array) -> Array:
        """Return (k, n) derivatives, for k ascending indices in the flow's layout."""
        slices = self._flow.layout.slices
        stops = parameters.searchsorted([place.stop for place in slices.values()])
        parts = dict(zip(slices, map(slice, [0, *stops], stops), strict=True))
        out = np.empty((len(parameters), self._x.shape[1]))
        # The shapes go first, since the same pass then serves the other marginal terms.
        for group in sorted(
            parts, key=lambda name: {"inner": 0, "outer": 1}.get(name, 2)
        ):
            if len(index := parameters[parts[group]] - slices[group].start):
                out[parts[group]] = self._of_group(group, index)
        if (is_wild := ~(np.einsum("kn,kn->n", out, out) < STEEPEST**2)).any():
            out[:, is_wild] = 0
        return out

    @cached_property
    @np.errstate(all="ignore")
    def _by_z(self) -> Array:
        z, kurtosis = self._stages[-1][0], self._flow.kurtosis
        return z * (-(1 + kurtosis * len(z)) / (1 + kurtosis * self._squares))

    @cached_property
    @np.errstate(all="ignore")
    def _by_layer(self) -> list[tuple[Array, Array, Array]]:
        """Each layer's gradients by its input, its shifts and its log scales."""
        score, gradients = self._by_z, []
        if len(self._flow.inner.bent_rows):
            score = -self._of_marginal("inner")[LOCATION]
        for layer in (1, 0):
            image = self._stages[layer + 2]
            gradients.append(
                self._flow.layers[layer].backward(self._into(layer), image, score)
            )
            score = gradients[-1][0]
        return gradients[::-1]

    @property
    def _by_y(self) -> Array:
        return self._by_layer[0][0]

    @cached_property
    def _by_u(self) -> Array:
        return self._flow.matrix.T @ self._by_y

    @np.errstate(all="ignore")
    def after_matrix(self) -> tuple[Array, Array]:
        """Return the (d, n) points y and the gradient by them, or 0 on overflow."""
        y, by_y = self._into(0), self._by_y
        is_tame = np.abs(y * by_y).sum(axis=0) < STEEPEST
        return np.where(is_tame, y, 0), np.where(is_tame, by_y, 0)

    @np.errstate(all="ignore")
    def sums(self, residuals: Array, weights: Array) -> tuple[Array, Array]:
        """Return Σ residuals · J and Σ weights · J² for sparse terms' derivatives J.

        Both have the flow's layout. The terms of pairs are many, but each is a product
        of two coordinates' factors, so matrix products sum them all at once.
        """
        layout = self._flow.layout
        firsts, seconds = np.zeros((2, layout.size))
        singles = np.flatnonzero(layout.mask("outer", "funnels", "inner", "kurtosis"))
        terms = self(singles)
        firsts[singles], seconds[singles] = terms @ residuals, terms**2 @ weights

        def put(group: str, first: Array, second: Array) -> None:
            """Copy a group's entries from two full arrays into the results."""
            firsts[layout.slices[group]] = first[layout.entries[group]]
            seconds[layout.slices[group]] = second[layout.entries[group]]

        y, by_y = self.after_matrix()
        first, second = (by_y * residuals) @ y.T, (by_y**2 * weights) @ (y**2).T
        shared = (by_y * y * weights) @ (by_y * y).T
        put("rotation", first - first.T, second + second.T - 2 * shared)
        for layer, group in enumerate(("ascending", "descending")):
            outputs = np.array(self._by_layer[layer][1:])
            drivers = self._curves(layer).copy()
            is_wild = ~(np.abs(outputs).sum((0, 1)) + drivers[0].sum(0) < STEEPEST)
            outputs[..., is_wild] = drivers[..., is_wild] = 0
            kinds = (np.arange(len(drivers)) >= SHIFT_CURVES).astype(int)
            first = (outputs * residuals)[kinds] @ drivers.mT
            put(group, first, (outputs**2 * weights)[kinds] @ (drivers**2).mT)
        return firsts, seconds

    def _of_group(self, group: str, index: Array) -> Array:
        """Return (k, n) derivatives by the k parameters at `index` in a group."""
        d = self._flow.dimension
        y = self._into(0)
        entries = [axis[index] for axis in self._flow.layout.entries.get(group, ())]
        match group:
            case "location":
                return self._of_marginal("outer")[LOCATION, index]
            case "size":
                return self._of_marginal("outer")[LOG_SCALE].sum(axis=0)
            case "scale":
                return self._of_marginal("outer")[LOG_SCALE, index]
            case "matrix":
                row, column = entries
                terms = self._by_y[row] * y[column]
                terms[row == column] += 1
                return terms
            case "offset":
                return -self._by_u[index]
            case "power":
                return self._of_marginal("outer")[POWER, index]
            case "rotation":
                row, column = entries
                return self._by_y[row] * y[column] - self._by_y[column] * y[row]
            case "outer" | "inner":
                kinds, rows = np.divmod(index, d)
                return self._of_marginal(group, rows.tolist())[SKEW + kinds, rows]
            case "ascending" | "descending":
                layer = int(group == "descending")
                curve, driven, driver = entries
                _, by_shift, by_log_scale = self._by_layer[layer]
                shifts = np.count_nonzero(curve < SHIFT_CURVES)  # They come first.
                terms = self._curves(layer)[curve, driver]
                terms[:shifts] *= by_shift[driven[:shifts]]
                terms[shifts:] *= by_log_scale[driven[shifts:]]
                return terms
            case "funnels":
                return np.vstack([self._of_funnels(0), self._of_funnels(1)])[index]
            case _:  # Only the kurtosis is left.
                kurtosis = self._flow.kurtosis
                now = log_student(self._squares, kurtosis, d)
                nudged = log_student(self._squares, kurtosis + KURTOSIS_NUDGE, d)
                return (nudged - now) / KURTOSIS_NUDGE

    def _into(self, layer: int) -> Array:
        """Return the (d, n) points that enter an autoregressive layer."""
        return self._stages[layer + 1][0]

    def _curves(self, layer: int) -> Array:
        """Return the curves of the points that enter a layer, worked out only once."""
        if layer not in self._known_curves:
            self._known_curves[layer] = curves(self._into(layer))
        return self._known_curves[layer]

    def _of_funnels(self, layer: int) -> Array:
        """Return the derivatives by the terms that scale all that a driver drives."""
        by_all_driven = self._flow.layers[layer].mask.T @ self._by_layer[layer][2]
        return np.concatenate(self._curves(layer)[SHIFT_CURVES:] * by_all_driven)

    def _of_marginal(self, group: str, shaped: Iterable[int] = ()) -> Array:
        """Return the "outer" or "inner" layer's gradients, working them out only once.

        They include those by the skew, tails and lean of the rows `shaped`.
        """
        marginals = getattr(self._flow, group)
        wanted = {*shaped, *marginals.bent_rows.tolist()}
        known = self._of_marginals.get(group)
        if known is None or not wanted <= known[0]:
            if group == "outer":
                points = self._x, self._stages[0][0], self._by_u
            else:
                points = self._stages[-2][0], self._stages[-1][0], self._by_z
            known = wanted, marginals.gradients(*points, np.array(sorted(wanted), int))
            self._of_marginals[group] = known
        return known[1]
