"""Error and time of `integrate` and `probability` on callables, beside their peers.

    python benchmarks/integrals.py [--seeds 5] [--first-seed 0] [--usual] [PATTERN]

Each seed gives a new random problem of each kind whose name matches the pattern. Every
method has 16,384 evaluations; with `--usual`, fire_is stops at its usual aim instead.

error     the root mean square of the relative errors; a peer has its seconds beside it
stated    the median relative standard error
covered   the runs whose 95% interval holds the answer, of those called reliable
"""

import re
import time
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from command_line import installed, new_parser
from integral_problems import CASES
from scipy import integrate, stats

BUDGET, TINY_BUDGET, TINY_CASES = 16_384, 1024, "^(wave|plane)-2$"
MOST_FOR_CUBATURE = 6  # In more dimensions, its first subdivision exceeds the budget.


class Counted:
    """A vectorised function that counts its points."""

    def __init__(self, function):
        self.function, self.points = function, 0

    def __call__(self, x):
        self.points += len(x)
        return np.asarray(self.function(x), float)


def by_vegas(function, box, budget, rng):
    import vegas

    if np.isinf(box).any():
        return np.nan
    integrator = vegas.Integrator(box.tolist(), ran_array_generator=rng.random)
    integrand = vegas.lbatchintegrand(lambda x: function(np.asarray(x)))
    integrator(integrand, nitn=4, neval=budget // 10)  # These only train its grid.
    return integrator(integrand, nitn=4, neval=budget * 3 // 20).mean


def by_qmc_quad(function, box, budget, rng):
    if np.isinf(box).any():
        return np.nan
    return integrate.qmc_quad(
        lambda x: function(np.reshape(x, (len(box), -1)).T),
        *box.T,
        n_estimates=8,
        n_points=budget // 8,
        qrng=stats.qmc.Sobol(len(box), seed=rng),
    ).integral


def by_cubature(function, box, budget, rng):
    """Subdivide for as long as the budget lasts, with the rule that suits the box."""
    if len(box) > MOST_FOR_CUBATURE:
        return np.nan
    rule = "gk21" if len(box) == 1 else "genz-malik"
    run = partial(integrate.cubature, function, *box.T, rule=rule, rtol=1e-14)
    run(max_subdivisions=1)
    steps = max(budget // function.points, 1)
    return float(run(max_subdivisions=steps).estimate)


PEERS = {"vegas": by_vegas, "qmc_quad": by_qmc_quad, "cubature": by_cubature}


def peer_run(peer, case, budget, seed):
    """Return a peer's relative error and seconds, or NaN if it does not apply."""
    if "bounds" not in case.arguments:
        return np.nan, np.nan
    box = np.array(case.arguments["bounds"], float)
    box = np.where(np.isnan(box), [-np.inf, np.inf], box)
    inside = case.arguments.get("region", lambda x: 1)
    function = Counted(lambda x: case.function(x) * inside(x))
    began = time.process_time()
    value = PEERS[peer](function, box, budget, np.random.default_rng(seed))
    return value / case.exact - 1, time.process_time() - began


def own_run(case, budget, seed):
    """Return the relative error and standard error, the verdict, and the costs."""
    function, began = Counted(case.function), time.process_time()
    found = replace(case, function=function).solve(max_evaluations=budget, rng=seed)
    low, high = found.interval(0.95)
    return (
        found.value / case.exact - 1,
        found.stderr / abs(case.exact),
        found.reliable,
        found.reliable and low <= case.exact <= high,
        function.points,
        time.process_time() - began,
    )


def root_mean_square(errors):
    return np.sqrt(np.mean(np.square(errors)))


def main():
    parser = new_parser(__doc__)
    parser.add_argument("pattern", nargs="?", default=".")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--usual", action="store_true")
    args = parser.parse_args()
    budget = TINY_BUDGET if args.tiny else BUDGET
    seeds = range(args.first_seed, args.first_seed + (1 if args.tiny else args.seeds))
    peers = [] if args.usual else installed(PEERS, {"vegas": "vegas"})
    warnings.simplefilter("ignore")
    titles = ["Problem", "Error", "Stated", "Covered", "Evaluations", "Seconds", *peers]
    print("| " + " | ".join(titles) + " |\n" + "|---" * len(titles) + "|")
    every = []
    for name in filter(
        re.compile(TINY_CASES if args.tiny else args.pattern).search, CASES
    ):
        cases = {seed: CASES[name](np.random.default_rng(seed)) for seed in seeds}
        own_budget = None if args.usual else budget
        runs = np.array(
            [own_run(case, own_budget, seed) for seed, case in cases.items()]
        )
        every.extend(runs)
        errors, stated, reliable, covered, points, seconds = runs.T
        cells = [name, f"{root_mean_square(errors):.0e}", f"{np.median(stated):.0e}"]
        cells += [f"{covered.sum():.0f} of {reliable.sum():.0f}"]
        cells += [f"{np.median(points):,.0f}", f"{seconds.mean():.1f}"]
        for peer in peers:
            theirs = [
                peer_run(peer, case, budget, seed) for seed, case in cases.items()
            ]
            errors, seconds = np.transpose(theirs)
            text = f"{root_mean_square(errors):.0e}, {seconds.mean():.2f} s"
            cells.append("" if np.isnan(errors).all() else text)
        print("| " + " | ".join(cells) + " |", flush=True)
    errors, stated, reliable, covered, *_ = np.transpose(every)
    worst = np.abs(errors / stated)[reliable > 0].max(initial=0)
    print(
        f"\nOf {len(every)} runs, {reliable.sum():.0f} are called reliable. Of those, "
        f"{covered.sum():.0f} are covered, and the worst is {worst:.1f} errors off."
    )


if __name__ == "__main__":
    main()
