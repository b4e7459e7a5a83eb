"""`combine`, step by step."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from fire_is._combine.joint import (
    common_prior,
    draws_of_each,
    joint_bounds,
    joint_names,
    overlap,
    starting_draws,
)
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

    Parameters
    ----------
    chains : sequence
        Two or more of anything that `fit_density` takes, or of its results. Parameters
        are matched by name.
    log_prior : callable, optional
        The prior that every chain has for the shared parameters, so that it is counted
        once. Its point holds those alone, in the result's order. By default it is flat.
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
    sources = draws_of_each(chains, rng)
    joint = joint_names(sources)
    check_fittable(len(joint))
    box, turns = joint_bounds(sources, joint, bounds, periodic)
    of_prior = common_prior(
        log_prior, sources, joint, Calling(vectorize, by_name=by_name)
    )

    priors = []
    for number, (given, source) in enumerate(zip(chains, sources, strict=True), 1):
        columns, title = [*map(joint.index, source.names)], f"chain {number}"
        angles = tuple(at for at, name in enumerate(source.names) if name in turns)
        try:
            density = density_of(given, source, box[columns], angles, rng)
        except ValueError as error:
            raise ValueError(f"In {title}: {error}") from None
        priors.append(Prior(density, columns, title))
        box[columns] = overlap(box[columns], density.bounds, source.names)

    pairs = combinations([prior.density for prior in priors], 2)
    start = with_turns(starting_draws(priors, joint, box, sources, rng), turns)
    start = noting(start, tension=max(tension(*pair, rng) for pair in pairs))
    problem = plain_problem(start, of_prior, box, Calling(vectorize=True))
    return corrected(problem, sources[0], priors, None, None, rng, bool(vectorize))
