"""`combine`, step by step."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from fire_is._combine.tension import tension
from fire_is._correct.priors import Prior, density_of, draws_of
from fire_is._correct.result import corrected
from fire_is._inputs import Draws, as_draws
from fire_is._inputs.angles import named_angles, turns_of, with_turns
from fire_is._inputs.bounds import read_bounds
from fire_is._inputs.draws import name_list
from fire_is._inputs.provenance import noting
from fire_is._numerics.arrays import Array
from fire_is._numerics.boxes import open_box
from fire_is._results.public_density import Density
from fire_is._results.sample import WeightedSample
from fire_is._target import Target
from fire_is._target.calling import Calling
from fire_is._target.names import layout_of
from fire_is._target.problem import new_draws, plain_problem
from fire_is._target.target import check_callable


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
    sources = _sources(chains, rng)
    joint = _joint_names(sources)
    box, turns = _joint_bounds(sources, joint, bounds, periodic)
    of_prior = _common_prior(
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
        box[columns] = _overlap(box[columns], density.bounds, source.names)

    pairs = combinations([prior.density for prior in priors], 2)
    start = with_turns(_start(priors, joint, box, sources, rng), turns)
    start = noting(start, tension=max(tension(*pair, rng) for pair in pairs))
    problem = plain_problem(start, of_prior, box, Calling(vectorize=True))
    return corrected(problem, sources[0], priors, None, None, rng, bool(vectorize))


def _sources(chains: Any, rng: np.random.Generator) -> list[Draws]:
    if not isinstance(chains, list | tuple) or len(chains) < 2:
        raise ValueError("combine takes a list of two or more chains: combine([a, b]).")
    return [
        draws_of(one, rng) if isinstance(one, Density) else as_draws(one)
        for one in chains
    ]


def _joint_names(sources: list[Draws]) -> tuple[str, ...]:
    counts = Counter(name for source in sources for name in source.names)
    for number, source in enumerate(sources, 1):
        if all(counts[name] == 1 for name in source.names):
            others = [name for name in counts if name not in source.names]
            raise ValueError(
                f"Chain {number} has no parameter name in common with the others: it "
                f"has {name_list(source.names)}, and they have {name_list(others)}. "
                "Name the shared ones alike, with as_draws(draws, names=...)."
            )
    return tuple(counts)


def _joint_bounds(
    sources: list[Draws], joint: tuple[str, ...], bounds: Any, periodic: Any
) -> tuple[Array, dict[str, Array]]:
    """The (d, 2) box in which all the chains' ranges meet, and each angle's turn."""
    nothing = np.zeros(0, int)
    box = read_bounds(bounds, Draws(np.zeros((0, len(joint))), joint, nothing, nothing))
    turns: dict[str, Array] = {}
    for source in sources:
        turns = {n: t for n, t in turns_of(source).items() if n in joint} | turns
    for source in sources:
        columns, own = [*map(joint.index, source.names)], read_bounds(None, source)
        own[np.isin(source.names, list(turns))] = open_box(1)
        box[columns] = _overlap(box[columns], own, source.names)
    for name in (*turns, *named_angles(periodic, joint)):
        at = joint.index(name)
        turns[name] = box[at] = (
            box[at] if np.isfinite(box[at]).all() else turns.get(name, box[at])
        )
    return box, turns


def _overlap(box: Array, other: Array, names: tuple[str, ...]) -> Array:
    both = np.column_stack([np.maximum(box, other)[:, 0], np.minimum(box, other)[:, 1]])
    for at in np.flatnonzero(both[:, 0] >= both[:, 1]):
        raise ValueError(
            f"The bounds of {names[at]!r} do not meet: {box[at].tolist()} and "
            f"{other[at].tolist()}. Check that the chains mean the same by that name, "
            "in the same unit."
        )
    return both


def _common_prior(
    log_prior: Any, sources: list[Draws], joint: tuple[str, ...], calling: Calling
) -> Callable[[Array], Array]:
    """What takes the spare copies of the prior out again, at (k, d) points."""
    if log_prior is None:
        return lambda x: np.zeros(len(x))
    check_callable(log_prior, "log_prior")
    counts = Counter(name for source in sources for name in source.names)
    shared = [name for name in joint if counts[name] > 1]
    if partly := [name for name in shared if counts[name] < len(sources)]:
        raise ValueError(
            f"log_prior is for parameters that every chain has, but only some have "
            f"{name_list(partly)}. Combine the chains two at a time."
        )
    function = calling.bind(log_prior, shared, layout_of(shared, sources[0].variables))
    target = Target(function, "log_prior", calling, open_box(len(shared)))

    def spare(x: Array) -> Array:
        values = target(x[:, [*map(joint.index, shared)]]).values
        return np.where(np.isfinite(values), (1 - len(sources)) * values, -np.inf)

    return spare


def _start(
    priors: list[Prior],
    joint: tuple[str, ...],
    box: Array,
    sources: list[Draws],
    rng: np.random.Generator,
) -> Draws:
    """Points in the box. A shared parameter comes from the first chain that has it."""
    own = [draws_of(prior.density, rng).values for prior in priors]
    x = np.empty((len(own[0]), len(joint)))
    for prior, values in reversed(list(zip(priors, own, strict=True))):
        x[:, prior.columns] = values
    for at, (low, high) in enumerate(box):
        # Those outside are spread over the nearest part of it.
        column, width = x[:, at], min(x[:, at].std(), high - low)
        depths = width * rng.random(len(x))
        x[:, at] = np.where(
            column <= low, low + depths, np.where(column >= high, high - depths, column)
        )
    like = replace(
        sources[0],
        variables={k: v for one in reversed(sources) for k, v in one.variables.items()},
        labels={k: v for one in reversed(sources) for k, v in one.labels.items()},
        provenance={},
    )
    return new_draws(x, joint, {}, like)
