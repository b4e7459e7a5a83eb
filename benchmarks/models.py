"""`correct` on hierarchical models, beside NumPyro's NUTS, nutpie and Pathfinder.

    python benchmarks/models.py [--budgets 5000 30000] [MODEL ...]

The old draws are of 60% of the data. The error is against a long run of nutpie, less
that run's own noise. Times are processor seconds, with compilation and the summaries.
"""

import warnings
from functools import partial
from importlib.util import find_spec
from time import process_time

import numpy as np
from command_line import new_parser
from model_problems import MODELS, NumPyro, PyMC

import fire_is

NEEDED = ("numpyro", "pymc", "nutpie", "pymc_extras")
REFERENCE_CHAINS = 8  # the spread of their summaries gives the reference's noise


def summaries(x, weights=None):
    weights = np.full(len(x), 1 / len(x)) if weights is None else weights
    tails = np.quantile(x, [0.05, 0.95], axis=0, weights=weights, method="inverted_cdf")
    return np.vstack([weights @ x, np.sqrt(weights @ (x - weights @ x) ** 2), tails])


def table(variables, names):
    """(draws, d) from arrays with a first axis of draws."""
    return np.hstack([np.reshape(variables[n], (len(variables[n]), -1)) for n in names])


def pymc_model(model, share=1.0):
    import pymc

    with pymc.Model() as made:
        model(PyMC(), share)
    return made


def flat(posterior, made):
    """The free variables, with the chains end to end."""
    arrays = {rv.name: posterior[rv.name].to_numpy() for rv in made.free_RVs}
    return {name: x.reshape(-1, *x.shape[2:]) for name, x in arrays.items()}


def by_nutpie(made, draws=1000, chains=4, seed=0):
    import nutpie

    trace = nutpie.sample(
        nutpie.compile_pymc_model(made),
        draws=draws,
        chains=chains,
        cores=1,
        seed=seed,
        progress_bar=False,
    )
    steps = sum(
        int(trace[group]["n_steps"].sum())
        for group in ("sample_stats", "warmup_sample_stats")
    )
    return flat(trace["posterior"], made), steps


def nutpie_again(model, old):
    found, steps = by_nutpie(pymc_model(model))
    return summaries(table(found, old)), steps


def nuts_again(model, old):
    """Its warm-up is counted as if it took no more steps than its draws."""
    import jax
    from numpyro.infer import MCMC, NUTS, init_to_value

    start = init_to_value(values={name: x[0] for name, x in old.items()})
    kernel = NUTS(partial(model, NumPyro(), 1.0), init_strategy=start)
    mcmc = MCMC(
        kernel,
        num_warmup=1000,
        num_samples=1000,
        num_chains=4,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), extra_fields=["num_steps"])
    steps = 2 * int(mcmc.get_extra_fields()["num_steps"].sum())
    return summaries(table(mcmc.get_samples(), old)), steps


def pathfinder(model, old):
    import pymc_extras

    with pymc_model(model) as made:
        fit = pymc_extras.fit_pathfinder(
            random_seed=0, progressbar=False, parallel=False
        )
    return summaries(table(flat(fit["posterior"], made), old)), np.nan


def corrected(model, old, library, budget=None):
    target = (
        pymc_model(model)
        if library is PyMC
        else fire_is.from_numpyro(model, NumPyro(), 1.0)
    )
    result = fire_is.correct(old, target, max_evaluations=budget, rng=0)
    for reason in result.diagnostics.reasons:
        print(f"Flagged: {reason}")
    return summaries(
        result.draws.values, result.weights
    ), result.diagnostics.evaluations


def main():
    parser = new_parser(__doc__)
    parser.add_argument("models", nargs="*", default=[""], help="the starts of names")
    parser.add_argument("--budgets", type=int, nargs="*", default=[5000, 30_000])
    options = parser.parse_args()
    if missing := [module for module in NEEDED if not find_spec(module)]:
        print(f"Nothing was run, as {', '.join(missing)} must be installed.")
        return
    import numpyro

    numpyro.enable_x64()
    warnings.simplefilter("ignore")
    methods = {
        "`correct`, NumPyro": partial(corrected, library=NumPyro),
        "`correct`, PyMC": partial(corrected, library=PyMC),
        **{
            f"`correct`, NumPyro, {b:,}": partial(corrected, library=NumPyro, budget=b)
            for b in options.budgets
        },
        "NumPyro's NUTS": nuts_again,
        "nutpie": nutpie_again,
        "Pathfinder": pathfinder,
    }
    titles = [title for title in MODELS if title.startswith(tuple(options.models))]
    for title in titles[: 1 if options.tiny else None]:
        model = MODELS[title]
        old = by_nutpie(pymc_model(model, 0.6), draws=500)[0]
        long = table(
            by_nutpie(pymc_model(model), 6000, REFERENCE_CHAINS, seed=1)[0], old
        )
        truth = summaries(long)
        noise = (
            np.var([*map(summaries, np.split(long, REFERENCE_CHAINS))], axis=0, ddof=1)
            / REFERENCE_CHAINS
        )
        for name, method in methods.items():
            began = process_time()
            found, evaluations = method(model, old)
            seconds = process_time() - began
            error = np.sqrt(
                max(np.mean(((found - truth) ** 2 - noise) / truth[1] ** 2), 0)
            )
            print(
                f"| {title} | {name} | {error:.3f} | {evaluations:,.0f} | "
                f"{seconds:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
