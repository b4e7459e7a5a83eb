"""Draws, target and bounds, in the coordinates in which the work is done."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fire_is._inputs import Draws, as_bounds, as_draws
from fire_is._inputs.angles import angles_of, turns_of, with_angles
from fire_is._inputs.bounds import cut_to, read_bounds
from fire_is._inputs.columns import column
from fire_is._inputs.matching import Naming
from fire_is._inputs.notices import warn
from fire_is._inputs.numbers import PRINTED_PRECISION
from fire_is._numerics.arrays import Array, read_only
from fire_is._numerics.circle import Angles
from fire_is._target.calling import Calling
from fire_is._target.gradients import WithGradient
from fire_is._target.names import Layout, with_fixed
from fire_is._target.own_order import in_own_order


@dataclass(frozen=True, eq=False)
class Problem:
    source: Draws
    # The same, but with no weight outside the bounds, and in a model's own coordinates.
    draws: Draws
    target: Any  # This is a function of arrays alone, values at the draws, or "stored".
    calling: Calling
    bounds: Array  # (d, 2)
    # These are the bounds without the limits that came with the draws.
    own_bounds: Array
    # The target again, as a function to `Returns` with gradients.
    with_gradient: Callable[[Array], Any] | None = field(default=None, kw_only=True)
    # The parameters that the user's draws lacked, among those of `draws`.
    new_columns: tuple[int, ...] = field(default=(), kw_only=True)
    takes_gradient = True  # The user's function would not be of a model's coordinates.

    @property
    def blob_names(self) -> tuple[str, ...]:
        """The name of each of the target's blobs, if it gives them any."""
        return ()

    @property
    def constant_error(self) -> float:
        """The standard error of a constant in the log target, which we estimated."""
        return 0.0

    @property
    def angles(self) -> Angles:
        return angles_of(self.draws)

    def with_new(self, names: Collection[str]) -> "Problem":
        """Return the problem with these of the source's columns marked as new."""
        columns = (at for at, name in enumerate(self.draws.names) if name in names)
        return replace(self, new_columns=tuple(columns))

    def of_coordinates(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return a function that is called as the target is, as one of an array."""
        return by_convention(function, self.source, self.calling)

    def declared_draws(self) -> tuple[Draws, Array]:
        """Return the draws and the bounds as a result shows them."""
        return self.source, read_only(self.bounds)

    def declared_points(self, x: Array, bounds: Array) -> tuple[Draws, Array]:
        """Return new points and their bounds as a result shows them."""
        return new_draws(x, self.source.names, {}, self.source), read_only(bounds)


def plain_problem(
    source: Draws, target: Any, bounds: Any, calling: Calling, periodic: Any = None
) -> Problem:
    if callable(target):
        target = by_convention(target, source, calling)
    own_bounds, box = (
        read_bounds(bounds, replace(source, bounds=None)),
        read_bounds(bounds, source),
    )
    for at in angles_of(source):
        if np.isinf(own_bounds[at]).all():
            box[at] = turns_of(source)[source.names[at]]
    source = with_angles(source, periodic, box)
    # An angle's range is one turn, which no new prior goes beyond.
    angles = list(angles_of(source))
    own_bounds[angles] = box[angles]
    draws = cut_to(own_bounds, source)
    return Problem(source, draws, target, calling, as_bounds(box, draws), own_bounds)


def given_gradient(problem: Problem, gradient: Any) -> Problem:
    """Return the problem with the user's `gradient` argument applied."""
    if gradient is False:
        return replace(problem, with_gradient=None)
    if gradient is None or (gradient is True and problem.with_gradient):
        return problem
    if problem.with_gradient or not problem.takes_gradient:
        raise ValueError(
            "A model brings its own gradient, if it has one. Leave gradient out, or "
            "pass False to decline it."
        )
    if not callable(gradient):
        raise TypeError(
            f"gradient must be a callable, False or None, not {gradient!r:.80}. Pass "
            "the gradient of log_target, as a function of the same arguments."
        )
    layout = with_fixed(problem.source)
    bound = problem.calling.bind(gradient, problem.source.names, layout)
    return replace(problem, with_gradient=WithGradient(problem.target, bound, layout))


def by_convention(
    function: Callable[..., Any], draws: Draws, calling: Calling
) -> Callable[..., Any]:
    """Return `function` as one of an array alone, whose columns are the draws'
    parameters.
    """
    if calling.by_name:
        return calling.bind(function, draws.names, with_fixed(draws))
    return calling.bind(in_own_order(function, Naming.of(draws)), draws.names, Layout())


def in_chains(draws: Draws, chain: Array | None) -> Draws:
    """Label draws whose rows hold one `chain` after another, each in order of time."""
    if chain is None:
        return draws
    return replace(
        draws,
        chain=read_only(chain),
        step=read_only(np.arange(len(chain)) - np.searchsorted(chain, chain)),
    )


def new_draws(
    x: Array, names: tuple[str, ...], derived: Mapping[str, Array], like: Draws
) -> Draws:
    """Return the (n, d) points as one chain, with what `like` says of its variables."""
    columns = {*names, *derived}
    variables = {
        name: record
        for name, record in like.variables.items()
        if columns.issuperset(record["columns"])
    }
    labels = {name: label for name, label in like.labels.items() if name in columns}
    chain = np.zeros(len(x), np.intp)
    step = np.arange(len(x))
    provenance = {
        key: facts
        for key, facts in like.provenance.items()
        if key in ("fixed", "periodic", "aliases", "tension")
    }
    draws = Draws(x, names, chain, step, derived=derived, provenance=provenance)
    return as_draws(replace(draws, variables=variables, labels=labels))


def _are_the_same(old: Array, new: Array) -> bool:
    """Return whether the blobs agree as far as a chain file keeps them, ignoring new
    NaN.
    """
    if old.shape != new.shape:
        return False
    are_close = np.isclose(old, new, rtol=PRINTED_PRECISION, atol=0)
    return bool((are_close | np.isnan(new)).all())


def with_blobs(draws: Draws, blobs: Array | None, names: tuple[str, ...] = ()) -> Draws:
    """Add the blobs as columns with these `names`, if there are any.

    Otherwise they go under emcee's name, unless the draws have other numbers by that.
    """
    if blobs is None:
        return draws
    if names:
        columns = dict(zip(names, map(read_only, blobs.T), strict=True))
        return replace(draws, derived={**draws.derived, **columns})
    name = "blobs"
    if name in draws.names or name in draws.derived:
        if _are_the_same(column(draws, name), blobs):
            return draws
        name = "target_blobs"
        warn(
            "The draws came with other blobs than the target returns. Theirs stay "
            f'"blobs"; its are "{name}".'
        )
    return replace(draws, derived={**draws.derived, name: read_only(blobs)})
