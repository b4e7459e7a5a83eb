"""The draws that a user might have. Each start maps (posterior, exact draws, rng)."""

import numpy as np
from scipy import optimize

DRAWS = 2000


def stuck(where):
    """A chain that never left the part of the target where a condition holds."""

    def start(posterior, exact, rng):
        return rng.permutation(exact[where(*exact.T)])[:DRAWS]

    return start


def older(fit):
    """Exact draws of an earlier posterior."""
    return lambda posterior, exact, rng: fit.solve(rng, 0.5)[0][:DRAWS]


def roughly(centre, sd):
    """Independent normals, as from a published table of estimates."""
    return lambda _, exact, rng: rng.normal(centre, sd, (DRAWS, exact.shape[1]))


def mean_field(where=lambda *columns: slice(None)):
    """A variational fit to a part of the target, with its conditional spreads."""

    def start(posterior, exact, rng):
        part = exact[where(*exact.T)]
        precision = np.linalg.inv(np.atleast_2d(np.cov(part.T)))
        return roughly(np.median(part, 0), precision.diagonal() ** -0.5)(0, part, rng)

    return start


def laplace(*guess):
    """Laplace's approximation at the peak that an optimiser finds from a guess."""

    def start(posterior, exact, rng):
        log_density, steps = posterior.log_density, 1e-4 * np.eye(len(guess))
        peak = optimize.minimize(
            lambda x: -log_density(x[None])[0], guess, method="Nelder-Mead"
        ).x
        curvature = sum(
            -a * b * log_density((peak + a * steps + b * steps[:, None]).reshape(-1, k))
            for k in [len(guess)]
            for a in (1, -1)
            for b in (1, -1)
        ).reshape(steps.shape)
        return rng.multivariate_normal(peak, np.linalg.inv(curvature / 4e-8), DRAWS)

    return start
