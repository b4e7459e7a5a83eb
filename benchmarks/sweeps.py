"""`sweep` beside nutpie, and `lfo` beside ArviZ's `lfo_cv`, on exact answers.

    python benchmarks/sweeps.py [--cases 20] [--seed 0]

The model is a regression with seven coefficients and unknown noise, under its conjugate
prior. `sweep` fits data sets that are simulated from that prior. `lfo` forecasts one of
them from its 20th observation to its 150th. Without PyMC, the target is a function.

error        of a sweep: the root mean square error of the means, standard deviations
             and 5% and 95% quantiles, in standard deviations
total        of the forecasts: the error of their sum, in nats
pointwise    the root mean square error of one forecast
seconds      processor time, with any compilation
"""

import time
import warnings
from importlib.util import find_spec

import numpy as np
from command_line import new_parser
from scipy import stats

import fire_is

STEPS, SLOPES, FIRST = 150, 7, 20
SHAPE, SCALE = 3.0, 2.0  # These are of the noise variance's inverse gamma prior.
X = np.random.default_rng(0).normal(size=(STEPS, SLOPES))
LEVELS = np.array([0.05, 0.95])


def simulate(rng):
    sd = np.sqrt(stats.invgamma(SHAPE, scale=SCALE).rvs(random_state=rng))
    return sd * (X @ rng.normal(size=SLOPES) + rng.normal(size=STEPS))


def posterior(y):
    """Return the coefficients' mean and unit covariance, and the variance's law."""
    x = X[: len(y)]
    covariance = np.linalg.inv(x.T @ x + np.eye(SLOPES))
    mean = covariance @ x.T @ y
    return mean, covariance, SHAPE + len(y) / 2, SCALE + (y @ y - y @ x @ mean) / 2


def exact_draws(y, rng):
    mean, covariance, shape, scale = posterior(y)
    variance = stats.invgamma(shape, scale=scale).rvs(2000, rng)
    unit = rng.multivariate_normal(0 * mean, covariance, len(variance))
    return {"beta": mean + np.sqrt(variance)[:, None] * unit, "variance": variance}


def squared_error(x, weights, y):
    """Compare weighted (n, 8) points with the exact marginals."""
    mean, covariance, shape, scale = posterior(y)
    widths = np.sqrt(np.diag(covariance) * scale / shape)
    laws = [stats.t(2 * shape, *own) for own in zip(mean, widths, strict=True)]
    errors = []
    for column, law in zip(
        x.T, [*laws, stats.invgamma(shape, scale=scale)], strict=True
    ):
        centre, order = weights @ column, np.argsort(column)
        tails = column[order][np.searchsorted(np.cumsum(weights[order]), LEVELS)]
        found = np.r_[centre, np.sqrt(weights @ (column - centre) ** 2), tails]
        errors.append(
            (found - np.r_[law.mean(), law.std(), law.ppf(LEVELS)]) / law.std()
        )
    return np.mean(np.square(errors))


def exact_forecasts(y):
    def term(t):
        mean, covariance, shape, scale = posterior(y[:t])
        width = np.sqrt((1 + X[t] @ covariance @ X[t]) * scale / shape)
        return stats.t.logpdf(y[t], 2 * shape, X[t] @ mean, width)

    return np.array([term(t) for t in range(FIRST, STEPS)])


def terms(x, y):
    return stats.norm.logpdf(y, x[:, :-1] @ X.T, np.sqrt(x[:, -1:]))


def log_target(x, y):
    of_slopes = stats.norm.logpdf(x[:, :-1], 0, np.sqrt(x[:, -1:])).sum(axis=1)
    of_noise = stats.invgamma.logpdf(x[:, -1], SHAPE, scale=SCALE)
    return of_slopes + of_noise + terms(x, y).sum(axis=1)


def pymc_model(y):
    import pymc as pm

    with pm.Model() as model:
        sd = pm.InverseGamma("variance", SHAPE, SCALE) ** 0.5
        line = pm.Data("x", X) @ pm.Normal("beta", 0, sd, shape=SLOPES)
        pm.Normal("seen", line, sd, observed=pm.Data("y", y), shape=line.shape)
    return model


def ours(y, has_pymc):
    """Return a target, and the keywords that go with it."""
    if has_pymc:
        return pymc_model(y), {}
    bounds = [(None, None)] * SLOPES + [(0, None)]
    return log_target, {"bounds": bounds, "vectorize": True, "args": (y,)}


def nutpie_fit(compiled, seed, **data):
    import nutpie

    options = {"chains": 4, "cores": 1, "seed": seed, "progress_bar": False}
    return nutpie.sample(compiled.with_data(**data), **options)


def points_of(fit):
    draws = fit.posterior
    return np.dstack([draws["beta"].values, draws["variance"].values])


def by_sweep(draws, data, seed, has_pymc):
    target, options = ours(data[0], has_pymc)
    result = fire_is.sweep(draws, target, [{"y": y} for y in data], rng=seed, **options)
    found = [(own.draws.values, own.weights) for own in result.values()]
    return found, result.evaluations


def by_nutpie(data, seed):
    import nutpie

    compiled, found, gradients = nutpie.compile_pymc_model(pymc_model(data[0])), [], 0
    for index, y in enumerate(data):
        fit = nutpie_fit(compiled, seed + index, y=y)
        x = points_of(fit).reshape(-1, SLOPES + 1)
        found.append((x, np.full(len(x), 1 / len(x))))
        for group in (fit.warmup_sample_stats, fit.sample_stats):
            gradients += int(group["n_steps"].sum())
    return found, gradients


def by_lfo(draws, y, seed, has_pymc):
    target, options = ours(y, has_pymc)
    options |= {} if has_pymc else {"log_likelihood": terms}
    result = fire_is.lfo(draws, target, first=FIRST, rng=seed, **options)
    return result.pointwise.value, result.mended.sum() + 1


def by_arviz(y, seed):
    """Refit with nutpie, compiled once. The fit to the whole series is counted."""
    import arviz_stats
    import nutpie
    import xarray

    compiled = nutpie.compile_pymc_model(pymc_model(y))

    def terms_of(fit, steps):
        x = points_of(fit)
        values = terms(x.reshape(-1, SLOPES + 1), y).reshape(*x.shape[:2], STEPS)
        dims = ["chain", "draw", "time"]
        return xarray.DataArray(values[..., steps], {"time": steps}, dims)

    class Refitter(arviz_stats.SamplingWrapper):
        def sel_observations(self, idx):
            return idx[0], idx

        def sample(self, length):
            return nutpie_fit(compiled, seed, x=X[:length], y=y[:length])

        def get_inference_data(self, fit):
            return fit

        def log_likelihood__i(self, steps, fit):
            return terms_of(fit, steps)

    whole = nutpie_fit(compiled, seed, y=y)
    whole["log_likelihood"] = xarray.Dataset({"y": terms_of(whole, np.arange(STEPS))})
    result = arviz_stats.lfo_cv(whole, Refitter(None), FIRST, 1, pointwise=True)
    return result.elpd_i.values, result.n_refits + 2


def timed(function, *arguments):
    start = time.process_time()
    return *function(*arguments), time.process_time() - start


def main():
    parser = new_parser(__doc__)
    parser.add_argument("--cases", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore", FutureWarning)
    has_pymc = not args.tiny and bool(find_spec("pymc"))
    has_peers = has_pymc and all(map(find_spec, ("nutpie", "arviz_stats")))
    rng = np.random.default_rng(args.seed)
    data = [simulate(rng) for _ in range(2 if args.tiny else args.cases)]
    draws = fire_is.as_draws(exact_draws(data[0], rng))

    runs = {"sweep": timed(by_sweep, draws, data, args.seed, has_pymc)}
    if has_peers:
        runs["nutpie, with_data"] = timed(by_nutpie, data, args.seed)
    print(f"{'':20}{'error':>10}{'evaluations a case':>20}{'seconds':>10}")
    for name, (found, spent, seconds) in runs.items():
        squares = [squared_error(*own, y) for own, y in zip(found, data, strict=True)]
        error = np.sqrt(np.mean(squares))
        print(f"{name:20}{error:10.3f}{spent / len(data):20,.0f}{seconds:10.1f}")

    runs = {"lfo": timed(by_lfo, draws, data[0], args.seed, has_pymc)}
    if has_peers:
        runs["ArviZ's lfo_cv"] = timed(by_arviz, data[0], args.seed)
    print(f"{'':20}{'total':>10}{'pointwise':>10}{'fits':>10}{'seconds':>10}")
    for name, (values, fits, seconds) in runs.items():
        gaps = values - exact_forecasts(data[0])
        errors = f"{abs(gaps.sum()):10.3f}{np.sqrt(np.mean(gaps**2)):10.3f}"
        print(f"{name:20}{errors}{fits:10}{seconds:10.1f}")


if __name__ == "__main__":
    main()
