"""A sampler's states as dicts, lists and arrays, which a checkpoint writes as JSON.

A state is saved without its pool or its earlier moves, which the earlier states
rebuild. `record_names.py` fixes the names in the records. If their meaning changes,
raise `STATE_VERSION`: older states are then passed over, and their evaluations count as
given values.
"""

from dataclasses import is_dataclass
from itertools import count, takewhile
from typing import Any

import numpy as np

from fire_is._sampler.record_names import RECORD_KINDS

STATE_VERSION = 1
_NAME_OF = {kind.holder: name for name, kind in RECORD_KINDS.items()}


def encoded(entries: dict[str, Any]) -> dict[str, Any]:
    """Return the record of a state, from its entries under their saved names."""
    return {"version": STATE_VERSION} | {k: _encoded(v) for k, v in entries.items()}


def decoded(record: dict[str, Any]) -> dict[str, Any]:
    """Return the entries of a record, under their saved names."""
    return {name: _decoded(entry) for name, entry in record.items()}


def latest_steps(records: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return a record for each step since a sampler last started, up to any gap.

    If a step was recorded twice, its later record counts.
    """
    by_step: dict[int, dict[str, Any]] = {}
    for record in records:
        if record["version"] == STATE_VERSION:
            by_step = by_step if record["number"] else {}
            by_step[record["number"]] = record
    return [by_step[number] for number in takewhile(by_step.__contains__, count())]


def saved_attributes(value: Any) -> dict[str, Any]:
    """Return the attributes of a dataclass under the names that the format uses."""
    attributes = RECORD_KINDS[_NAME_OF[type(value)]].attributes
    return {name: getattr(value, attribute) for name, attribute in attributes.items()}


def built(kind_name: str, saved: dict[str, Any], **more: Any) -> Any:
    """Build an object from its saved entries, passing over those that are retired."""
    kind = RECORD_KINDS[kind_name]
    known = saved.keys() & kind.attributes.keys()
    return kind.holder(**{kind.attributes[name]: saved[name] for name in known}, **more)


def _encoded(value: Any) -> Any:
    if is_dataclass(value):
        own = saved_attributes(value)
        return {_NAME_OF[type(value)]: {name: _encoded(own[name]) for name in own}}
    if isinstance(value, tuple):
        return [_encoded(entry) for entry in value]
    return value.item() if isinstance(value, np.generic) else value


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_decoded, value))
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    return built(kind, {name: _decoded(own) for name, own in content.items()})
