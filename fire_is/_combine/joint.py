"""What several chains have together: names, bounds, and a place to start."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fire_is._correct.priors import Prior, draws_of
from fire_is._inputs import Draws, as_draws
from fire_is._inputs.angles import named_angles
from fire_is._inputs.bounds import read_bounds
from fire_is._inputs.columns import check_distinct
from fire_is._inputs.draws import name_list
from fire_is._inputs.matching import Naming
from fire_is._numerics.arrays import Array
from fire_is._numerics.boxes import open_box
from fire_is._results.public_density import Density
from fire_is._target.problem import new_draws


def draws_of_each(chains: Any, rng: np.random.Generator) -> list[Draws]:
    if not isinstance(chains, list | tuple) or len(chains) < 2:
        raise ValueError("combine takes a list of two or more chains: combine([a, b]).")
    return [
        draws_of(one, rng) if isinstance(one, Density) else as_draws(one)
        for one in chains
    ]


@dataclass(frozen=True, eq=False)
class Joint:
    """The parameters of all the `sources`, each named as in the first that has it.

    For each source, `columns` gives the place of each of its parameters among them.
    """

    sources: list[Draws]
    naming: Naming
    columns: list[list[int]]

    @classmethod
    def of(cls, sources: list[Draws]) -> "Joint":
        naming, columns = Naming(()), []
        for source in sources:
            own = Naming.of(source)
            known = own.as_named_by(naming)
            names = [known.get(name, name) for name in source.names]
            check_distinct(names)
            naming = _extended(naming, own, names)
            columns.append([*map(naming.names.index, names)])
        joint = cls(sources, naming, columns)
        for number, own_columns in enumerate(columns, 1):
            if set(own_columns).isdisjoint(joint.shared):
                own_names = [naming.names[at] for at in own_columns]
                others = [name for name in naming.names if name not in own_names]
                raise ValueError(
                    f"Chain {number} has no parameter name in common with the others: "
                    f"it has {name_list(own_names)}, and they have "
                    f"{name_list(others)}. Name the shared ones alike, with "
                    "as_draws(draws, names=...); or pick a derived one with params=."
                )
        return joint

    @property
    def names(self) -> tuple[str, ...]:
        return self.naming.names

    @property
    def shared(self) -> dict[int, int]:
        """The number of chains that have each column, for those that several have."""
        counts = Counter(at for own in self.columns for at in own)
        return {at: counts[at] for at in sorted(counts) if counts[at] > 1}

    def facts_by_column(self, key: str) -> dict[int, dict[int, Any]]:
        """Return a fact of the chains' provenance by column, then by chain from 1."""
        found: dict[int, dict[int, Any]] = {}
        for number, source in enumerate(self.sources, 1):
            facts = source.provenance.get(key, {})
            for name, at in zip(source.names, self.columns[number - 1], strict=True):
                if name in facts:
                    found.setdefault(at, {})[number] = facts[name]
        return found


def _extended(joint: Naming, own: Naming, names: list[str]) -> Naming:
    """Add a chain's `own` parameters, under these `names`, to the `joint` ones."""
    aliases = dict(joint.aliases)
    for old, new in zip(own.names, names, strict=True):
        if others := own.aliases.get(old):
            known = dict.fromkeys([*aliases.get(new, ()), old, *others])
            aliases[new] = [alias for alias in known if alias != new]
    variables = {n: r for n, r in own.variables.items() if n not in joint.arrays}
    for name, record in joint.variables.items():
        # A record no longer describes an array to which the chain adds elements.
        if {new for new in names if new.startswith(f"{name}[")} <= {*record["columns"]}:
            variables[name] = record
    return Naming(tuple(dict.fromkeys([*joint.names, *names])), variables, aliases)


def joint_bounds(
    joint: Joint, bounds: Any, periodic: Any
) -> tuple[Array, dict[str, Array]]:
    """Return the (d, 2) box in which the chains' ranges meet, and each angle's turn."""
    names, nothing = joint.names, np.zeros(0, int)
    box = read_bounds(bounds, Draws(np.zeros((0, len(names))), names, nothing, nothing))
    turns = {
        names[at]: np.array(next(iter(declared.values())), float)
        for at, declared in joint.facts_by_column("periodic").items()
    }
    for source, columns in zip(joint.sources, joint.columns, strict=True):
        own = read_bounds(None, source)
        own[[names[at] in turns for at in columns]] = open_box(1)
        box[columns] = overlap(box[columns], own, source.names)
    for name in (*turns, *named_angles(periodic, names)):
        at = names.index(name)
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


def starting_draws(
    priors: list[Prior], joint: Joint, box: Array, rng: np.random.Generator
) -> Draws:
    """Points in the box. A shared parameter comes from the first chain that has it."""
    own = [draws_of(prior.density, rng).values for prior in priors]
    x = np.empty((len(own[0]), len(box)))
    for prior, values in reversed(list(zip(priors, own, strict=True))):
        x[:, prior.columns] = values
    for at, (low, high) in enumerate(box):
        # Those outside are spread over the nearest part of it.
        column, width = x[:, at], min(x[:, at].std(), high - low)
        depths = width * rng.random(len(x))
        x[:, at] = np.where(
            column <= low, low + depths, np.where(column >= high, high - depths, column)
        )
    aliases = joint.naming.aliases
    like = replace(
        joint.sources[0],
        variables=joint.naming.variables,
        labels={k: v for one in reversed(joint.sources) for k, v in one.labels.items()},
        provenance={"aliases": aliases} if aliases else {},
    )
    return new_draws(x, joint.names, {}, like)
