"""The third twenty targets."""

import numpy as np
from scipy import spatial, special

from fresh.exact import (
    OPEN,
    POSITIVE,
    UNIT,
    Normal,
    binomial,
    closed_form,
    independent,
    log_of,
    on_grid,
    partly_linear,
    student,
    wall,
)
from fresh.kinds import Round
from fresh.starts import laplace, mean_field, older, roughly, stuck

ROUND = Round()


@ROUND.add(fair=True)
def power_law(rng):
    """The index of a power law that is cut off at both ends."""
    logs = np.log(rng.uniform(0.05, 1, 30) ** -0.8)

    def model(index):
        return [-index * logs - np.log(special.exprel(-index * np.log(12)))]

    return on_grid(model, (-3, 6)), roughly(2.3, 0.2)


@ROUND.add(fair=True)
def litters(rng):
    """A beta-binomial's mean and log size, from ten litters and then thirty."""
    y = rng.binomial(12, rng.beta(2, 5, 30))

    def fit(y):
        def model(mean, log_size):
            a, b = np.exp(log_size) * [mean, 1 - mean]
            ratio = special.betaln(a + y, b + 12 - y) - special.betaln(a, b)
            return ratio, Normal(log_size - 2)

        return on_grid(model, UNIT, OPEN, reach=10)

    return fit(y), older(fit(y[:10]))


@ROUND.add(size=9, fair=True)
def spike_train(rng):
    """The drift and threshold of a neuron, whose intervals are inverse Gaussian."""
    t = rng.wald(1, 4, 30)

    def model(drift, threshold):
        return [np.log(threshold) - (threshold - drift * t) ** 2 / (2 * t)]

    return on_grid(model, POSITIVE, POSITIVE, reach=20), mean_field()


@ROUND.add(size=22, gradient=True, rotated=True, fair=True)
def tournament(rng):
    """Bradley and Terry's skills of three players, against each other and a fourth."""
    first, second = np.triu_indices(4, 1)

    def model(*skills):
        x = np.hstack([*skills, 0 * skills[0]])
        chance = special.expit(x[:, first] - x[:, second])
        return binomial(np.array([6, 8, 9, 6, 7, 5]), 10, chance), Normal(x, 2)

    return on_grid(model, OPEN, OPEN, OPEN, reach=10), roughly(0, 1)


@ROUND.add(gradient=True, fair=True)
def areal_map(rng):
    """Sixteen regions of a spatial autoregression, and the strength of their ties."""
    ties = (np.roll(np.eye(16), 1, 0) + np.roll(np.eye(16), -1, 0)) / 2
    y = np.linalg.solve(np.eye(16) - 0.5 * ties, rng.normal(size=16))

    def model(pull, z):
        volume = np.log1p(-pull * np.cos(np.arange(16) * np.pi / 8))
        return volume, Normal(z - pull * z @ ties), Normal(y - z, 0.5)

    return partly_linear(model, (-1, 1), linear=16), mean_field()


@ROUND.add(size=3)
def saturated_branch(rng):
    """Jukes and Cantor's likelihood of a branch's length levels off below its peak."""

    def model(length):
        return binomial(62, 100, -0.75 * np.expm1(-4 * length / 3)), -length / 50

    return on_grid(model, POSITIVE, reach=2000), laplace(1.3)


@ROUND.add()
def grazing_transit(rng):
    """A small planet crosses its star, or a large one grazes it."""

    def model(radius, impact):
        covered = np.clip((1 + radius - impact) / (2 * radius), 0, 1)
        depth = radius**2 * covered**2 * (3 - 2 * covered)
        duration = np.sqrt((1 + radius) ** 2 - impact**2)
        return Normal(depth - 0.01, 0.001), Normal(duration - 0.75, 0.12)

    return on_grid(model, (0.01, 0.6), (0, 1.6)), stuck(lambda r, b: b < 0.85)


@ROUND.add()
def chaotic_population(rng):
    """The growth rate and first size of a logistic map, seen for nine seasons."""

    def path(rate, size):
        return np.hstack([size := rate * size * (1 - size) for _ in range(9)])

    y = path(3.8, 0.3) + rng.normal(0, 0.08, 9)

    def model(rate, size):
        return [Normal(y - path(rate, size), 0.08)]

    return on_grid(model, (3.5, 4), UNIT), stuck(lambda _, size: size < 0.5)


@ROUND.add()
def radiocarbon_dates(rng):
    """Five dates on a calibration curve that wiggles. The old fit ignored that."""
    ages = np.array([-3.1, -0.9, 0.2, 1.7, 4.0])

    def date(age):
        def model(t):
            return [Normal(t + 0.9 * np.sin(2.6 * t) + 0.3 * np.sin(7 * t) - age, 0.2)]

        return on_grid(model, (-8, 8))

    return independent([date(age) for age in ages]), roughly(ages, 0.2)


@ROUND.add(size=16, gradient=True)
def nonlocal_priors(rng):
    """Moment priors vanish at zero, and so part each of four effects by its sign."""
    y = np.array([0.4, -0.7, 1.0, 2.5])

    def effect(seen):
        return on_grid(lambda b: [np.log(b**2), Normal(b, 2), Normal(seen - b)], OPEN)

    start = stuck(lambda *x: (np.transpose(x) * y > 0).all(1))
    return independent([effect(seen) for seen in y]), start


@ROUND.add(size=10, gradient=True, rotated=True)
def one_neuron(rng):
    """A network of one tanh unit, which may be flipped, linear or saturated."""
    x = np.linspace(-2, 2, 12)
    y = np.tanh(1.2 * x + 0.3) + rng.normal(0, 0.3, 12)

    def model(weight, bias, out):
        fitted = out[:, :1] * np.tanh(weight * x + bias) + out[:, 1:]
        return Normal(y - fitted, 0.3), Normal(np.c_[weight, bias, out], 2)

    return partly_linear(model, OPEN, OPEN, linear=2), laplace(1, 0, 1, 0)


@ROUND.add()
def volatility(rng):
    """GARCH with weak clustering: a wall of stationarity, and a ridge along it."""
    squares = (rng.normal(size=60) * np.exp(0.5 * np.sin(np.arange(60) / 5))) ** 2

    def model(base, shock, memory):
        variance, total = np.ones_like(base), 0
        for square in squares:
            total -= (np.log(variance) + square / variance) / 2
            variance = base + shock * square + memory * variance
        return total, -np.log(base), wall(shock + memory < 1)

    return on_grid(model, (0.001, 3), UNIT, UNIT), stuck(lambda *x: x[2] < 0.5)


@ROUND.add()
def collapsing_component(rng):
    """A mixture's free component can shrink onto three readings that nearly tie."""
    y = np.r_[special.ndtri((np.arange(20) + 0.5) / 20), 1.292, 1.3, 1.31]

    def model(place, log_sd):
        own = log_of(Normal(y - place, np.exp(log_sd)))
        return [np.logaddexp(np.log(0.85) + log_of(Normal(y)), np.log(0.15) + own)]

    return on_grid(model, (-3, 3), (-7, 1)), stuck(lambda _, log_sd: log_sd > -2.5)


@ROUND.add()
def rounded_readings(rng):
    """A parabola through readings that were rounded is uniform on a polytope."""
    t = np.linspace(-1, 1, 15)
    design, true = np.vander(t, 3), np.array([2.2, 3.1, 0.31])
    y = np.round(design @ true)
    faces = np.r_[np.c_[design, -y - 0.5], np.c_[-design, y - 0.5]]
    hull = spatial.ConvexHull(spatial.HalfspaceIntersection(faces, true).intersections)

    def model(x):
        return [wall(np.abs(y - x @ design.T) < 0.5)]

    def draw(generator, n):
        tried = generator.uniform(hull.min_bound, hull.max_bound, (20 * n, 3))
        return tried[model(tried)[0].min(1) == 0][:n]

    def least_squares(posterior, exact, generator):
        spread = np.linalg.inv(12 * design.T @ design)
        return generator.multivariate_normal(np.linalg.pinv(design) @ y, spread, 2000)

    return closed_form(model, draw, [OPEN] * 3, np.log(hull.volume)), least_squares


@ROUND.add(size=14, gradient=True, rotated=True)
def where_the_level_jumped(rng):
    """Two missing values of a heavy-tailed walk: any of three steps may be the jump."""

    def model(first, second):
        return [student(np.c_[first, second - first, 9 - second], 2, 0.5)]

    return on_grid(model, OPEN, OPEN), laplace(0, 9)


@ROUND.add()
def broken_stick(rng):
    """The knot of a line that bends twice, in a model that lets it bend once."""
    t = np.linspace(0, 10, 31)
    y = 0.6 * (np.maximum(t - 2, 0) - np.maximum(t - 8, 0)) + rng.normal(0, 0.1, 31)

    def model(knot, z):
        line = z[:, :1] + z[:, 1:2] * t + z[:, 2:] * np.maximum(t - knot, 0)
        return Normal(y - line, 0.2), Normal(z, 3)

    return partly_linear(model, (0, 10), linear=3), mean_field(lambda k, *_: k < 5)


@ROUND.add(size=6, rotated=True)
def carrier_phase(rng):
    """A position from two carrier phases is known up to whole cycles."""

    def code(x, y):
        return [Normal(np.c_[x - 0.2, y + 0.3], 0.6)]

    def model(x, y):
        return *code(x, y), 12 * np.cos(2 * np.pi * np.c_[x, 0.5 * x + 0.8 * y])

    return on_grid(model, OPEN, OPEN, reach=5), laplace(0, 0)


@ROUND.add(gradient=True)
def needlessly_non_centred(rng):
    """Twenty precise groups with non-centred effects: a thin curve through them all."""
    y = rng.normal(1, 2, 20)

    def model(log_spread, z):
        effects = z[:, :1] + np.exp(log_spread) * z[:, 1:]
        priors = Normal(z[:, :1], 5), Normal(z[:, 1:]), Normal(log_spread)
        return Normal(y - effects, 0.1), *priors

    return partly_linear(model, OPEN, linear=21), mean_field()


@ROUND.add(size=5, rotated=True)
def detection_limit(rng):
    """Only values over zero are seen, so the population may lie far below them."""
    y = np.abs(rng.normal(0.4, 1, 25))

    def fit(is_truncated):
        def model(mean, log_sd):
            seen = len(y) * is_truncated * special.log_ndtr(mean / np.exp(log_sd))
            return (
                Normal(y - mean, np.exp(log_sd)),
                -seen,
                Normal(mean, 20),
                Normal(log_sd, 2),
            )

        return on_grid(model, OPEN, OPEN, reach=100)

    return fit(True), older(fit(False))


@ROUND.add(size=30, gradient=True)
def pulse_delay(rng):
    """The delay and size of a faint echo, whose side lobes match if it is flipped."""
    t = np.linspace(-6, 6, 40)

    def pulse(delay):
        return np.exp(-((t - delay) ** 2) / 8) * np.cos(3 * (t - delay))

    y = pulse(0.5) + rng.normal(0, 0.5, 40)

    def model(delay, size):
        return Normal(y - size * pulse(delay), 0.5), Normal(size, 2)

    return partly_linear(model, (-5, 5), linear=1), laplace(0.5, 1)
