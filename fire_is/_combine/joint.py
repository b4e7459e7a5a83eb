"""What several chains have together: names, bounds, a prior, and a place to start."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._correct.priors import Prior, draws_of
from fire_is._inputs import Draws, as_draws
from fire_is._inputs.angles import named_angles, turns_of
from fire_is._inputs.bounds import read_bounds
from fire_is._inputs.draws import name_list
from fire_is._numerics.arrays import Array
from fire_is._numerics.boxes import open_box
from fire_is._results.public_density import Density
from fire_is._target import Target
from fire_is._target.calling import Calling
from fire_is._target.names import layout_of
from fire_is._target.problem import new_draws
from fire_is._target.target import check_callable


def draws_of_each(chains: Any, rng: np.random.Generator) -> list[Draws]:
    if not isinstance(chains, list | tuple) or len(chains) < 2:
        raise ValueError("combine takes a list of two or more chains: combine([a, b]).")
    return [
        draws_of(one, rng) if isinstance(one, Density) else as_draws(one)
        for one in chains
    ]


def joint_names(sources: list[Draws]) -> tuple[str, ...]:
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


def joint_bounds(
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
        box[columns] = overlap(box[columns], own, source.names)
    for name in (*turns, *named_angles(periodic, joint)):
        at = joint.index(name)
        turns[name] = box[at] = (
            box[at] if np.isfinite(box[at]).all() else turns.get(name, box[at])
        )
    return box, turns


def overlap(box: Array, other: Array, names: tuple[str, ...]) -> Array:
    both = np.column_stack([np.maximum(box, other)[:, 0], np.minimum(box, other)[:, 1]])
    for at in np.flatnonzero(both[:, 0] >= both[:, 1]):
        raise ValueError(
            f"The bounds of {names[at]!r} do not meet: {box[at].tolist()} and "
            f"{other[at].tolist()}. Check that the chains mean the same by that name, "
            "in the same unit."
        )
    return both


def common_prior(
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


def starting_draws(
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
