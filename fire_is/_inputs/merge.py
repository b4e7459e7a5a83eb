"""Joining the draws of several files or frames as further chains."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs.column_names import is_weight_name
from fire_is._inputs.columns import pick_parameters, rename
from fire_is._inputs.draws import OPTIONAL_ROW_FIELDS, Draws, name_list
from fire_is._inputs.matching import Naming
from fire_is._inputs.numbers import check_table_size
from fire_is._inputs.provenance import density_facts
from fire_is._inputs.row_labels import labels_of, with_labels


def merge(parts: Mapping[Any, Draws]) -> Draws:
    """Join several runs into one set of draws. The keys name the parts in messages."""
    first, *others = parts.values()
    if not others:
        return first
    parts = {title: _named_as(first, draws) for title, draws in parts.items()}
    _check_alike(parts)
    check_table_size(
        sum(len(draws.values) for draws in parts.values()), len(first.names)
    )
    every = [pick_parameters(draws, first.names) for draws in parts.values()]
    return Draws(
        names=first.names,
        bounds=_widest([draws.bounds for draws in every]),
        provenance=_provenance(every),
        **_columns(every),
        **_places(every),
        **_descriptions(every),
    )


def _named_as(first: Draws, draws: Draws) -> Draws:
    """Give the parameters the names that they have in the `first` run."""
    if draws.names == first.names and draws.variables == first.variables:
        return draws
    found = Naming.of(draws).found_in(Naming.of(first))
    if len(found) < len(draws.names):
        return draws
    names = [found[name] for name in draws.names]
    derived = {name: own for name, own in draws.derived.items() if name not in names}
    renamed = rename(replace(draws, derived=derived), names)
    records = {
        name: record
        for name, record in first.variables.items()
        if set(record["columns"]) <= set(names)
    }
    return replace(renamed, variables={**renamed.variables, **records})


def _check_alike(parts: Mapping[Any, Draws]) -> None:
    (first_path, first), *others = parts.items()
    for path, draws in others:
        if differing := sorted(set(first.names) ^ set(draws.names)):
            raise ValueError(
                f"{first_path} and {path} are not from one model: only one has "
                f"{name_list(differing)}. Read them separately, or pick their common "
                "parameters with params=. A run that has no names needs names=."
            )
        if _weighted_by(first) != _weighted_by(draws):
            raise ValueError(
                f"Only one of {first_path} and {path} carries weights. Read them "
                "separately."
            )


def _columns(every: list[Draws]) -> dict[str, Any]:
    """Return the fields of `Draws` that hold numbers for each row, if every part has
    them.
    """
    fields = {
        name: _joined([getattr(draws, name) for draws in every])
        for name in ("values", *OPTIONAL_ROW_FIELDS)
    }
    if any(draws.log_sampled is not None for draws in every):
        followed = [
            draws.log_prob if draws.log_sampled is None else draws.log_sampled
            for draws in every
        ]
        fields["log_sampled"] = _joined(followed)
    fields["derived"] = {}
    for name in every[0].derived:
        joined = _joined([draws.derived.get(name) for draws in every])
        if joined is not None:
            fields["derived"][name] = joined
    return fields


def _places(every: list[Draws]) -> dict[str, Any]:
    """Return the fields that say which chain and step each row is."""
    chains = []
    n_chains = 0
    for draws in every:
        chains.append(draws.chain + n_chains)
        n_chains += int(draws.chain.max()) + 1
    chain = np.concatenate(chains)
    step = _joined([draws.step for draws in every])
    n_steps = int(np.count_nonzero(chain == 0))
    is_grid = len(chain) == n_chains * n_steps and np.array_equal(
        np.divmod(range(len(chain)), n_steps), [chain, step]
    )
    grid_shape = (n_chains, n_steps) if is_grid else None
    return {"chain": chain, "step": step, "grid_shape": grid_shape}


def _descriptions(every: list[Draws]) -> dict[str, Any]:
    """Return each column's first label, and the array variables on which all parts
    agree.
    """
    labels: dict[str, str] = {}
    for draws in reversed(every):
        labels.update(draws.labels)
    variables = {
        name: record
        for name, record in every[0].variables.items()
        if all(draws.variables.get(name) == record for draws in every)
    }
    return {"labels": labels, "variables": variables}


def _weighted_by(draws: Draws) -> tuple[bool, bool]:
    """Return whether the draws have weights, and whether a derived column may hold
    some.
    """
    return draws.weights is not None, any(map(is_weight_name, draws.derived))


def _provenance(every: list[Draws]) -> dict[str, Any]:
    """Return the provenance of the whole, of which holds whatever holds of any part."""
    provenance: dict[str, Any] = {}
    for draws in reversed(every):
        provenance.update(draws.provenance)
    density: dict[str, Any] = {}
    flaws = set()
    for facts in map(density_facts, every):
        density.update(facts)
        flaws.update(facts.get("flaws", ()))
    provenance["density"] = density | {"flaws": sorted(flaws)}

    labels = [labels_of(draws) for draws in every]
    levels = {}
    for level in labels[0]:
        joined = _joined([part.get(level) for part in labels])
        if joined is not None:
            levels[level] = joined
    n_chains = sum(draws.chain.max() + 1 for draws in every)
    if "chain" in levels and len(np.unique(levels["chain"])) < n_chains:
        del levels["chain"]  # Each part numbers its own chains.
    return with_labels(provenance, levels)


def _joined(arrays: list[Any]) -> Any:
    """Concatenate a column, or return None unless every part has it."""
    if any(array is None for array in arrays):
        return None
    if len({array.shape[1:] for array in arrays}) > 1:
        return None
    return np.concatenate(arrays)


def _widest(boxes: list[Any]) -> Any:
    """Return the (d, 2) box that holds all the boxes, or None if a part has none."""
    if any(box is None for box in boxes):
        return None
    return np.column_stack([np.min(boxes, axis=0)[:, 0], np.max(boxes, axis=0)[:, 1]])
