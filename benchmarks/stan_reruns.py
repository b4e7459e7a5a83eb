"""`correct` on Stan programs with hierarchies, beside running CmdStan again.

    python benchmarks/stan_reruns.py [--folder FOLDER] [PROGRAM ...]

The old fit is of 60% of the data. The error is against a long run of CmdStan, less that
run's own noise. Times are processor seconds, with those of every child process.
"""

import logging
import os
import shutil
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import model_problems as simulated
import numpy as np
from command_line import new_parser
from models import summaries, table

import fire_is

PROGRAMS = Path(__file__).with_name("stan_programs")
REFERENCE_CHAINS, REFERENCE_DRAWS = 8, 2500
RNG = np.random.default_rng(1)
PUPIL, ITEM = np.divmod(RNG.permutation(100 * 20), 20)
ODDS = RNG.lognormal(0, 0.3, 20)[ITEM] * RNG.normal(size=100)[PUPIL]
IS_RIGHT = RNG.logistic(ODDS - RNG.normal(size=20)[ITEM]) > 0
COLUMNS = {
    "clinics": {"group": simulated.CLINIC, "x": simulated.DOSE, "y": simulated.CURED},
    "calls": {"group": simulated.WEEK, "y": simulated.CALLS},
    "pupils": {"group": PUPIL, "item": ITEM + 1, "y": IS_RIGHT},
    "growth": {"group": simulated.CHILD, "x": simulated.AGE, "y": simulated.HEIGHT},
    "shops": {"group": simulated.SHOP, "y": simulated.SALES},
}


def data_of(name, share=1.0):
    columns = COLUMNS[name] | {"group": COLUMNS[name]["group"] + 1}
    n = int(share * len(columns["y"]))
    sizes = {"n": n, "groups": columns["group"].max(), "items": ITEM.max() + 1}
    return sizes | {key: values[:n] for key, values in columns.items()}


@contextmanager
def timed(seconds, key):
    began = sum(os.times()[:4])
    yield
    seconds[key] = sum(os.times()[:4]) - began


def run(model, data, seed, **options):
    """From Stan's usual, wider starts, a chain can stick where a multiplier is zero."""
    return model.sample(
        data, seed=seed, inits=0.1, parallel_chains=1, show_progress=False, **options
    )


def parameters(fit, names):
    return table({name: fit.stan_variable(name) for name in names}, names)


def reference(model, data, names, path):
    """Return the summaries of each chain of a long run, which `path` keeps."""
    if not path.exists():
        options = {"chains": 1, "iter_sampling": REFERENCE_DRAWS}
        fits = (run(model, data, 100 + k, **options) for k in range(REFERENCE_CHAINS))
        chains = [parameters(fit, names) for fit in fits]
        np.save(path, [summaries(x) for x in [np.vstack(chains), *chains]])
    return np.load(path)


def error_of(found, known):
    """Return the root mean square error in standard deviations, without constants."""
    truth, noise = known[0], known[1:].var(axis=0, ddof=1) / REFERENCE_CHAINS
    varies = truth[1] > 1e-9
    squares = ((found - truth) ** 2 - noise)[:, varies] / truth[1, varies] ** 2
    return np.sqrt(max(squares.mean(), 0))


def compare(cmdstanpy, name, folder, seed):
    path, data, seconds = folder / f"{name}.stan", data_of(name), {}
    if not path.exists():
        shutil.copy(PROGRAMS / path.name, path)
    with timed(seconds, "their build"):
        model = cmdstanpy.CmdStanModel(stan_file=path)
    with timed(seconds, "our build"):
        fire_is.from_stan(model, data)
    names = list(model.src_info()["parameters"])
    known = reference(model, data, names, path.with_suffix(".npy"))
    old = run(model, data_of(name, 0.6), 2 * seed + 1)
    with timed(seconds, "theirs"):
        again = run(model, data, 2 * seed + 2)
    with timed(seconds, "ours"):
        result = fire_is.correct(old, fire_is.from_stan(model, data), rng=seed)

    columns = dict(zip(result.draws.names, result.draws.values.T, strict=True))
    x = np.column_stack(
        [
            columns[f"{one}[{','.join(str(at + 1) for at in index)}]" if index else one]
            for one in names
            for index in np.ndindex(again.stan_variable(one).shape[1:])
        ]
    )
    ours = error_of(summaries(x, result.weights), known)
    theirs = error_of(summaries(parameters(again, names)), known)
    verdict = "" if result.diagnostics.reliable else ", flagged"
    print(
        f"| {name} | {ours:.3f} / {seconds['ours']:.1f}{verdict} "
        f"| {theirs:.3f} / {seconds['theirs']:.1f} "
        f"| {result.diagnostics.evaluations:,} "
        f"| {seconds['our build']:.0f} | {seconds['their build']:.0f} |",
        flush=True,
    )


def main():
    parser = new_parser(__doc__)
    parser.add_argument("programs", nargs="*", default=list(COLUMNS))
    parser.add_argument("--folder", type=Path, help="keeps the builds and references")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    try:
        import cmdstanpy

        cmdstanpy.cmdstan_path()
    except (ImportError, ValueError):
        print("Nothing was run, as CmdStanPy and CmdStan must be installed.")
        return
    cmdstanpy.utils.get_logger().setLevel(logging.ERROR)
    print("| Program | `correct` | CmdStan | Evaluations | Our build | CmdStan's |")
    with TemporaryDirectory() as temporary:
        for name in options.programs[: 1 if options.tiny else None]:
            compare(cmdstanpy, name, options.folder or Path(temporary), options.seed)


if __name__ == "__main__":
    main()
