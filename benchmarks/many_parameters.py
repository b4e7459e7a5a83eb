"""`correct` on a skewed, correlated target, as the parameters grow in number.

    python benchmarks/many_parameters.py [--gradient-only]

The draws are a standard deviation away in each. Each case has a process of its own, for
its peak memory.
"""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from time import process_time

from command_line import new_parser

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from smooth_targets import skewed

CASES = [(65, False), (150, False), (100, True), (500, True), (5000, True)]


def one_case(d, has_gradient):
    target, began = skewed(d), process_time()
    result = target.correct(
        target.draws(4000), gradient=has_gradient and target.gradient
    )
    seconds, evidence = process_time() - began, result.log_evidence
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return (
        f"| {d:,} | {'Yes' if has_gradient else 'No'} | "
        f"{target.error(result):.3f} | {evidence!r} | "
        f"{result.diagnostics.evaluations:,} | {seconds:.0f} | {peak:.1f} |"
    )


def main():
    parser = new_parser(__doc__)
    parser.add_argument("--gradient-only", action="store_true")
    options = parser.parse_args()
    cases = [case for case in CASES if case[1] or not options.gradient_only]
    cases = [(20, True)] if options.tiny else cases
    print(
        "| Parameters | Gradient | Error | Log Z | Evaluations | Seconds | Peak, GB |"
    )
    print("|---:|---|" + "---:|" * 5)
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for case in cases:
            print(pool.submit(one_case, *case).result(), flush=True)


if __name__ == "__main__":
    main()
