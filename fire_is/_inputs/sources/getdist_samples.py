"""Draws from GetDist's `MCSamples`."""

from typing import Any

import numpy as np

from fire_is._inputs.draws import Draws
from fire_is._inputs.numbers import check_table_size
from fire_is._inputs.request import Request
from fire_is._inputs.row_places import stacked_fields
from fire_is._inputs.sources.sampled_columns import with_aliases, with_parameters
from fire_is._inputs.sources.second_column import (
    with_chain_meaning,
)
from fire_is._inputs.thinning import thin_rows


def from_mcsamples(samples: Any, request: Request) -> Draws:
    if samples.samples is None or not len(samples.samples):
        raise ValueError("The MCSamples are empty. Load or set their samples first.")
    n, width = samples.samples.shape
    check_table_size(n // request.thinning.thin, width)
    described = samples.paramNames.names
    names = [parameter.name for parameter in described]
    log_prob = None
    if samples.loglikes is not None:
        log_prob = -np.array(samples.loglikes, dtype=np.float64)
    # Where GetDist is given no label, it repeats the name.
    labels = {
        entry.name: entry.label
        for entry in described
        if entry.label and entry.label != entry.name
    }
    draws = Draws(
        values=np.array(samples.samples, dtype=np.float64, order="C"),
        names=tuple(names),
        weights=np.array(samples.weights, dtype=np.float64),
        log_prob=log_prob,
        labels=labels,
        **stacked_fields(_chain_lengths(samples)),
    )
    lower = samples.ranges.lower
    upper = samples.ranges.upper
    ranges = {
        name: (lower.get(name, -np.inf), upper.get(name, np.inf))
        for name in {*lower, *upper}
    }
    sampled = [parameter.name for parameter in described if not parameter.isDerived]
    angles = getattr(samples.ranges, "periodic", ())  # An older GetDist has none.
    draws = with_parameters(draws, sampled, ranges, request, sorted(angles))
    draws = with_aliases(draws, samples.getRenames())
    temperature = float(samples.properties.params.get("temperature", 1))
    is_nested = samples.sampler == "nested"
    draws = with_chain_meaning(draws, temperature, is_nested=is_nested)
    return thin_rows(draws, request.thinning)


def _chain_lengths(samples: Any) -> list[int]:
    n = len(samples.samples)
    offsets = samples.chain_offsets
    if offsets is None or offsets[-1] != n:  # Thinning leaves the offsets stale.
        return [n]
    return [int(length) for length in np.diff(offsets) if length]
