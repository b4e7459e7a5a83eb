"""The chains' step size, trajectory length and transport map, and their adaptation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fire_is._adapt.hamiltonian.history import RecycledDraws
from fire_is._adapt.hamiltonian.moves import EvaluatedPoints, Move
from fire_is._adapt.hamiltonian.transport.map_selection import (
    NEAR_NORMAL,
    fit_transport,
)
from fire_is._adapt.hamiltonian.transport.transport_map import Transport
from fire_is._numerics.weights import stratified_indices

ACCEPTANCE = 0.8  # as in Stan
DIVERGENCE_COST = 5.0  # in acceptance, so that the step shrinks until they are rare
ADAPTATION_RATE = 1.5  # of the log step size, for each unit of acceptance missed
SETTLING_MOVES = 3  # since a refit, by which that rate's square is halved
LONGEST_LEAPFROG = 1.5  # on a unit normal they are stable up to 2
QUARTER_TURN = np.pi / 2  # the integration time after which a unit normal is forgotten
# A longer trajectory costs more than a slow coordinate gains. The first limit is for
# the early moves, whose drift looks like width.
MOST_QUARTER_TURNS = (1.5, 4)
TRANSPORT_POINTS = 4000  # more would hardly improve a fit
ASTRAY = 1.25  # times the old map's Fisher divergence, at which a new one is not taken
# An earlier run's map is kept while its Fisher divergence stays under this multiple of
# what it was there, plus an amount that would not shorten the steps.
STILL_FITTING, SLIGHT_DIVERGENCE = 1.5, 0.03
MOST_INHERITED_MOVES = 40  # A longer run has the points for a better map.
MEASURED_POINTS = 512  # enough for a typical force, and for each variance
INDEPENDENT_PER_MOVE = 2  # points, for a fit: its middle and its end


@dataclass(frozen=True, eq=False)
class Tuning:
    """All that the chains learn about how to move, which may serve a like target."""

    transport: Transport
    step_size: float
    trajectory_length: float = QUARTER_TURN  # in units of time
    fisher_divergence: float = np.inf  # of the target from the transport's normal
    fitted_at: int = 0  # the number of moves then
    # The Fisher divergence that an earlier run's map had there, or 0 for a run's own.
    inherited_divergence: float = 0.0

    @classmethod
    def first(cls, points: EvaluatedPoints) -> "Tuning":
        """Fit a mass matrix to the target's gradients at the starting points."""
        transport = fit_transport(points.y, points.gradient, np.arange(len(points)), 0)
        return cls(transport, _step_for_normal(points))

    def inherited(self) -> "Tuning":
        """Return it as the first tuning of a run on a like target."""
        divergence = max(self.fisher_divergence, NEAR_NORMAL)
        known = divergence if np.isfinite(divergence) else 0.0
        return replace(self, fitted_at=0, inherited_divergence=known)

    def after(self, made: Move, count: int) -> "Tuning":
        """Adapt the step size to a move that was just `made`, the `count`-th so far."""
        # No step is small enough to keep a trajectory from a wall, unless it is close.
        acceptance = made.acceptance[-1][~made.met_wall | (made.acceptance[0] == 0)]
        miss = np.mean(np.r_[acceptance, ACCEPTANCE]) - ACCEPTANCE
        miss = max(miss - DIVERGENCE_COST * made.has_diverged.mean(), -1)
        rate = ADAPTATION_RATE / np.sqrt(
            1 + (count - 1 - self.fitted_at) / SETTLING_MOVES
        )
        step_size = min(self.step_size * np.exp(rate * miss), LONGEST_LEAPFROG)
        return replace(self, step_size=float(step_size))

    def refitted(
        self,
        recent: Sequence[Move],
        count: int,
        with_coupling: bool,
        rng: np.random.Generator,
    ) -> "Tuning":
        """Fit a new transport map to the `recent` moves, of `count` in all.

        `with_coupling` says whether there are enough moves to look for funnels. The old
        map is only moved to the new centre if the new one is worse, or if it was
        inherited and still fits.
        """
        history = RecycledDraws.of(recent)
        # They are chosen by weight, as the points past a failure would spoil the fit.
        rows = np.unique(
            stratified_indices(
                history.weights, min(len(history.weights), TRANSPORT_POINTS), rng
            )
        )
        points = history.points[rows]
        some = points[:: len(points) // MEASURED_POINTS + 1]

        def divergence(own: Transport) -> float:
            return own.fisher_divergence(some.y, some.gradient)

        allowed = STILL_FITTING * self.inherited_divergence + SLIGHT_DIVERGENCE
        may_keep = self.inherited_divergence and count <= MOST_INHERITED_MOVES
        if may_keep and divergence(self.transport) < allowed:
            centred = self.transport.recentred(points.y, points.gradient)
            return replace(self, transport=centred, fitted_at=count)
        independent = INDEPENDENT_PER_MOVE * len(recent) * len(recent[0].starts)
        transport = fit_transport(
            points.y, points.gradient, history.chain[rows], independent * with_coupling
        )
        if not divergence(transport) < ASTRAY * divergence(self.transport):
            transport = self.transport.recentred(points.y, points.gradient)
        widest = transport.widest(some.y)
        # A better transport has weaker forces, and so allows a longer step at once.
        before, now = (
            np.median(
                np.linalg.norm(own.inverse(some.y).pull_back(some.gradient), axis=1)
            )
            for own in (self.transport, transport)
        )
        eased = np.fmin(self.step_size * before / now, _step_for_normal(points))
        return Tuning(
            transport,
            float(max(self.step_size, eased)),
            float(
                QUARTER_TURN
                * np.clip(np.nan_to_num(widest), 1, MOST_QUARTER_TURNS[with_coupling])
            ),
            divergence(transport),
            count,
        )


def _step_for_normal(points: EvaluatedPoints) -> float:
    """Return the step size that suits a unit normal of this dimension.

    See Beskos et al., https://arxiv.org/abs/1001.4460.
    """
    return float(points.y.shape[1] ** -0.25)
