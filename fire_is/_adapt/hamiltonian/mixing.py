"""How well the chains have mixed, judged by the states at which their moves start.

There are many short chains, so the variance between their means measures the effective
sample size directly, with no need for autocorrelations.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from fire_is._adapt.hamiltonian.moves import Move
from fire_is._numerics.arrays import TINY, Array

WARM_UP_SHARES = (1 / 8, 1 / 4, 1 / 2)  # of the moves; the least that ends the drift
FEWEST_KEPT = 4  # moves, so that a first quarter can be compared with the rest
FALSE_DRIFT = 0.01  # the chance that settled chains seem to drift
FARTHEST_SCORE = 3.0  # robust standard deviations, so that a heavy tail is no fault
SLOW_MOVES = 10  # for one independent draw of the slowest column; most take under six
# The limit on the share of variance between chains is kept within this range. One stray
# chain gives twice the lower end.
BETWEEN_SHARES = (0.1, 0.6)
STRAGGLING = 5.0  # A chain so many nats beyond that score is still on its way.
QUARTILE = 0.6745  # of a unit normal


@dataclass(frozen=True)
class Mixing:
    """Convergence diagnostics. The defaults are those of chains just started."""

    warm_up: int = 0  # the moves to leave out
    is_drifting: bool = True
    typical_size: float = 0.0  # effective draws, for a parameter's location and scale
    least_size: float = 0.0
    slowest: int = 0  # the column that has the least
    between_share: float = 1.0  # the share of its variance that lies between the chains
    kept: int = 0  # the moves after the warm-up
    failures: float = 0.0  # the share of their trajectories that met too narrow a place

    @property
    def r_hat(self) -> float:
        """Gelman and Rubin's R-hat for the slowest parameter, from the whole chains.

        Chains are not split, since the test for drift does that job. Draws are
        winsorised, where Stan would rank them, and their absolute values are tested
        too.
        """
        return float(1 / np.sqrt(max(1 - self.between_share, 1e-4)))

    @property
    def highest_r_hat(self) -> float:
        """The limit on `r_hat`. It is higher for short chains, which differ more."""
        return float(
            (1 - np.clip(SLOW_MOVES / max(self.kept, 1), *BETWEEN_SHARES)) ** -0.5
        )


def review(moves: Sequence[Move], least_warm_up: int) -> Mixing:
    """Choose the shortest warm-up after which nothing drifts, and measure the rest."""
    least_warm_up = max(least_warm_up, _last_arrival(moves))
    for share in WARM_UP_SHARES:
        warm_up = max(int(share * len(moves)), least_warm_up)
        if len(moves) - warm_up < FEWEST_KEPT:
            return Mixing(len(moves) // 2)
        series = _scores(moves[warm_up:])
        if not (is_drifting := _is_drifting(series)):
            break
    chains = series.shape[1]
    between = series.mean(axis=0).var(axis=0, ddof=1) + 1e-12
    shares = between / (series.var(axis=(0, 1)) + 1e-12)
    by_column = shares.reshape(2, -1)[:, :-1].max(axis=0)
    return Mixing(
        warm_up,
        is_drifting,
        typical_size=float(chains / shares.mean()),
        least_size=float(chains / by_column.max()),
        slowest=int(by_column.argmax()),
        between_share=float(by_column.max()),
        kept=len(series),
        failures=float(np.mean([move.has_failed for move in moves[warm_up:]])),
    )


def _last_arrival(moves: Sequence[Move]) -> int:
    """Return the moves that it took every chain to reach the typical log density.

    One straggler is too few for the test of drift, yet its far points would set a
    variance. A chain that never arrives is left to R-hat.
    """
    heights = np.array([move.starts.log_target for move in moves])
    late = heights[len(moves) // 2 :]
    middle = np.median(late)
    spread = np.median(np.abs(late - middle)) / QUARTILE
    has_arrived = heights > middle - FARTHEST_SCORE * spread - STRAGGLING
    return int(has_arrived.argmax(axis=0).max())


def _scores(moves: Sequence[Move]) -> Array:
    """Return the series that are tested, in shape (moves, chains, 2 (d + 1)).

    They are the robust standard scores of each parameter and of the log density,
    winsorised; and then their absolute values, which show differences of scale.
    """
    series = np.array([np.c_[move.starts.y, move.starts.log_target] for move in moves])
    series -= np.median(series[-1], axis=0)
    some = series[:: len(series) // 8 + 1]
    series /= np.median(np.abs(some), axis=(0, 1)) / QUARTILE + TINY
    series = series.clip(-FARTHEST_SCORE, FARTHEST_SCORE).astype(np.float32)
    return np.concatenate([series, np.abs(series)], axis=2)


def _is_drifting(series: Array) -> bool:
    """Compare the first quarter with the rest, by a t test across the chains."""
    early, late = np.split(series, [len(series) // 4])
    changes = late.mean(axis=0) - early.mean(axis=0)
    chains, tests = changes.shape
    scores = np.abs(changes.mean(axis=0)) / (changes.std(axis=0, ddof=1) + 1e-6)
    # The log density sums up a slight drift in many parameters, so it is tested alone.
    levels = np.full(tests, FALSE_DRIFT / tests)
    levels[tests // 2 - 1] = FALSE_DRIFT
    return bool((scores * np.sqrt(chains) > stats.t.isf(levels / 4, chains - 1)).any())
