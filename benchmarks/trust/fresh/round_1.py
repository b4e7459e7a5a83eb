"""The first twenty targets."""

import numpy as np
from scipy import special, stats

from fresh.exact import (
    OPEN,
    POSITIVE,
    UNIT,
    Normal,
    binomial,
    closed_form,
    independent,
    on_grid,
    partly_linear,
    student,
    wall,
)
from fresh.kinds import Round
from fresh.starts import laplace, mean_field, older, roughly, stuck

ROUND = Round()


@ROUND.add(fair=True)
def censored_lifetimes(rng):
    """Weibull's law. The old fit took the censored times for failures."""
    t = np.minimum(2 * rng.weibull(1.5, 40), 2.2)

    def fit(failed):
        def model(shape, scale):
            hazard = (t / scale) ** shape
            return failed * np.log(shape * hazard / t) - hazard, -shape / 3 - scale / 5

        return on_grid(model, POSITIVE, POSITIVE)

    return fit(t < 2.2), older(fit(True))


@ROUND.add(fair=True)
def shares_of_a_poll(rng):
    """Six of seven shares, after a second poll. Their sum is limited by a wall."""
    counts = np.array([60, 45, 30, 14, 9, 6, 12])

    def fit(alpha):
        def model(x):
            return [(alpha - 1) * np.log(np.c_[x, 1 - x.sum(1)])]

        log_z = special.gammaln(alpha).sum() - special.gammaln(alpha.sum())
        return closed_form(
            model, lambda g, n: g.dirichlet(alpha, n)[:, :-1], [UNIT] * 6, log_z
        )

    return fit(counts), older(fit(1 + rng.binomial(counts, 0.4)))


@ROUND.add(size=14, gradient=True, rotated=True, fair=True)
def probit_bioassay(rng):
    """Deaths at five doses."""
    dose, deaths = np.arange(5.0), np.array([1, 2, 6, 9, 11])

    def model(a, b):
        return binomial(deaths, 12, special.ndtr(a + b * dose)), Normal(np.c_[a, b], 3)

    return on_grid(model, OPEN, OPEN), mean_field()


@ROUND.add(gradient=True, fair=True)
def ridge_regression(rng):
    """Twenty-four correlated slopes and the noise, after the penalty is changed."""
    design = rng.normal(size=(40, 24)) + rng.normal(size=(40, 1))
    y = design @ rng.normal(0, 0.5, 24) + rng.normal(size=40)

    def model(log_sd, slopes):
        noise = Normal(y - slopes @ design.T, np.exp(log_sd))
        return noise, Normal(slopes, 0.5), Normal(log_sd, 0.5)

    return partly_linear(model, OPEN, linear=24), roughly(0, 0.3)


@ROUND.add(fair=True)
def covariance_matrix(rng):
    """Two variances and a covariance, which are inverse Wishart."""
    law = stats.invwishart(25, [[30, 14], [14, 20]])

    def model(x):
        a, c, b = x.T[:, :, None]
        det = a * b - c**2
        return [-14 * np.log(det) - (30 * b - 28 * c + 20 * a) / (2 * det)]

    def draw(generator, n):
        return law.rvs(n, generator).reshape(n, 4)[:, [0, 1, 3]]

    log_z = -25 - law.logpdf(np.eye(2))
    return closed_form(model, draw, [POSITIVE, OPEN, POSITIVE], log_z), laplace(
        1, 0.5, 1
    )


@ROUND.add()
def discordant_laboratories(rng):
    """Cauchy errors, and results in two clusters. The fit sat on the first."""
    y = np.array([-0.2, 0.1, 0.4, 11.7, 12.0, 12.2])

    def model(level):
        return student(y - level, 1, 0.3), Normal(level, 20)

    return on_grid(model, OPEN), laplace(0)


@ROUND.add()
def change_point(rng):
    """The rate of a Poisson process falls twice, and the model allows one change."""
    t = np.r_[
        np.linspace(0.2, 20, 60), np.linspace(20.7, 70, 66), np.linspace(72, 99, 10)
    ]

    def gammas(time):
        """Return the shapes and rates of the two Poisson rates, given the time."""
        before = np.searchsorted(t, time)
        return 1 + np.c_[before, len(t) - before], 1 + np.c_[time, 100 - time]

    def marginal(time):
        shape, rate = gammas(time)
        return [special.gammaln(shape) - shape * np.log(rate)]

    def model(x):
        shape, rate = gammas(x[:, 0])
        return [(shape - 1) * np.log(x[:, 1:]) - rate * x[:, 1:]]

    times, log_z = on_grid(marginal, (0, 100)).solve(rng, 5)
    shape, rate = gammas(times)
    draws = np.c_[times, rng.gamma(shape) / rate]
    bounds = (0, 100), POSITIVE, POSITIVE
    return closed_form(model, lambda *_: draws, bounds, log_z), stuck(
        lambda t, *_: t > 50
    )


@ROUND.add()
def unsaturated_dose_response(rng):
    """An Emax curve whose doses barely reach the bend, so a ridge runs far out."""
    dose = np.array([0, 0.5, 1, 2, 4, 8.0])
    y = 3 * dose / (6 + dose) + 0.22 * np.array([0.3, -0.5, 0.8, 0.4, -0.3, -0.2])

    def model(log_half, z):
        curve = z[:, :1] + z[:, 1:] * dose / (np.exp(log_half) + dose)
        return Normal(y - curve, 0.22), Normal(z, np.array([1, 100]))

    return partly_linear(model, (-3, 8), linear=2), laplace(1.5, 0, 3)


@ROUND.add(size=8, gradient=True, rotated=True)
def mediated_effect(rng):
    """Only the product of two paths is measured. Both may be negative."""

    def model(a, b):
        return Normal(a * b - 2, 0.25), Normal(np.c_[a, b] - 0.3, 1.5)

    return on_grid(model, OPEN, OPEN), stuck(lambda a, b: a > 0)


@ROUND.add(gradient=True)
def horseshoe_means(rng):
    """Six non-centred effects with local scales. The larger ones are in two minds."""

    def effect(y):
        def model(log_scale, z):
            half_cauchy = -np.logaddexp(log_scale, -log_scale)
            return half_cauchy, Normal(z), Normal(y - 0.05 * np.exp(log_scale) * z)

        return partly_linear(model, OPEN, linear=1)

    return independent([effect(y) for y in (0.3, -1, 1.5, 3.2, -3.6, 4)]), roughly(0, 1)


@ROUND.add(size=6, rotated=True)
def weak_instrument(rng):
    """The effect is a ratio whose denominator may be zero."""

    def model(strength, effect):
        seen = Normal(strength - 0.5, 0.2), Normal(strength * effect - 0.3, 0.25)
        return *seen, Normal(effect, 30)

    return on_grid(model, OPEN, OPEN), laplace(0.5, 0.6)


@ROUND.add(size=16, gradient=True, rotated=True)
def prior_against_data(rng):
    """A new robust prior conflicts with robust data, so either may be discounted."""

    def data(a, b):
        return [-4 * np.log1p((a**2 + b**2) / 6)]

    def model(a, b):
        return *data(a, b), -4 * np.log1p(((a - 11) ** 2 + (b - 7) ** 2) / 3)

    return on_grid(model, OPEN, OPEN), older(on_grid(data, OPEN, OPEN))


@ROUND.add()
def unknown_number_of_trials(rng):
    """Five counts of a herd, with unknown size and chance of detection."""
    counts = np.array([53, 57, 66, 67, 72])

    def model(size, chance):
        ways = special.gammaln(size + 1) - special.gammaln(size - counts + 1)
        return ways + binomial(counts, size, chance), -np.log(size)

    return on_grid(model, (72, 2000), UNIT), stuck(lambda size, _: size < 200)


@ROUND.add()
def signal_or_noise(rng):
    """A Gaussian process explains a wiggle by a short length, or by much noise."""
    t = np.linspace(0, 10, 16)
    y = np.sin(0.4 * t) + 0.45 * np.sin(2.8 * t) + rng.normal(0, 0.06, 16)

    def model(log_length, log_noise):
        length, noise = np.exp(np.clip([log_length, log_noise], -5, 4))[..., None]
        kernel = np.exp(-(((t[:, None] - t) / length) ** 2) / 2)
        root = np.linalg.cholesky(kernel + noise**2 * np.eye(16))
        scores = np.linalg.solve(root, np.broadcast_to(y[:, None], (len(root), 16, 1)))
        return Normal(scores[..., 0]), -np.log(np.einsum("nii->ni", root))

    return on_grid(model, (-3, 4), (-5, 2)), laplace(1.2, -1)


@ROUND.add()
def flip_flop_kinetics(rng):
    """Absorption and elimination can trade places, if the volume changes too."""
    t = np.array([0.25, 0.5, 1, 2, 4, 6, 9, 12])

    def curve(into, out):
        return into * t * np.exp(-out * t) * special.exprel((out - into) * t)

    y = curve(1.2, 0.25) + rng.normal(0, 0.03, 8)

    def model(log_in, log_out, size):
        fitted = size * curve(np.exp(log_in), np.exp(log_out))
        return (
            Normal(y - fitted, 0.03),
            Normal(size, 5),
            Normal(np.c_[log_in, log_out], 1.5),
        )

    return partly_linear(model, (-4, 3), (-4, 3), linear=1), laplace(0.2, -1.4, 1)


@ROUND.add()
def annual_maxima(rng):
    """An extreme-value law, whose support moves with it. The old fit was Gumbel."""
    y = stats.genextreme(0.3).rvs(14, rng)

    def fit(spread):
        def model(place, log_scale, shape):
            log_t = -np.log1p(shape * (y - place) / np.exp(log_scale)) / shape
            terms = (shape + 1) * log_t - np.exp(log_t) - log_scale
            return terms, Normal(shape, spread), Normal(np.c_[place, log_scale], 3)

        return on_grid(model, OPEN, OPEN, (-0.9, 1), reach=10)

    return fit(0.5), older(fit(0.03))


@ROUND.add()
def near_unit_root(rng):
    """As an autoregression nears a random walk, its long-run mean is set free."""
    y = np.zeros(90)
    for i in range(1, 90):
        y[i] = 0.85 * y[i - 1] + rng.normal()

    def model(memory, mean):
        return Normal(y[1:] - mean - memory * (y[:-1] - mean)), Normal(mean, 100)

    return partly_linear(model, (-1, 1), linear=1), laplace(0.8, 0)


@ROUND.add(size=20, gradient=True, rotated=True)
def collinear_lasso(rng):
    """Laplace priors on three slopes whose sum alone is well known: a flat triangle."""

    def model(a, total, c):
        return Normal(total - 4, 0.1), -3 * np.abs(np.c_[a, total - a - c, c])

    def slopes(x):
        return model(x[:, :1], x.sum(1, keepdims=True), x[:, 2:])

    draws, log_z = on_grid(model, OPEN, OPEN, OPEN, reach=7).solve(rng, 1.5)
    draws[:, 1] -= draws[:, 0] + draws[:, 2]
    return closed_form(slopes, lambda *_: draws, [OPEN] * 3, log_z), roughly(
        [4, 0, 0], 0.1
    )


@ROUND.add()
def ordered_cutpoints(rng):
    """Eight cutpoints with no data between them, kept in order by walls alone."""

    def model(x):
        return Normal(x), wall(np.diff(x) > 0)

    def draw(generator, n):
        return np.sort(generator.normal(size=(n, 8)))

    posterior = closed_form(model, draw, [OPEN] * 8, -special.gammaln(9))
    return posterior, roughly(np.linspace(-1.5, 1.5, 8), 0.1)


@ROUND.add(size=18, gradient=True)
def confounded_variances(rng):
    """Only the sum of two variances is seen, so their logs lie on an L."""

    def model(first, second):
        total = np.logaddexp(2 * first, 2 * second)
        return -100 * (total + np.exp(-total)), Normal(np.c_[first, second] + 1, 3)

    return on_grid(model, OPEN, OPEN), mean_field(lambda first, second: second < -2)
