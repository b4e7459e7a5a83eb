"""Derivatives of a flow's log density by its parameters, at each of many points."""

import numpy as np

from fire_is._density.flow.autoregressive import SHIFT_CURVES, curves
from fire_is._density.flow.flow import Flow, log_student
from fire_is._density.flow.marginals import LOCATION, LOG_SCALE, POWER, SKEW
from fire_is._numerics.arrays import Array

KURTOSIS_NUDGE = 1e-4  # A smaller finite difference would drown in rounding.
STEEPEST = 1e12  # A point with larger derivatives lies where the flow has no mass.


class Jacobian:
    """One backward pass over (n, d) points, which yields any parameter's derivatives.

    The flow takes x to u by its outer marginals, to y by its matrix, and in the end to
    z. `by_u` is the (d, n) gradient of the log density by u, and so on.
    """

    @np.errstate(all="ignore")
    def __init__(self, flow: Flow, x: Array) -> None:
        self._flow = flow
        self._x = np.ascontiguousarray(flow.outer.unwrapped(x.T))
        self._stages = flow.stages(self._x)
        z = self._stages[-1][0]
        self._squares = np.einsum("dn,dn->n", z, z)
        kurtosis = flow.kurtosis
        self._by_z = -z * (1 + kurtosis * len(z)) / (1 + kurtosis * self._squares)
        score = self._by_z.copy()
        bent = np.flatnonzero(flow.inner.parameters.any(axis=0))
        score[bent] = -self._of_inner(LOCATION, bent)
        self._by_layer = {}  # Each layer has gradients by its shifts and log scales.
        for layer in (1, 0):
            score, by_shift, by_log_scale = flow.layers[layer].backward(
                self._into(layer), self._stages[layer + 2], score
            )
            self._by_layer[layer] = (by_shift, by_log_scale)
        self._known_curves: dict[int, Array] = {}
        self._by_y = score
        self._by_u = flow.matrix.T @ score
        self._by_scale = self._of_outer(LOG_SCALE, np.arange(len(z)))

    @np.errstate(all="ignore")
    def __call__(self, parameters: Array) -> Array:
        """Return (k, n) derivatives, for k ascending indices in the flow's layout."""
        out = np.empty((len(parameters), self._x.shape[1]))
        for group, place in self._flow.layout.slices.items():
            start, stop = np.searchsorted(parameters, [place.start, place.stop])
            if stop > start:
                index = parameters[start:stop] - place.start
                out[start:stop] = self._of_group(group, index)
        out[:, ~(np.abs(out.sum(axis=0)) < STEEPEST)] = 0
        return out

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
            outputs = np.array(self._by_layer[layer])
            drivers = curves(self._into(layer))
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
                return self._of_outer(LOCATION, index)
            case "size":
                return self._by_scale.sum(axis=0)
            case "scale":
                return self._by_scale[index]
            case "matrix":
                row, column = entries
                return self._by_y[row] * y[column] + (row == column)[:, None]
            case "offset":
                return -self._by_u[index]
            case "power":
                return self._of_outer(POWER, index)
            case "rotation":
                row, column = entries
                return self._by_y[row] * y[column] - self._by_y[column] * y[row]
            case "outer" | "inner":
                of_layer = self._of_outer if group == "outer" else self._of_inner
                kinds, rows = np.divmod(index, d)
                return np.vstack(
                    [of_layer(SKEW + k, rows[kinds == k]) for k in np.unique(kinds)]
                )
            case "ascending" | "descending":
                layer = int(group == "descending")
                curve, driven, driver = entries
                by_shift, by_log_scale = self._by_layer[layer]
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
        by_all_driven = self._flow.layers[layer].mask.T @ self._by_layer[layer][1]
        return np.concatenate(self._curves(layer)[SHIFT_CURVES:] * by_all_driven)

    def _of_outer(self, kind: int, rows: Array) -> Array:
        """Return the derivatives by one `kind` of the outer marginals' parameters."""
        outer = self._flow.outer
        return outer.gradients(self._x, self._stages[0], self._by_u, kind, rows)

    def _of_inner(self, kind: int, rows: Array) -> Array:
        """Return the derivatives by one `kind` of the inner marginals' parameters."""
        (entering, _), image = self._stages[-2:]
        return self._flow.inner.gradients(entering, image, self._by_z, kind, rows)
