"""Four hierarchical models on simulated data, each written for NumPyro and for PyMC.

A model is a function of a `Library` and of the share of the data that it sees.
"""

import numpy as np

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


MODELS = {
    "Clinics, 43": clinics,
    "Calls, 102": calls,
    "Growth, 305": growth,
    "Shops, 1,002": shops,
}
