"""`combine`, step by step."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from fire_is._combine.independence import (
    check_shared_are_free,
    unshared_parameters,
    warn_of_near_matches,
    warn_of_repeated_runs,
    without_constrained,
    without_derived,
)
from fire_is._combine.joint import (
    Joint,
    draws_of_each,
    joint_bounds,
    overlap,
    starting_draws,
)
from fire_is._combine.shared_prior import spare_of_given, spare_of_recorded
from fire_is._combine.tension import tension
from fire_is._correct.priors import Prior, density_of
from fire_is._correct.result import corrected
from fire_is._inputs.angles import with_turns
from fire_is._inputs.limits import check_fittable
from fire_is._inputs.provenance import noting
from fire_is._results.sample import WeightedSample
from fire_is._target.calling import Calling
from fire_is._target.problem import plain_problem


def combine(
    chains: Sequence[Any],
    *,
    log_prior: Any = None,
    bounds: Any = None,
    periodic: Any = None,
    vectorize: bool = False,
    by_name: bool = False,
    rng: Any = None,
) -> WeightedSample:
    """The posterior of several independent data sets, from a chain of each.

    It multiplies the chains' densities. To pool runs of one posterior, use `as_draws`.

    Parameters
    ----------
    chains : sequence
        Two or more of anything that `fit_density` takes, or of its results. Parameters
        are matched by name or declared alias, and an array's elements by their labels.
    log_prior : callable, optional
        The prior that every chain has for the shared parameters, so that it is counted
        once. Its point holds those alone, in the result's order. By default it is the
        one that the chains record, or else flat.
    bounds, periodic : optional
        As in `correct`, for the result's parameters.
    vectorize, by_name : bool
        How `log_prior` is called, as in `correct`.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    WeightedSample
        It has the first chain's parameters, and then the others' own. Its errors hold
        those of the chains' fitted densities; its `tension` says how far they differ.

    Warns
    -----
    UnreliableResultWarning
        If the answer lies where a chain has too few draws, or another check fails.

    Examples
    --------
    >>> import numpy as np, fire_is
    >>> rng = np.random.default_rng(0)
    >>> first = {"mass": rng.normal(1, 1, 4000), "bias": rng.normal(5, 1, 4000)}
    >>> result = fire_is.combine([first, {"mass": rng.normal(3, 1, 4000)}], rng=0)
    >>> result.mean().value.round(), 1 < result.tension < 2
    (array([2., 5.]), True)
    """
    rng = np.random.default_rng(rng)
    joint = Joint.of(draws_of_each(chains, rng))
    check_fittable(len(joint.names))
    if log_prior is None:  # It would expect every shared column.
        joint = without_constrained(joint, chains)
    check_shared_are_free(joint)
    joint = without_derived(joint, chains)
    box, turns = joint_bounds(joint, bounds, periodic)
    warn_of_near_matches(joint)
    doubts = unshared_parameters(joint)
    if log_prior is None:
        spare, reasons = spare_of_recorded(joint)
        doubts += reasons
    else:
        spare = spare_of_given(log_prior, joint, Calling(vectorize, by_name=by_name))
    priors = []
    each = zip(chains, joint.sources, joint.columns, strict=True)
    for number, (given, source, columns) in enumerate(each, 1):
        title = f"chain {number}"
        angles = tuple(
            at for at, own in enumerate(columns) if joint.names[own] in turns
        )
        try:
            density = density_of(given, source, box[columns], angles, rng)
        except ValueError as error:
            raise ValueError(f"In {title}: {error}") from None
        priors.append(Prior(density, columns, title))
        box[columns] = overlap(box[columns], density.bounds, source.names)
    priors[0] = replace(priors[0], doubts=tuple(doubts))
    warn_of_repeated_runs(joint, priors)
    start = with_turns(starting_draws(priors, joint, box, rng), turns)
    pairs = combinations(priors, 2)
    start = noting(start, tension=max(tension(*pair, rng) for pair in pairs))
    problem = plain_problem(start, spare, box, Calling(vectorize=True))
    return corrected(
        problem, joint.sources[0], priors, None, None, rng, bool(vectorize)
    )
