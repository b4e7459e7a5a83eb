"""How much faster a verb is on two workers than on one, with a target of 10 ms a point.

    python benchmarks/pool_speedup.py [--verb reweight|correct] [--spend cpu|sleep]
        [--pool processes|executor|dask] [--draws 1000]

`cpu` burns 10 ms of processor time, and needs two idle cores. `sleep` waits, as on
another program, and so shows the cost of handing out the work even on a busy machine.
Pools are started and warmed before the clock runs.
"""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from command_line import new_parser

import fire_is

SECONDS_A_POINT = 0.01
GOAL = 1.7  # times as fast on two workers


def gaussian(x):
    return -0.5 * x @ x


def slow_gaussian(x, spend):
    if spend == "sleep":
        time.sleep(SECONDS_A_POINT)
    else:
        until = time.process_time() + SECONDS_A_POINT
        while time.process_time() < until:
            pass
    return gaussian(x)


def dask_client(workers):
    from distributed import Client

    return Client(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )


POOLS = {
    "processes": multiprocessing.Pool,
    "executor": ProcessPoolExecutor,
    "dask": dask_client,
}


def timed(verb, draws, target, pool):
    """`correct` is given as many evaluations as there are draws."""
    options = {"pool": pool, "progress": False, "rng": 0}
    if verb == "correct":
        options["max_evaluations"] = len(draws)
    getattr(fire_is, verb)(draws, gaussian, **options)
    start = time.perf_counter()
    result = getattr(fire_is, verb)(draws, target, **options)
    return time.perf_counter() - start, result


def main():
    parser = new_parser(__doc__)
    parser.add_argument("--verb", choices=["reweight", "correct"], default="reweight")
    parser.add_argument("--spend", choices=["cpu", "sleep"], default="cpu")
    parser.add_argument("--pool", choices=POOLS, default="processes")
    parser.add_argument("--draws", type=int, default=1000)
    args = parser.parse_args()
    if args.tiny:
        args.draws = 100
    draws = np.random.default_rng(0).normal(0.3, 1.3, size=(args.draws, 3))
    seconds, results = {}, {}
    for workers in (1, 2):
        with POOLS[args.pool](workers) as pool:
            seconds[workers], results[workers] = timed(
                args.verb, draws, partial(slow_gaussian, spend=args.spend), pool
            )
        print(
            f"{workers} worker(s): {seconds[workers]:.2f} s, "
            f"{results[workers].diagnostics.evaluations} evaluations"
        )
    speedup = seconds[1] / seconds[2]
    same = np.array_equal(results[1].weights, results[2].weights)
    print(
        f"{args.pool}, {args.spend}, {os.cpu_count()} cores: {speedup:.2f} times (goal "
        f"{GOAL}); same weights: {same}"
    )
    return 0 if same and (args.tiny or speedup >= GOAL) else 1


if __name__ == "__main__":
    raise SystemExit(main())
