"""The average of a fitted surface over the domain, and its error."""

from typing import NamedTuple

import numpy as np

from fire_is._integrate.cells import Cells
from fire_is._integrate.domain import SETS, Domain
from fire_is._integrate.point_error import PointError
from fire_is._integrate.rule import Rule
from fire_is._integrate.surface import (
    POINTS_FOR_CHOOSING,
    Surface,
    bumps_at,
    choose_surfaces,
)
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.kernels import KernelExpansion

BLOCK_NODES = 256  # The kernel's matrix then stays in the processor's cache.


class Readings(NamedTuple):
    x: Array  # These are the (n, d) distinct points, in unit coordinates.
    time: Array  # This is each one's rank in the order of recording, in shape (n,).
    values: Array  # These (n, k) values are no larger than 1.


def averages(
    readings: Readings, cells: Cells, domain: Domain, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return (SETS, k) averages by each set of nodes, and the points' variance
    and dof.
    """
    x, time, values = readings
    by_set = np.empty((SETS, values.shape[1]))
    variance, dof = np.empty((2, values.shape[1]))
    error = PointError(x, time, cells, domain.nodes, rng)
    summary = error.contrasts.summarise(values.__getitem__, cells)
    jitter = error.jitter(values)
    for choice in choose_surfaces(x, values, cells, domain.nodes, rng):
        surface = choice.surface
        bumps = error.contrasts.summarise(bumps_at(surface.basis, x), cells)
        if len(x) > POINTS_FOR_CHOOSING:
            surface = Surface(surface.basis, bumps.means, cells.volume)
        # What the cells' volumes get wrong about each bump is what the fit corrects.
        missed = _node_averages(surface.basis, domain) - surface.mean_bumps
        for ridge in np.unique(choice.ridges):
            columns = choice.columns[choice.ridges == ridge]
            own = summary.columns(columns)
            rule = Rule(surface, ridge, missed, bumps.contrasts)
            by_set[:, columns] = rule.averages(own.means, cells)
            variance[columns], dof[columns] = error.of(rule, own, jitter[columns])
    return by_set, variance, dof


def _node_averages(basis: KernelExpansion, domain: Domain) -> Array:
    """Return the (SETS, m) averages of the kernel at each centre over each set of
    nodes.
    """
    averages = np.zeros((SETS, len(basis.centres)))
    for index, average in enumerate(averages):
        nodes = domain.nodes[domain.set_of == index]
        for rows in row_blocks(len(nodes), BLOCK_NODES):
            average += basis.kernel(nodes[rows], basis.centres).sum(axis=0) / len(nodes)
    return averages
