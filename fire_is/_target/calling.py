"""How the user wants a function to be called."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fire_is._inputs.draws import name_list
from fire_is._numerics.arrays import Array
from fire_is._target.names import Layout, NamedPoints
from fire_is._target.pools import check_pool


@dataclass(frozen=True, eq=False)
class Calling:
    """The arguments of the same names to `reweight` and `correct`, checked."""

    vectorize: bool = False
    pool: Any = None
    progress: bool | None = None
    args: Any = ()
    kwargs: Any = None
    by_name: bool = False
    # A model's function is compiled, and needs no safeguards.
    is_compiled: bool = False

    def __post_init__(self) -> None:
        for name in ("vectorize", "by_name"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise TypeError(
                    f"{name} must be True or False, not {getattr(self, name)!r}."
                )
        if not isinstance(self.progress, bool | np.bool_ | None):
            raise TypeError(
                f"progress must be True, False or None, not {self.progress!r}."
            )
        if not isinstance(self.args, tuple | list | None):
            raise TypeError(
                f"args must be a tuple or a list, not {type(self.args).__name__}. For "
                "one argument, pass args=(data,)."
            )
        if not isinstance(self.kwargs, Mapping | None):
            raise TypeError(
                "kwargs must be a dict of keyword arguments, not "
                f"{type(self.kwargs).__name__}."
            )
        check_pool(self.pool)

    @property
    def binds(self) -> bool:
        """Return whether the function takes more, or other, than an array of points."""
        return bool(self.args or self.kwargs or self.by_name)

    def bind(
        self, function: Callable[..., Any], names: Sequence[str], layout: Layout
    ) -> Callable[..., Any]:
        """Return `function` as one of an array alone, whose columns are `names`."""
        if not self.binds:
            return function
        args = tuple(self.args or ())
        kwargs = dict(self.kwargs or {})
        return _Bound(function, args, kwargs, names, layout if self.by_name else None)


@dataclass(frozen=True, eq=False)
class _Bound:
    """A class, since a closure could not be sent to a pool."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    names: Sequence[str]
    layout: Layout | None

    def __call__(self, points: Array) -> Any:
        first: Any = points
        if self.layout is not None:
            first = NamedPoints(np.asarray(points), self.names, self.layout)
        return self.function(first, *self.args, **self.kwargs)

    @property
    def convention(self) -> str | None:
        """Return words for how the function is called, for an error message."""
        if self.layout is None:
            return None
        return (
            f"With by_name=True it is given a mapping of {name_list(self.layout)}, "
            "with a first axis of points under vectorize=True. Only log_factor sees "
            "derived columns."
        )
