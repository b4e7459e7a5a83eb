"""One Hamiltonian move of all the chains at once.

See Neal, https://arxiv.org/abs/1206.1901.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fire_is._adapt.hamiltonian.transport.layers import Mapped
from fire_is._adapt.hamiltonian.transport.transport_map import Transport
from fire_is._numerics.arrays import Array
from fire_is._numerics.unconstraining import UnconstrainingTransform
from fire_is._target import Target

DIVERGENCE = 1000.0  # nats of energy gained, as in Stan
# A trajectory that reaches a zero with less gained has met a wall, not overflowed.
CALM_ENERGY = 5.0
REJECTED_ENERGY = 14.0  # nats gained, at which a point has a weight of one in a million


@dataclass(frozen=True, eq=False)
class EvaluatedPoints:
    """Unconstrained points y, with the log density of y and its gradient."""

    y: Array  # (n, d)
    log_target: Array  # (n,) −inf where it is zero, and NaN where it is undefined
    gradient: Array  # (n, d)
    blobs: Array  # (n, ...), or (n, 0) if there are none

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Array | slice) -> "EvaluatedPoints":
        return EvaluatedPoints(*(own[rows] for own in vars(self).values()))

    @classmethod
    def gathered(
        cls, parts: list["EvaluatedPoints"], rows: Array | None = None
    ) -> "EvaluatedPoints":
        """Join the parts end to end, and copy only these distinct `rows` of them."""
        if rows is None and len({part.blobs.shape[1:] for part in parts}) == 1:
            fields = zip(*(vars(part).values() for part in parts), strict=True)
            return cls(*map(np.concatenate, fields))
        count = sum(map(len, parts))
        rows = np.arange(count) if rows is None else rows
        places = np.full(count, -1)
        places[rows] = np.arange(len(rows))
        # Points of zero density may lack blobs, or have others.
        typical = max(parts, key=lambda part: np.isfinite(part.log_target).sum())
        arrays = [
            np.empty((len(rows), *own.shape[1:])) for own in vars(typical).values()
        ]
        for part, to in zip(
            parts, np.split(places, np.cumsum([*map(len, parts)])), strict=False
        ):
            is_taken = to >= 0
            to = to[is_taken]
            for whole, own in zip(arrays, vars(part).values(), strict=True):
                is_alike = own.shape[1:] == whole.shape[1:]
                whole[to] = own[is_taken] if is_alike else np.nan
        return cls(*arrays)

    def where(self, mask: Array, other: "EvaluatedPoints") -> "EvaluatedPoints":
        """Take these points where the (n,) `mask` is true, and else the `other`'s."""
        return EvaluatedPoints.gathered(
            [other, self], np.arange(len(self)) + len(self) * mask
        )


def evaluate(
    target: Target, unconstraining: UnconstrainingTransform, y: Array
) -> EvaluatedPoints:
    """Evaluate the target at (n, d) unconstrained points, with the Jacobian.

    A point whose gradient is not finite is taken to be undefined. Where the target
    itself is undefined the gradient is set to zero, which tells the two faults apart.
    """
    returns = target.with_gradients(unconstraining.constrain(y))
    assert returns.gradients is not None
    values, gradient = unconstraining.pull_back(y, returns.values, returns.gradients)
    values, gradient = unconstraining.windowed(y, values, gradient)
    is_broken = np.isfinite(values) & ~np.isfinite(gradient).all(axis=1)
    gradient = np.where(np.isnan(values)[:, None], 0, gradient)
    blobs = np.zeros((len(y), 0)) if returns.blobs is None else returns.blobs
    return EvaluatedPoints(y, np.where(is_broken, np.nan, values), gradient, blobs)


@dataclass(frozen=True, eq=False)
class Move:
    """One trajectory of each of c chains, with k points kept from each.

    Every kept point could have been the end, so each has the weight that a Metropolis
    test would give it, and the start has the rest. This is recycling (Nishimura and
    Dunson, https://arxiv.org/abs/1511.06925).
    """

    starts: EvaluatedPoints  # (c)
    points: (
        EvaluatedPoints  # (k c) one saved step after another; the last c are the ends
    )
    acceptance: Array  # (k, c) the Metropolis acceptance probability of each
    is_accepted: Array  # (c,) whether the chain went to its end
    has_diverged: Array  # (c,)
    met_wall: Array  # (c,) whether it stepped to where the target is zero or undefined
    met_nan: Array  # (c,) whether it stepped to where the target is undefined
    nan_gradients: int = 0  # the number of those at which only its gradient was

    @property
    def has_failed(self) -> Array:
        """Whether each trajectory met a place that is too narrow for its steps."""
        return (self.acceptance[-1] < np.exp(-2 * CALM_ENERGY)) & ~self.met_wall

    @property
    def ends(self) -> EvaluatedPoints:
        """The state of each chain after the Metropolis test."""
        return self.points[-len(self.starts) :].where(self.is_accepted, self.starts)


def move(
    starts: EvaluatedPoints,
    evaluate: Callable[[Array], EvaluatedPoints],
    transport: Transport,
    step_sizes: Array,
    saved_steps: Array,
    rng: np.random.Generator,
    beta: Array | float = 1.0,
) -> Move:
    """Run a leapfrog trajectory from each of the `starts`, and accept or reject it.

    The dynamics are those of the transport map's base space, with a unit mass matrix.
    `saved_steps` gives the ascending numbers of the steps whose points are kept, and
    the last ends the trajectory. With `beta` under 1, the target is tempered toward the
    unit normal.
    """

    def potential(
        z: Array, mapped: Mapped, points: EvaluatedPoints
    ) -> tuple[Array, Array]:
        """Return the potential energy and the force at base-space points z."""
        log_q = points.log_target + mapped.log_jacobian
        gradient = mapped.pull_back(points.gradient)
        if np.isscalar(beta) and beta == 1:
            return -log_q, gradient
        energy = (1 - beta) * np.sum(z**2, axis=1) / 2 - beta * log_q
        return energy, (beta * gradient.T - (1 - beta) * z.T).T

    mapped = transport.inverse(starts.y)
    z = mapped.points
    energy, force = potential(z, mapped, starts)
    momenta, sizes = rng.standard_normal(z.shape), step_sizes[:, None]
    first_energy = energy + np.sum(momenta**2, axis=1) / 2
    is_alive = np.ones(len(z), bool)
    met_wall, met_nan, met_nan_gradient = np.zeros((3, len(z)), bool)
    gained, kept, acceptance = np.zeros(len(z)), [], []
    for count in range(1, saved_steps[-1] + 1):
        momenta += sizes * force / 2
        z = z + sizes * momenta
        mapped = transport.forward(z)
        # A point of NaN costs no evaluation.
        points = evaluate(np.where(is_alive[:, None], mapped.points, np.nan))
        energy, force = potential(z, mapped, points)
        momenta += sizes * force / 2
        was_calm = is_alive & (gained < CALM_ENERGY)
        met_wall |= was_calm & ~np.isfinite(points.log_target)
        if (is_undefined := was_calm & np.isnan(points.log_target)).any():
            met_nan |= is_undefined
            met_nan_gradient |= is_undefined & ~np.isfinite(points.gradient).all(axis=1)
        gained = energy + np.sum(momenta**2, axis=1) / 2 - first_energy
        is_alive &= gained < DIVERGENCE
        if count in saved_steps:
            kept.append(points)
            acceptance.append(
                np.where(
                    is_alive & (gained < REJECTED_ENERGY), np.exp(-gained.clip(0)), 0
                )
            )
    is_accepted = rng.random(len(z)) < acceptance[-1]
    return Move(
        starts,
        EvaluatedPoints.gathered(kept),
        np.array(acceptance),
        is_accepted,
        ~is_alive & ~met_wall,
        met_wall,
        met_nan,
        int(met_nan_gradient.sum()),
    )
