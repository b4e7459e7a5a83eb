"""The second twenty targets."""

import numpy as np
from scipy import special, stats

from fresh.exact import (
    OPEN,
    POSITIVE,
    UNIT,
    Normal,
    binomial,
    closed_form,
    on_grid,
    partly_linear,
    poisson,
    student,
)
from fresh.kinds import Round
from fresh.starts import laplace, mean_field, older, roughly, stuck

ROUND = Round()


@ROUND.add(fair=True)
def correlation(rng):
    """The correlation of standardised pairs: eight, and then thirty."""
    u, v = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 30).T

    def fit(n):
        return on_grid(
            lambda r: [Normal(v[:n] - r * u[:n], np.sqrt(1 - r**2))], (-1, 1)
        )

    return fit(30), older(fit(8))


@ROUND.add(fair=True)
def rainfall(rng):
    """The shape and rate of a gamma law."""
    y = rng.gamma(3, 2, 25)

    def model(shape, rate):
        level = shape * np.log(rate * y) - special.gammaln(shape)
        return level - rate * y, -shape / 10 - rate

    return on_grid(model, POSITIVE, POSITIVE), mean_field()


@ROUND.add(size=7, rotated=True, fair=True)
def overdispersed_counts(rng):
    """A negative binomial's log mean and log size."""
    y = rng.negative_binomial(2, 0.25, 40)

    def model(log_mean, log_size):
        size, chance = np.exp(log_size), special.expit(log_mean - log_size)
        ways = special.gammaln(y + size) - special.gammaln(size)
        return ways + binomial(y, y + size, chance), Normal(
            np.c_[log_mean, log_size], 1.5
        )

    return on_grid(model, OPEN, OPEN, reach=10), laplace(1.5, 0.5)


@ROUND.add(gradient=True, fair=True)
def smoothing_spline(rng):
    """Twenty values with a penalty on their second differences, and its weight."""
    y = 2 * np.sin(np.arange(20) / 2) + rng.normal(0, 0.3, 20)

    def model(log_bend, f):
        bends = Normal(np.diff(f, 2), np.exp(log_bend))
        return bends, Normal(y - f, 0.3), Normal(log_bend + 1, 0.5)

    return partly_linear(model, OPEN, linear=20), mean_field()


@ROUND.add(gradient=True, rotated=True, fair=True)
def one_binary_answer(rng):
    """Thirty normal coefficients, after one probit observation of their sum."""

    def model(x):
        return Normal(x), special.log_ndtr(x.sum(1, keepdims=True) / 2)

    def draw(generator, n):
        x = generator.normal(size=(n, 30))
        return x * np.sign(x.sum(1) / 2 - generator.normal(size=n))[:, None]

    return closed_form(model, draw, [OPEN] * 30, np.log(0.5)), roughly(0, 1)


@ROUND.add()
def parallax(rng):
    """A star's distance: near by its parallax, or far by the volume of its prior."""

    def model(distance):
        return Normal(1 / distance - 10, 2.1), 2 * np.log(distance) - distance / 1.35

    return on_grid(model, POSITIVE), laplace(0.1)


@ROUND.add()
def photometric_redshift(rng):
    """One spectral break at a low redshift mimics another at a high one."""
    bands = np.log([0.36, 0.47, 0.62, 0.75, 0.89])

    def colours(redshift):
        rest = bands - np.log1p(redshift)
        lyman, balmer = (
            special.expit((rest - np.log(at)) / 0.04) for at in (0.12, 0.4)
        )
        return lyman * (1 + 1.5 * balmer)

    y = np.array([0.24, 0.32, 1.0, 1.0, 1.0])

    def model(redshift, flux):
        return Normal(y - flux * colours(redshift), 0.1), Normal(flux, 2)

    return partly_linear(model, (0, 6), linear=1), laplace(0.4, 0.4)


@ROUND.add()
def bump_hunt(rng):
    """A faint narrow line may lie anywhere. The old fit saw only the background."""
    energy = np.arange(100.0)
    counts = rng.poisson(20, 100)
    counts[70:73] = 27, 35, 27

    def model(place, log_height):
        line = np.exp(log_height - ((energy - place) / 0.8) ** 2 / 2)
        return [poisson(counts, 20 + line)]

    return on_grid(model, (0, 100), (-6, 5)), stuck(lambda _, height: height < 1)


@ROUND.add(size=5, rotated=True)
def mirrored_position(rng):
    """Ranges from three beacons that are nearly in line leave a mirror image."""
    east, north = np.array([[-4, 0, 5], [0, 0.06, 0]])
    ranges = np.hypot(1 - east, 2 - north)

    def model(x, y):
        return Normal(np.hypot(x - east, y - north) - ranges, 0.1), Normal(
            np.c_[x, y], 10
        )

    return on_grid(model, OPEN, OPEN), laplace(1, 2)


@ROUND.add()
def moving_average(rng):
    """A moving average has a twin that is not invertible, with a smaller noise."""
    shocks, angles = rng.normal(size=81), np.pi * np.arange(1, 81) / 81
    sines = np.sqrt(2 / 81) * np.sin(np.outer(np.arange(1, 81), angles))
    y = sines @ (shocks[1:] + 0.45 * shocks[:-1])

    def model(weight, sd):
        spectrum = 1 + weight**2 + 2 * weight * np.cos(angles)
        return Normal(y, sd * np.sqrt(spectrum)), Normal(weight, 2), -sd

    return on_grid(model, OPEN, POSITIVE, reach=20), laplace(0.4, 1)


@ROUND.add(size=15, gradient=True, rotated=True)
def factor_signs(rng):
    """Three loadings on one factor. A prior that leans one way hardly sets its sign."""
    y = rng.normal(size=(60, 1)) * [1.0, 0.8, 0.6] + rng.normal(size=(60, 3))

    def model(*columns):
        loadings = np.hstack(columns)
        size = 1 + (loadings**2).sum(1, keepdims=True)
        explained = loadings @ (y.T @ y) * loadings / (2 * size)
        return explained, -30 * np.log(size), Normal(loadings - 0.2)

    return on_grid(model, OPEN, OPEN, OPEN, reach=6), stuck(lambda *x: sum(x) > 0)


@ROUND.add(size=13, gradient=True, rotated=True)
def complete_separation(rng):
    """A predictor splits the outcomes, so a wedge runs as far as the prior allows."""
    x = np.array([-2, -1.2, -0.5, 0.3, 0.6, 1.1, 1.9, 2.5])

    def fit(scale):
        def model(a, b):
            fits = special.log_expit(np.sign(x - 0.45) * (a + b * x))
            return fits, student(np.c_[a, b], 4, scale)

        return on_grid(model, OPEN, OPEN, reach=2000)

    return fit(10), older(fit(1))


@ROUND.add()
def two_decays(rng):
    """A second exponential is barely needed: it may vanish, merge or be very fast."""
    t = np.linspace(0, 5, 14)
    y = np.exp(-t) + 0.25 * np.exp(-t / 4) + rng.normal(0, 0.03, 14)

    def model(log_slow, log_ratio, sizes):
        rates = np.exp([log_slow, log_slow + log_ratio])
        curve = (sizes.T[:, :, None] * np.exp(-rates * t)).sum(0)
        return Normal(y - curve, 0.03), Normal(sizes)

    return partly_linear(model, (-5, 2), (0, 6), linear=2), laplace(-1.4, 1.4, 0.25, 1)


@ROUND.add(size=4)
def site_occupancy(rng):
    """A species is rare and easily seen, or everywhere and shy. Both are logits."""

    def model(present, seen):
        here, chance = special.expit([present, seen])
        never = 52 * np.log1p(-here * (1 - (1 - chance) ** 3))
        found = 8 * np.log(here) + binomial(11, 24, chance)
        return never + found, Normal(np.c_[present, seen], 10)

    return on_grid(model, OPEN, OPEN, reach=60), laplace(-1.5, -0.5)


@ROUND.add()
def imperfect_test(rng):
    """Prevalence, sensitivity and specificity lie on a thin curved sheet."""

    def fit(trust):
        def model(share, hit, clear):
            positive = share * hit + (1 - share) * (1 - clear)
            return binomial(120, 400, positive), trust * np.log(hit * clear)

        return on_grid(model, UNIT, UNIT, UNIT)

    return fit(1), older(fit(30))


@ROUND.add()
def doubtful_skew(rng):
    """A skew-normal fit to nearly symmetric data: an S through three parameters."""
    y = stats.norm.ppf((np.arange(30) + 0.5) / 30)
    y += 0.04 * y**2

    def model(place, log_scale, slant):
        tilt = special.log_ndtr(slant * (y - place) / np.exp(log_scale))
        return Normal(y - place, np.exp(log_scale)), tilt, Normal(slant, 5)

    return on_grid(model, OPEN, OPEN, OPEN, reach=25), mean_field(lambda *x: x[2] > 1)


@ROUND.add(gradient=True)
def errors_in_variables(rng):
    """A slope with fifteen noisy predictors, which it can bend to either sign."""
    true = rng.normal(size=15)
    x, y = true + rng.normal(0, 5, 15), 2 * true + rng.normal(0, 0.5, 15)

    def model(slope, z):
        return Normal(x - z, 5), Normal(y - slope * z, 0.5), Normal(z), Normal(slope, 3)

    return partly_linear(model, OPEN, linear=15), mean_field(lambda b, *_: b > 0)


@ROUND.add()
def unknown_threshold(rng):
    """A shifted log-normal, whose density climbs as the shift nears the least datum."""
    y = rng.lognormal(0, 1, 9)
    y -= y.min()

    def model(log_gap, centre, sd):
        logs = np.log(y + np.exp(log_gap))
        return Normal(logs - centre, sd), -logs, Normal(centre, 3), -sd / 2

    return on_grid(model, (-25, 3), OPEN, POSITIVE, reach=30), laplace(-1.5, 0, 1)


@ROUND.add(size=14, gradient=True)
def squared_sensor(rng):
    """Three states of a random walk are seen through their squares, and lose signs."""

    def model(*states):
        x = np.hstack(states)
        steps = np.diff(x, prepend=0.7)
        return Normal(np.array([4, 0.6, 5]) - x**2, 0.6), Normal(steps, 2)

    return on_grid(model, OPEN, OPEN, OPEN, reach=5), laplace(2, 0.8, 2.2)


@ROUND.add(gradient=True)
def nonnegative_sources(rng):
    """Ten overlapping sources must be positive. The old fit took absolute values."""
    covariance = 0.3 * np.eye(10) + 0.7 * np.cos(
        np.subtract.outer(*[np.arange(10)] * 2) / 2
    )
    free = stats.multivariate_normal(np.linspace(1.5, 0.2, 10), covariance)
    tried = (free.rvs(200_000, rng) for _ in range(20))
    kept = np.vstack([x[(x > 0).all(1)] for x in tried])

    def model(x):
        return [np.reshape(free.logpdf(x), (-1, 1))]

    log_z = np.log(len(kept) / 4e6)
    posterior = closed_form(model, lambda _, n: kept[:n], [POSITIVE] * 10, log_z)
    return posterior, lambda _, exact, generator: np.abs(free.rvs(2000, generator))
