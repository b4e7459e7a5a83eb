"""Do verdicts and error bars hold on random problems with exact answers?

    python benchmarks/trust [--runs 400] [--set held-out] [--by route] [ROUTE ...]

The limits were set on the "tuning" families, and nothing on the "held-out" ones.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pandas as pd
import report
from families import HELD_OUT, TUNING
from runs import (
    ROUTES,
    SHAPE_ROUTES,
    hierarchy_records,
    pose,
    records,
    shape_records,
    solve,
)

sys.path.append(str(Path(__file__).parents[1]))
from command_line import new_parser

SETS = {"tuning": TUNING, "held-out": HELD_OUT}


def run(index, family_set, seed, routes):
    name, questions = pose(SETS[family_set], seed, index)

    def of_route(route):
        if route == "hierarchies":
            return hierarchy_records(family_set, seed, index)
        if route in SHAPE_ROUTES:
            return shape_records(route, seed, index)
        return records(questions, route, solve(questions.problem, route, index))

    return [
        {"run": index, "family": name, **one}
        for route in routes
        for one in of_route(route)
    ]


def main():
    parser = new_parser(__doc__)
    parser.add_argument("routes", nargs="*", default=ROUTES, metavar="ROUTE")
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--set", choices=SETS, default="held-out")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--by", choices=["route", "family", "sampler"], default="route")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--save", type=Path, help="a CSV file for every answer")
    args = parser.parse_args()
    one = partial(run, family_set=args.set, seed=args.seed, routes=args.routes)
    with ProcessPoolExecutor(1 if args.tiny else args.processes) as pool:
        runs = pool.map(one, range(2 if args.tiny else args.runs))
        answers = pd.DataFrame([record for found in runs for record in found])
    if args.save:
        answers.to_csv(args.save, index=False)
    print(report.as_markdown(report.verdicts(answers, args.by)))
    print(report.as_markdown(report.worst_runs(answers, args.by)))
    print(report.as_markdown(report.error_bars(answers, args.by)))


if __name__ == "__main__":
    main()
