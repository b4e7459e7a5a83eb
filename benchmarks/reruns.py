"""`correct` on PyMC models, beside running nutpie again: seconds cold and warm.

    python benchmarks/reruns.py [MODEL ...]

The old draws are of 60% of the data. Each method runs twice, in fresh processes: first
with PyTensor's and Numba's caches empty, and then with them filled. Times are processor
seconds from the model to its summaries. The scatter is the root mean square difference
between the two runs' summaries over √2, in the target's standard deviations.
"""

import os
import tempfile
import warnings
from importlib.util import find_spec
from time import process_time

import numpy as np
from command_line import new_parser
from model_problems import MODELS
from models import by_nutpie, pymc_model, summaries, table
from speed import in_new_process

import fire_is


def one_run(method, title, old, seed):
    """Return the summaries, the gradients, the seconds and whether it was flagged."""
    import nutpie  # noqa: F401  (imports are not timed)

    warnings.simplefilter("ignore")
    made = pymc_model(MODELS[title])
    began = process_time()
    if method == "nutpie":
        found, gradients = by_nutpie(made, seed=seed + 1)
        return summaries(table(found, old)), gradients, process_time() - began, False
    result = fire_is.correct(old, made, rng=seed)
    found, checks = summaries(result.draws.values, result.weights), result.diagnostics
    return found, checks.evaluations, process_time() - began, not checks.reliable


def cold_and_warm(method, title, old, cache):
    """Return the scatter, the mean gradients, both times and the number of flags."""
    os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={cache}"
    os.environ["NUMBA_CACHE_DIR"] = cache
    runs = [in_new_process(one_run, method, title, old, seed) for seed in range(2)]
    (first, second), gradients, seconds, flags = zip(*runs, strict=True)
    scatter = np.sqrt(np.mean(((first - second) / first[1]) ** 2) / 2)
    return np.array([scatter, np.mean(gradients), *seconds, sum(flags)])


def main():
    parser = new_parser(__doc__)
    parser.add_argument("models", nargs="*", default=[""], help="the starts of names")
    options = parser.parse_args()
    if not (find_spec("pymc") and find_spec("nutpie")):
        print("Nothing was run, as pymc and nutpie must be installed.")
        return
    titles = [title for title in MODELS if title.startswith(tuple(options.models))]
    print("| Model | Scatter | Gradients | Cold, s | Warm, s | Flagged |")
    print("|---|" + "---:|" * 5)
    for title in titles[: 1 if options.tiny else None]:
        old = by_nutpie(pymc_model(MODELS[title], 0.6), chains=2)[0]
        with tempfile.TemporaryDirectory() as cache:
            rows = []
            for method in ("correct", "nutpie")[: 1 if options.tiny else None]:
                own = os.path.join(cache, method)
                rows.append(cold_and_warm(method, title, old, own))
        ours, theirs = rows[0], rows[-1]
        forms = ("{:.3f}", "{:,.0f}", "{:.1f}", "{:.1f}")
        cells = [
            f"{form.format(one)} / {form.format(other)} = {one / other:.2f}"
            for form, one, other in zip(forms, ours, theirs, strict=False)
        ]
        print(f"| {title} | {' | '.join(cells)} | {ours[-1]:.0f} of 2 |", flush=True)


if __name__ == "__main__":
    main()
