"""The verdict on a result, and the measurements behind it."""

import re
from dataclasses import dataclass

import numpy as np

from fire_is._inputs.notices import warn
from fire_is._numerics.weights import kish_size
from fire_is._trust.checks import CHECKS, EVIDENCE_CHECKS
from fire_is._trust.remedies import remedies_for
from fire_is._trust.solution import Solution
from fire_is._trust.verdict import failed_checks


class UnreliableResultWarning(UserWarning):
    """A result failed a trust check. `diagnostics.reasons` say why, and what to do."""


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """How far a result can be trusted. A measure that its route cannot make is NaN.

    Attributes
    ----------
    reasons : tuple of str
        One for each failed check, with its numbers and a remedy.
    route : str
        From `reweight`: "probes" (the target was evaluated away from the draws),
        "values" (its values at the draws were used), "known" (the draws' density, or a
        factor, was given) or "estimator". From `correct`: "proposal" (the target was
        evaluated at the new points), "surrogate" (they come from a fit to its values,
        whose uncertainty is in the error bars) or "hamiltonian" (chains moved by its
        gradient). From `sweep`, also "shared" (another case's points) and "pooled".
    ess : float
        Effective sample size of the weights alone, 1 / Σw².
    ess_autocorrelated : float
        The same with repeats and autocorrelation counted; the median over the
        parameters, or the least on the route "hamiltonian".
    pareto_k : float
        Shape of the weights' upper tail; −inf if the largest weights are all equal.
    residual : float
        The Fredholm residual: the root mean square gap between the weighted draws and
        the target, on held-out test functions of unit variance.
    residual_score : float
        The same gap in standard errors; near 1 when the errors are right.
    mass_beyond_reach : float
        The share of the target that lies where no draw went.
    evaluations : int
        The number of points at which the target was evaluated, with those taken from a
        checkpoint.
    evidence_reasons : tuple of str
        Why the evidence and integrals cannot be trusted, beside `reasons`. They leave
        expectations untouched.
    """

    reasons: tuple[str, ...]
    route: str
    ess: float
    ess_autocorrelated: float
    pareto_k: float
    residual: float
    residual_score: float
    mass_beyond_reach: float
    evaluations: int
    evidence_reasons: tuple[str, ...] = ()

    @property
    def reliable(self) -> bool:
        """Whether every check of the weights passed.

        For the evidence, see `log_evidence.reliable`.
        """
        return not self.reasons

    def __repr__(self) -> str:
        if self.reasons:
            verdict = "UNRELIABLE"
        elif self.evidence_reasons:
            verdict = "reliable but for the EVIDENCE"
        else:
            verdict = "reliable"
        rows = {"verdict": f"{verdict} (route: {self.route})"} | measures_as_text(self)
        lines = [f"{title:<20}{text}" for title, text in rows.items()]
        lines += [f"- {reason}" for reason in (*self.reasons, *self.evidence_reasons)]
        return "\n".join(lines)


def diagnose(
    solution: Solution,
    evaluations: int,
    reasons: tuple[str, ...] = (),
    evidence_reasons: tuple[str, ...] = (),
    can_correct: bool = False,
    warns: bool = True,
) -> Diagnostics:
    """Run the table of checks, and warn if any fails, unless `warns` is false.

    `reasons` and `evidence_reasons` are what the draws' source says against its own
    numbers. `can_correct` says that `correct` would take the same draws and target.
    """
    found = solution.findings
    remedies = remedies_for(found.route, evaluations, can_correct)
    reasons += tuple(failed_checks(CHECKS, found, **remedies).values())
    evidence_reasons += tuple(
        failed_checks(EVIDENCE_CHECKS, found, **remedies).values()
    )
    if warns:
        warn_if_unreliable(reasons, evidence_reasons)
    return Diagnostics(
        reasons=reasons,
        route=found.route,
        ess=kish_size(solution.weights),
        ess_autocorrelated=found.independent_draws,
        pareto_k=found.pareto_k,
        residual=found.residual,
        residual_score=found.residual_score,
        mass_beyond_reach=found.mass_beyond_reach,
        evaluations=evaluations,
        evidence_reasons=evidence_reasons,
    )


def measures_as_text(found: Diagnostics) -> dict[str, str]:
    """Each measure that was made, under its title."""
    measures = {
        "effective draws": f"{found.ess:,.0f} by weight, "
        f"{found.ess_autocorrelated:,.0f} with autocorrelation",
    }
    if not np.isnan(found.pareto_k):
        measures["Pareto k"] = f"{found.pareto_k:.2f}"
    if np.isfinite(found.residual):
        measures["held-out residual"] = (
            f"{found.residual:.2g} ({found.residual_score:.1f} standard errors)"
        )
    if np.isfinite(found.mass_beyond_reach):
        measures["mass beyond reach"] = f"{found.mass_beyond_reach:.2%}"
    measures["target evaluations"] = f"{found.evaluations:,}"
    return measures


def warn_if_unreliable(
    reasons: tuple[str, ...],
    evidence_reasons: tuple[str, ...] = (),
    subject: str = "This result",
) -> None:
    """One warning, pointing at the user's own line."""
    if not (reasons or evidence_reasons):
        return
    sentences = re.split(r"(?<=\.) (?=[A-Z])", " ".join((*reasons, *evidence_reasons)))
    text = " ".join(dict.fromkeys(sentences))  # several causes may share a remedy
    subject = subject if reasons else "The evidence of this result"
    warn(f"{subject} is unreliable. {text}", UnreliableResultWarning)
