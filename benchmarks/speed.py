"""The time of the main job over emcee's for as many draws, its memory, and the share of
its feature passes.

    python benchmarks/speed.py [DRAWS ...]

The chain is 32 walkers on a vectorised 10-D Gaussian. The job is `reweight` with a
callable, then `mean()` and `log_evidence`. Each size runs in a fresh process; times are
CPU seconds, the job's the best of three. Set OMP_NUM_THREADS=1.
"""

import resource
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from time import process_time

import numpy as np
from command_line import new_parser
from posteriors import run_emcee

import fire_is
from fire_is._balance.basis import Basis
from fire_is._balance.feature_blocks import BLOCK_ROWS, FeatureBlocks

WALKERS = 32
DIMENSION = 10
SIZES = (48_000, 100_000, 1_000_000, 10_000_000)


def log_target(x):
    return -0.5 * np.einsum("nd,nd->n", x - 0.1, x - 0.1)


def make_chain(draws, path):
    start = 1.1 * np.random.default_rng(0).standard_normal((WALKERS, DIMENSION))
    began = process_time()
    chain = run_emcee(
        lambda x: -0.5 * np.einsum("nd,nd->n", x, x) / 1.21,
        start,
        draws // WALKERS,
        seed=0,
    )
    seconds = process_time() - began
    np.save(path, chain)
    return seconds


def job(chain):
    began = process_time()
    result = fire_is.reweight(chain, log_target, vectorize=True, rng=0)
    answers = result.mean(), result.log_evidence
    return process_time() - began, answers


def time_job(path):
    """Seconds, the peak memory of the process in GB, and the error of log Z."""
    chain = np.load(path)
    job(chain[:1500])  # imports
    seconds, (_, evidence) = min((job(chain) for _ in range(3)), key=lambda run: run[0])
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return seconds, memory, evidence.value - DIMENSION / 2 * np.log(2 * np.pi)


def time_feature_passes(path):
    """The passes' number, their share of the job, and one pass's seconds beside those
    of BLAS and exp alone.
    """
    passes, blocks = [], FeatureBlocks.__call__

    def timed(features):
        began = process_time()
        yield from blocks(features)
        passes.append((process_time() - began, features._basis, len(features._points)))

    FeatureBlocks.__call__ = timed
    total = job(np.load(path))[0]
    seconds = [taken for taken, *_ in passes]
    return (
        len(passes),
        sum(seconds) / total,
        np.mean(seconds),
        bare_pass(*passes[0][1:]),
    )


def bare_pass(basis: Basis, rows):
    """A product and an exp for the kernels, and two products with all the features."""
    kernels, rng = len(basis._centres), np.random.default_rng(0)
    left, right = (
        rng.random(shape, np.float32)
        for shape in [(kernels, DIMENSION + 2), (DIMENSION + 2, BLOCK_ROWS)]
    )
    block, theta = (
        np.ones((basis.size, BLOCK_ROWS), np.float32),
        np.ones(basis.size, np.float32),
    )
    began = process_time()
    for _ in range(rows // BLOCK_ROWS):
        np.exp(np.matmul(-left, right, out=block[:kernels]), out=block[:kernels])
        block @ (theta @ block)
    return process_time() - began


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def main():
    parser = new_parser(__doc__)
    parser.add_argument("draws", type=int, nargs="*", default=SIZES)
    args = parser.parse_args()
    print(
        "| Draws | emcee, s | Job, s | Ratio | Input, GB | Peak, GB | Error of log Z |"
    )
    print("|" + "---:|" * 7)
    notes = []
    for draws in SIZES[:1] if args.tiny else args.draws:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "chain.npy")
            emcee_seconds = in_new_process(make_chain, draws, path)
            seconds, memory, error = in_new_process(time_job, path)
            print(
                f"| {draws:,} | {emcee_seconds:.2f} | {seconds:.2f} | "
                f"{seconds / emcee_seconds:.2f} | {draws * DIMENSION * 8 / 1e9:.3f} | "
                f"{memory:.2f} | {error:.0e} |",
                flush=True,
            )
            if draws == 1_000_000 or args.tiny:
                count, share, each, bare = in_new_process(time_feature_passes, path)
                notes.append(
                    f"{count} feature passes take {share:.0%}; one takes {each:.2f} s, "
                    f"BLAS and exp {bare:.2f} s"
                )
    print(*notes, sep="\n")


if __name__ == "__main__":
    main()
