"""The order of the cases, and the loop over them.

Cases run in waves, and each starts from the most similar case of an earlier wave. Those
of one wave do not depend on each other, so a pool can run them side by side, and the
result does not depend on the pool. A case that can take another's points waits for it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._density.fit_to_draws import off_the_bounds
from fire_is._numerics.arrays import Array
from fire_is._numerics.weights import stratified_indices
from fire_is._results.sample import WeightedSample
from fire_is._sampler.start import Start
from fire_is._sweep.case_log import CaseLog
from fire_is._sweep.case_run import Solved, solve
from fire_is._sweep.family import Case, Family, naming_the_case
from fire_is._sweep.new_priors import borrowed, planned_loans
from fire_is._target.checkpoint import RunSettings
from fire_is._target.jobs import run_jobs
from fire_is._target.progress import Progress

PROBES = 16  # A case's log density at so many draws ranks its neighbours well enough.
WAVE_GROWTH = 4  # The finished cases grow by this factor in each wave.
DEEPEST_PROBE = 1e6  # Nats below the highest probe. Any lower one counts as this low.

Job = tuple[Case, Start | None, RunSettings]


def solve_all(
    family: Family, settings: RunSettings, bar: Progress, log: CaseLog | None
) -> tuple[list[WeightedSample], int]:
    """Return each case's result, and the number of evaluations in all."""
    cases, loans = family.cases, planned_loans(family.cases)
    solved: dict[int, Solved] = {}
    shapes: dict[int, Array] = {}

    def sample(places: list[int]) -> None:
        """Solve the cases at these positions, a wave at a time."""
        shapes.update((at, _shape_at_probes(cases[at])) for at in places)
        for wave in _waves(np.array([shapes[at] for at in places])):
            parents = [at for at in sorted(solved) if solved[at].following is not None]
            jobs: dict[int, Job] = {}
            for at in (places[number] for number in wave):
                if log is not None and at in log.solved:
                    solved[at] = log.solved.pop(at)
                    bar.advance(1)
                    continue
                # Starts can only be passed between cases that share their coordinates.
                alike = [one for one in parents if cases[one].rows is cases[at].rows]
                gaps = np.array([shapes[one] for one in alike]).reshape(-1, PROBES)
                distances = np.linalg.norm(gaps - shapes[at], axis=1)
                earlier = solved[alike[distances.argmin()]].following if alike else None
                seed = int(np.random.default_rng([settings.seed, at]).integers(2**63))
                jobs[at] = cases[at], earlier, replace(settings, seed=seed)
            for at, outcome in _finished(jobs, family.pool):
                # A worker sends back a copy of the draws, which need not be kept.
                result = replace(outcome.result, _source=cases[at].source)
                solved[at] = replace(outcome, result=result)
                if log is not None:
                    log.add(at, solved[at])
                bar.advance(1)

    sample([at for at in range(len(cases)) if at not in loans])
    results = {}
    for at, (lender, log_bound) in loans.items():
        lent = cases[lender], solved[lender].result
        if result := borrowed(cases[at], *lent, log_bound, settings.precision):
            results[at] = result
            bar.advance(1)
    if refused := sorted(loans.keys() - results.keys()):
        sample(refused)
    results |= {at: own.result for at, own in solved.items()}
    spent = sum(result.diagnostics.evaluations for result in results.values())
    return [results[at] for at in range(len(cases))], spent + PROBES * len(shapes)


def _shape_at_probes(case: Case) -> Array:
    """Return a case's log density at a few of the draws, less its mean there."""
    rows, problem = case.rows, case.problem
    chosen = stratified_indices(rows.mass, PROBES, np.random.default_rng(0))
    with naming_the_case(case.title):
        values = case.new_target()(
            off_the_bounds(rows.x[chosen], problem.bounds)
        ).values
    if not (is_finite := np.isfinite(values)).any():
        return np.full(PROBES, -DEEPEST_PROBE)
    drops = np.fmax(values - values[is_finite].max(), -DEEPEST_PROBE)
    return np.asarray(drops - drops.mean())


def _waves(shapes: Array) -> Iterator[list[int]]:
    """Yield the cases of each wave, given the (cases, probes) shapes of their targets.

    The first case is the one whose log density varies least among the draws. Each next
    one is the farthest from all before it, so the large, late waves have near starts.
    """
    order = [int(np.linalg.norm(shapes, axis=1).argmin())]
    nearest = np.full(len(shapes), np.inf)
    while len(order) < len(shapes):
        nearest = np.minimum(
            nearest, np.linalg.norm(shapes - shapes[order[-1]], axis=1)
        )
        nearest[order[-1]] = -1
        order.append(int(nearest.argmax()))
    start, end = 0, 1
    while start < len(order):
        yield order[start:end]
        start, end = end, WAVE_GROWTH * end


def _finished(jobs: dict[int, Job], pool: Any) -> Iterator[tuple[int, Solved]]:
    """Solve a wave's cases. A lone one has the pool for its own evaluations."""
    if pool is None or len(jobs) == 1:
        yield from ((at, solve(*job)) for at, job in jobs.items())
        return
    sent = [(case.without_pool(), *rest) for case, *rest in jobs.values()]
    places = list(jobs)
    for number, outcome in run_jobs(solve, sent, pool):
        yield places[number], outcome
