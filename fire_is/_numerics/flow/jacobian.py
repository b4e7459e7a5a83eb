"""Derivatives of a flow's log density by its parameters, at each of many points."""

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.flow.autoregressive import SHIFT_CURVES, curves
from fire_is._numerics.flow.flow import Flow, log_student
from fire_is._numerics.flow.marginals import LOCATION, LOG_SCALE, POWER, SKEW

KURTOSIS_NUDGE = 1e-4
STEEPEST = 1e12  # a point with larger derivatives lies where the flow has no mass


class Jacobian:
    """One backward pass over (n, d) points, from which any parameters' derivatives can be read."""

    @np.errstate(all="ignore")
    def __init__(self, flow: Flow, x: Array) -> None:
        self._flow = flow
        self._x = np.ascontiguousarray(x.T)
        self._stages = stages = flow.stages(self._x)
        z = stages[-1][0]
        self._squares = np.einsum("dn,dn->n", z, z)
        self._by_z = -z * (1 + flow.kurtosis * len(z)) / (1 + flow.kurtosis * self._squares)
        score = self._by_z.copy()
        bent = np.flatnonzero(flow.inner.parameters.any(axis=0))
        score[bent] = -self._of_inner(LOCATION, bent)
        self._by_layer = {}
        for index in (1, 0):
            score, *self._by_layer[index] = flow.layers[index].backward(stages[index + 1][0], stages[index + 2], score)
        self._by_y = score
        self._by_u = flow.matrix.T @ score
        self._by_scale = self._of_outer(LOG_SCALE, np.arange(len(z)))

    @np.errstate(all="ignore")
    def __call__(self, parameters: Array) -> Array:
        """(len(parameters), n), for ascending places in the flow's layout."""
        out = np.empty((len(parameters), self._x.shape[1]))
        for group, place in self._flow.layout.slices.items():
            start, stop = np.searchsorted(parameters, [place.start, place.stop])
            if stop > start:
                out[start:stop] = self._of_group(group, parameters[start:stop] - place.start)
        out[:, ~(np.abs(out.sum(axis=0)) < STEEPEST)] = 0
        return out

    def _of_group(self, group: str, index: Array) -> Array:
        d, y = self._flow.dimension, self._stages[1][0]
        entries = [axis[index] for axis in self._flow.layout.entries.get(group, ())]
        match group:
            case "location":
                return self._of_outer(LOCATION, index)
            case "size":
                return self._by_scale.sum(axis=0)
            case "scale":
                return self._by_scale[index]
            case "matrix":
                return self._by_y[entries[0]] * y[entries[1]] + (entries[0] == entries[1])[:, None]
            case "offset":
                return -self._by_u[index]
            case "power":
                return self._of_outer(POWER, index)
            case "rotation":
                return self._by_y[entries[0]] * y[entries[1]] - self._by_y[entries[1]] * y[entries[0]]
            case "outer" | "inner":
                of_layer = self._of_outer if group == "outer" else self._of_inner
                return np.vstack(
                    [of_layer(SKEW + kind, index[index // d == kind] % d) for kind in np.unique(index // d)]
                )
            case "ascending" | "descending":
                layer = int(group == "descending")
                curve, driven, driver = entries
                by_output = np.array(self._by_layer[layer])[(curve >= SHIFT_CURVES).astype(int), driven]
                return by_output * curves(self._stages[layer + 1][0])[curve, driver]
            case "funnels":
                return np.vstack([self._of_funnels(0), self._of_funnels(1)])[index]
            case _:
                kurtosis = self._flow.kurtosis
                nudged = log_student(self._squares, kurtosis + KURTOSIS_NUDGE, d)
                return (nudged - log_student(self._squares, kurtosis, d)) / KURTOSIS_NUDGE

    def _of_funnels(self, layer: int) -> Array:
        by_all_driven = self._flow.layers[layer].mask.T @ self._by_layer[layer][1]
        return np.concatenate(curves(self._stages[layer + 1][0])[SHIFT_CURVES:] * by_all_driven)

    def _of_outer(self, kind: int, rows: Array) -> Array:
        return self._flow.outer.gradients(self._x, self._stages[0], self._by_u, kind, rows)

    def _of_inner(self, kind: int, rows: Array) -> Array:
        return self._flow.inner.gradients(self._stages[3][0], self._stages[4], self._by_z, kind, rows)
