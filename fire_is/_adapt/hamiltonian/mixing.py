"""How well the chains have mixed, from the points at which their moves started."""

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
# The range of the limit on the disagreement. One stray chain gives twice the first.
DISAGREEMENTS = (0.1, 0.6)
QUARTILE = 0.6745  # of a unit normal


@dataclass(frozen=True)
class Mixing:
    """The default is that of chains that have hardly started."""

    warm_up: int = 0  # the moves to leave out
    is_drifting: bool = True
    typical_size: float = 0.0  # effective draws, for a parameter's place and width
    least_size: float = 0.0
    slowest: int = 0  # the column that has the least
    disagreement: float = 1.0  # the share of its variance that lies between the chains
    kept: int = 0  # the moves after the warm-up
    failures: float = 0.0  # the share of their paths that met too narrow a place

    @property
    def r_hat(self) -> float:
        """Gelman and Rubin's, for the slowest column."""
        return float(1 / np.sqrt(max(1 - self.disagreement, 1e-4)))

    @property
    def highest_r_hat(self) -> float:
        """That of chains that mix. Short ones differ by chance."""
        return float(
            (1 - np.clip(SLOW_MOVES / max(self.kept, 1), *DISAGREEMENTS)) ** -0.5
        )


def review(moves: Sequence[Move], least_warm_up: int) -> Mixing:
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
        disagreement=float(by_column.max()),
        kept=len(series),
        failures=float(np.mean([move.has_failed for move in moves[warm_up:]])),
    )


def _scores(moves: Sequence[Move]) -> Array:
    """(moves, chains, 2 (d + 1)) scores of y and of log q; then their sizes."""
    series = np.array([np.c_[move.starts.y, move.starts.log_target] for move in moves])
    series -= np.median(series[-1], axis=0)
    some = series[:: len(series) // 8 + 1]
    series /= np.median(np.abs(some), axis=(0, 1)) / QUARTILE + TINY
    series = series.clip(-FARTHEST_SCORE, FARTHEST_SCORE).astype(np.float32)
    return np.concatenate([series, np.abs(series)], axis=2)


def _is_drifting(series: Array) -> bool:
    """By a t test across the chains, of the first quarter against the rest."""
    early, late = np.split(series, [len(series) // 4])
    changes = late.mean(axis=0) - early.mean(axis=0)
    chains, tests = changes.shape
    scores = np.abs(changes.mean(axis=0)) / (changes.std(axis=0, ddof=1) + 1e-6)
    # The log density sums up a slight drift in many parameters, so it is tested alone.
    levels = np.full(tests, FALSE_DRIFT / tests)
    levels[tests // 2 - 1] = FALSE_DRIFT
    return bool((scores * np.sqrt(chains) > stats.t.isf(levels / 4, chains - 1)).any())
