"""Seven hierarchical models on simulated data, each written for NumPyro and for PyMC.

A model is a function of a `Library` and of the share of the data that it sees.
"""

import numpy as np
from scipy.interpolate import BSpline

RNG = np.random.default_rng(0)


class NumPyro:
    def __init__(self):
        import jax.numpy as jnp
        import numpyro

        self.math, self._sample, self._dist = jnp, numpyro.sample, numpyro.distributions

    def normal(self, name, mean, sd, size=()):
        return self._sample(name, self._dist.Normal(mean, sd).expand(size))

    def positive(self, name):
        return self._sample(name, self._dist.HalfNormal())

    def observe(self, kind, y, *parameters):
        make = {"binary": self._dist.BernoulliLogits, "counts": self._dist.Poisson}
        self._sample("y", make.get(kind, self._dist.Normal)(*parameters), obs=y)


class PyMC:
    def __init__(self):
        import pymc
        import pytensor.tensor

        self.math, self._pm = pytensor.tensor, pymc

    def normal(self, name, mean, sd, size=()):
        return self._pm.Normal(name, mean, sd, shape=size)

    def positive(self, name):
        return self._pm.HalfNormal(name)

    def observe(self, kind, y, *parameters):
        if kind == "binary":
            self._pm.Bernoulli("y", logit_p=parameters[0], observed=y)
        else:
            make = self._pm.Poisson if kind == "counts" else self._pm.Normal
            make("y", *parameters, observed=y)


def first(share, *columns):
    return (column[: int(share * len(column))] for column in columns)


CLINIC, DOSE = RNG.integers(40, size=1200), RNG.normal(size=1200)
CURED = (RNG.logistic(RNG.normal(0, 0.7, 40)[CLINIC] + DOSE / 2) > 0).astype(int)


def clinics(library, share):
    """Cures, with a non-centred effect for each clinic."""
    clinic, dose, cured = first(share, CLINIC, DOSE, CURED)
    line = library.normal("line", 0, 2, (2,))
    effects = library.positive("spread") * library.normal("z", 0, 1, (40,))
    library.observe("binary", cured, line[0] + line[1] * dose + effects[clinic])


WEEK = RNG.integers(100, size=400)
CALLS = RNG.poisson(np.exp(1.5 + np.cumsum(RNG.normal(0, 0.12, 100))[WEEK]))


def calls(library, share):
    """Counts, whose log rate is a random walk."""
    week, counts = first(share, WEEK, CALLS)
    steps = library.normal("steps", 0, library.positive("spread"), (100,))
    level = library.normal("start", 0, 3) + library.math.cumsum(steps)
    library.observe("counts", counts, library.math.exp(level)[week])


CHILD, AGE = RNG.integers(150, size=1500), RNG.normal(size=1500)
HEIGHT = RNG.normal(
    RNG.normal(0, 1, 150)[CHILD] + RNG.normal(1, 0.4, 150)[CHILD] * AGE, 0.6
)


def growth(library, share):
    """A centred line for each child."""
    child, age, height = first(share, CHILD, AGE, HEIGHT)
    means = library.normal("means", 0, 3, (2,))
    level = library.normal("level", means[0], library.positive("of_levels"), (150,))
    slope = library.normal("slope", means[1], library.positive("of_slopes"), (150,))
    line = level[child] + slope[child] * age
    library.observe("normal", height, line, library.positive("noise"))


SHOP = RNG.integers(1000, size=6000)
SALES = RNG.poisson(np.exp(RNG.normal(1, 0.5, 1000)[SHOP]))


def shops(library, share):
    """Counts, with a non-centred effect for each of a thousand shops."""
    shop, sales = first(share, SHOP, SALES)
    effects = library.positive("spread") * library.normal("z", 0, 1, (1000,))
    rates = library.math.exp(library.normal("mean", 0, 2) + effects)
    library.observe("counts", sales, rates[shop])


TIME = RNG.random(300)
READING = RNG.normal(np.sin(9 * TIME) * np.exp(-TIME), 0.3)
B_SPLINES = BSpline.design_matrix(TIME, np.arange(-3, 31) / 27, 3).toarray()
# The coefficients are a random walk, so each column is the effect of one of its steps.
RAMPS = np.cumsum(B_SPLINES[:, ::-1], axis=1)[:, -2::-1]


def curve(library, share):
    """A penalised spline, whose coefficients are a non-centred random walk."""
    ramps, reading = first(share, RAMPS - RAMPS.mean(axis=0), READING)
    steps = library.positive("roughness") * library.normal("z", 0, 1, (29,))
    line = library.normal("level", 0, 2) + library.math.dot(ramps, steps)
    library.observe("normal", reading, line, library.positive("noise"))


MONTH = RNG.permutation(np.tile(np.arange(60), 3))
TREND = np.cumsum(RNG.normal(0, 0.2, 60) + np.cumsum(RNG.normal(0, 0.04, 60)))
PRICE = RNG.normal(TREND[MONTH], 0.5)


def prices(library, share):
    """A state-space model: a local linear trend, whose level and slope both drift."""
    month, price = first(share, MONTH, PRICE)
    turns = 0.1 * library.positive("of_slopes") * library.normal("turns", 0, 1, (60,))
    jumps = 0.5 * library.positive("of_levels") * library.normal("jumps", 0, 1, (60,))
    rises = jumps + library.math.cumsum(turns)
    level = library.normal("start", 0, 2) + library.math.cumsum(rises)
    library.observe("normal", price, level[month], library.positive("noise"))


GROUPS = {"age": 6, "schooling": 5, "income": 8, "district": 50}
MEMBERSHIPS = [RNG.integers(size, size=2000) for size in GROUPS.values()]
LEANING = sum(RNG.normal(0, 0.4, own.max() + 1)[own] for own in MEMBERSHIPS)
AGREES = (RNG.logistic(LEANING) > 0).astype(int)


def survey(library, share):
    """Yes or no, with four crossed sets of non-centred effects."""
    agrees, *memberships = first(share, AGREES, *MEMBERSHIPS)
    odds = library.normal("mean", 0, 2)
    for (name, size), member in zip(GROUPS.items(), memberships, strict=True):
        effects = library.positive(f"of_{name}") * library.normal(name, 0, 1, (size,))
        odds = odds + effects[member]
    library.observe("binary", agrees, odds)


MODELS = {
    "Clinics, 43": clinics,
    "Calls, 102": calls,
    "Growth, 305": growth,
    "Shops, 1,002": shops,
    "Curve, 32": curve,
    "Survey, 74": survey,
    "Prices, 124": prices,
}
