"""Draws from data frames: pandas' and polars', anesthetic's, and Cobaya's."""

from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs.column_names import is_log_weight_name, is_weight_name
from fire_is._inputs.columns import check_distinct, default_names
from fire_is._inputs.draws import Draws
from fire_is._inputs.given_weights import from_log_weights
from fire_is._inputs.latex import latex_labels
from fire_is._inputs.nested_order import as_nested
from fire_is._inputs.numbers import real_array
from fire_is._inputs.optional import is_instance
from fire_is._inputs.provenance import describe_density
from fire_is._inputs.recorded_priors import with_priors
from fire_is._inputs.request import Request
from fire_is._inputs.row_labels import (
    index_levels,
    labels_of,
    sample_level,
    with_labels,
)
from fire_is._inputs.sources.long_tables import widened
from fire_is._inputs.sources.sampled_columns import with_aliases, with_parameters
from fire_is._inputs.sources.second_column import COBAYA_TERMS, with_chain_meaning
from fire_is._inputs.sources.tables import from_columns, from_wide
from fire_is._inputs.thinning import thin_rows

_NESTED_COLUMNS = frozenset({"logL_birth", "nlive", "insertion"})
_ANESTHETIC_COLUMNS = _NESTED_COLUMNS | {"logL", "logP"}


def from_frame(frame: Any, request: Request) -> Draws:
    return thin_rows(_whole_frame(frame, request), request.thinning)


def from_cobaya(collection: Any, request: Request) -> Draws:
    frame = collection.data
    names = [name for name in frame.columns if name not in ("weight", "minuslogpost")]
    draws = _whole_frame(frame, replace(request, params=names))
    limits = getattr(collection, "_cached_ranges", None) or {}
    ranges = {
        name: (-np.inf if low is None else low, np.inf if high is None else high)
        for name, (low, high, *_) in limits.items()
    }
    labels = getattr(collection, "_cached_labels", None) or {}
    labels = {name: label for name, label in labels.items() if label and label != name}
    draws = replace(draws, labels=labels)
    draws = with_parameters(draws, collection.sampled_params, ranges, request)
    draws = with_aliases(draws, getattr(collection, "_cached_renames", None) or {})
    # A collection keeps only its priors' sum, but one with an open end is not flat.
    is_open = {name: np.isinf(ends).any() for name, ends in ranges.items()}
    curved = [name for name in collection.sampled_params if is_open.get(name)]
    draws = with_priors(draws, dict.fromkeys(curved))
    if collection.sample_type == "nested":
        draws = as_nested(draws)
    return thin_rows(draws, request.thinning)


def _whole_frame(frame: Any, request: Request) -> Draws:
    is_anesthetic = is_instance(
        frame, "anesthetic.weighted_labelled_pandas", "WeightedLabelledDataFrame"
    )
    if is_instance(frame, "pandas", "Series"):
        frame = frame.to_frame()
    columns, labels = _columns_and_labels(frame)
    index = getattr(frame, "index", None)
    levels = [
        name
        for name in (() if index is None else index.names)
        if name not in columns and (sample_level(name) or is_weight_name(name))
    ]
    columns |= {name: frame.index.get_level_values(name) for name in levels}
    dimensions = {
        str(name): frame.index.get_level_values(name)
        for name in (() if index is None else index.names)
        if name is not None and name not in columns
    }
    if (wide := widened(dimensions | columns)) is not None:
        return from_wide(wide, request)

    # A level of the index cannot be a parameter, and nor can the weights beside
    # Cobaya's log posterior.
    weight_names = [name for name in levels if is_weight_name(name)]
    is_cobaya = {"weight", "minuslogpost"} <= set(columns)
    aside = set(weight_names)
    is_like_anesthetic = is_anesthetic or bool(weight_names)
    if is_like_anesthetic:
        aside |= _ANESTHETIC_COLUMNS
    if is_cobaya:
        weight_names.append("weight")
        aside |= {"weight", "minuslogpost"}
    if is_cobaya or is_anesthetic:
        aside |= set(filter(COBAYA_TERMS.fullmatch, columns))

    draws = from_columns(columns, request, aside)
    own_levels = {} if index is None else index_levels(index)
    provenance = with_labels(draws.provenance, labels_of(draws) | own_levels)
    draws = replace(draws, labels=labels, provenance=provenance)
    if weight_names:
        draws = _weighted_by(draws, weight_names[0], columns[weight_names[0]], request)
    if is_cobaya:
        log_prob = -np.array(columns["minuslogpost"], dtype=np.float64)
        return with_chain_meaning(replace(draws, log_prob=log_prob))
    return _with_anesthetic_meaning(draws) if is_like_anesthetic else draws


def _columns_and_labels(frame: Any) -> tuple[dict[str, Any], dict[str, str]]:
    headings = list(frame.columns)
    levels = getattr(frame.columns, "names", ())
    # This is how anesthetic keeps them.
    has_labels = "labels" in levels and len(levels) > 1
    names = list(frame.columns.droplevel("labels")) if has_labels else headings
    if names == list(range(len(names))):
        names = list(default_names(len(names)))
    names = [str(name) for name in names]
    check_distinct(names)
    labels = {}
    if has_labels:
        texts = frame.columns.get_level_values("labels")
        labels = latex_labels(zip(names, texts, strict=True))
    pairs = zip(names, headings, strict=True)
    return {name: frame[heading] for name, heading in pairs}, labels


def _weighted_by(draws: Draws, name: str, entries: Any, request: Request) -> Draws:
    weights = real_array(entries, name).astype(np.float64)
    if is_log_weight_name(name):
        weights = from_log_weights(weights, draws)
    derived = {
        key: array
        for key, array in draws.derived.items()
        if key != name or key in request.set_aside
    }
    return replace(draws, weights=weights, derived=derived)


def _with_anesthetic_meaning(draws: Draws) -> Draws:
    """Note that anesthetic's logP is the second column of a Cobaya chain.

    Its logL may or may not include the prior.
    """
    derived = draws.derived
    if draws.log_prob is None and "logP" in derived:
        draws = with_chain_meaning(replace(draws, log_prob=derived["logP"]))
        draws = describe_density(draws, column="logP")
    elif "logL" in derived and derived["logL"].any():
        draws = describe_density(draws, maker="anesthetic", likelihood="logL")
    return draws if _NESTED_COLUMNS.isdisjoint(derived) else as_nested(draws)
