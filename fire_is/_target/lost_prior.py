"""Noticing a target that is only the likelihood of a nested run, without its prior."""

import numpy as np

from fire_is._inputs import Draws
from fire_is._inputs.notices import warn
from fire_is._inputs.numbers import PRINTED_PRECISION
from fire_is._inputs.provenance import density_facts
from fire_is._numerics.arrays import Array
from fire_is._numerics.rows import Rows
from fire_is._target.target import Target

TRIED_ROWS = 2  # At one alone, the prior's density might happen to be 1.


def stored_likelihood(draws: Draws) -> Array | None:
    """Return a nested run's (n,) log likelihood, unless that is its posterior too."""
    name = density_facts(draws).get("likelihood", "log_likelihood")
    if not draws.provenance.get("nested") or name not in draws.derived:
        return None
    values = draws.derived[name]
    is_posterior = draws.log_prob is not None and np.allclose(values, draws.log_prob)
    return None if is_posterior else values


def check_for_lost_prior(draws: Draws, rows: Rows, target: Target) -> None:
    """Evaluate the target at a nested run's heaviest rows, and warn if it has no prior.

    A factor on the draws' own density needs none.
    """
    if stored_likelihood(draws) is not None and not target.known_factors:
        heaviest = np.argsort(rows.mass)[-TRIED_ROWS:]
        first = rows.first[heaviest]
        file, target.checkpoint = target.checkpoint, None  # They are not a sample.
        warn_if_prior_is_lost(draws, first, target(draws.values[first]).values)
        target.checkpoint = file


def warn_if_prior_is_lost(draws: Draws, rows: Array, log_target: Array) -> None:
    """Warn if the target's values at these rows are the stored likelihood's."""
    stored = stored_likelihood(draws)
    if stored is not None and np.allclose(
        log_target, stored[rows], rtol=PRINTED_PRECISION, atol=1e-6
    ):
        warn(
            "log_target is the nested run's likelihood alone, so the prior is left out "
            "of the posterior and the evidence. Pass "
            "fire_is.from_prior(log_likelihood, prior), or add the log prior."
        )
