"""How a posterior is posed: among more parameters, in other units, perhaps rotated."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import stats

from fresh.exact import OPEN, Normal, log_of

STEP = 1e-6  # of the central differences that stand for a gradient


class Posed(NamedTuple):
    draws: np.ndarray
    log_target: Callable
    gradient: Callable | None
    bounds: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    log_evidence: float


@dataclass
class Kind:
    """A target, whose `make(rng)` returns its posterior and a start.

    Standard normals fill it up to `size` parameters. A rotation mixes all that are
    unbounded. A fair target hides nothing, and should be right without a flag.
    """

    make: Callable
    size: int = 0
    gradient: bool = False
    rotated: bool = False
    fair: bool = False

    @cached_property
    def solved(self):
        """The posterior, its start, exact draws and log evidence, for fixed data."""
        posterior, start = self.make(np.random.default_rng(0))
        return posterior, start, *posterior.solve(np.random.default_rng(1))

    def posed(self, seed):
        """Return the problem with this seed's starting draws, units and rotation."""
        posterior, start, exact, log_evidence = self.solved
        rng, k = np.random.default_rng(seed), exact.shape[1]
        d, (low, high) = max(self.size, k), posterior.bounds.T
        bounds = np.array([*posterior.bounds, *[OPEN] * (d - k)])
        turn, free = np.eye(d), np.isinf(bounds).all(1)
        if self.rotated:
            turn[np.ix_(free, free)] = stats.ortho_group.rvs(free.sum(), 1, rng)
        units = np.exp(rng.normal(size=d))

        def placed(own):
            return np.c_[own, rng.normal(size=(len(own), d - k))] @ turn * units

        def log_target(x):
            z = x / units @ turn.T
            rest = log_of(Normal(z[:, k:])).sum(1) - np.log(units).sum()
            return posterior.log_density(z[:, :k]) + rest

        @np.errstate(all="ignore")
        def gradient(x):
            z = x / units @ turn.T
            own = z[:, :k]
            steps = np.minimum(STEP, np.minimum(own - low, high - own) / 100)
            nudges = steps[:, :, None] * np.eye(k)
            above, below = (
                posterior.log_density((own[:, None] + nudge).reshape(-1, k))
                for nudge in (nudges, -nudges)
            )
            slopes = (above - below).reshape(-1, k) / (2 * steps)
            return np.c_[slopes, -z[:, k:]] @ turn / units

        old = start(posterior, exact, rng)
        draws, truth = placed(old[((old > low) & (old < high)).all(1)]), placed(exact)
        return Posed(
            draws,
            log_target,
            gradient if self.gradient else None,
            bounds * units[:, None],
            truth.mean(0),
            truth.std(0),
            log_evidence,
        )


class Round(dict):
    """Kinds by name."""

    def add(self, **options):
        """Return a decorator that adds a function as a `Kind` with these options."""
        return lambda make: self.setdefault(make.__name__, Kind(make, **options))
