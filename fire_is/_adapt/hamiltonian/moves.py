"""One Hamiltonian move of all the chains at once.

See Neal, https://arxiv.org/abs/1206.1901.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fire_is._adapt.hamiltonian.transport import Transport
from fire_is._numerics.arrays import Array
from fire_is._numerics.unconstraining import UnconstrainingTransform
from fire_is._target import Target

DIVERGENCE = 1000.0  # nats of energy gained, as in Stan
# A path that ends at a zero with less gained has met a wall, not overflowed.
CALM_ENERGY = 5.0
NO_CHANCE = 14.0  # nats gained, at which a point has a weight of one in a million


@dataclass(frozen=True, eq=False)
class Evaluated:
    """Points with their bounds opened. The values and gradients are those of y."""

    y: Array  # (n, d)
    log_target: Array  # (n,) −inf where it is zero, and NaN where it is undefined
    gradient: Array  # (n, d)
    blobs: Array  # (n, ...), or (n, 0) if there are none

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Array | slice) -> "Evaluated":
        return Evaluated(*(own[rows] for own in vars(self).values()))

    @classmethod
    def gathered(
        cls, parts: list["Evaluated"], rows: Array | None = None
    ) -> "Evaluated":
        """These distinct `rows` of the parts end to end, without copying the rest."""
        count = sum(map(len, parts))
        rows = np.arange(count) if rows is None else rows
        places = np.full(count, -1)
        places[rows] = np.arange(len(rows))
        # Points of zero density may lack blobs, or have others.
        typical = max(parts, key=lambda part: np.isfinite(part.log_target).sum())
        arrays = [
            np.full((len(rows), *own.shape[1:]), np.nan)
            for own in vars(typical).values()
        ]
        for part, to in zip(
            parts, np.split(places, np.cumsum([*map(len, parts)])), strict=False
        ):
            for whole, own in zip(arrays, vars(part).values(), strict=True):
                if own.shape[1:] == whole.shape[1:]:
                    whole[to[to >= 0]] = own[to >= 0]
        return cls(*arrays)

    def where(self, mask: Array, other: "Evaluated") -> "Evaluated":
        """These points where the (n,) `mask` is true, and else the `other`'s."""
        return Evaluated.gathered(
            [other, self], np.arange(len(self)) + len(self) * mask
        )


def evaluate(
    target: Target, unconstraining: UnconstrainingTransform, y: Array
) -> Evaluated:
    returns = target.with_gradients(unconstraining.constrain(y))
    assert returns.gradients is not None
    values, gradient = unconstraining.pull_back(y, returns.values, returns.gradients)
    values, gradient = unconstraining.windowed(y, values, gradient)
    is_broken = np.isfinite(values) & ~np.isfinite(gradient).all(axis=1)
    blobs = np.zeros((len(y), 0)) if returns.blobs is None else returns.blobs
    return Evaluated(y, np.where(is_broken, np.nan, values), gradient, blobs)


@dataclass(frozen=True, eq=False)
class Move:
    """The paths of c chains, each sampled at k points.

    Every point could have been the end, so each has the weight that a Metropolis test
    would give it, and the start has the rest. This is recycling (Nishimura and Dunson,
    https://arxiv.org/abs/1511.06925).
    """

    starts: Evaluated  # (c)
    points: Evaluated  # (k c) one stop after another; the last c are the ends
    chances: Array  # (k, c) that each would be accepted
    is_accepted: Array  # (c,) whether the chain went to its end
    has_diverged: Array  # (c,)
    met_wall: Array  # (c,)
    met_nan: Array  # (c,)

    @property
    def has_failed(self) -> Array:
        """(c,) whether the path met a place that is too narrow for its steps."""
        return (self.chances[-1] < np.exp(-2 * CALM_ENERGY)) & ~self.met_wall

    @property
    def ends(self) -> Evaluated:
        return self.points[-len(self.starts) :].where(self.is_accepted, self.starts)


def move(
    starts: Evaluated,
    evaluate: Callable[[Array], Evaluated],
    transport: Transport,
    step_sizes: Array,
    stops: Array,
    rng: np.random.Generator,
    beta: Array | float = 1.0,
) -> Move:
    """Leapfrog from the `starts`, and keep the points after `stops` steps.

    With `beta` under 1 the target is tempered toward the unit normal.
    """

    def potential(z: Array, points: Evaluated) -> tuple[Array, Array]:
        """The energy, and the force."""
        log_q = points.log_target + transport.log_jacobian(points.y)
        gradient = transport.pull_back(points.y, points.gradient)
        energy = (1 - beta) * np.sum(z**2, axis=1) / 2 - beta * log_q
        return energy, (beta * gradient.T - (1 - beta) * z.T).T

    z = transport.to_base(starts.y)
    energy, force = potential(z, starts)
    momenta, sizes = rng.standard_normal(z.shape), step_sizes[:, None]
    first_energy = energy + np.sum(momenta**2, axis=1) / 2
    is_alive = np.ones(len(z), bool)
    met_wall, met_nan = np.zeros((2, len(z)), bool)
    gained, kept, chances = np.zeros(len(z)), [], []
    for count in range(1, stops[-1] + 1):
        momenta += sizes * force / 2
        z = z + sizes * momenta
        # A point of NaN costs no evaluation.
        points = evaluate(np.where(is_alive[:, None], transport.from_base(z), np.nan))
        energy, force = potential(z, points)
        momenta += sizes * force / 2
        was_calm = is_alive & (gained < CALM_ENERGY)
        met_wall |= was_calm & ~np.isfinite(points.log_target)
        met_nan |= was_calm & np.isnan(points.log_target)
        gained = energy + np.sum(momenta**2, axis=1) / 2 - first_energy
        is_alive &= gained < DIVERGENCE
        if count in stops:
            kept.append(points)
            chances.append(
                np.where(is_alive & (gained < NO_CHANCE), np.exp(-gained.clip(0)), 0)
            )
    is_accepted = rng.random(len(z)) < chances[-1]
    return Move(
        starts,
        Evaluated.gathered(kept),
        np.array(chances),
        is_accepted,
        ~is_alive & ~met_wall,
        met_wall,
        met_nan,
    )
