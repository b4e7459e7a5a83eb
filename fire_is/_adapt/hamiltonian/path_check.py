"""Whether the gradient accounts for every change in the target along the chains' paths.

The chains are right whatever the gradient, because of their Metropolis test. Balancing
by Stein's identity is right only if the change in log q along any path is the integral
of the gradient. A jump in the target breaks that, and so does a slightly wrong
gradient. Both hide in the quadrature error of a whole leapfrog step, so a few straight
paths in the transport map's base space are evaluated more finely.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fire_is._adapt.hamiltonian.history import SOUND_ACCEPTANCE
from fire_is._adapt.hamiltonian.moves import EvaluatedPoints, Move
from fire_is._adapt.hamiltonian.transport.transport_map import Transport
from fire_is._numerics.arrays import TINY, Array

# So many paths are the steps that the gradient explains worst. So many others join two
# independent draws, and each crosses a jump at the median with even odds.
SUSPECT_PATHS, RANDOM_PATHS = 8, 24
SCANNED_MOVES = 48  # The suspects come from so many of the last moves.
MOST_EVALUATIONS = 400  # They resolve paths along which the rule misses by nats.

# Simpson's rule is all but exact on two steps of so many standard deviations, and yet
# they change log q by far more than its rounding.
SHORT_STEP = 0.025
# A gradient that is off by so much, per standard deviation, moves a balanced mean by as
# many standard deviations.
LARGEST_SLIP = 0.002
FEWEST_SLIPS = 3  # A kink can pass for a slip on one path or two.
# A wrong gradient misses alike on both short steps. Noise and kinks do not, so a miss
# must be so many times the gap between the two, and so many times the typical gap.
OWN_GAPS, TYPICAL_GAPS = 30, 10

SMALLEST_JUMP = 0.02  # So many nats move a mean by under 0.01 standard deviations.
# A change within so many standard deviations is a jump, since no draw would land on it.
JUMP_WIDTH = 0.005
NO_MASS = 10.0  # Nothing matters so many nats below the lowest of the chains' draws.


@dataclass(frozen=True, eq=False)
class PathPoints:
    """(n, d) points z of the base space, with their log density and its gradient."""

    z: Array
    log_q: Array
    gradient: Array

    @classmethod
    def of(cls, points: EvaluatedPoints, transport: Transport) -> "PathPoints":
        z, log_jacobian, pull_back = transport.inverse(points.y)
        return cls(z, points.log_target + log_jacobian, pull_back(points.gradient))

    def __getitem__(self, rows: Array | slice) -> "PathPoints":
        return PathPoints(self.z[rows], self.log_q[rows], self.gradient[rows])

    def joined(self, *others: "PathPoints") -> "PathPoints":
        columns = zip(*(vars(own).values() for own in (self, *others)), strict=True)
        return PathPoints(*map(np.concatenate, columns))


def is_gradient_faithful(
    moves: Sequence[Move],
    evaluate: Callable[[Array], EvaluatedPoints],
    transport: Transport,
    allowance: int,
    rng: np.random.Generator,
) -> bool:
    """Look for a wrong gradient, and for a jump, on up to `allowance` evaluations."""

    def at(z: Array) -> PathPoints:
        return PathPoints.of(evaluate(transport.forward(z).points), transport)

    starts, ends = _paths(moves, transport, rng)
    left = min(allowance, MOST_EVALUATIONS) - 2 * len(starts.z)
    if left < 0:
        return False  # What cannot be checked is not trusted.
    has_slip, noise = _slip_and_noise(starts, ends, at)
    least_jump = max(SMALLEST_JUMP, TYPICAL_GAPS * noise)
    return not (has_slip or _has_jump(starts, ends, at, least_jump, left))


def _trapezoid_misses(starts: PathPoints, ends: PathPoints) -> tuple[Array, Array]:
    """Return the change in log q along each path, less the trapezoid rule's integral.

    Also return the most that this can be if the slope is monotone, even across a kink.
    """
    steps = ends.z - starts.z
    first, last = (np.sum(own.gradient * steps, axis=1) for own in (starts, ends))
    return ends.log_q - starts.log_q - (first + last) / 2, np.abs(last - first) / 2


def _lengths(starts: PathPoints, ends: PathPoints) -> Array:
    """Return how far each path goes in a typical coordinate."""
    return np.sqrt(np.mean((ends.z - starts.z) ** 2, axis=1))


def _paths(
    moves: Sequence[Move], transport: Transport, rng: np.random.Generator
) -> tuple[PathPoints, PathPoints]:
    """Return the starts and the ends of the paths to examine."""
    chains = len(moves[0].starts)
    starts, ends = (
        PathPoints.of(moves[at].starts, transport)[rng.permutation(chains)]
        for at in (len(moves) // 2, -1)
    )
    suspects = starts[RANDOM_PATHS:], ends[RANDOM_PATHS:]
    for made in moves[-SCANNED_MOVES:]:
        points = EvaluatedPoints.gathered([made.starts, made.points])
        own = PathPoints.of(points, transport)
        is_sound = np.r_[np.ones(chains), made.acceptance.ravel()] > SOUND_ACCEPTANCE
        rows = np.flatnonzero(is_sound[:-chains] & np.isfinite(own.log_q[chains:]))
        suspects = suspects[0].joined(own[rows]), suspects[1].joined(own[rows + chains])
        misses, curved = _trapezoid_misses(*suspects)
        scores = np.nan_to_num(np.abs(misses) / (1 + curved))
        worst = np.argsort(-scores)[:SUSPECT_PATHS]
        suspects = suspects[0][worst], suspects[1][worst]
    return (
        starts[:RANDOM_PATHS].joined(suspects[0]),
        ends[:RANDOM_PATHS].joined(suspects[1]),
    )


def _slip_and_noise(
    starts: PathPoints, ends: PathPoints, at: Callable[[Array], PathPoints]
) -> tuple[bool, float]:
    """Take two short steps along each path, and test them by Simpson's rule.

    Return whether the gradient is wrong, and the nats of noise in the target's values.
    """
    steps = SHORT_STEP * (ends.z - starts.z) / (_lengths(starts, ends)[:, None] + TINY)
    middle, last = at(starts.z + steps), at(starts.z + 2 * steps)
    first, second, whole = (
        _trapezoid_misses(*pair)[0]
        for pair in ((starts, middle), (middle, last), (starts, last))
    )
    misses, gaps = np.abs(4 * (first + second) - whole) / 3, np.abs(first - second)
    noise = float(np.median(gaps[np.isfinite(gaps)])) if np.isfinite(gaps).any() else 0
    least = max(2 * SHORT_STEP * LARGEST_SLIP, TYPICAL_GAPS * noise)
    # Values that are rounded coarsely may not change at all.
    is_slip = (misses > least + OWN_GAPS * gaps) & (last.log_q != starts.log_q)
    return bool(is_slip.sum() >= FEWEST_SLIPS), noise


def _has_jump(
    starts: PathPoints,
    ends: PathPoints,
    at: Callable[[Array], PathPoints],
    least_jump: float,
    left: int,
) -> bool:
    """Halve the pieces of the paths that the trapezoid rule misses, the worst first.

    Halving cuts the miss eightfold on a smooth piece, and leaves that of a jump.
    """
    floor = starts.log_q.min() - NO_MASS
    while True:
        misses, curved = _trapezoid_misses(starts, ends)
        misses = np.abs(misses)
        is_open = (misses > least_jump) & np.isfinite(misses)
        is_open &= np.maximum(starts.log_q, ends.log_q) > floor
        lengths = _lengths(starts, ends)
        if (is_open & (lengths < JUMP_WIDTH) & (misses - curved > least_jump)).any():
            return True
        rows = np.flatnonzero(is_open)
        if not (len(rows) and left):
            return False
        rows = rows[np.argsort(-misses[rows] / lengths[rows])]
        split, rest = np.split(rows, [min(RANDOM_PATHS, left)])
        middles = at((starts.z[split] + ends.z[split]) / 2)
        left -= len(split)
        starts = starts[rest].joined(starts[split], middles)
        ends = ends[rest].joined(middles, ends[split])
