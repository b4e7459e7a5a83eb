"""Fitted densities as factors of a target, and the errors that they bring."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fire_is._fit_density.api import fitted
from fire_is._inputs import Draws, as_draws
from fire_is._inputs.angles import with_turns
from fire_is._inputs.bounds import read_bounds
from fire_is._inputs.provenance import noting
from fire_is._numerics.arrays import Array
from fire_is._numerics.circle import Angles
from fire_is._results.public_density import Density
from fire_is._trust.error_model import FIT, ErrorTerm
from fire_is._trust.error_terms import allowance
from fire_is._trust.solution import Solution

STAND_IN_DRAWS = 4000  # of a density, to start from


@dataclass(frozen=True, eq=False)
class Prior:
    """A fitted density that serves as a factor of a target."""

    density: Density
    columns: list[int]  # of the target's points, that are its parameters
    title: str  # what messages call its draws
    doubts: tuple[str, ...] = ()  # why it may not serve beside the other factors

    @property
    def reasons(self) -> list[str]:
        """Return why an answer that rests on it cannot be trusted."""
        own = self.density._quality.reasons
        return [
            *(f"The draws of {self.title} are unreliable. {text}" for text in own),
            *self.doubts,
        ]

    def __call__(self, x: Array) -> Array:
        """Return the (n,) log densities at (n, d) points of the target."""
        return self.density.logpdf(x[:, self.columns])


def density_of(
    given: Any, source: Draws, box: Array, angles: Angles, rng: np.random.Generator
) -> Density:
    """Fit a density to the `source` draws, for a target in this (d, 2) box.

    `given` is what the user passed; if it is a `Density`, it is returned. The draws are
    fitted whole, so a bound that cuts them is left to the target.
    """
    if isinstance(given, Density):
        return given
    own, x = read_bounds(None, source), source.values
    tighter = box.clip(own[:, :1], own[:, 1:])
    is_cut = np.column_stack([x.min(axis=0) < box[:, 0], x.max(axis=0) > box[:, 1]])
    bounds = np.where(is_cut, own, tighter)
    bounds[list(angles)] = box[list(angles)]
    return fitted(given, source, bounds, angles, rng)


def draws_of(density: Density, rng: np.random.Generator) -> Draws:
    """Return draws of a density, which carry its names, bounds and angles."""
    draws = as_draws(density.rvs(STAND_IN_DRAWS, rng), names=density.names)
    turns = {density.names[at]: density.bounds[at] for at in density._fit.angles}
    draws = replace(draws, bounds=density.bounds, variables=density._naming.variables)
    if aliases := density._naming.aliases:
        draws = noting(draws, aliases=aliases)
    return with_turns(draws, turns)


def log_changes_of(prior: Prior, x: Array) -> Array:
    """Return perturbations of a prior's log at (n, d) points, which give its error."""
    density = prior.density
    changes = density._variants.log_changes(density._fit, x[:, prior.columns])
    return allowance(density._quality.size) * changes


@np.errstate(all="ignore")
def with_errors_of(priors: list[Prior], solution: Solution, x: Array) -> Solution:
    """Add the uncertainty of the fitted `priors` to a solution on (n, d) points.

    Also measure how much of the answer lies where a prior's own draws ran out.
    """
    weights, rows, unsupported = solution.weights, np.arange(len(x)), {}
    for prior in priors:
        quality, changes = prior.density._quality, log_changes_of(prior, x) * weights
        dof = len(changes) - 1
        solution = solution.with_terms(
            ErrorTerm(FIT, rows=rows, changes=changes.astype(np.float32), dof=dof)
        )
        unsupported[prior.title] = float(weights @ (prior(x) < quality.floor))
    if not priors:
        return solution
    shortest = max(unsupported, key=unsupported.__getitem__)
    return solution.noting(shortest, unsupported_mass=unsupported[shortest])
