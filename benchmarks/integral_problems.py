"""Integrals and rare events with exact answers, for `integrals.py` and the tests.

Each function makes a random problem of its kind, from a generator. All are vectorised.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import integrate, special, stats

import fire_is

DRAWS = 2000


@dataclass(frozen=True)
class Case:
    """A function, the exact answer, and the other arguments of the call."""

    function: Callable
    exact: float
    arguments: dict = field(default_factory=dict)
    is_event: bool = False

    def solve(self, **options):
        """Return the estimate of fire_is, with these further keyword arguments."""
        verb = fire_is.probability if self.is_event else fire_is.integrate
        return verb(self.function, **self.arguments, vectorize=True, **options)


def on_cube(function, exact, d, **arguments):
    return Case(function, exact, {"bounds": [(0, 1)] * d, **arguments})


def genz_parameters(d, difficulty, rng):
    """Return the steepness along each axis, and the place of the feature."""
    steepness = rng.uniform(0.3, 1, d)
    return difficulty * steepness / steepness.sum(), rng.uniform(0.15, 0.85, d)


# These are Genz's six families.


def wave(d, rng):
    a, u = genz_parameters(d, 8, rng)
    exact = np.real(
        np.exp(1j * (u[0] - a.sum() / 2)) * np.prod(np.expm1(1j * a) / (1j * a))
    )
    return on_cube(lambda x: np.cos(u[0] + (x - 0.5) @ a), exact, d)


def lorentzian(d, rng):
    a, u = genz_parameters(d, 5 * d, rng)
    exact = np.prod((np.arctan(a * u) + np.arctan(a - a * u)) / a)
    return on_cube(lambda x: 1 / np.prod(1 + (a * (x - u)) ** 2, axis=1), exact, d)


def corner(d, rng):
    a, _ = genz_parameters(d, d, rng)
    # The power is a mixture of exponentials, with a gamma density for their rate.
    exact = stats.gamma(d + 1).expect(
        lambda t: np.prod(special.exprel(-t * a)), epsabs=0
    )
    return on_cube(lambda x: (1 + x @ a) ** -(d + 1), exact, d)


def gaussian(d, rng):
    a, u = genz_parameters(d, 4 * d, rng)
    exact = np.prod((special.erf(a * u) + special.erf(a - a * u)) * np.pi**0.5 / 2 / a)
    return on_cube(lambda x: np.exp(-((a * (x - u)) ** 2).sum(axis=1)), exact, d)


def cusp(d, rng):
    a, u = genz_parameters(d, 5 * d, rng)
    exact = np.prod(-(np.expm1(-a * u) + np.expm1(a * u - a)) / a)
    return on_cube(lambda x: np.exp(-np.abs(x - u) @ a), exact, d)


def jump(d, rng):
    a, u = genz_parameters(d, d, rng)
    exact = np.prod(np.expm1(a * np.r_[u[:2], np.ones(d - 2)]) / a)
    return on_cube(lambda x: np.exp(x @ a) * (x[:, :2] < u[:2]).all(axis=1), exact, d)


# These are other integrands on a box.


def additive(d, rng):
    u = rng.random(d)
    return on_cube(lambda x: np.abs(x - u).sum(axis=1), (u**2 - u + 0.5).sum(), d)


def simplex(d, rng):
    size = rng.uniform(0.8, 1)
    return on_cube(lambda x: x.sum(axis=1) < size, size**d / special.factorial(d), d)


def bumps(d, rng, count=6, width=0.02):
    centres = rng.uniform(0.15, 0.85, (count, d))
    heights = rng.uniform(0.5, 1.5, count) * np.where(np.arange(count) % 3 == 2, -1, 1)

    def function(x):
        squares = ((x[:, None] - centres) ** 2).sum(axis=2) / width**2
        return np.exp(-squares / 2) @ heights

    return on_cube(function, heights.sum() * (2 * np.pi * width**2) ** (d / 2), d)


def spike_on_slope(d, rng):
    centre, width = rng.uniform(0.2, 0.8, d), 0.02

    def function(x):
        return 1 + x[:, 0] + stats.norm.pdf(x, centre, width).prod(axis=1)

    return on_cube(function, 2.5, d)


def diagonal_ridge(d, rng):
    width = rng.uniform(0.005, 0.02)
    exact = width * (2 * np.pi) ** 0.5 - 2 * width**2
    return on_cube(
        lambda x: np.exp(-(((x[:, 0] - x[:, 1]) / width) ** 2) / 2), exact, d
    )


def poles_on_faces(d, rng):
    a, b = rng.uniform(0.5, 0.9), rng.uniform(0.3, 0.7)
    exact = 1 / (1 - a) / (1 - b) * np.sin(1)
    return on_cube(
        lambda x: x[:, 0] ** -a * (1 - x[:, 1]) ** -b * np.cos(x[:, 2]), exact, d
    )


def inner_pole(d, rng):
    u, a = rng.uniform(0.2, 0.8), rng.uniform(0.3, 0.55)
    exact = (u ** (1 - a) + (1 - u) ** (1 - a)) / (1 - a)
    return on_cube(lambda x: np.abs(x[:, 0] - u) ** -a, exact, d)


def coulomb(d, rng):
    """1 / r about a point in the unit square."""
    u = rng.uniform(0.2, 0.8, 2)
    sides = [(a, b) for a in (u[0], 1 - u[0]) for b in (u[1], 1 - u[1])]
    exact = sum(a * np.arcsinh(b / a) + b * np.arcsinh(a / b) for a, b in sides)
    return on_cube(lambda x: 1 / np.linalg.norm(x[:, :2] - u, axis=1), exact, d)


def ball(d, rng):
    radius = rng.uniform(0.8, 1)
    volume = np.pi ** (d / 2) / special.gamma(d / 2 + 1) * radius**d
    domain = {"bounds": [(-1, 1)] * d, "region": lambda x: (x**2).sum(-1) < radius**2}
    return Case(lambda x: (x**2).sum(axis=1), volume * radius**2 * d / (d + 2), domain)


# These have open ranges.


def keister(d, rng):
    exact = np.pi ** (d / 2) * special.hyp1f1(d / 2, 0.5, -0.25)

    def function(x):
        radius = np.linalg.norm(x, axis=1)
        return np.cos(radius) * np.exp(-(radius**2))

    return Case(function, exact, {"bounds": [(None, None)] * d})


def far_bell(d, rng):
    centre, widths = rng.normal(0, 8, d), np.exp(rng.normal(0.5, 0.7, d))
    bounds = [(None, None)] * d
    return Case(
        lambda x: stats.norm.pdf(x, centre, widths).prod(axis=1), 1, {"bounds": bounds}
    )


def power_tails(d, rng):
    a = rng.uniform(1.3, 2.5, d)
    bounds = [(0, None)] * d
    return Case(
        lambda x: np.prod((1 + x) ** -a, axis=1), 1 / np.prod(a - 1), {"bounds": bounds}
    )


def damped_wave(d, rng):
    k = rng.uniform(1, 3, d)
    exact, bounds = np.prod(1 / (1 + k**2)), [(0, None)] * d
    return Case(
        lambda x: np.prod(np.exp(-x) * np.cos(k * x), axis=1), exact, {"bounds": bounds}
    )


# These are means under a density.


def under(distribution, d, rng):
    """Return draws and an unnormalised log density, for independent coordinates."""
    draws = distribution.rvs((DRAWS, d), random_state=rng)
    return draws, lambda x: 5 + distribution.logpdf(x).sum(axis=1)


def mean_of(function, exact, draws, log_target):
    arguments = {"points": draws, "log_target": log_target, "average": True}
    return Case(function, exact, arguments)


def unit_vector(d, rng):
    vector = rng.normal(size=d)
    return vector / np.linalg.norm(vector)


def call_option(d, rng):
    a, strike = unit_vector(d, rng), rng.uniform(2, 4)
    exact = stats.norm.pdf(strike) - strike * stats.norm.sf(strike)
    return mean_of(
        lambda x: np.maximum(x @ a - strike, 0), exact, *under(stats.norm(), d, rng)
    )


def student_variance(d, rng):
    dof = rng.uniform(3, 5)
    return mean_of(
        lambda x: x[:, 0] ** 2, dof / (dof - 2), *under(stats.t(dof), d, rng)
    )


def characteristic(d, rng):
    t, shape = rng.uniform(0.1, 0.4, d), 2.5
    exact = np.prod((1 - 1j * t) ** -shape).real
    return mean_of(lambda x: np.cos(x @ t), exact, *under(stats.gamma(shape), d, rng))


def two_modes(d, rng):
    shift, tilt = 4 * unit_vector(d, rng), unit_vector(d, rng)
    draws = rng.normal(size=(DRAWS, d)) + rng.choice([-1, 1], (DRAWS, 1)) * shift

    def log_target(x):
        return np.logaddexp(x @ shift, -x @ shift) - (x**2).sum(axis=1) / 2

    exact = np.exp(0.5) * np.cosh(shift @ tilt)
    return mean_of(lambda x: np.exp(x @ tilt), exact, draws, log_target)


# These are events.


def event(margin, exact, draws, log_target):
    return Case(margin, exact, {"draws": draws, "log_target": log_target}, True)


def orthogonal(d, count, rng):
    return stats.ortho_group.rvs(d, random_state=rng)[:, :count]


def plane(d, rng):
    a, edge = unit_vector(d, rng), rng.uniform(5, 8)
    return event(
        lambda x: x @ a - edge, stats.norm.sf(edge), *under(stats.norm(), d, rng)
    )


def series(d, rng, ways=None):
    """Any one of many limits fails it, and their margins have very unequal scales."""
    ways = ways or d
    axes, edges = orthogonal(d, ways, rng), rng.uniform(4.3, 5, ways)
    scales = 10 ** rng.uniform(-2, 2, ways)
    exact = -np.expm1(stats.norm.logcdf(edges).sum())
    return event(
        lambda x: (scales * (x @ axes - edges)).max(axis=1),
        exact,
        *under(stats.norm(), d, rng),
    )


def parallel(d, rng, parts=4):
    axes, edges = orthogonal(d, parts, rng), rng.uniform(1.8, 2.8, parts)
    exact = stats.norm.sf(edges).prod()
    return event(
        lambda x: (x @ axes - edges).min(axis=1), exact, *under(stats.norm(), d, rng)
    )


def series_of_pairs(d, rng):
    edges = rng.uniform(2.8, 3.4, (d // 2, 2))
    exact = -np.expm1(np.log1p(-stats.norm.sf(edges).prod(axis=1)).sum())

    def margin(x):
        return (x.reshape(len(x), -1, 2) - edges).min(axis=2).max(axis=1)

    return event(margin, exact, *under(stats.norm(), d, rng))


def outside_sphere(d, rng):
    exact = 10 ** rng.uniform(-8, -5)
    edge = stats.chi2.isf(exact, d)
    return event(
        lambda x: (x**2).sum(axis=1) - edge, exact, *under(stats.norm(), d, rng)
    )


def small_ball(d, rng):
    centre, square = 4 * unit_vector(d, rng), 0.25
    exact = stats.ncx2.cdf(square, d, 16)
    return event(
        lambda x: square - ((x - centre) ** 2).sum(axis=1),
        exact,
        *under(stats.norm(), d, rng),
    )


def total_of_gammas(d, rng):
    exact = 10 ** rng.uniform(-8, -5)
    edge = stats.gamma.isf(exact, 2 * d)
    return event(lambda x: x.sum(axis=1) - edge, exact, *under(stats.gamma(2), d, rng))


def largest_student(d, rng):
    student, each = stats.t(4), 10 ** rng.uniform(-8, -5)
    edge, exact = student.isf(each), -np.expm1(d * np.log1p(-each))
    return event(lambda x: x.max(axis=1) - edge, exact, *under(student, d, rng))


def load_and_strength(d, rng):
    load, strength = stats.gumbel_r(10, rng.uniform(1, 2)), stats.weibull_min(12, 0, 50)
    pieces = [(0, 20), (20, 40), (40, 80)]
    exact = sum(
        integrate.quad(lambda s: strength.pdf(s) * load.sf(s), *ends, epsabs=0)[0]
        for ends in pieces
    )
    draws = np.column_stack(
        [one.rvs(DRAWS, random_state=rng) for one in (load, strength)]
    )

    def log_target(x):
        return load.logpdf(x[:, 0]) + strength.logpdf(x[:, 1])

    return event(lambda x: x[:, 0] - x[:, 1], exact, draws, log_target)


def banana(d, rng):
    edge, z = rng.uniform(4, 5), rng.normal(size=(DRAWS, d))
    bend = np.eye(d)[1]

    def log_target(x):
        return -((x - x[:, :1] ** 2 * bend) ** 2).sum(axis=1) / 2

    draws = z + z[:, :1] ** 2 * bend
    return event(
        lambda x: np.abs(x[:, 0]) - edge, 2 * stats.norm.sf(edge), draws, log_target
    )


def boolean(d, rng):
    a, edge = unit_vector(d, rng), rng.uniform(3.5, 5)
    return event(
        lambda x: x @ a > edge, stats.norm.sf(edge), *under(stats.norm(), d, rng)
    )


def common(d, rng):
    a, edge = unit_vector(d, rng), rng.uniform(-1, 2)
    return event(
        lambda x: x @ a - edge, stats.norm.sf(edge), *under(stats.norm(), d, rng)
    )


def by_name(dimensions):
    """Map a name such as "wave-4" to a function that makes a case from a generator."""
    return {
        f"{kind.__name__.replace('_', '-')}-{d}": partial(kind, d)
        for kind, own in dimensions.items()
        for d in own
    }


BOXES = by_name(
    {
        wave: [2, 10],
        lorentzian: [2, 10],
        corner: [6],
        gaussian: [12],
        cusp: [6],
        jump: [2, 6],
        additive: [30],
        simplex: [5],
        bumps: [2, 5],
        spike_on_slope: [3],
        diagonal_ridge: [2],
        poles_on_faces: [3],
        inner_pole: [1],
        coulomb: [2],
    }
)
OTHER_DOMAINS = by_name(
    {ball: [3, 8], keister: [6], far_bell: [4], power_tails: [3], damped_wave: [2]}
)
MEANS = by_name(
    {call_option: [8], student_variance: [3], characteristic: [4], two_modes: [5]}
)
EVENTS = by_name(
    {
        plane: [2, 50],
        series: [4, 20],
        parallel: [10],
        series_of_pairs: [8],
        outside_sphere: [3, 10],
        small_ball: [4],
        total_of_gammas: [10],
        largest_student: [5],
        load_and_strength: [2],
        banana: [4],
        boolean: [2, 10],
        common: [6],
    }
)
CASES = BOXES | OTHER_DOMAINS | MEANS | EVENTS
