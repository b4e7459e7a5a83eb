"""What every route hands on: weights, their errors, and what it measured of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.rows import Rows
from fire_is._numerics.weights import kish_size
from fire_is._trust.error_model import ErrorModel, ErrorTerm

HAMILTONIAN = "hamiltonian"
FLOW_ROUTES = ("proposal", "surrogate")
MOVING_ROUTES = (*FLOW_ROUTES, HAMILTONIAN)  # those of `correct`


@dataclass(frozen=True)
class Findings:
    """What a route measured, for the table of checks.

    A measure that the route cannot make is NaN. docs/diagnostics.md names those.
    """

    route: str
    dimension: int
    distinct_draws: int  # that the target gives weight to
    effective_draws: float  # among the distinct ones
    independent_draws: float  # with autocorrelation too
    efficiency: float  # effective draws, over those before the weighting
    heaviest: float  # the largest weight
    pareto_k: float
    sees_tail: bool = False  # whether the target's mass beyond the draws was measured
    residual: float = np.nan
    residual_score: float = np.nan
    mass_beyond_reach: float = np.nan
    mass_past_range: float = np.nan  # beyond the range that came with the draws
    mass_far_out: float = np.nan  # so far that the target seems improper
    unsearched_misfit: float = np.nan  # of a surrogate, if the search for mass ran out
    effective_evaluations: float = np.nan  # at new points
    misfit: float = np.nan  # of the fitted density, in nats, where the answer needs it
    unsettled_modes: float = np.nan
    unseen_mass: float = np.nan  # that a search measured, and the points do not cover
    mass_at_bound: float = np.nan  # within rounding of it
    label_orders: float = np.nan  # the labellings of a mixture, if only one was sampled
    unsupported_mass: float = np.nan  # where a fitted factor's own draws run out
    noise: float = np.nan  # of the target itself, in nats
    undefined_points: float = np.nan  # beside the target's mass
    undefined_gradients: float = np.nan  # where the target itself was finite
    fewest_levels: float = np.nan  # that a parameter takes
    density_score: float = np.nan  # standard errors from the draws to a claimed density
    estimator_gap: float = np.nan  # nats of evidence
    divergent_share: float = np.nan  # of the Hamiltonian paths
    stuck_chains: float = np.nan
    r_hat: float = np.nan  # the largest
    highest_r_hat: float = np.nan  # for chains so long
    is_drifting: bool = False
    bridged_paths: float = np.nan  # effective ones, on which the evidence rests
    reached_precision: float = np.nan  # in standard deviations, if one was asked for
    asked_precision: float = np.nan
    # For some measures, by name: words that say where the fault lies.
    where: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls, route: str, points: Rows | Array, weights: Array, pareto_k: float
    ) -> "Findings":
        """For the `weights` of rows of a chain, or of (n, d) independent `points`."""
        size = kish_size(weights)
        if isinstance(points, Rows):
            independent, before = (
                points.independent_draws(weights),
                kish_size(points.mass),
            )
        else:
            independent, before = size, len(weights)
        x = points.x if isinstance(points, Rows) else points
        return cls(
            route=route,
            dimension=x.shape[1],
            distinct_draws=int(np.count_nonzero(weights)),
            effective_draws=size,
            independent_draws=independent,
            efficiency=size / before,
            heaviest=float(weights.max()),
            pareto_k=pareto_k,
        )


@dataclass(frozen=True, eq=False)
class Baseline:
    """The answer that the error model belongs to, where that is not the one given.

    The gap between the two counts as error.
    """

    weights: Array
    log_evidence: float


@dataclass(frozen=True, eq=False)
class Solution:
    """Normalised weights and the log evidence, with their errors and findings."""

    weights: Array  # (n,)
    log_evidence: float
    errors: ErrorModel
    findings: Findings
    baseline: Baseline | None = None
    log_ratio: Callable[[Array], Array] | None = None  # where known in closed form

    def noting(self, where: str = "", **measures: Any) -> "Solution":
        """Return a copy with more findings. `where` names the place of a fault."""
        places = {
            **self.findings.where,
            **dict.fromkeys(measures if where else (), where),
        }
        return replace(self, findings=replace(self.findings, where=places, **measures))

    def with_terms(self, *terms: ErrorTerm | None) -> "Solution":
        """Return a copy with more error terms. Any that is None is passed over."""
        return replace(self, errors=self.errors.with_terms(*terms))

    def for_draws(self, rows: Rows) -> "Solution":
        """Spread the weights and errors of the distinct `rows` over all the draws."""
        weights = rows.to_draws(self.weights)
        return replace(self, weights=weights, errors=self.errors.for_draws(rows))
