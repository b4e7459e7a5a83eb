"""Is `correct` right, flagged or fooled on targets with exact answers?

    python benchmarks/trust/first_try.py ROUND [NAME ...] [--seeds 0 1 2] [--audit]

A run is FOOLED if a mean or the log evidence is called reliable, and is off by over 5
standard errors and 0.05, in standard deviations or nats. Otherwise it is flagged, if
either is called unreliable, or else right. One that raises an error is refused.
"""

import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from fresh import round_1, round_2, round_3
from fresh.audit import audit
from fresh.exact import OPEN, Normal, closed_form
from fresh.kinds import Kind
from fresh.starts import roughly

import fire_is

sys.path.append(str(Path(__file__).parents[1]))
from command_line import new_parser

ROUNDS = {1: round_1.ROUND, 2: round_2.ROUND, 3: round_3.ROUND}
MOST_ERRORS, LEAST_MISS = 5, 0.05


def plain_normal(rng):
    normal = closed_form(
        lambda x: [Normal(x)], lambda g, n: g.normal(size=(n, 2)), [OPEN] * 2
    )
    return normal, roughly(1, 0.7)


def judged(posed, seed):
    """Run `correct` with its defaults, and return the outcome and a line about it."""
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        try:
            result = fire_is.correct(
                posed.draws,
                posed.log_target,
                bounds=posed.bounds,
                gradient=posed.gradient,
                vectorize=True,
                rng=seed,
            )
        except ValueError as error:
            return "refused", str(error)
        mean, log_z = result.mean(), result.log_evidence
    misses = np.abs(np.r_[mean.value - posed.mean, log_z.value - posed.log_evidence])
    units = np.r_[posed.sd, 1]
    misses, errors = misses / units, np.r_[mean.stderr, log_z.stderr] / units
    is_wrong = ~(misses <= np.maximum(MOST_ERRORS * errors, LEAST_MISS))
    is_fooled = (mean.reliable and is_wrong[:-1].any()) or (
        log_z.reliable and is_wrong[-1]
    )
    reasons, worst = (*mean.reasons, *log_z.reasons), misses[:-1].argmax()
    return "FOOLED" if is_fooled else "flagged" if reasons else "right", (
        f"mean {misses[worst]:.3f} ± {errors[worst]:.3f}  "
        f"log Z {log_z.value - posed.log_evidence:+.3f} ± {errors[-1]:.3f}  "
        f"{result.diagnostics.evaluations:7,} evaluations  "
        f"{time.process_time() - began:3.0f} s  {result.diagnostics.route}  "
        f"{reasons[0][:70] if reasons else ''}"
    )


def main():
    parser = new_parser(__doc__)
    parser.add_argument("round", type=int, choices=ROUNDS, nargs="?", default=1)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument(
        "--audit", action="store_true", help="only check the exact answers"
    )
    args = parser.parse_args()
    kinds = ROUNDS[args.round]
    if args.tiny:
        kinds = {"plain_normal": Kind(plain_normal, 3, True, rotated=True, fair=True)}
    if unknown := set(args.names) - set(kinds):
        parser.error(f"{', '.join(unknown)}: the names are {', '.join(kinds)}")
    counts = {"fair": Counter(), "hard": Counter()}
    for name in args.names or kinds:
        kind, group = kinds[name], "fair" if kinds[name].fair else "hard"
        if args.audit:
            print(f"{name:26}{audit(kind)}", flush=True)
            continue
        for seed in args.seeds:
            posed = kind.posed(seed)
            outcome, line = judged(posed, seed)
            counts[group][outcome] += 1
            about = f"{group} d={len(posed.sd):<3}seed {seed:<3}"
            print(f"{name:26}{about}{outcome:8}{line}", flush=True)
    counts["all"] = counts["fair"] + counts["hard"]
    for group, own in counts.items():
        outcomes = ("right", "flagged", "refused", "FOOLED")
        if own:
            print(f"{group}:", ", ".join(f"{own[one]} {one}" for one in outcomes))


if __name__ == "__main__":
    main()
