"""Signs that the product of some chains is not the posterior that their user wants."""

import re
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from fire_is._combine.joint import Joint
from fire_is._correct.priors import Prior
from fire_is._inputs import Draws, as_draws
from fire_is._inputs.columns import flat_names
from fire_is._inputs.curved_columns import curved_relation, free_columns, some_rows
from fire_is._inputs.discrete import discrete_column
from fire_is._inputs.draws import name_list
from fire_is._inputs.matching import Naming, is_unclear_match
from fire_is._inputs.notices import warn
from fire_is._inputs.provenance import density_facts
from fire_is._numerics.arrays import Array
from fire_is._numerics.weights import ONE_SD_LEVELS, weighted_quantiles
from fire_is._outputs.by_variable import variable_of
from fire_is._results.public_density import Density

# Two runs of one posterior agree in a quantile to so many standard errors of a mean.
# A quantile one standard deviation out has 1.5 of them itself.
SAME_QUANTILE = 5.5


def without_constrained(joint: Joint, chains: Sequence[Any]) -> Joint:
    """Leave out the columns that one linear relation fixes in every chain.

    The last element of a simplex is one. A flat prior is the same without it.
    """
    common = [at for at, count in joint.shared.items() if count == len(chains)]
    if len(common) < 2 or any(isinstance(chain, Density) for chain in chains):
        return joint
    pairs = list(zip(joint.sources, joint.columns, strict=True))
    pooled = np.vstack(
        [
            some_rows(source.values)[:, [*map(own.index, common)]]
            for source, own in pairs
        ]
    )
    free = free_columns(pooled, [], by_curves=False)
    fixed = [at for place, at in enumerate(common) if place not in free]
    if not fixed or not joint.facts_by_column("priors").keys().isdisjoint(fixed):
        return joint
    listed = name_list(joint.names[at] for at in fixed)
    warn(
        f"In every chain the other parameters fix {listed}, so the result leaves that "
        "out. Give expect a function of the others."
    )
    return Joint.of(
        [
            as_draws(source, params=[n for n, at in enumerate(own) if at not in fixed])
            for source, own in pairs
        ]
    )


def check_shared_are_free(joint: Joint) -> None:
    """Raise if a shared parameter is computed from others, and so would count twice."""
    shared = joint.shared
    for number, source in enumerate(joint.sources, 1):
        own = [at for at, to in enumerate(joint.columns[number - 1]) if to in shared]
        names = tuple(source.names[at] for at in own)
        dimension = source.provenance.get("dimension", len(source.names))
        if surplus := [source.names[at] for at in own if at >= dimension]:
            raise ValueError(
                f"In chain {number}, {dimension} numbers were sampled, so "
                f"{name_list(surplus)} must be transformed parameters or generated "
                "quantities, and the product would count the rest twice. List the "
                "sampled parameters in as_draws(draws, params=...)."
            )
        if tied := curved_relation(source.values[:, own], names):
            raise ValueError(
                f"In chain {number}, one of {name_list(tied)} is a function of the "
                "rest, so the product would count it twice. List the sampled "
                "parameters in as_draws(draws, params=...)."
            )


def without_derived(joint: Joint, chains: Sequence[Any]) -> Joint:
    """Leave out the columns that one chain alone has, and computes from its others.

    With them the chain has no density, and without them the product is the same. Those
    of the given `chains` that are fitted densities stay as they are.
    """
    sources, shared = list(joint.sources), joint.shared
    for at, (source, columns) in enumerate(zip(sources, joint.columns, strict=True)):
        needed = [own for own, column in enumerate(columns) if column in shared]
        if isinstance(chains[at], Density) or len(needed) == len(columns):
            continue
        if discrete_column(source.values, source.names):
            continue  # The fit refuses it by name.
        kept = [source.names[own] for own in free_columns(source.values, needed)]
        if derived := [name for name in source.names if name not in kept]:
            sources[at] = as_draws(source, params=kept)
            warn(
                f"Chain {at + 1} computes {name_list(derived)} from its other "
                "parameters, so the result leaves that out. Give expect a function of "
                "the others; or choose them in as_draws(draws, params=...)."
            )
    return joint if sources == joint.sources else Joint.of(sources)


def unshared_parameters(joint: Joint) -> list[str]:
    """Tell of any parameter of one chain that another has too, but not as a parameter.

    Return a reason to doubt the product where the source says that it was derived, and
    warn of the rest, which the user may have set aside on purpose.
    """
    reasons = []
    for number, source in enumerate(joint.sources, 1):
        own = {joint.names[at] for at in joint.columns[number - 1]}
        fixed = source.provenance.get("fixed", {})
        others = [n for n in (*flat_names(source), *fixed) if n not in source.names]
        held = Naming.of(source, [*source.names, *others]).found_in(joint.naming)
        held = {
            name: held[name]
            for name in others
            if held.get(name, name) not in own and name in held
        }
        sampled = density_facts(source).get("sampled")
        derived = [
            n for n in held if sampled and n not in sampled and _varies(source, n)
        ]
        if derived:
            reasons.append(
                f"Chain {number} derives {name_list(derived)}, which another chain "
                "samples, and the product ignores that they are the same. Make it a "
                "parameter in the place of one that it is derived from, with "
                "as_draws(draws, params=...); or rename it in the other chain."
            )
        if aside := [name for name in held if name not in derived]:
            warn(
                f"Chain {number} holds {name_list(aside)} fixed or sets it aside, "
                "while another chain samples it. The product takes this chain to say "
                "nothing of it. If it varies, list it in as_draws(draws, params=...)."
            )
    return reasons


def warn_of_near_matches(joint: Joint) -> None:
    """Warn of names and arrays that are taken as different, and may not be."""
    for first, second in combinations(map(Naming.of, joint.sources), 2):
        for name in first.arrays.keys() & second.arrays.keys():
            if is_unclear_match(first.arrays[name], second.arrays[name]):
                warn(
                    f"The chains' {name!r} differ in their shapes or labels, and only "
                    "elements with the same labels are joined. If those only count, "
                    "name them alike with as_draws(draws, names=...)."
                )
        own, theirs = _unmatched(first, second), _unmatched(second, first)
        pairs = [
            (own[key], theirs[key])
            for key in own
            if key in theirs and not _of_one_array(own[key], theirs[key])
        ]
        if pairs:
            listed = name_list(f"{a!r} and {b!r}" for a, b in dict.fromkeys(pairs))
            warn(
                f"{listed} are taken for different parameters. If they are the same, "
                "name them alike with as_draws(draws, names=...)."
            )


def _unmatched(own: Naming, other: Naming) -> dict[str, str]:
    """Return the columns that the other lacks, by their letters and digits alone.

    An element is listed under its variable's name too.
    """
    found = own.found_in(other)
    return {
        re.sub(r"[\W_]", "", text).casefold(): name
        for name in reversed(own.names)
        if name not in found
        for text in (name, variable_of(name))
    }


def _of_one_array(first: str, second: str) -> bool:
    return "[" in first and "[" in second and variable_of(first) == variable_of(second)


def warn_of_repeated_runs(joint: Joint, priors: list[Prior]) -> None:
    """Warn of two chains that agree far better than independent data sets would."""
    for (one, first), (other, second) in combinations(
        zip(priors, joint.sources, strict=True), 2
    ):
        if sorted(one.columns) != sorted(other.columns):
            continue
        own, theirs = _quantiles(first, one.columns), _quantiles(second, other.columns)
        sizes = np.array([one.density._quality.size, other.density._quality.size])
        error = (own[-1] - own[0]) / 2 * np.sqrt(np.sum(1 / sizes))
        if (np.abs(own - theirs) < SAME_QUANTILE * error).all():
            warn(
                f"{one.title.capitalize()} and {other.title} look like two runs of one "
                "posterior. combine multiplies them, as for independent data, so it "
                "would count the same data twice. To pool runs, use as_draws([a, b])."
            )


def _quantiles(draws: Draws, columns: list[int]) -> Array:
    """Return the median and the one-sigma quantiles, in the joint order."""
    weights = np.ones(len(draws.values)) if draws.weights is None else draws.weights
    x = draws.values[:, np.argsort(columns)]
    return weighted_quantiles(x, weights / weights.sum(), np.array(ONE_SD_LEVELS))


def _varies(draws: Draws, name: str) -> bool:
    return name in draws.derived and bool(
        (draws.derived[name] != draws.derived[name][0]).any()
    )
