"""Stepping a sampler until it is done."""

from collections.abc import Callable
from typing import Any, TypeVar

from fire_is._adapt.flows.loop import step
from fire_is._adapt.flows.state import FlowState
from fire_is._adapt.hamiltonian import chains
from fire_is._adapt.hamiltonian.chains import Chains
from fire_is._target import Target

Either = TypeVar("Either", FlowState, Chains)


def run(
    state: Either,
    target: Target,
    visit: Callable[[Either], None],
    until: Callable[[Either], bool] = lambda _: False,
) -> Either:
    """Step until the loop is done, or `until` holds. `visit` sees each new state."""
    advance: Any = chains.step if isinstance(state, Chains) else step
    while not (state.is_done or until(state)):
        state = advance(state, target)
        visit(state)
    return state
