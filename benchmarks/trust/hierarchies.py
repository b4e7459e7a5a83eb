"""Random hierarchical models with gradients, whose answers come from quadrature.

The point is (a hub, a log spread, the effects), centred or not. The old draws are exact
ones from the posterior of half the data, under a tighter prior on the spread.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from questions import judged
from scipy import interpolate, special, stats

GROUPS = 15, 200
EFFECTS = np.linspace(-12, 12, 3001)  # finer than the smallest spread with any mass
HUB_POINTS = 56
DRAWS = 1000


# The density of a standardised effect, and its slope.
def normal(z):
    return stats.norm.logpdf(0) - z**2 / 2, -z


def logistic(z):
    return -np.abs(z) - 2 * np.log1p(np.exp(-np.abs(z))), -np.tanh(z / 2)


def student(z, dof=6):
    level = stats.t.logpdf(0, dof)
    return level - (dof + 1) / 2 * np.log1p(z**2 / dof), -(dof + 1) * z / (dof + z**2)


# Each simulates the sum of `size` observations, and gives its log likelihood and slope.
def measurements(effects, size, rng):
    total = rng.normal(size * effects, np.sqrt(size))
    return lambda t: (total * t - size * t**2 / 2, total - size * t)


def counts(effects, size, rng):
    total = rng.poisson(size * np.exp(effects))
    return lambda t: (total * t - size * np.exp(t), total - size * np.exp(t))


def successes(effects, size, rng):
    total = rng.binomial(3 * size, special.expit(effects))
    return lambda t: (
        total * t - 3 * size * np.logaddexp(0, t),
        total - 3 * size * special.expit(t),
    )


def lifetimes(effects, size, rng):
    total = rng.gamma(size, np.exp(effects))
    return lambda t: (-size * t - total * np.exp(-t), total * np.exp(-t) - size)


def overdispersed(effects, size, rng):
    total = rng.negative_binomial(size, special.expit(-effects))
    return lambda t: (
        total * t - (total + size) * np.logaddexp(0, t),
        total - (total + size) * special.expit(t),
    )


# The constants of the Hamiltonian step were set on the first, and none on the second.
TUNING = {
    "normal measurements": (normal, measurements),
    "normal counts": (normal, counts),
}
HELD_OUT = {
    "normal successes": (normal, successes),
    "normal lifetimes": (normal, lifetimes),
    "logistic successes": (logistic, successes),
    "Student's measurements": (student, measurements),
    "Student's overdispersed counts": (student, overdispersed),
}


@dataclass(frozen=True, eq=False)
class Hierarchy:
    shape: object  # of the effects
    batches: tuple  # of data, as log likelihoods
    groups: int
    is_centred: bool
    spread_sd: float  # of the normal prior on the log spread

    def effects(self, x):
        return x[:, 2:] if self.is_centred else x[:, :1] + np.exp(x[:, 1:2]) * x[:, 2:]

    def log_target(self, x):
        return self._with_gradient(x)[0]

    def gradient(self, x):
        return self._with_gradient(x)[1]

    def _log_prior(self, mean, log_spread):
        return -(mean**2 + ((log_spread + 1) / self.spread_sd) ** 2) / 2

    def _with_gradient(self, x):
        mean, log_spread, rest = x[:, 0], x[:, 1], x[:, 2:]
        spread = np.exp(log_spread)[:, None]
        z = (rest - mean[:, None]) / spread if self.is_centred else rest
        of_data, pull = np.sum(
            [batch(self.effects(x)) for batch in self.batches], axis=0
        )
        of_shape, slope = self.shape(z)
        value = self._log_prior(mean, log_spread) + np.sum(of_data + of_shape, axis=1)
        if self.is_centred:
            value -= self.groups * log_spread
            by = -slope / spread, -slope * z - 1, pull + slope / spread
        else:
            by = pull, pull * spread * z, pull * spread + slope
        of_spread = by[1].sum(axis=1) - (log_spread + 1) / self.spread_sd**2
        return value, np.column_stack([by[0].sum(axis=1) - mean, of_spread, by[2]])

    @cached_property
    def _likelihoods(self):
        """(effects, groups), each over its largest; and the sum of those logs."""
        logs = sum(batch(EFFECTS[:, None])[0] for batch in self.batches)
        return np.exp(logs - logs.max(axis=0)), logs.max(axis=0).sum()

    def _on_grid(self, means, log_spreads):
        """The (cells, effects) priors, and the (means, spreads) log posterior."""
        mean, log_spread = (
            a.ravel() for a in np.meshgrid(means, log_spreads, indexing="ij")
        )
        logs = self.shape((EFFECTS - mean[:, None]) / np.exp(log_spread)[:, None])[0]
        priors = np.exp(np.maximum(logs - log_spread[:, None], -200)) * np.diff(
            EFFECTS[:2]
        )
        priors /= np.maximum(priors.sum(axis=1, keepdims=True), 1)
        log_posterior = np.log(priors @ self._likelihoods[0]).sum(axis=1)
        log_posterior += self._log_prior(mean, log_spread) + self._likelihoods[1]
        return priors, log_posterior.reshape(len(means), -1)

    @cached_property
    def posterior(self):
        """The two axes of a grid that holds it, the priors there, its masses, log Z."""
        axes = [np.linspace(-3, 3, 25), np.linspace(-1 - 5.5 * self.spread_sd, 2, 25)]
        for size in (25, HUB_POINTS):
            logs = self._on_grid(*axes)[1]
            is_held = logs > logs.max() - 16
            for axis, held in enumerate((is_held.any(axis=1), is_held.any(axis=0))):
                step = axes[axis][1] - axes[axis][0]
                axes[axis] = np.linspace(
                    *axes[axis][held][[0, -1]] + [-step, step], size
                )
        priors, logs = self._on_grid(*axes)
        cell = np.prod([axis[1] - axis[0] for axis in axes])
        return (
            axes,
            priors,
            special.softmax(logs),
            special.logsumexp(logs) + np.log(cell),
        )

    def marginal(self, group):
        """The masses of one effect, on `EFFECTS`."""
        _, priors, masses, _ = self.posterior
        likelihood = self._likelihoods[0][:, group]
        return masses.ravel() / (priors @ likelihood) @ priors * likelihood

    def sample(self, rng):
        axes, priors, masses, _ = self.posterior
        cells = rng.choice(masses.size, DRAWS, p=masses.ravel())
        places = np.unravel_index(cells, masses.shape)
        hubs = np.column_stack([a[p] for a, p in zip(axes, places, strict=True)])
        effects = np.empty((DRAWS, self.groups))
        for row, cell in enumerate(cells):
            # A few hundred proposals from the prior are enough for a start.
            tried = np.searchsorted(
                np.cumsum(priors[cell]), rng.random(300) * priors[cell].sum()
            )
            chances = np.cumsum(self._likelihoods[0][tried] + 1e-300, axis=0)
            picked = (chances < rng.random(self.groups) * chances[-1]).sum(axis=0)
            effects[row] = EFFECTS[tried[picked]]
        effects += rng.normal(0, 0.002, effects.shape)
        if not self.is_centred:
            effects = (effects - hubs[:, :1]) / np.exp(hubs[:, 1:])
        hubs += rng.uniform(-0.5, 0.5, hubs.shape) * [a[1] - a[0] for a in axes]
        return np.column_stack([hubs, effects])

    def answers(self, result, rng):
        """Eleven, as `Questions.answers` gives them."""
        axes, _, masses, log_z = self.posterior
        x, groups = result.draws.values, rng.choice(self.groups, 4, replace=False)
        effects = self.effects(x)[:, groups].T
        exact = [self.marginal(group) for group in groups]
        means = [own @ EFFECTS for own in exact]
        sds = [
            np.sqrt(own @ (EFFECTS - m) ** 2)
            for own, m in zip(exact, means, strict=True)
        ]
        spreads = masses.sum(axis=0)
        cdf = interpolate.CubicSpline(axes[1], spreads).antiderivative()
        fine = np.linspace(*axes[1][[0, -1]], 4000)
        levels = np.array([rng.choice([0.025, 0.16]), rng.choice([0.5, 0.95])])
        quantiles = np.interp(levels, cdf(fine) / cdf(fine[-1]), fine)
        low, high = np.searchsorted(np.cumsum(exact[1]), [0.03, 0.9])
        edges = (EFFECTS[[low, high]] + EFFECTS[[low + 1, high + 1]]) / 2

        def of_effect(h, index):
            scores = (np.r_[EFFECTS, effects[index]] - means[index]) / sds[index]
            on_grid, at_points = np.split(h(scores), [len(EFFECTS)])
            return result.expect(at_points), exact[index] @ on_grid

        yield from judged("mean", result.expect(x[:, 1]), spreads @ axes[1])
        yield from judged("mean", *of_effect(lambda t: t, 0))
        truth = quantiles[:, None]
        yield from judged("quantile", result.quantile(levels), truth, np.s_[:, 1])
        truth = np.cumsum(exact[1])[[low, high]]
        yield from judged("tail", result.expect(effects[1][:, None] < edges), truth)
        truth = masses.sum(axis=1) @ axes[0] ** 2
        yield from judged("quadratic", result.expect(x[:, 0] ** 2), truth)
        yield from judged("quadratic", *of_effect(np.square, 2))
        yield from judged("rough", *of_effect(lambda t: np.cos(3 * t), 3))
        yield from judged("rough", *of_effect(lambda t: np.sin(2 * t), 0))
        yield from judged("log Z", result.log_evidence, log_z)


def random_hierarchy(shape, observe, rng):
    """The old draws, and the target."""
    groups = int(np.exp(rng.uniform(*np.log(GROUPS))))
    effects = rng.normal(0, 0.5) + np.exp(rng.uniform(-1.6, 0)) * rng.normal(
        size=groups
    )
    sizes = 1 + rng.poisson(np.exp(rng.uniform(-1, 2.5) + rng.normal(0, 0.6, groups)))
    batches = observe(effects, sizes, rng), observe(effects, sizes, rng)
    is_centred = rng.random() < 1 / 2
    old = Hierarchy(shape, batches[:1], groups, is_centred, spread_sd=0.4)
    return old.sample(rng), Hierarchy(shape, batches, groups, is_centred, spread_sd=0.7)
