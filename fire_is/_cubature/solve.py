"""The recipe of an integral: fit the target if there is one, refine, and judge."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from fire_is._adapt.budget import Budget, least_budget
from fire_is._correct.preconditions import continuous_rows
from fire_is._correct.prior_range import bounds_to_keep
from fire_is._correct.priors import Prior
from fire_is._cubature.allocation import Shares
from fire_is._cubature.checkpoint_sections import (
    OF_FUNCTION,
    OF_TARGET,
    Section,
    check_same_function,
)
from fire_is._cubature.components import EvenDensity
from fire_is._cubature.folding import shares_of_flows
from fire_is._cubature.from_chains import ChainIntegral
from fire_is._cubature.product import Product
from fire_is._cubature.refinement import FEWEST_POINTS, Task, refined
from fire_is._cubature.report import estimate_of
from fire_is._cubature.tolerance import Tolerance
from fire_is._density.flow_mixture import GOOD_FIT
from fire_is._numerics.threads import one_blas_thread
from fire_is._results.diagnostics import warn_if_unreliable
from fire_is._results.estimate import Estimate
from fire_is._sampler.choice import first_run
from fire_is._sampler.driver import finish, refine
from fire_is._sampler.flow_sampler import FLOWS, suits_flows
from fire_is._sampler.protocol import Run
from fire_is._sampler.resume import settings_to_use
from fire_is._sampler.start import Start
from fire_is._target.checkpoint import Checkpoint, RunSettings
from fire_is._target.gradient_check import check_gradient
from fire_is._target.lost_prior import check_for_lost_prior
from fire_is._target.problem import Problem
from fire_is._target.progress import Progress
from fire_is._target.same_target import check_same_target
from fire_is._trust.checks import CHECKS, EVIDENCE_CHECKS
from fire_is._trust.error_model import TARGET_NOISE
from fire_is._trust.remedies import remedies_for
from fire_is._trust.solution import Findings
from fire_is._trust.verdict import failed_checks

# The target's fit stops at this error in standard deviations, or at this share of a
# budget. It only places points.
TARGET_PRECISION, TARGET_SHARE = 0.015, 1 / 3
# Up to so many parameters, flows go first even beside a gradient, since only they can
# send points to where the integrand matters.
MOST_FOR_FLOWS = 40
POINTS_PER_ENTRY = 2  # A rough fit goes on until it has so many for each of d² entries.
FEWEST_CHAIN_HITS = 1000  # An event that the chains met less often is sought by flows.
# These checks of the target's fit say that the target itself is at fault, or that mass
# was missed. The others judge points that take no part in the integral.
TARGET_CHECKS = (
    "improper target",
    "undefined target",
    "noisy target",
    "mass at a bound",
    "unseen mass",
    "unsettled mode",
)


@dataclass(frozen=True, eq=False)
class Integration:
    """The user's call, checked. `priors` are fitted densities within the target."""

    problem: Problem
    product: Product
    priors: Sequence[Prior]
    average: bool
    tolerance: Tolerance

    @property
    def verb(self) -> str:
        return "probability" if self.product.is_event else "integrate"


@one_blas_thread()
def solve(integration: Integration, path: Any, rng: Any) -> Estimate:
    """Estimate an integral, and warn if it is unreliable.

    `path` and `rng` are the user's `checkpoint` and `rng`.
    """
    product, budget = integration.product, integration.tolerance.budget
    _check_budget(integration)
    settings = RunSettings(int(np.random.default_rng(rng).integers(2**62)), budget)
    with ExitStack() as stack:
        if path is not None:
            problem = integration.problem
            file = Checkpoint(path, problem.source, problem.bounds, integration.verb)
            stack.enter_context(closing(file))
            settings = _resumed(file, product, settings, rng)
        counted = product.target or product.function
        progress = stack.enter_context(counted.watched(budget, integration.verb))
        # Far points overflow, and then have no weight.
        stack.enter_context(np.errstate(all="ignore"))
        route = _over_box if product.target is None else _against_target
        estimate = route(integration, settings, progress)
    if (error := integration.problem.constant_error) and not integration.average:
        part = error * np.abs(estimate.value)
        parts = dict(estimate.error_parts)
        parts[TARGET_NOISE] = np.hypot(parts.get(TARGET_NOISE, 0), part)
        stderr = np.hypot(estimate.stderr, part)
        estimate = replace(estimate, stderr=stderr, error_parts=parts)
    warn_if_unreliable(estimate.reasons)
    return estimate


def _check_budget(integration: Integration) -> None:
    tolerance, d = integration.tolerance, len(integration.product.bounds)
    least = FEWEST_POINTS
    if integration.product.target is not None:
        least = round(least_budget(d) / TARGET_SHARE) + FEWEST_POINTS
    if tolerance.limit(d) < least:
        raise ValueError(
            f"max_evaluations={tolerance.budget} is too few: at least {least} are "
            "needed. Raise it, or leave it out to stop when the result is accurate."
        )


def _resumed(
    file: Checkpoint, product: Product, settings: RunSettings, rng: Any
) -> RunSettings:
    """Attach a checkpoint, and return the settings with which its run began."""
    of_target, of_function = Section(file, OF_TARGET), Section(file, OF_FUNCTION)
    if product.target is not None:
        factors, product.target.known_factors = product.target.known_factors, ()
        check_same_target(cast(Checkpoint, of_target), product.target)
        product.target.known_factors, product.target.spent = factors, 0
        product.target.checkpoint = cast(Checkpoint, of_target)
    check_same_function(of_function, product.function)
    product.function.checkpoint = cast(Checkpoint, of_function)
    settings = settings_to_use(file, settings, rng)
    settings = next((run for run in file.states if run.seed == settings.seed), settings)
    file.start(settings)
    return settings


def _measured(
    integration: Integration,
    reference: Shares,
    start: Start,
    settings: RunSettings,
    progress: Progress,
) -> Estimate:
    task = Task(
        integration.product,
        reference,
        start,
        integration.problem.draws.names,
        integration.average,
        integration.tolerance,
        settings.seed,
        settings.max_evaluations,
    )
    return estimate_of(task, refined(task, progress), integration.priors)


def _over_box(
    integration: Integration, settings: RunSettings, progress: Progress
) -> Estimate:
    """Integrate against no target, beginning with even points."""
    problem = integration.problem
    x, bounds = problem.draws.values, problem.bounds
    centre = np.median(x, axis=0)
    nearest = np.abs(bounds - centre[:, None]).min(axis=1)
    scale = np.where(np.isfinite(nearest), nearest, 2 * x.std(axis=0))
    start = Start.from_draws(x, bounds, problem.angles)
    start = replace(start, new_columns=problem.new_columns)
    even: Shares = {EvenDensity(bounds, centre, scale): 1.0}
    return _measured(integration, even, start, settings, progress)


def _against_target(
    integration: Integration, settings: RunSettings, progress: Progress
) -> Estimate:
    """Run the sampler on the target, and begin with points that follow its fit."""
    product, names = integration.product, integration.problem.draws.names
    run, start = _target_run(integration, settings)
    product.bounds = start.bounds
    if run.sampler is FLOWS:
        findings, state = run.answer(names).solution.findings, run.state
        doubts = _doubts(integration, findings, only_of_target=True)
    else:
        chains = ChainIntegral(product, names, integration.average)
        is_rare = product.is_event and chains.hits(run) < FEWEST_CHAIN_HITS
        can_go_on = integration.tolerance.limit(len(names)) > 2 * product.spent
        if not (is_rare and can_go_on and suits_flows(start.rows)):
            budget = replace(run.state.budget, given=integration.tolerance.budget)
            run = Run(run.sampler, replace(run.state, budget=budget))
            run = chains.refined(run, start, integration.tolerance)
            doubts = _doubts(
                integration, chains.answer(run)[0].solution.findings, False
            )
            estimate = chains.estimate(run, integration.tolerance)
            return replace(estimate, reasons=doubts + estimate.reasons)
        answer = chains.answer(run)[0]
        doubts = _doubts(integration, answer.solution.findings, only_of_target=False)
        of_chains = Start.from_draws(answer.x, start.bounds, start.angles)
        state = FLOWS.init(of_chains, None, Budget(None, len(names)), settings.seed)
    folded_start = FLOWS.next_start(state, start)
    estimate = _measured(
        integration, shares_of_flows(state), folded_start, settings, progress
    )
    return replace(estimate, reasons=doubts + estimate.reasons)


def _target_run(integration: Integration, settings: RunSettings) -> tuple[Run, Start]:
    """Run a sampler on the target alone, until it has a rough fit."""
    problem, target = integration.problem, integration.product.target
    assert target is not None
    rows = continuous_rows(problem.draws, target.has_gradient)
    d = rows.x.shape[1]
    limits = [settings.max_evaluations, integration.tolerance.budget]
    allowance = int(TARGET_SHARE * min(filter(None, limits), default=0)) or None
    budget = Budget(allowance, d, precision=TARGET_PRECISION)
    if target.has_gradient and not problem.calling.is_compiled and budget.allows_chains:
        # A gradient that proves wrong must not be stored.
        file, target.checkpoint = target.checkpoint, None
        check_gradient(target, rows.x, problem.draws.names)
        target.checkpoint = file
    check_for_lost_prior(problem.draws, rows, target)
    bounds = bounds_to_keep(problem, rows, target, budget)
    start = Start(rows, bounds, problem.angles, problem.new_columns)
    if d <= MOST_FOR_FLOWS and suits_flows(rows):
        run = Run(FLOWS, FLOWS.init(start, target, budget, settings.seed))
    else:
        run = first_run(start, target, budget, settings.seed)
    run = finish(run, start, target)

    def shortfall(run: Run) -> float:
        """A fit that is still rough would be far worse out in the tails."""
        is_early = run.state.spent < POINTS_PER_ENTRY * d * d
        return (
            run.state.density.misfit / GOOD_FIT
            if run.sampler is FLOWS and is_early
            else 0
        )

    return refine(run, start, target, shortfall), start


def _doubts(
    integration: Integration, findings: Findings, only_of_target: bool
) -> tuple[str, ...]:
    """Return the reasons to distrust the run on the target, or the target alone."""
    checks = [one for one in CHECKS if one.name in TARGET_CHECKS or not only_of_target]
    checks = [check for check in checks if check.measure != "reached_precision"]
    checks += () if integration.average else EVIDENCE_CHECKS
    remedies = remedies_for(findings.route, integration.product.spent, False)
    of_priors = tuple(text for prior in integration.priors for text in prior.reasons)
    return of_priors + tuple(failed_checks(checks, findings, **remedies).values())
