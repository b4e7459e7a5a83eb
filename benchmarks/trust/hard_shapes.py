"""Fair problems for `reweight` that a normalising flow fits poorly.

They are rings, shells, arcs, double wells, bananas, crosses and heavy tails. The draws
always cover the target, so a solver that needs only test functions can answer them all.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from questions import judged
from scipy import signal, special, stats

import fire_is

SIZES = 1000, 20_000
AUTOCORRELATION = 0.8  # of the normal scores, in one problem of three
EXACT_POINTS = 2**17  # Sobol points, which give the true answers to about 0.0003
TRUTH_ERROR = 4e-4  # is added to the stated errors, so that it is not held against them


@dataclass(frozen=True, eq=False)
class Shape:
    """A normalised target. Both maps take (n, d + 1) normal scores to (n, d) points."""

    dimension: int
    log_pdf: Callable
    to_target: Callable
    to_draws: Callable
    bounds: list | None = None


def shell(d, width, rng, is_elliptic=False):
    """Return a ring or shell, whose draws are thicker and favour one side."""
    axes = np.exp(rng.uniform(-1, 1, d) * is_elliptic)
    lean = np.r_[rng.uniform(0, 0.5), np.zeros(d - 1)]
    thicker = rng.uniform(1.1, 1.6)
    log_area = np.log(2) + d / 2 * np.log(np.pi) - special.gammaln(d / 2)

    def log_pdf(x):
        log_radius = np.log(np.linalg.norm(x / axes, axis=1))
        radial = stats.norm.logpdf(log_radius, 0, width) - d * log_radius
        return radial - log_area - np.log(axes).sum()

    def place(z, lean=0.0, width=width):
        direction = z[:, :d] + lean
        direction /= np.linalg.norm(direction, axis=1, keepdims=True)
        return axes * direction * np.exp(width * z[:, d:])

    return Shape(d, log_pdf, place, lambda z: place(z, lean, thicker * width))


def arc(rng):
    """Return most of a ring, with the angle 2 arctan(length × a normal score)."""
    width, length = rng.uniform(0.03, 0.15), rng.uniform(0.4, 1.5)

    def log_pdf(x):
        log_radius = np.log(np.hypot(*x.T))
        tangent = np.tan(np.arctan2(x[:, 1], x[:, 0]) / 2)
        angular = stats.norm.logpdf(tangent, 0, length) + np.log((1 + tangent**2) / 2)
        return stats.norm.logpdf(log_radius, 0, width) - 2 * log_radius + angular

    def place(z):
        angle = 2 * np.arctan(length * z[:, 0])
        return np.c_[np.cos(angle), np.sin(angle)] * np.exp(width * z[:, 1:2])

    return Shape(2, log_pdf, place, lambda z: place(1.3 * z + 0.1))


def double_well(rng):
    """Return exp(−depth (x² − 1)²) times normals, with draws from a hotter well."""
    d, depth = int(rng.integers(1, 5)), rng.uniform(1, 6)
    grid = np.linspace(-3, 3, 60_001)
    energy = depth * (grid**2 - 1) ** 2
    log_z = np.log(np.trapezoid(np.exp(-energy), grid))

    def log_pdf(x):
        well = -depth * (x[:, 0] ** 2 - 1) ** 2 - log_z
        return well + stats.norm.logpdf(x[:, 1:]).sum(axis=1)

    def place(z, heat=1.0):
        mass = np.exp(-energy / heat)
        levels = (np.cumsum(mass) - mass / 2) / mass.sum()
        well = np.interp(special.ndtr(z[:, 0]), levels, grid)
        return np.c_[well, np.sqrt(heat) * z[:, 1:d]]

    return Shape(d, log_pdf, place, lambda z: place(z + 0.15, heat=1.6))


def banana(rng):
    d, bend = int(rng.integers(2, 6)), rng.uniform(1, 4)

    def log_pdf(x):
        straight = np.c_[x[:, 0], x[:, 1] - bend * x[:, 0] ** 2, x[:, 2:]]
        return stats.norm.logpdf(straight).sum(axis=1)

    def place(z):
        return np.c_[z[:, 0], z[:, 1] + bend * z[:, 0] ** 2, z[:, 2:d]]

    return Shape(d, log_pdf, place, lambda z: place(1.25 * z + 0.1))


def cross(rng):
    """Return two thin normals that lie across each other."""
    d, thin = int(rng.integers(2, 4)), rng.uniform(0.05, 0.3)
    arms = np.where(np.eye(2, d), 1.0, thin)

    def log_pdf(x):
        by_arm = [stats.norm.logpdf(x, 0, arm).sum(axis=1) for arm in arms]
        return np.logaddexp(*by_arm) - np.log(2)

    def place(z):
        return z[:, :d] * arms[(z[:, d] > 0).astype(int)]

    return Shape(d, log_pdf, place, lambda z: place(1.25 * z + 0.15))


def student(dof_of_draws, dof, rng):
    """Return a multivariate t, whose draws are wider and have heavier tails."""
    d = int(rng.integers(1, 11))

    def place(z, dof=dof):
        return z[:, :d] / np.sqrt(special.chdtri(dof, special.ndtr(z[:, d:])) / dof)

    log_pdf = stats.multivariate_t(np.zeros(d), df=dof).logpdf
    return Shape(
        d,
        lambda x: np.atleast_1d(log_pdf(x)),
        place,
        lambda z: 1.14 * place(z, dof_of_draws) + 0.4 / np.sqrt(d),
    )


def normal_under_student(rng):
    """Return a normal, with independent Student's t coordinates for draws."""
    d, dof = int(rng.integers(1, 7)), rng.uniform(1, 5)
    return Shape(
        d,
        lambda x: stats.norm.logpdf(x).sum(axis=1),
        lambda z: z[:, :d],
        lambda z: special.stdtrit(dof, special.ndtr(z[:, :d])),
    )


def log_normal(rng):
    d, width = int(rng.integers(1, 7)), rng.uniform(0.5, 1.5)
    return Shape(
        d,
        lambda x: stats.lognorm.logpdf(x, width).sum(axis=1),
        lambda z: np.exp(width * z[:, :d]),
        lambda z: np.exp(width * (1.25 * z[:, :d] + 0.1)),
        [(0, None)] * d,
    )


SHAPES = {
    "thin ring": lambda rng: shell(2, rng.uniform(0.02, 0.06), rng),
    "thick ring": lambda rng: shell(2, rng.uniform(0.1, 0.25), rng),
    "ellipse": lambda rng: shell(2, rng.uniform(0.05, 0.12), rng, is_elliptic=True),
    "shell": lambda rng: shell(int(rng.integers(3, 6)), rng.uniform(0.06, 0.2), rng),
    "arc": arc,
    "double well": double_well,
    "banana": banana,
    "cross": cross,
    "t under t": lambda rng: student(rng.uniform(3, 5), rng.uniform(5, 10), rng),
    "t under a wilder t": lambda rng: student(
        rng.uniform(1.5, 2.5), rng.uniform(2.5, 5), rng
    ),
    "t under Cauchy": lambda rng: student(1, rng.choice([1, 2, 4]), rng),
    "normal under t": normal_under_student,
    "log-normal": log_normal,
}


def random_draws(shape, rng):
    """Return draws of the shape, and whether they are independent or a chain."""
    size = int(np.exp(rng.uniform(*np.log(SIZES))))
    z = rng.standard_normal((size, shape.dimension + 1))
    if rng.random() < 2 / 3:
        return fire_is.as_draws(shape.to_draws(z)), "independent"
    z[1:] *= np.sqrt(1 - AUTOCORRELATION**2)
    z = signal.lfilter([1], [1, -AUTOCORRELATION], z, axis=0)
    return fire_is.as_draws(shape.to_draws(z)), "chain"


def answers(shape, result, rng):
    """Yield (kind, error, standard error, whether the 95% interval holds).

    Some of these targets have no mean, so every integrand is bounded.
    """
    cube = stats.qmc.Sobol(shape.dimension + 1, seed=rng).random(EXACT_POINTS)
    exact = shape.to_target(special.ndtri(cube.clip(1e-12, 1 - 1e-12)))
    low, lower, middle, upper = np.quantile(exact[:, 0], [0.05, 0.16, 0.4, 0.84])
    height = np.median(shape.log_pdf(exact[:4096]))
    integrands = {
        "mean": lambda x: np.tanh((x[:, 0] - middle) / (upper - lower)),
        "tail": lambda x: x[:, 0] < low,
        "rough": lambda x: shape.log_pdf(x) > height,
    }
    for kind, h in integrands.items():
        estimate, truth = result.expect(h(result.draws.values)), h(exact).mean()
        error, stderr = estimate.value - truth, np.hypot(estimate.stderr, TRUTH_ERROR)
        yield kind, error, stderr, abs(error) <= 1.96 * stderr
    yield from judged("log Z", result.log_evidence, 0.0)
