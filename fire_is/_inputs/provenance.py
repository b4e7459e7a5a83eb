"""What a source says of its own numbers, as `Draws.provenance` keeps it.

Saved results hold these keys and the values of `Flaw`, so they must keep their meaning.

nested       True if the rows come from nested sampling
bare_array   True if only their position in an array gives the rows' chain and step
from_model   True if a modelling language named the columns, so that one called
             "weight" is the model's own
steps_first  True if the source's own arrays are (step, chain), though its rows go
             chain after chain
dimension    the number of coordinates that were sampled, where the source has further
             columns and does not mark them
fixed        the value of each parameter that the sampler held fixed, by name
periodic     the [low, high] of one turn, for each column that is an angle, by name
aliases      the other names that the source declares for a column, by name
priors       the source's prior of each parameter, by name, where it records one that is
             not flat; see recorded_priors.py. It is empty if it records only flat ones
types        the dtype of each variable that held integers or booleans, by name
tension      of the chains that `combine` made these points from
has_fit_error  True if the rows are the points of a surrogate
is_start     True if the rows only stand for the start of `sample`
jittered     the positions of its unbounded columns that started at a point
row_labels   the source's labels for the rows; see row_labels.py
density      what `log_prob` stands for, with any of these keys:

    maker       the program that wrote it, for messages
    column      its name in the source
    flaws       a list of `Flaw`
    sampled     the columns that it is the density of, where the source marks them
    likelihood  the derived column with a log likelihood, where there is no `log_prob`
    verbatim    True if it is just what the user's function returned, as in emcee
    same_coordinates  True if `log_sampled` is known to have the same Jacobian
    absent      a sentence that says why there is no `log_prob`
"""

from collections.abc import Mapping
from dataclasses import replace
from enum import StrEnum
from typing import Any

import numpy as np

from fire_is._inputs.draws import Draws

# These keys hold a mapping from the names of columns.
BY_COLUMN = ("periodic", "aliases", "priors")


class Flaw(StrEnum):
    """A way in which a stored value falls short of the parameters' log posterior."""

    JACOBIAN = "jacobian"  # It is the density of the unconstrained parameters.
    PROPOSAL_JACOBIAN = "proposal_jacobian"  # That holds of `log_sampled` alone.
    CONSTANTS = "constants"  # Normalising constants are dropped.
    # The rows were resampled from an approximation, and follow no stored density.
    RESAMPLED = "resampled"
    TWICE = "twice"  # It may be twice a log likelihood.


def noting(draws: Draws, **facts: Any) -> Draws:
    """Return the draws with these keys of the provenance set."""
    return replace(draws, provenance={**draws.provenance, **facts})


def density_facts(draws: Draws) -> Mapping[str, Any]:
    return draws.provenance.get("density", {})


def describe_density(draws: Draws, *flaws: Flaw, **facts: Any) -> Draws:
    """Add to what is known of the stored density."""
    known = density_facts(draws)
    all_flaws = sorted({*known.get("flaws", ()), *map(str, flaws)})
    return noting(draws, density={**known, **facts, "flaws": all_flaws})


def without_placeholder(draws: Draws, reason: str) -> Draws:
    """Drop a stored density that is zero or NaN throughout.

    `reason` says who writes such a column.
    """
    if draws.log_prob is None or np.nan_to_num(draws.log_prob).any():
        return draws
    absent = (
        f"Their column for it holds only zeros or NaN, a placeholder that {reason}."
    )
    return describe_density(replace(draws, log_prob=None), absent=absent)
