"""The loop: measure, focus the points if that would pay, and double them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fire_is._adapt.budget import least_budget
from fire_is._cubature.allocation import Shares, best_shares, counts_for, mixed
from fire_is._cubature.ends import PROBES_PER_AXIS, Ends, probe_ends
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
SOBOL_GAIN = (
    0.5  # Through flows, Sobol points have about this share of random ones' error.
)
# Points that already have under this share of random ones' error converge faster than
# any flow would let them, as on an additive integrand.
SUITS_SOBOL = 0.27
# An error that rests on fewer effective points shows a peak that is barely touched,
# unless it is as small as rounding.
FEWEST_IN_ERROR, NEGLIGIBLE_ERROR = 3.0, 1e-9
# A first focus may spend so many evaluations, and so many for each entry of a
# covariance, or for an event each axis. None takes over this share of what is left.
FOCUS_EVALUATIONS, FOCUS_PER_ENTRY, FOCUS_PER_AXIS, FOCUS_SHARE = 6000, 10, 300, 0.4
EVENT_SHARE = (
    0.6  # An event's may take more, as a way that it misses biases the answer.
)
# Another follows if the spread is still this large once the evaluations have grown so.
LARGE_SPREAD, FOCUS_GROWTH, MOST_FOCUSES = 0.5, 5, 3
FOCUSED_SHARE = 0.85  # A new focus is planned to get this share of the points.
USUAL_RATE = (
    0.75  # The error of Sobol points falls about as this power of their number.
)
AGREEMENT = 3.0  # Two estimates agree within so many errors.
FEWEST_TO_RIVAL = 30  # The error of fewer effective points cannot be compared.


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
    names: tuple[str, ...]
    average: bool
    tolerance: Tolerance
    seed: int
    first_budget: int | None

    @property
    def limit(self) -> int:
        """The most evaluations of each function."""
        columns = int(np.prod(self.product.shape or ()))
        return self.tolerance.limit(max(columns, self.start.dimension))

    def measure(self, sample: StratifiedSample, ends: Ends) -> Measurement:
        """Estimate the task's integrals from a sample."""
        return measure(sample, self.product, self.average, ends)

    def shortfalls(self, found: Measurement) -> Array:
        """Return each error over the wanted one, with 0 where no more points help."""
        value, stderr, tolerance = found.value, found.stderr, self.tolerance
        is_settled = found.is_zero | tolerance.has_cancelled(value, stderr)
        return np.where(
            is_settled, 0, tolerance.shortfall(value, stderr, found.log_unit)
        )


@dataclass(frozen=True, eq=False)
class Design:
    """A `plan` of the components' shares, its points so far, and what they give."""

    plan: Shares
    sample: StratifiedSample
    found: Measurement


@dataclass(frozen=True, eq=False)
class Stage:
    """The design that gets more points, and the rivals that it has beaten so far.

    `focused_at` lists the evaluations that had been spent after each focus, and
    `is_incomplete` says whether the last may have missed a place. `is_blind` says that
    it found the integrand zero everywhere.
    """

    design: Design
    rivals: tuple[Design, ...] = ()
    focused_at: tuple[int, ...] = ()
    is_incomplete: bool = False
    is_blind: bool = False
    ends: Ends = field(default_factory=Ends)

    @property
    def sample(self) -> StratifiedSample:
        return self.design.sample

    @property
    def found(self) -> Measurement:
        return self.design.found

    def choosing(self, designs: Sequence[Design], rate: float) -> "Stage":
        """Go on with the best of the `designs`, if errors fall at this `rate`.

        Where two disagree, the one with fewer components is taken to have missed mass.
        """
        sound = [a for a in designs if not any(_has_missed(a, b) for b in designs)]
        # Every error is measured in the same units, which are the last design's.
        units = designs[-1].found.log_unit

        def forecast(one: Design) -> float:
            errors = one.found.stderr * np.exp(one.found.log_unit - units)
            return float(np.linalg.norm(errors) * len(one.sample) ** rate)

        best, *rivals = sorted(sound or designs[-1:], key=forecast)
        return replace(self, design=best, rivals=tuple(rivals))


def _has_missed(one: Design, other: Design) -> bool:
    """Return whether the `other` design shows that this one has missed some mass."""
    own, theirs = one.found, other.found
    scale = np.exp(own.log_unit - theirs.log_unit) * ~own.is_zero
    gaps = np.abs(scale * own.value - theirs.value)
    differs = gaps > AGREEMENT * np.hypot(scale * own.stderr, theirs.stderr)
    is_unfounded = own.effective_points < np.minimum(
        theirs.effective_points, FEWEST_TO_RIVAL
    )
    is_older = len(one.plan) < len(other.plan)
    return bool(
        (~theirs.is_zero & (own.is_zero | is_unfounded | (differs & is_older))).any()
    )


def refined(task: Task, progress: Progress) -> Stage:
    """Add points until the tolerance is met or the evaluations are spent."""
    product, empty = task.product, StratifiedSample()
    affordable = PILOT_SHARE * min(task.limit, task.first_budget or task.limit)
    size = np.clip(2 ** int(np.log2(affordable)), FEWEST_POINTS, PILOT_POINTS)
    counts = counts_for(task.reference, empty, int(size))
    sample = empty.grown(counts, product, task.seed)
    check_defined(product, sample, is_final=False)
    stage = Stage(Design(task.reference, sample, task.measure(sample, Ends())))
    while True:
        progress.note(f"relative error {_relative_error(stage.found):.2g}")
        if _needs_focus(task, stage) and (allowance := _allowance(task, stage)):
            stage = _focused(task, stage, allowance, int(size))
        elif _is_done(task, stage) or not (larger := _enlarged(task, stage)):
            stage = stage.choosing([*stage.rivals, stage.design], rate=0)
            check_defined(product, stage.sample, is_final=True)
            return stage
        else:
            # A last step that is short of doubling may lose more evenness than it adds.
            is_partial = len(larger.sample) < 2 * len(stage.sample)
            kept = [stage.design] if is_partial and len(larger.plan) == 1 else []
            stage = stage.choosing([*stage.rivals, larger], USUAL_RATE)
            stage = replace(stage, rivals=(*kept, *stage.rivals))


def _relative_error(found: Measurement) -> float:
    return float((found.stderr / np.maximum(np.abs(found.value), found.stderr)).max())


def _left(task: Task) -> int:
    return task.limit - task.product.spent


def _is_done(task: Task, stage: Stage) -> bool:
    found, tolerance = stage.found, task.tolerance
    if stage.ends.divergence:
        return True
    if tolerance.spends_budget:
        return False
    if found.is_zero.all():
        return tolerance.budget is None and task.product.spent >= MOST_POINTS_ON_ZERO
    has_looked = tolerance.rtol >= COARSE_RTOL or task.product.spent >= LOOKING_POINTS
    is_founded = found.effective_points.min() >= ENOUGH_EFFECTIVE
    return bool(has_looked and is_founded and task.shortfalls(found).max() <= 1)


def _needs_focus(task: Task, stage: Stage) -> bool:
    """Return whether other components could do much better than the present ones."""
    if task.product.is_random:
        return False
    found, n = stage.found, len(stage.sample)
    spreads = found.stderr * np.sqrt(n)
    is_uneven = found.effective_points < EVEN_EFFICIENCY * n
    if stage.focused_at:
        is_due = task.product.spent >= FOCUS_GROWTH * stage.focused_at[-1]
        is_poor = (is_uneven & (spreads > LARGE_SPREAD)).any()
        is_wanted = is_due and is_poor and not _is_done(task, stage)
        has_new_lead = stage.is_blind and not found.is_zero.all()
        return bool(is_wanted or has_new_lead) and len(stage.focused_at) < MOST_FOCUSES
    if found.is_zero.all():
        return True
    # On few points, polynomials leave lone residuals in the corners.
    has_looked = n >= LOOKING_POINTS or _is_done(task, stage)
    squares = (found.residuals / (found.granularity + TINY)) ** 2
    is_lone = squares.sum(axis=0) ** 2 < FEWEST_IN_ERROR * (squares**2).sum(axis=0)
    is_peaked = (
        is_lone
        & (found.stderr > NEGLIGIBLE_ERROR)
        & (has_looked and not task.product.is_event)
    )
    # Terms of both signs keep this spread, however well the points follow their size.
    of_signs = np.sqrt(np.maximum(1 - found.value**2, 0))
    can_gain = spreads > np.maximum(SMALL_SPREAD, SOBOL_GAIN * of_signs)
    of_random = np.sqrt(n) * found.terms.std(axis=0)
    can_gain &= stage.sample.spread_of(found.terms) > SUITS_SOBOL * of_random
    return bool(((is_uneven & can_gain) | is_peaked).any())


def _allowance(task: Task, stage: Stage) -> int:
    """Return the evaluations that a focus may spend, or 0 if they would be too few."""
    d, spent = task.start.dimension, task.product.spent
    more = FOCUS_PER_AXIS * d if task.product.is_event else FOCUS_PER_ENTRY * d * d
    wanted = max(FOCUS_EVALUATIONS + more, spent * bool(stage.focused_at))
    left = task.limit - spent
    if task.first_budget and not stage.focused_at and task.first_budget > 2 * spent:
        left = min(left, task.first_budget - spent)
    share = EVENT_SHARE if task.product.is_event else FOCUS_SHARE
    allowance = int(min(wanted, share * left))
    return allowance * (allowance >= 2 * least_budget(d) and d <= MOST_PARAMETERS)


def _focused(task: Task, stage: Stage, allowance: int, trial: int) -> Stage:
    """Find where the integrand matters, and try each mixture on `trial` points."""
    product, sample = task.product, stage.sample
    seed = task.seed + 100 * (len(stage.focused_at) + 1)
    focus: Focus
    if product.is_event:
        focus = focus_on_event(
            product, task.start, task.reference, sample, allowance, seed
        )
    else:
        focus = focus_on_integrand(
            product, task.start, sample, stage.found, allowance, seed
        )
    focused_at = (*stage.focused_at, product.spent)
    stage = replace(stage, focused_at=focused_at, is_incomplete=focus.is_incomplete)
    designs = [*stage.rivals, stage.design]
    for mixture in focus.mixtures:
        plan = mixed(stage.design.plan, mixture, FOCUSED_SHARE)
        wanted = max(
            trial, len(sample) // len(focus.mixtures), 3 * SLICES * len(mixture)
        )
        added = max(min(wanted, _left(task)), 0)
        own = sample.grown(counts_for(plan, sample, added), product, task.seed)
        designs.append(Design(plan, own, task.measure(own, stage.ends)))
    last = designs[-1]
    if not product.is_event and _left(task) >= PROBES_PER_AXIS * len(task.names):
        ends = probe_ends(product, last.sample.evaluated, last.found.sizes, task.names)
        stage = replace(stage, ends=ends)
        if ends.powers:
            designs = [
                replace(one, found=task.measure(one.sample, ends)) for one in designs
            ]
    is_blind = bool(designs[-1].found.is_zero.all())
    return replace(stage.choosing(designs, USUAL_RATE), is_blind=is_blind)


def _enlarged(task: Task, stage: Stage) -> Design | None:
    """Return the design with twice the points or more, or None if too few are left."""
    sample, found, left = stage.sample, stage.found, _left(task)
    shortfalls = task.shortfalls(found)
    is_far = task.tolerance.spends_budget or shortfalls.max() > FAR_SHORT
    added = min((3 if is_far else 1) * len(sample), left)
    if added < max(SLICES, LEFTOVER_SHARE * len(sample)):
        return None
    # Each integrand counts by how far it is from its tolerance.
    urgency = np.minimum(shortfalls, FAR_SHORT) / found.stderr + 1
    residuals = np.linalg.norm(found.residuals * urgency / urgency.max(), axis=1)
    shares = best_shares(sample, residuals, stage.design.plan)
    sample = sample.grown(counts_for(shares, sample, added), task.product, task.seed)
    if len(sample) == len(stage.sample):
        return None
    return Design(stage.design.plan, sample, task.measure(sample, stage.ends))
