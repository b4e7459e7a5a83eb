"""From a finished stage to an `Estimate`, with its named errors and its verdict."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fire_is._correct.priors import Prior, log_changes_of
from fire_is._cubature.components import ScoreGaussian
from fire_is._cubature.integral_checks import (
    FOR_EVENTS,
    FOR_INTEGRALS,
    INTEGRAL_CHECKS,
    IntegralFindings,
)
from fire_is._cubature.product import Product
from fire_is._cubature.refinement import Stage, Task
from fire_is._cubature.strata import SLICES
from fire_is._cubature.tolerance import CANCELLED_ERRORS, Tolerance
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.autocorrelation import combined_dof
from fire_is._numerics.pareto import smooth_tail
from fire_is._numerics.weights import normalised, weighted_quantiles
from fire_is._results.estimate import Estimate
from fire_is._results.estimators import LARGEST_LOG
from fire_is._target.batches import describe_point
from fire_is._trust.error_model import (
    FIT,
    GRANULARITY,
    MOST_DOF,
    SAMPLING,
    UNREACHED,
    Errors,
)
from fire_is._trust.verdict import failed_checks

# Mass is spread evenly over scales if each of these thirds spans so many nats of
# distance, and none over so many times another. A convergent power has a ratio of 7.
SCALE_LEVELS, LEAST_SPAN, UNEVEN_SPANS = np.array([0.02, 0.34, 0.66, 0.98]), 5.0, 2.5
PILED = 1e-10  # Mass within this share of a box's width goes on past a flow's reach.
UNSEEN_POINTS = 1.5  # Two standard errors then make the rule of three.


def estimate_of(task: Task, stage: Stage, priors: Sequence[Prior]) -> Estimate:
    """Judge a finished stage. `priors` are any fitted densities within its target."""
    product, sample, found = task.product, stage.sample, stage.found
    beyond, divergence = np.zeros(len(found.value)), stage.ends.divergence
    if stage.focused_at and not product.is_event:
        beyond = _beyond_reach(stage, product.bounds)
        divergence = divergence or _spread_over_scales(stage)
    # What no point met may still fill a few points' worth of the domain.
    is_unmet = found.is_zero
    if product.is_event and (product.integrand(sample.evaluated) > 0).sum() == np.sum(
        sample.log_weights > -np.inf
    ):
        is_unmet = np.ones(1, bool)
    unreached = np.where(is_unmet, UNSEEN_POINTS / len(sample), beyond)
    parts = {SAMPLING: found.sampling, GRANULARITY: found.granularity}
    parts[UNREACHED] = unreached
    sizes = found.sizes[found.sizes > 0]
    findings = IntegralFindings(
        product.spent,
        nonzero_points=len(sizes),
        effective_points=found.effective_points.min(),
        relative_error=np.nan,
        diverges=bool(divergence),
        unreached=beyond.max(),
        pareto_k=smooth_tail(np.log(sizes))[1] if len(sizes) else np.nan,
        heaviest=sizes.max(initial=0),
        is_incomplete=stage.is_incomplete,
        where={"diverges": divergence},
    )
    # The tolerance is for the integration, as no number of points improves a fit.
    own = np.where(is_unmet, 0, np.hypot(found.stderr, unreached))
    findings = with_shortfalls(
        findings, task.tolerance, found.value, own, found.log_unit
    )
    if priors:
        parts[FIT], unsupported = _error_of_fit(priors[0], task, stage)
        findings = replace(findings, unsupported_mass=unsupported)
    variance = sum(part**2 for part in parts.values())
    dof = combined_dof(
        np.asarray(variance), [(found.sampling**2, SLICES - 1)], MOST_DOF
    )
    value = found.value
    if product.is_event:
        value = np.clip(value, 0, np.exp(-found.log_unit))
    return judged(product, value, Errors(parts, dof), found.log_unit, findings)


def _beyond_reach(stage: Stage, bounds: Array) -> Array:
    """Return the doubt about mass that floating point keeps the points from, by column.

    Where a power was followed to an end, that is the doubt about its rate. Elsewhere,
    it is the share of each flow's own points that rounding has made it drop, up to
    the share that is piled against a side of the box.
    """
    sample, found, x = stage.sample, stage.found, stage.sample.evaluated.x
    if stage.ends.powers:
        usual, drifted = (
            np.asarray(stage.ends.factors(x, own)) for own in (False, True)
        )
        changes = np.where(usual > 0, drifted / usual - 1, 0)[:, :-1]
        return np.abs((changes * found.terms).sum(axis=0))
    is_flow = [
        isinstance(one, ScoreGaussian) and one.widths == 1 for one in sample.strata
    ]
    dropped = np.bincount(sample.owners, np.isnan(x[:, 0])) * is_flow
    odds = dropped / np.maximum(sample.counts - dropped, 1)
    widths = np.nan_to_num(np.ptp(bounds, axis=1), posinf=0)
    gaps = np.minimum(x - bounds[:, 0], bounds[:, 1] - x)
    is_piled, sizes = (gaps < PILED * widths).any(axis=1), np.abs(found.terms)
    return np.asarray(np.minimum(odds[sample.owners] @ sizes, is_piled @ sizes))


def _spread_over_scales(stage: Stage) -> str:
    """Return words for a divergence toward one point, or in all directions, if any.

    Its mass is spread evenly over a vast range of distances from the highest point.
    """
    rows = np.flatnonzero(stage.found.sizes > 0)
    if not len(rows) or stage.ends.powers:
        return ""
    sizes, x = stage.found.sizes[rows], stage.sample.evaluated.x[rows]
    centre = x[(np.log(sizes) + stage.sample.log_sampler[rows]).argmax()]
    log_distances = np.log(np.abs(x - centre).max(axis=1) + TINY)
    spans = np.diff(weighted_quantiles(log_distances, sizes, SCALE_LEVELS))
    is_even = spans.min() > LEAST_SPAN and spans.max() < UNEVEN_SPANS * spans.min()
    return f"toward or away from {describe_point(centre, None)}" if is_even else ""


def with_shortfalls(
    findings: IntegralFindings,
    tolerance: Tolerance,
    value: Array,
    stderr: Array,
    log_unit: Array,
) -> IntegralFindings:
    """Compare k errors with the tolerance, in units of the estimates for |h|."""
    shortfalls = tolerance.shortfall(value, stderr, log_unit)
    if tolerance.spends_budget:
        return findings
    if not tolerance.is_asked:
        usual = stderr.max() / tolerance.rtol
        relative = stderr.max() / (np.abs(value[stderr.argmax()]) + TINY)
        return replace(findings, usual_shortfall=usual, relative_error=relative)
    is_zero = (np.abs(value) < CANCELLED_ERRORS * stderr) & (tolerance.atol == 0)
    return replace(
        findings,
        shortfall=shortfalls[~is_zero].max(initial=0),
        cancelled_shortfall=shortfalls[is_zero].max(initial=0),
    )


def judged(
    product: Product,
    value: Array,
    errors: Errors,
    log_unit: Array,
    findings: IntegralFindings,
) -> Estimate:
    """Return k estimates, given in units of exp(`log_unit`), with their verdict."""
    blanks = FOR_EVENTS if product.is_event else FOR_INTEGRALS
    reasons = tuple(failed_checks(INTEGRAL_CHECKS, findings, **blanks).values())
    if not reasons and np.abs(log_unit).max() > LARGEST_LOG:
        raise ValueError(
            f"The answer is about exp({log_unit[np.abs(log_unit).argmax()]:.6g}), "
            "which does not fit in a float. Scale the integrand or the target by a "
            "constant; or, for a mean, pass average=True."
        )
    shape, unit = product.shape or (), np.exp(np.minimum(log_unit, LARGEST_LOG))
    parts = {name: (unit * own).reshape(shape) for name, own in errors.parts.items()}
    return Estimate(
        (unit * value).reshape(shape),
        (unit * errors.stderr).reshape(shape),
        errors.dof.reshape(shape),
        reasons,
        error_parts=parts,
    )


def _error_of_fit(prior: Prior, task: Task, stage: Stage) -> tuple[Array, float]:
    """Return the errors from a fitted density, and the share beyond its own draws."""
    found, log_weights = stage.found, stage.sample.log_weights
    rows = np.flatnonzero(log_weights > -np.inf)
    x, terms = stage.sample.evaluated.x[rows], found.terms[rows]
    if task.average:
        terms = terms - normalised(log_weights[rows])[:, None] * found.value
    error = np.linalg.norm(log_changes_of(prior, x) @ terms, axis=0)
    return error, float(found.sizes[rows] @ (prior(x) < prior.density._quality.floor))
