"""`loo` beside ArviZ's Pareto smoothing, its moment matching, and refitting.

    python benchmarks/folds.py

It needs PyMC and ArviZ 1. The models are Gaussian, with exact answers. Refitting
mends the folds whose k is over 0.7, by a run of NUTS for each, compiled once.
"""

import logging
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path
from time import process_time

import numpy as np
from command_line import new_parser
from scipy import special

import fire_is

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from linear_models import exact_with_unknown_noise

RNG = np.random.default_rng(0)
DESIGN = np.column_stack([np.ones(40), RNG.normal(size=(40, 4))])
LINE = DESIGN.sum(axis=1) + RNG.normal(size=40) + np.r_[20, -8, np.zeros(38)]
SITES, NOISE = RNG.normal(1, 1.5, 80), 0.4


def outliers(pm):
    """A regression of unknown noise, with flat priors on the line and the log noise."""
    noise = pm.math.exp(pm.Flat("log_noise"))
    return pm.math.dot(DESIGN, pm.Flat("line", shape=5)), noise, LINE


def exact_outliers(at):
    return exact_with_unknown_noise(DESIGN, LINE, at)


def effects(pm):
    """One reading of each site, whose effects have an unknown mean and spread."""
    own = pm.Normal("effects", pm.Flat("mean"), pm.HalfNormal("spread", 3), shape=80)
    return own, NOISE, SITES


def exact_effects(at):
    spreads = np.linspace(0.01, 5, 2000)
    variances = spreads**2 + NOISE**2

    def log_z(y):
        terms = (len(y) - 1) * np.log(2 * np.pi * variances) + len(
            y
        ) * y.var() / variances
        return special.logsumexp(-(terms + spreads**2 / 9 + np.log(len(y))) / 2)

    return log_z(SITES) - log_z(np.delete(SITES, at))


MODELS = {
    "Outliers, 6": (outliers, exact_outliers),
    "Effects, 82": (effects, exact_effects),
}


def sample(pm, **options):
    return pm.sample(chains=4, cores=1, random_seed=0, progressbar=False, **options)


def refitted(pm, parts, smoothed):
    values = smoothed.elpd_i.to_numpy().copy()
    with pm.Model() as model:
        mean, noise, y = parts(pm)
        terms = pm.Deterministic("terms", pm.logp(pm.Normal.dist(mean, noise), y))
        pm.Potential("seen", (pm.Data("kept", np.ones(len(y))) * terms).sum())
        step = pm.NUTS()
        for at in np.flatnonzero(smoothed.pareto_k > 0.7):
            model.set_data("kept", 1.0 * (np.arange(len(y)) != at))
            own = sample(pm, step=step)["posterior"]["terms"].to_numpy()[..., at]
            values[at] = special.logsumexp(own) - np.log(own.size)
    return values


def compare(title, parts, exact):
    import arviz as az
    import pymc as pm

    with pm.Model() as model:
        mean, noise, y = parts(pm)
        pm.Normal("y", mean, noise, observed=y)
        fit = sample(pm)
        pm.compute_log_likelihood(fit, progressbar=False)
    truth, smoothed = [*map(exact, range(len(y)))], az.loo(fit, pointwise=True)
    methods = {
        "`loo`": lambda: fire_is.loo(fit, model, rng=0).pointwise.value,
        "Pareto smoothing": lambda: az.loo(fit, pointwise=True).elpd_i,
        "Moment matching": lambda: (
            az.loo_moment_match(fit, smoothed, model=model, pointwise=True).elpd_i
        ),
        "Refitting": lambda: refitted(pm, parts, smoothed),
    }
    hard = f"{int((smoothed.pareto_k > 0.7).sum())} of {len(y)}"
    for name, method in methods.items():
        began = process_time()
        gaps = np.asarray(method()) - truth
        print(
            f"| {title} | {hard} | {name} | {abs(gaps.sum()):.2f} | "
            f"{np.sqrt(np.mean(gaps**2)):.3f} | {process_time() - began:.1f} |",
            flush=True,
        )


def main():
    is_tiny = new_parser(__doc__).parse_args().tiny
    if not (find_spec("pymc") and find_spec("arviz_stats")):
        print("Nothing was run, as PyMC and ArviZ 1 must be installed.")
        return
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    for title, (parts, exact) in list(MODELS.items())[: 1 if is_tiny else None]:
        compare(title, parts, exact)


if __name__ == "__main__":
    main()
