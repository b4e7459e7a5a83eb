"""The loop's states as JSON, for a checkpoint. Nothing in it is evaluated or unpickled.

A state is saved without its pool or its earlier moves, which the earlier states
rebuild. The records name the fields of the classes below. If those change, raise
`STATE_VERSION`: older states are then passed over, and their evaluations count as given
values.
"""

import base64
import zlib
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from fire_is._adapt.budget import Budget
from fire_is._adapt.hamiltonian.bridge import Bridge
from fire_is._adapt.hamiltonian.chains import Chains
from fire_is._adapt.hamiltonian.coupling import Coupling
from fire_is._adapt.hamiltonian.metric import Metric
from fire_is._adapt.hamiltonian.mixing import Mixing
from fire_is._adapt.hamiltonian.moves import Evaluated, Move
from fire_is._adapt.hamiltonian.transport import Transport
from fire_is._adapt.hamiltonian.tuning import Tuning
from fire_is._adapt.pool import Pool
from fire_is._adapt.search.places import Twins
from fire_is._adapt.state import State
from fire_is._density.density import Density, Mode
from fire_is._density.flow.autoregressive import Autoregressive
from fire_is._density.flow.fitted_flow import Fit
from fire_is._density.flow.flow import Flow
from fire_is._density.flow.marginals import Marginals
from fire_is._density.proposal import Batch, Part, Proposal
from fire_is._density.support import Support
from fire_is._density.values import Values
from fire_is._numerics.opening import Opening

STATE_VERSION = 1
_OF_FLOWS = (Autoregressive, Batch, Budget, Density, Fit, Flow, Marginals, Mode, Part)
_OF_CHAINS = (Bridge, Coupling, Evaluated, Metric, Mixing, Move, Opening, Transport)
CLASSES = {
    kind.__name__: kind
    for kind in (*_OF_FLOWS, Proposal, Support, Values, Twins, *_OF_CHAINS, Tuning)
}


def as_record(state: State | Chains) -> dict[str, Any]:
    own = dict(vars(state))
    if isinstance(state, Chains):
        own["moves"] = state.moves[-1:]
        own["move_count"] = len(state.moves)
    else:
        del own["pool"]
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
            del own["move_count"]
            states.append(Chains(**own))
            continue
        given = own.pop("given")
        pool = states[0].pool if states else Pool.starting_with(given, given.dimension)
        states.append(State(pool=pool, **own))
    return states


def _encoded(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        # The order of the axes in memory decides how sums are rounded.
        order: Any = "F" if np.isfortran(value) else "C"
        stored = value.astype(value.dtype.newbyteorder("<"), copy=False)
        data = base64.b64encode(zlib.compress(stored.tobytes(order), 1)).decode()
        return {"array": [stored.dtype.str, value.shape, order, data]}
    if is_dataclass(value):
        own = {
            f.name: _encoded(getattr(value, f.name)) for f in fields(value) if f.init
        }
        return {type(value).__name__: own}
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
        return CLASSES[kind](**{name: _decoded(own) for name, own in content.items()})
    dtype, shape, order, data = content
    flat = np.frombuffer(zlib.decompress(base64.b64decode(data)), dtype)
    return flat.copy().reshape(shape, order=order)
