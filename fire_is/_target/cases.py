"""The names that a case may change in a target, and a function's arguments for it."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

from fire_is._inputs.draws import name_list


def check_case_names(
    names: Iterable[str], known: Collection[str], kind: str, free: Collection[str] = ()
) -> None:
    """Raise unless each of `names` is among the `known`.

    `kind` says what those are, and `free` names the variables that take a new prior.
    """
    for name in names:
        if name not in known:
            choices = name_list(known) or "it has none"
            priors = f", or give a SciPy distribution for one of {name_list(free)}"
            raise ValueError(
                f"The case cannot set {name!r}. Name one of the target's {kind} "
                f"({choices}){priors if free else ''}."
            )


def changed_arguments(
    function: Callable[..., Any],
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
    changes: Mapping[str, Any],
    takes_point: bool = False,
    free: Collection[str] = (),
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return `args` and `kwargs` with the `changes`, even to those given by position.

    With `takes_point`, the function's first argument comes before `args`, and is not
    for a case to set. `free` is as for `check_case_names`.
    """
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # A compiled function may have no signature.
        return tuple(args), {**kwargs, **changes}
    parameters = parameters[takes_point:]
    in_order = [p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
    places = {name: place for place, name in enumerate(in_order[: len(args)])}
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        named = [p.name for p in parameters if p.kind is not p.VAR_POSITIONAL]
        check_case_names(changes, named, "arguments", free)
    new_args, new_kwargs = list(args), dict(kwargs)
    for name, value in changes.items():
        if name in places:
            new_args[places[name]] = value
        else:
            new_kwargs[name] = value
    return tuple(new_args), new_kwargs
