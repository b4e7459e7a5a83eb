"""The loop: measure, focus the points if that would pay, and double them."""

from dataclasses import dataclass, replace

import numpy as np

from fire_is._adapt.budget import least_budget
from fire_is._cubature.allocation import Shares, best_shares, counts_for, mixed
from fire_is._cubature.ends import PROBES_PER_AXIS
from fire_is._cubature.folding import Focus, focus_on_integrand
from fire_is._cubature.measurement import Measurement, measure
from fire_is._cubature.product import Product
from fire_is._cubature.rare_events import focus_on_event
from fire_is._cubature.strata import SLICES, StratifiedSample
from fire_is._cubature.tolerance import Tolerance
from fire_is._cubature.undefined_values import check_defined
from fire_is._inputs.limits import MOST_PARAMETERS
from fire_is._numerics.arrays import TINY, Array
from fire_is._sampler.start import Start
from fire_is._target.progress import Progress

# The pilot has so many points, or this share of a smaller budget, but at least these.
PILOT_POINTS, PILOT_SHARE, FEWEST_POINTS = 1024, 1 / 8, 4 * SLICES
# Unless the tolerance is coarse, so many points look for what the pilot has missed.
LOOKING_POINTS, COARSE_RTOL = 4096, 0.005
MOST_POINTS_ON_ZERO = 2**16  # An integrand that is zero at so many is given up.
ENOUGH_EFFECTIVE = 100  # An estimate from fewer effective points does not end a run.
LEFTOVER_SHARE = 0.1  # So few more points would only spoil the others' evenness.
FAR_SHORT = 8.0  # With an error so many times too large, the points are quadrupled.

# Even points are kept if the effective ones are over this share of them, or if they do
# as well as independent points with this relative spread. A flow seldom does better.
EVEN_EFFICIENCY, SMALL_SPREAD = 0.5, 0.02
# An error that rests on fewer effective points shows a peak that is barely touched,
# unless it is as small as rounding.
FEWEST_IN_ERROR, NEGLIGIBLE_ERROR = 3.0, 1e-9
# A first focus may spend so many evaluations, and so many for each entry of a
# covariance, or for an event each axis. None takes over this share of what is left.
FOCUS_EVALUATIONS, FOCUS_PER_ENTRY, FOCUS_PER_AXIS, FOCUS_SHARE = 6000, 10, 300, 0.4
# Another follows if the spread is still this large once the evaluations have grown so.
LARGE_SPREAD, FOCUS_GROWTH, MOST_FOCUSES = 0.5, 5, 3
FOCUSED_SHARE = 0.85  # A new focus is planned to get this share of the points.
USUAL_RATE = (
    0.75  # The error of Sobol points falls about as this power of their number.
)
AGREEMENT = 3.0  # Two estimates agree within so many errors.


@dataclass(frozen=True, eq=False)
class Task:
    """An integral that is ready to be measured.

    Attributes
    ----------
    reference
        The components that follow the target alone: even points, or its fitted flows.
    start
        Where the sampler begins, if it is asked where the integrand matters.
    first_budget
        The budget of the first call on a checkpoint, or else of this one. It sets the
        sizes of the pilot and of the first focus, so that a later call meets the same
        points.
    """

    product: Product
    reference: Shares
    start: Start
    average: bool
    tolerance: Tolerance
    seed: int
    first_budget: int | None

    @property
    def limit(self) -> int:
        """The most evaluations of each function."""
        columns = int(np.prod(self.product.shape or ()))
        return self.tolerance.limit(max(columns, self.start.dimension))

    def measure(self, sample: StratifiedSample) -> Measurement:
        """Estimate the task's integrals from a sample."""
        return measure(sample, self.product, self.average)

    def shortfalls(self, found: Measurement) -> Array:
        """Return each error over the wanted one, with 0 where no more points help."""
        value, stderr, tolerance = found.value, found.stderr, self.tolerance
        is_settled = found.is_zero | tolerance.has_cancelled(value, stderr)
        return np.where(
            is_settled, 0, tolerance.shortfall(value, stderr, found.log_unit)
        )


@dataclass(frozen=True, eq=False)
class Stage:
    """The points so far, what they give, and the plan for more.

    `focused_at` lists the evaluations that had been spent after each focus.
    """

    sample: StratifiedSample
    found: Measurement
    plan: Shares
    focused_at: tuple[int, ...] = ()
    is_incomplete: bool = False


def refined(task: Task, progress: Progress) -> Stage:
    """Add points until the tolerance is met or the evaluations are spent."""
    product, empty = task.product, StratifiedSample()
    affordable = PILOT_SHARE * min(task.limit, task.first_budget or task.limit)
    size = np.clip(2 ** int(np.log2(affordable)), FEWEST_POINTS, PILOT_POINTS)
    counts = counts_for(task.reference, empty, int(size))
    sample = empty.grown(counts, product, task.seed)
    check_defined(product, sample, is_final=False)
    stage = Stage(sample, task.measure(sample), task.reference)
    while True:
        progress.note(f"relative error {_relative_error(stage.found):.2g}")
        if _needs_focus(task, stage) and (allowance := _allowance(task, stage)):
            stage = _focused(task, stage, allowance)
        elif _is_done(task, stage) or not (larger := _enlarged(task, stage)):
            check_defined(product, stage.sample, is_final=True)
            return stage
        else:
            stage = larger


def _relative_error(found: Measurement) -> float:
    return float((found.stderr / np.maximum(np.abs(found.value), found.stderr)).max())


def _left(task: Task, stage: Stage) -> int:
    """Return the evaluations that are left, beside those kept to probe the ends."""
    kept = PROBES_PER_AXIS * task.start.dimension * bool(stage.focused_at)
    return task.limit - task.product.spent - kept


def _is_done(task: Task, stage: Stage) -> bool:
    found, tolerance = stage.found, task.tolerance
    if tolerance.spends_budget:
        return False
    if found.is_zero.all():
        return tolerance.budget is None and task.product.spent >= MOST_POINTS_ON_ZERO
    has_looked = tolerance.rtol >= COARSE_RTOL or task.product.spent >= LOOKING_POINTS
    is_founded = found.effective_points.min() >= ENOUGH_EFFECTIVE
    return bool(has_looked and is_founded and task.shortfalls(found).max() <= 1)


def _needs_focus(task: Task, stage: Stage) -> bool:
    """Return whether other components could do much better than the present ones."""
    found, n = stage.found, len(stage.sample)
    spreads = found.stderr * np.sqrt(n)
    is_uneven = found.effective_points < EVEN_EFFICIENCY * n
    if stage.focused_at:
        is_due = task.product.spent >= FOCUS_GROWTH * stage.focused_at[-1]
        is_poor = (is_uneven & (spreads > LARGE_SPREAD)).any()
        has_new_lead = not found.is_zero.all() and stage.plan is task.reference
        is_wanted = is_due and is_poor and not _is_done(task, stage)
        return bool(is_wanted or has_new_lead) and len(stage.focused_at) < MOST_FOCUSES
    if found.is_zero.all():
        return True
    squares = (found.residuals / (found.granularity + TINY)) ** 2
    is_lone = squares.sum(axis=0) ** 2 < FEWEST_IN_ERROR * (squares**2).sum(axis=0)
    is_peaked = (
        is_lone & (found.stderr > NEGLIGIBLE_ERROR) & (not task.product.is_event)
    )
    return bool(((is_uneven & (spreads > SMALL_SPREAD)) | is_peaked).any())


def _allowance(task: Task, stage: Stage) -> int:
    """Return the evaluations that a focus may spend, or 0 if they would be too few."""
    d, spent = task.start.dimension, task.product.spent
    more = FOCUS_PER_AXIS * d if task.product.is_event else FOCUS_PER_ENTRY * d * d
    wanted = max(FOCUS_EVALUATIONS + more, spent * bool(stage.focused_at))
    left = task.limit - spent
    if task.first_budget and not stage.focused_at and task.first_budget > 2 * spent:
        left = min(left, task.first_budget - spent)
    allowance = int(min(wanted, FOCUS_SHARE * left))
    return allowance * (allowance >= 2 * least_budget(d) and d <= MOST_PARAMETERS)


def _focused(task: Task, stage: Stage, allowance: int) -> Stage:
    """Find where the integrand matters, and give those places their first points."""
    product, sample = task.product, stage.sample
    seed = task.seed + 100 * (len(stage.focused_at) + 1)
    focus: Focus
    if product.is_event:
        focus = focus_on_event(product, task.reference, sample, allowance, seed)
    else:
        focus = focus_on_integrand(
            product, task.start, sample, stage.found, allowance, seed
        )
    focused_at = (*stage.focused_at, product.spent)
    stage = replace(stage, focused_at=focused_at, is_incomplete=focus.is_incomplete)
    if not focus.shares:
        return stage
    plan = mixed(stage.plan, focus.shares, FOCUSED_SHARE)
    wanted = max(2 * len(sample), 2 * SLICES * len(focus.shares))
    counts = counts_for(plan, sample, max(min(wanted, _left(task, stage)), 0))
    sample = sample.grown(counts, product, task.seed)
    return replace(stage, sample=sample, found=task.measure(sample), plan=plan)


def _enlarged(task: Task, stage: Stage) -> Stage | None:
    """Return the stage with twice the points or more, or None if too few are left."""
    sample, found, left = stage.sample, stage.found, _left(task, stage)
    shortfalls = task.shortfalls(found)
    is_far = task.tolerance.spends_budget or shortfalls.max() > FAR_SHORT
    added = min((3 if is_far else 1) * len(sample), left)
    if added < max(SLICES, LEFTOVER_SHARE * len(sample)):
        return None
    # Each integrand counts by how far it is from its tolerance.
    urgency = np.minimum(shortfalls, FAR_SHORT) / found.stderr + 1
    residuals = np.linalg.norm(found.residuals * urgency / urgency.max(), axis=1)
    shares = best_shares(sample, residuals, stage.plan)
    sample = sample.grown(counts_for(shares, sample, added), task.product, task.seed)
    if len(sample) == len(stage.sample):
        return None
    return replace(stage, sample=sample, found=task.measure(sample))
