"""Moving draws into a model's unconstrained coordinates, and points back again."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from fire_is._inputs import Draws, as_draws
from fire_is._inputs.angles import named_angles, with_turns
from fire_is._inputs.columns import column, whole_types
from fire_is._inputs.draws import name_list
from fire_is._inputs.limits import MOST_PARAMETERS, check_dimension
from fire_is._inputs.notices import warn
from fire_is._inputs.numbers import SINGLE_ROUNDING
from fire_is._inputs.provenance import noting
from fire_is._numerics.arrays import LARGEST, Array, in_blocks, read_only, row_blocks
from fire_is._numerics.circle import wrapped
from fire_is._numerics.unconstraining import UnconstrainingTransform
from fire_is._target.calling import Calling
from fire_is._target.models.base import Model, joined, split
from fire_is._target.models.turned import Turned
from fire_is._target.models.variables import Matched, free_columns, match_columns
from fire_is._target.problem import Problem, new_draws
from fire_is._target.returns import Returns

BATCH_ROWS = 256  # A likelihood may allocate an array of rows by data.
# Rounded text can move a value in a round trip by this share of its variable's spread.
ROUND_TRIP = 1e-3


class OutsideSupportError(ValueError):
    """Too few of the draws lie where a model has any density."""


@dataclass(frozen=True, eq=False)
class ModelProblem(Problem):
    matched: Matched
    takes_gradient = False

    def with_new(self, names: Collection[str]) -> Problem:
        """Mark these parameters as new, and those that start from the prior too."""
        matched, columns, start = self.matched, [], 0
        new = set(names).union(*matched.lacking.values())
        for variable, shape in matched.model.unconstrained_shapes.items():
            is_new = np.isin(matched.columns[variable].ravel(), list(new))
            if len(is_new) != prod(shape):
                is_new = np.full(prod(shape), is_new.any())
            columns += (start + np.flatnonzero(is_new)).tolist()
            start += prod(shape)
        if unknown := [name for name in names if name not in matched.free_names]:
            raise ValueError(
                f"new_params names {unknown[0]!r}, which is not a free parameter of "
                f"the model. Choose from: {name_list(matched.free_names)}."
            )
        return replace(self, new_columns=tuple(columns))

    def with_model(self, model: Model, periodic: Any) -> "ModelProblem":
        """Return the problem for a model whose coordinates have the same meaning."""
        matched = match_columns(self.source, model, may_lack=True)
        matched = _with_angles(matched, self.source, periodic)
        return replace(
            self,
            matched=matched,
            target=partial(_log_density, matched.model, np.nan),
            with_gradient=partial(_with_gradient, matched.model),
        )

    def coordinates_of(self, points: Draws) -> Array:
        """Return the (n, d) coordinates of what `declared_points` has given."""
        matched = match_columns(points, self.matched.model, may_lack=False)
        return _coordinates(matched.model, _free_values(points, matched))

    def declared_draws(self) -> tuple[Draws, Array]:
        """Return the draws with this model's deterministic variables, and their bounds.

        Columns that the model lacks become derived ones.
        """
        source = self.source
        computed = self._declared(self.draws.values)
        free = self.matched.free_names
        weights = self.draws.weights
        is_inside = (
            np.ones(len(source.values), bool) if weights is None else weights > 0
        )
        given = {
            name: column(source, name) for name in (*source.names, *source.derived)
        }
        for name in computed.keys() - free:
            old = given.get(name, np.nan)
            computed[name] = np.where(is_inside, computed[name], old)
        for name in set().union(*self.matched.outdated.values()):
            del given[name]
        table = given | computed | {name: given[name] for name in free}
        names, values, derived = self._arranged(table)
        variables = self.matched.records | {
            name: record
            for name, record in source.variables.items()
            if name not in self.matched.columns
        }
        draws = replace(source, values=values, names=names, derived=derived)
        draws = replace(draws, bounds=None, variables=variables)
        return self._typed(as_draws(draws)), self._supports(names)

    def declared_points(self, x: Array, bounds: Array) -> tuple[Draws, Array]:
        names, values, derived = self._arranged(self._declared(x))
        like = replace(self.source, variables=self.matched.records)
        draws = new_draws(values, names, derived, like)
        return self._typed(draws), self._supports(names)

    def _supports(self, names: tuple[str, ...]) -> Array:
        """Return the (d, 2) bounds that the model states for these columns."""
        stated = {
            str(name): ends
            for variable, rows in self.matched.model.supports.items()
            for name, ends in zip(
                self.matched.columns[variable].flat, rows, strict=True
            )
        }
        return read_only(np.array([stated.get(n, (-np.inf, np.inf)) for n in names]))

    def _typed(self, draws: Draws) -> Draws:
        model = self.matched.model
        turns = {
            str(name): turn
            for variable, own in model.turns.items()
            for columns in [self.matched.columns[variable].ravel()]
            for name, turn in zip(
                columns, np.broadcast_to(own, (len(columns), 2)), strict=True
            )
        }
        return with_turns(noting(draws, **whole_types(model.deterministic)), turns)

    def _declared(self, u: Array) -> dict[str, Array]:
        """Return each column of the model's variables at (n, d) coordinates."""
        blocks = []
        for block in row_blocks(len(u), BATCH_ROWS):
            values = self.matched.model.constrain(u[block])
            blocks.append(joined(values[name] for name in self.matched.columns))
        return dict(zip(self.matched.names, np.vstack(blocks).T, strict=True))

    def _arranged(
        self, table: dict[str, Array]
    ) -> tuple[tuple[str, ...], Array, dict[str, Array]]:
        """Return the parameters' names and (n, d) values, and the derived columns.

        The parameters are every free one, and those of the source's that the model has
        and that are finite. A variable with new elements takes its old one's place.
        """
        successors: dict[str, list[str]] = {}
        for variable, array in self.matched.columns.items():
            own = array.ravel().tolist()
            is_finite = all(np.isfinite(table[name]).all() for name in own)
            if variable in self.matched.outdated:
                successors |= dict.fromkeys(
                    self.matched.outdated[variable][:1],
                    own if is_finite or variable in self.matched.model.free else [],
                )
            elif is_finite or variable in self.matched.model.free:
                successors |= {name: [name] for name in own}
        shown = [new for name in self.source.names for new in successors.get(name, ())]
        names = dict.fromkeys([*shown, *self.matched.free_names])
        values = np.column_stack([table[name] for name in names])
        # A value overflows only at a point that is too far out to have any weight.
        values = np.nan_to_num(values, copy=False).clip(-LARGEST, LARGEST, values)
        derived = {name: array for name, array in table.items() if name not in names}
        return tuple(names), values, derived


def model_problem(
    source: Draws,
    model: Model,
    calling: Calling,
    nan_is_zero: bool,
    may_lack: bool,
    periodic: Any = None,
) -> ModelProblem:
    if may_lack:
        check_dimension(model.dimension, True)
    if calling.pool is not None and not model.takes_pool:
        warn(
            "This model is evaluated in compiled batches in this process, so pool is "
            "not used."
        )
        calling = replace(calling, pool=None)
    matched = _with_angles(match_columns(source, model, may_lack), source, periodic)
    model = matched.model
    values = _free_values(source, matched)
    u, is_inside = _unconstrained(model, values)
    weights = source.weights
    if not is_inside.all():
        weights = is_inside * (1.0 if weights is None else weights)
        u[~is_inside] = u[is_inside.argmax()]
    sizes = {name: prod(shape) for name, shape in model.unconstrained_shapes.items()}
    names = tuple(
        name if size == 1 else f"{name}[{index}]"
        for name, size in sizes.items()
        for index in range(size)
    )
    bounds = model.box
    is_angle = np.repeat([name in model.angles for name in sizes], list(sizes.values()))
    provenance = {**source.provenance, "periodic": {}}
    draws = Draws(u, names, source.chain, source.step, weights, provenance=provenance)
    draws = with_turns(
        draws, {names[at]: bounds[at] for at in np.flatnonzero(is_angle)}
    )
    log_density = partial(_log_density, model, -np.inf if nan_is_zero else np.nan)
    calling = Calling(True, calling.pool, calling.progress, is_compiled=True)
    return ModelProblem(
        source,
        draws,
        log_density,
        calling,
        bounds,
        bounds,
        matched,
        with_gradient=partial(_with_gradient, model),
    )


def _with_angles(matched: Matched, source: Draws, periodic: Any) -> Matched:
    """Give `matched` a model in which every angle goes round, whoever declared it."""
    model = matched.model
    shown = tuple(dict.fromkeys([*source.names, *matched.free_names]))
    named = set(named_angles(periodic, shown))
    walled = {
        one for one in model.walled_angles if prod(model.unconstrained_shapes[one])
    }
    for variable in model.free.keys() - model.angles:
        own = set(map(str, matched.columns[variable].flat))
        if named & own and not named >= own:
            raise ValueError(
                f"periodic names only some elements of the model's {variable!r}. Name "
                "the whole variable, or split it in the model."
            )
        walled |= {variable} if named & own else set()
    return replace(matched, model=Turned(model, walled)) if walled else matched


def _free_values(source: Draws, matched: Matched) -> dict[str, Array]:
    """Return (n, ...) values of each free variable, from the prior where need be."""
    model, count = matched.model, len(source.values)
    given = dict(zip(source.names, source.values.T, strict=True))
    lacking = {name for own in matched.lacking.values() for name in own}
    values = {}
    for variable in model.free:
        names = matched.columns[variable]
        table = np.full((names.size, count), np.nan)
        for place, name in enumerate(map(str, names.flat)):
            if name not in lacking:
                table[place] = given[name] if name in given else column(source, name)
        values[variable] = table.T.reshape(count, *names.shape)
    if not matched.lacking:
        return values
    described = (
        repr(name) if len(own) == matched.columns[name].size else name_list(own)
        for name, own in matched.lacking.items()
    )
    known = {name: values[name] for name in values if name not in matched.lacking}
    try:
        starts, origin = model.draw_prior(count, 0, known), "the model's prior"
    except NotImplementedError:
        starts, origin = _near_zero(model, count), "around zero, unconstrained"
    warn(
        f"The draws lack {'; '.join(described)}, so that starts from {origin}. If they "
        "have it under another name, rename it."
    )
    for name in matched.lacking:
        drawn = starts[name]
        # The elements of a simplex, say, make sense only together.
        is_whole = model.unconstrained_shapes[name] != model.free[name].shape
        values[name] = np.where(np.isnan(values[name]) | is_whole, drawn, values[name])
    return values | _within_support(model, values, matched.lacking)


def _near_zero(model: Model, count: int) -> dict[str, Array]:
    """Return the free variables at random coordinates between -1 and 1."""
    return _free_at(
        model, np.random.default_rng(0).uniform(-1, 1, (count, model.dimension))
    )


def _free_at(model: Model, u: Array) -> dict[str, Array]:
    """Return the free variables at (n, d) coordinates."""
    blocks = [
        {name: values[name].copy() for name in model.free}
        for rows in row_blocks(len(u), BATCH_ROWS)
        for values in [model.constrain(u[rows])]
    ]
    return {name: np.concatenate([own[name] for own in blocks]) for name in model.free}


def prior_draws(model: Model, count: int, near: Mapping[str, Array]) -> Draws:
    """Return draws of the model's prior, always the same ones, to start from.

    The variables in `near` have (count, ...) given values, and are jittered by ±1 on
    the unconstrained scale, as PyMC does. So is all of a model that has no prior draws.
    """
    rng = np.random.default_rng(0)
    jitter = rng.uniform(-1, 1, (count, model.dimension))
    try:
        values = model.draw_prior(count, 0, near) | dict(near)
    except NotImplementedError:
        values = _free_at(model, jitter) | dict(near)
    # A box is opened for the jitter, but an angle only goes round.
    opened = UnconstrainingTransform(model.box, model.box.copy())
    parts = split(np.arange(model.dimension), model.unconstrained_shapes)
    for name in model.angles:
        opened.ends[parts[name].ravel()] = -np.inf, np.inf
    u = _coordinates(model, values)
    with np.errstate(all="ignore"):
        jittered = opened.constrain(opened.unconstrain(u) + jitter)
        is_inside = np.isfinite(opened.unconstrain(u))
    for name in near:
        own = parts[name].ravel()
        if not is_inside[:, own].all():
            raise ValueError(
                f"start puts {name!r} on or beyond the edge of its support. Move it "
                "inside, or leave it out to start from its prior."
            )
        u[:, own] = jittered[:, own]
    values = _free_at(model, np.where(np.isfinite(u), u, opened.constrain(jitter)))
    return as_draws(joined(values.values()), names=free_columns(model))


def _within_support(
    model: Model, values: dict[str, Array], names: Collection[str]
) -> dict[str, Array]:
    """Return the prior draws of these variables, moved into their support if need be.

    A library may draw without regard to a transform, as PyMC draws an ordered vector in
    any order. A coordinate that then has no value starts near zero, as in a sampler.
    """
    u, rng = _coordinates(model, values), np.random.default_rng(0)
    strays: dict[str, Any] = {}
    for name, part in split(np.arange(u.shape[1]), model.unconstrained_shapes).items():
        own = u[:, part.ravel()]
        if name in names and (is_lost := ~np.isfinite(own)).any():
            strays[name] = is_lost.any(axis=1)
            u[:, part.ravel()] = np.where(is_lost, rng.uniform(-1, 1, own.shape), own)
    moved = {name: values[name].copy() for name in strays}
    for block in row_blocks(len(u), BATCH_ROWS) if strays else ():
        back = model.constrain(np.nan_to_num(u[block], posinf=0, neginf=0))
        for name, is_stray in strays.items():
            moved[name][block][is_stray[block]] = back[name][is_stray[block]]
    return moved


def _coordinates(model: Model, values: dict[str, Array]) -> Array:
    """Return the (n, d) coordinates of the free variables' values."""
    return np.vstack(
        [
            model.unconstrain({name: array[block] for name, array in values.items()})
            for block in row_blocks(len(next(iter(values.values()))), BATCH_ROWS)
        ]
    )


def _unconstrained(model: Model, values: dict[str, Array]) -> tuple[Array, Array]:
    """Return the draws' (n, d) coordinates, and an (n,) mask of those in the support.

    A draw is in the support if it survives the round trip there and back.
    """
    values = dict(values)
    for name in model.angles:
        low, high = model.turns[name].T
        flat = wrapped(joined([values[name]]), low, high - low)
        values[name] = flat.reshape(values[name].shape)
    u = _coordinates(model, values)
    is_inside: dict[str, Any] = {
        name: np.isfinite(joined([part])).all(axis=1)
        for name, part in split(u, model.unconstrained_shapes).items()
    }
    tolerances = {
        name: ROUND_TRIP * array.std(axis=0).max() + SINGLE_ROUNDING * np.abs(array)
        for name, array in values.items()
    }
    for block in row_blocks(len(u), BATCH_ROWS):
        back = model.constrain(np.nan_to_num(u[block], posinf=0, neginf=0))
        for name, array in values.items():
            is_back = np.abs(back[name] - array[block]) <= tolerances[name][block]
            is_back |= model.placeholders.get(name, False)
            is_inside[name][block] &= joined([is_back]).all(axis=1)
    inside = np.all(list(is_inside.values()), axis=0)
    enough_for_covariance = min(u.shape[1], MOST_PARAMETERS) + 2
    if inside.sum() < min(enough_for_covariance, len(u)):
        raise OutsideSupportError(
            f"Only {inside.sum()} of {len(u):,} draws lie in the model's support, "
            "because of "
            f"{name_list(name for name, mask in is_inside.items() if not mask.all())}. "
            "The draws must be of the variables as declared, not unconstrained, and "
            "must overlap the model's priors."
        )
    return u, inside


def _with_gradient(model: Model, u: Array) -> Returns:
    parts = [model.with_gradient(u[rows]) for rows in row_blocks(len(u), BATCH_ROWS)]
    values, gradients = (
        np.concatenate(own, dtype=np.float64) for own in zip(*parts, strict=True)
    )
    return Returns(np.where(values < np.inf, values, np.nan), gradients=gradients)


def _log_density(model: Model, undefined: float, u: Array) -> Array:
    values = in_blocks(model.log_density, u, BATCH_ROWS).astype(np.float64)
    # A value of +inf comes of rounding onto the edge of a support.
    return np.where(values < np.inf, values, undefined)
