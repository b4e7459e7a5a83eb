"""From the links between refits to each forecast, the total, and the verdict."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fire_is._inputs.draws import name_list
from fire_is._lfo.refits import Link, Refit
from fire_is._lfo.series import TimeSeries
from fire_is._numerics.arrays import Array
from fire_is._numerics.weights import log_sum_exp
from fire_is._results.elpd import CrossValidation, Horizon
from fire_is._results.estimate import Estimate
from fire_is._trust.error_model import SAMPLING
from fire_is._trust.verdict import Check, failed_checks

UNKNOWN_EVIDENCE = 10.0  # An evidence that is unreliable counts with this error.
LARGEST_ERROR = 0.3  # A forecast with a larger error, in nats, says little.
# A link agrees with its refits' own evidences within so many standard errors, plus so
# many nats.
AGREEMENT, NEGLIGIBLE_GAP = 5.0, 0.05
DOF = 31  # The errors come from 32 chains or replicates.


@dataclass(frozen=True)
class ForecastFindings:
    """What `lfo` measured of its refits and its forecasts."""

    failed_refits: int
    broken_links: int  # They disagree with the evidences at their ends.
    vague_forecasts: int
    where: Mapping[str, str]


LFO_CHECKS = (
    Check(
        "unreliable refit",
        "failed_refits",
        0,
        "{value:,} of the refits failed a check. {where}",
        "The posterior of the first steps must be proper: raise first, or use "
        "narrower priors.",
    ),
    Check(
        "refits disagree",
        "broken_links",
        0,
        "The evidences of the refits on {where} steps disagree with the forecasts "
        "between them, so one has missed some mass.",
        "Look for a second mode at those lengths, with fire_is.sweep.",
    ),
    Check(
        "vague forecasts",
        "vague_forecasts",
        0,
        f"{{value:,}} forecasts have errors over {LARGEST_ERROR} nats: {{where}}.",
        "Raise first, or use narrower priors.",
        explained_by=("unreliable refit", "refits disagree"),
    ),
)


def forecasts_of(
    series: TimeSeries, links: list[Link], ahead: int, draws: int
) -> CrossValidation:
    """Sum the steps into forecasts of `ahead` steps. `draws` is the user's count."""
    refits = [links[0].early, *(link.late for link in links)]
    first, whole = refits[0].length, refits[-1]
    steps, step_effects, is_broken = _reconciled(links, refits)
    # A forecast whose steps are all masked has nothing to predict.
    kept = np.flatnonzero(_windows(series.is_observed[first:], ahead))
    if not len(kept):
        raise ValueError(f"Every observation after first={first} is masked. Lower it.")
    values, effects = (_windows(own, ahead)[..., kept] for own in (steps, step_effects))
    stderr, labels = np.linalg.norm(effects, axis=0), series.labels[first + kept]
    sizes = [len(link.values) for link in links]
    is_doubted = np.repeat([not link.is_sound for link in links] | is_broken, sizes)
    is_vague = ~(stderr < LARGEST_ERROR)
    flagged = (_windows(is_doubted, ahead)[kept] > 0) | is_vague
    broken = [link for link, own in zip(links, is_broken, strict=True) if own]
    found = _findings(refits, broken, labels[is_vague])
    reasons = tuple(failed_checks(LFO_CHECKS, found).values())

    def estimate(value: Array, stderr: Any) -> Estimate:
        dof = np.full(np.shape(value), float(DOF))[()]
        return Estimate(value, stderr, dof, reasons, error_parts={SAMPLING: stderr})

    within = _windows(whole.terms, ahead)[:, kept] + np.log(whole.weights)[:, None]
    pareto_k = np.concatenate([link.pareto_k[:-1] for link in links])[kept]
    return CrossValidation(
        elpd=estimate(values.sum(), np.linalg.norm(effects.sum(axis=1))),
        pointwise=estimate(values, stderr),
        p=float(np.sum(log_sum_exp(within) - values)),
        labels=labels,
        pareto_k=pareto_k,
        mended=np.isin(first + kept, [own.length for own in refits]) & ~flagged,
        flagged=flagged,
        _smoothed=values,
        _last_k=pareto_k,
        _draws=draws,
        _axes=((series.dimension, labels),),
        _horizon=Horizon(first, ahead, tuple(own.length for own in refits)),
    )


def _reconciled(links: list[Link], refits: list[Refit]) -> tuple[Array, Array, Array]:
    """Make the links agree with the refits' own evidences, by least squares.

    The links' errors add up along the series, and those of the evidences do not. So
    each gap between the two serves as a control variate. A link that is not bridged is
    the difference of its evidences alone.

    Return each step's log predictive density, the (sources, steps) effects of the
    independent sources of error on it, and a mask of the links whose gap is too wide.
    """
    first = refits[0].length
    # The first sources are the evidences, and then come each refit's changes.
    starts = np.cumsum([len(refits), *(len(own.changes) for own in refits)])
    values = np.concatenate([link.values for link in links])
    effects = np.zeros((starts[-1], len(values)))
    gaps, gap_effects = np.zeros(len(links)), np.zeros((starts[-1], len(links)))
    for at, link in enumerate(links):
        steps = slice(link.early.length - first, link.late.length - first)
        early, late = link.early.log_evidence, link.late.log_evidence
        rise, of_rise = np.nan_to_num(late.value - early.value), np.zeros(starts[-1])
        of_rise[at : at + 2] = -_error_of(early), _error_of(late)
        if not link.is_bridged:
            values[steps] = rise / len(link.values)
            effects[:, steps] = of_rise[:, None] / len(link.values)
            continue
        effects[starts[at] : starts[at + 2], steps] = np.vstack(link.effects)
        if link.is_sound:
            gaps[at] = rise - link.values.sum()
            gap_effects[:, at] = of_rise - effects[:, steps].sum(axis=1)
    allowed = AGREEMENT * np.linalg.norm(gap_effects, axis=0) + NEGLIGIBLE_GAP
    is_broken = np.abs(gaps) > allowed
    gap_effects[:, is_broken] = 0
    slopes = np.linalg.lstsq(gap_effects, effects, rcond=None)[0]
    return values - gaps @ slopes, effects - gap_effects @ slopes, is_broken


def _error_of(evidence: Estimate) -> float:
    return float(evidence.stderr) if evidence.reliable else UNKNOWN_EVIDENCE


def _windows(steps: Array, ahead: int) -> Array:
    """Sum every run of `ahead` entries along the last axis."""
    runs = np.lib.stride_tricks.sliding_window_view(steps, ahead, axis=-1)
    return np.asarray(runs.sum(axis=-1))


def _findings(
    refits: list[Refit], broken: list[Link], vague: Array
) -> ForecastFindings:
    failed = [own for own in refits if not own.diagnostics.reliable]
    pairs = (f"{link.early.length} and {link.late.length}" for link in broken)
    where = {"broken_links": name_list(pairs), "vague_forecasts": name_list(vague)}
    if failed:
        # The remedies of a refit's checks name arguments that lfo does not take.
        causes = " ".join(
            text.split(". ")[0] + "." for text in failed[0].diagnostics.reasons
        )
        where["failed_refits"] = f"On the first {failed[0].length} steps: {causes}"
    return ForecastFindings(len(failed), len(broken), len(vague), where)
