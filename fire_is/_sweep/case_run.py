"""One case: its run, its verdict, and the tuning that it passes on."""

from dataclasses import dataclass, replace

import numpy as np

from fire_is._correct.result import Answered, sampled, weighted_sample
from fire_is._numerics.arrays import Array
from fire_is._numerics.rows import Rows
from fire_is._numerics.weights import weighted_quantiles
from fire_is._results.diagnostics import Diagnostics
from fire_is._results.estimators import Estimators
from fire_is._results.sample import WeightedSample
from fire_is._sampler.choice import MOST_FOR_FLOWS_FIRST
from fire_is._sampler.protocol import NoMassError, Run
from fire_is._sampler.start import Start
from fire_is._sweep.family import Case, naming_the_case
from fire_is._target.checkpoint import RunSettings
from fire_is._trust.error_model import UNREACHED, ErrorModel, ErrorTerm
from fire_is._trust.solution import HAMILTONIAN

# By default a case makes the shortest run that the checks allow, which leaves a typical
# error of about 0.02 standard deviations. It goes on if a mean's sampling error is over
# this. The allowance for unreached tails does not count, as it hardly shrinks.
USUAL_PRECISION = 0.06
# A case passes its tuning on only if the draws are at most so many times as wide as it
# is, between these quantiles. Wider draws may show mass that a later case has too.
WIDEST_DRAWS, RANGE_LEVELS = 2.5, np.array([0.002, 0.998])
KEPT_STARTS = 400  # So many points start chains, and show flows their scales.
WITNESSES = 4  # So many of a case's points are kept, by which a checkpoint knows it.


@dataclass(frozen=True, eq=False)
class Solved:
    """A finished case.

    Attributes
    ----------
    following
        A start for a similar case, or None if this one has no tuning to pass on.
    witnesses
        A few (k, d) points of the sampler's, where the target has mass.
    """

    result: WeightedSample
    following: Start | None
    witnesses: Array


def solve(case: Case, earlier: Start | None, settings: RunSettings) -> Solved:
    """Sample and judge a case, from an `earlier` one's tuning or else the draws."""
    problem, has_budget = case.problem, settings.max_evaluations is not None
    # Over many cases, the fits of flows would take longer than a compiled model does.
    is_cheap = problem.calling.is_compiled and not has_budget
    start = earlier or Start(case.rows, problem.bounds, is_cheap=is_cheap)
    solved = _solved_from(case, start, settings)
    first = solved.result.diagnostics
    is_for_flows = start.dimension <= MOST_FOR_FLOWS_FIRST
    if first.reliable or first.route != HAMILTONIAN or not (is_cheap and is_for_flows):
        return solved
    # Those chains were only a shortcut. The case now runs as `correct` would run it.
    solved = _solved_from(case, None, settings)
    second = solved.result.diagnostics
    both = replace(second, evaluations=first.evaluations + second.evaluations)
    return replace(
        solved, result=replace(solved.result, diagnostics=both), following=None
    )


def _solved_from(case: Case, start: Start | None, settings: RunSettings) -> Solved:
    """Make one run. Without a budget or a precision, it aims at the usual precision."""
    limit, asked = settings.max_evaluations, settings.precision
    is_rough = limit is None and asked is None
    with naming_the_case(case.title):
        try:
            run, answered = sampled(
                case.problem,
                case.priors,
                case.rows,
                limit,
                None,
                settings.seed,
                USUAL_PRECISION if is_rough else asked,
                start,
                is_rough,
            )
        except NoMassError as error:
            return Solved(_placeholder(case, error), None, case.rows.x[:WITNESSES])
        result = weighted_sample(
            case.problem, case.source, case.priors, answered, case.vectorize, asked
        )
    following = _passed_on(case, run, answered) if result.diagnostics.reliable else None
    heaviest = np.argsort(-result.weights)[:WITNESSES]
    return Solved(_compact(result), following, answered.answer.x[heaviest])


def _passed_on(case: Case, run: Run, answered: Answered) -> Start | None:
    """Return the start that a sound run leaves for a similar case, if it covers enough.

    A case that is far narrower than the draws has left some of them behind, and with
    them perhaps a mode. A case that started from it would know less than the draws do.
    """
    answer, rows = answered.answer, case.rows
    if run.state.budget.lost:  # The next case may not need the slower sampler.
        return None
    own = weighted_quantiles(answer.x, answer.solution.weights, RANGE_LEVELS)
    given = weighted_quantiles(rows.x, rows.mass, RANGE_LEVELS)
    if (np.ptp(given, axis=0) > WIDEST_DRAWS * np.ptp(own, axis=0)).any():
        return None
    start = Start(rows, run.state.bounds, case.problem.angles)
    following = run.sampler.next_start(run.state, start)
    return replace(following, rows=_thinned(following)) if following.tunings else None


def _thinned(start: Start) -> Rows:
    """Return few enough of a start's draws that a thousand starts can be kept."""
    x = start.rows.x
    step = max(len(x) // max(KEPT_STARTS, 4 * start.dimension), 1)
    return Start.from_draws(x[::step], start.bounds).rows


def _compact(result: WeightedSample) -> WeightedSample:
    """Keep the error terms in single precision, as they outweigh the points."""
    errors = result._estimators.errors
    terms = [replace(t, changes=t.changes.astype(np.float32)) for t in errors.terms]
    errors = replace(errors, terms=tuple(terms))
    return replace(result, _estimators=replace(result._estimators, errors=errors))


def _placeholder(case: Case, error: NoMassError) -> WeightedSample:
    """Return the draws with a verdict against them, for a case with no answer."""
    x, weights = case.rows.x, case.rows.mass
    points, box = case.problem.declared_points(x, case.problem.bounds)
    reasons = (f"{error} This result holds the draws that were given.",)
    nothing = np.nan, np.nan, np.nan, np.nan
    diagnostics = Diagnostics(reasons, "proposal", 0.0, 0.0, *nothing, error.spent)
    term = ErrorTerm(UNREACHED, np.zeros(1))
    errors = ErrorModel(np.zeros(len(x), int), (1, 1), weights, (term,))
    estimators = Estimators(weights, np.nan, errors)
    return WeightedSample(
        points, box, diagnostics, estimators, case.vectorize, _source=case.source
    )
