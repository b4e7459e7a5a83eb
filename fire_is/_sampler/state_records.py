"""The loop's states as JSON, for a checkpoint. Nothing in it is evaluated or unpickled.

A state is saved without its pool or its earlier moves, which the earlier states
rebuild. `record_names.py` fixes the names in the records. If their meaning changes,
raise `STATE_VERSION`: older states are then passed over, and their evaluations count as
given values.
"""

import base64
import zlib
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from fire_is._adapt.flows.pool import Pool
from fire_is._adapt.flows.state import FlowState
from fire_is._adapt.hamiltonian.chains import Chains
from fire_is._sampler.record_names import RECORD_KINDS

STATE_VERSION = 1
_NAME_OF = {kind.holder: name for name, kind in RECORD_KINDS.items()}


def as_record(state: FlowState | Chains) -> dict[str, Any]:
    own = _saved_attributes(state)
    if isinstance(state, Chains):
        own["moves"] = state.moves[-1:]
        own["move_count"] = len(state.moves)
    else:
        own["given"] = state.pool.given if state.number == 0 else None
    return {"version": STATE_VERSION} | {name: _encoded(own[name]) for name in own}


def from_records(records: list[dict[str, Any]]) -> list[Any]:
    """One state for each step, from the latest start on, as far as none is missing.

    Each `State` has the pool of the first. The latest record of a step counts.
    """
    by_step: dict[int, dict[str, Any]] = {}
    for record in records:
        if record["version"] == STATE_VERSION:
            by_step = by_step if record["number"] else {}
            by_step[record["number"]] = record
    states: list[Any] = []
    while record := by_step.get(len(states), {}):
        own = {name: _decoded(record[name]) for name in record if name != "version"}
        if "moves" in own:
            earlier = (
                states[-1].moves[: max(own["move_count"] - 1, 0)] if states else ()
            )
            own["moves"] = (*earlier, *own["moves"])
            states.append(_built("Chains", own))
            continue
        given = own.pop("given")
        pool = states[0].pool if states else Pool.starting_with(given, given.dimension)
        states.append(_built("State", own, pool=pool))
    return states


def _saved_attributes(value: Any) -> dict[str, Any]:
    """Return the attributes of a dataclass under the names that the format uses."""
    attributes = RECORD_KINDS[_NAME_OF[type(value)]].attributes
    return {name: getattr(value, attribute) for name, attribute in attributes.items()}


def _built(kind_name: str, saved: dict[str, Any], **more: Any) -> Any:
    """Build an object from its saved entries, passing over those that are retired."""
    kind = RECORD_KINDS[kind_name]
    known = saved.keys() & kind.attributes.keys()
    return kind.holder(**{kind.attributes[name]: saved[name] for name in known}, **more)


def _encoded(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        # The order of the axes in memory decides how sums are rounded.
        order: Any = "F" if np.isfortran(value) else "C"
        stored = value.astype(value.dtype.newbyteorder("<"), copy=False)
        data = base64.b64encode(zlib.compress(stored.tobytes(order), 1)).decode()
        return {"array": [stored.dtype.str, value.shape, order, data]}
    if is_dataclass(value):
        own = _saved_attributes(value)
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
    if kind != "array":
        return _built(kind, {name: _decoded(own) for name, own in content.items()})
    dtype, shape, order, data = content
    flat = np.frombuffer(zlib.decompress(base64.b64decode(data)), dtype)
    return flat.copy().reshape(shape, order=order)
