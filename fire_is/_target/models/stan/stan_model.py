"""The adapter for a Stan program."""

import copy
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy.special import gammaln

from fire_is._inputs.draws import name_list
from fire_is._inputs.notices import warn
from fire_is._inputs.optional import require
from fire_is._inputs.sources.stan import bracketed, stan_arrays
from fire_is._numerics.arrays import Array
from fire_is._target.cases import check_case_names
from fire_is._target.models.base import (
    Model,
    Variable,
    check_free_variables,
    joined,
    split,
)
from fire_is._target.models.observations import Observations
from fire_is._target.models.stan.build import Executable, built, read_program
from fire_is._target.models.stan.dropped_terms import entries_for, with_dropped_terms
from fire_is._target.models.stan.server_process import (
    Operation,
    StanData,
    StanError,
    StanServer,
)

# Stan tries so many random points before it gives up on initialising.
INITIAL_TRIES = 100


@dataclass(frozen=True)
class StanTarget:
    """A compiled program with its data. It holds no process, and can be pickled."""

    executable: Executable = field(repr=False)
    data: StanData = field(repr=False)


def from_stan(program: Any, data: Any = None) -> StanTarget:
    """Make a Stan program and its data into a target.

    The first call for a program compiles it with your CmdStan, and keeps the build in
    a folder `.fire_is` beside it. Other data need no new build.

    Parameters
    ----------
    program : CmdStanModel or path
        The program, or its `.stan` file.
    data : mapping or path, optional
        As CmdStanPy takes them: values by name, or a JSON or Rdump file.

    Returns
    -------
    A target for any verb. Its variables are the program's parameters, transformed
    parameters and generated quantities. Its density keeps the constants of `~`.
    """
    text = _as_text(data)
    target = StanTarget(built(read_program(program)), StanData(text))
    StanModel(target).try_out()
    return target


class StanModel(Model):
    """Stan's own coordinates, density and gradient, from a process that runs it."""

    takes_pool = True

    def __init__(self, target: StanTarget) -> None:
        self._server = StanServer(target.executable.path)
        self._executable, self._info = target.executable, target.executable.info
        self._data = target.data
        self._changes: dict[str, Any] = {}
        self._read_variables()

    def _read_variables(self) -> None:
        """Load the data, and describe the variables, whose shapes depend on them."""
        try:
            lines = self._server.ask(self._data, Operation.LOAD).decode().split("\n")
        except StanError as error:
            raise ValueError(
                f"The data do not suit the Stan program: {error}. Give each entry of "
                "its data block, with the type, size and range that it declares."
            ) from None
        coordinates, parameters, variables = (_places(one.split()) for one in lines[:3])
        check_free_variables(list(coordinates), discrete=())
        self._places = variables
        described = {
            name: Variable(places.shape, self._type_of(name), first_index=1)
            for name, places in variables.items()
        }
        self.free = {name: described.pop(name) for name in parameters}
        self.deterministic = described
        self.unconstrained_shapes = _shapes_in_turn(coordinates, parameters)
        self.pointwise = list(described)
        self.observed = (
            ["log_lik"]
            if "log_lik" in described
            else [name for name in described if re.match("log_?lik", name)]
        )
        self._noise = np.random.default_rng(0)  # A generated quantity may be random.
        self._unit_vectors = self._find_unit_vectors()
        # For lfo: the rewritten program for each choice of terms, and its latest case.
        self._rewritten: dict[tuple[str, ...], StanModel] = {}
        self._latest: tuple[Any, StanModel] | None = None

    def _type_of(self, name: str) -> np.dtype[Any]:
        declared = self._info["generated quantities"].get(name, {})
        return np.dtype(np.int64 if declared.get("type") == "int" else np.float64)

    def _find_unit_vectors(self) -> list[Array]:
        """Return the columns of each variable of unit vectors, a row for each vector.

        Stan samples a standard normal vector, and divides it by its length.
        """
        columns = split(np.arange(self.dimension), self.unconstrained_shapes)
        u = np.random.default_rng(0).uniform(0.5, 1, (1, self.dimension))
        values = self.constrain(u)
        found = []
        for name, own in columns.items():
            if own.ndim and own.shape == self.free[name].shape:
                vectors = u[0, own]
                lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
                if np.allclose(values[name][0], vectors / lengths, rtol=1e-12, atol=0):
                    found.append(own.reshape(-1, own.shape[-1]))
        return found

    @property
    def _log_radial_mass(self) -> float:
        """The log integral over the unit vectors' lengths, which the model lacks."""
        return sum(
            count * ((size / 2 - 1) * np.log(2) + gammaln(size / 2))
            for count, size in (columns.shape for columns in self._unit_vectors)
        )

    def try_out(self) -> None:
        """Evaluate where Stan would initialise, and report what is amiss there."""
        rng = np.random.default_rng(0)
        for u in rng.uniform(-2, 2, (INITIAL_TRIES, 1, self.dimension)):
            if np.isfinite(value := self.log_density(u)[0]):
                break
        else:
            reason = self._server.ask(self._data, Operation.EXPLAIN).decode().strip()
            warn(
                f"The Stan program has no density at {INITIAL_TRIES} random points. "
                "Check that the data suit it, and that its parameters declare their "
                f"bounds. {reason}"
            )
            return
        if any(name.endswith("_rng") for name in self._info["functions"]):
            reseeded = copy.copy(self)
            reseeded._data = replace(self._data, seed=1)
            reseeded._read_variables()
            if reseeded.dimension != self.dimension or reseeded.log_density(u) != value:
                warn(
                    "The Stan program's transformed data are random, so this target "
                    "differs from that of any fit. Draw them once, and pass them as "
                    "data."
                )

    def constrain(self, u: Array) -> dict[str, Array]:
        seed = int(self._noise.integers(2**31))
        table = self._ask(Operation.CONSTRAIN, u, seed)
        return {name: table[:, places] for name, places in self._places.items()}

    def unconstrain(self, values: Mapping[str, Array]) -> Array:
        order = np.concatenate([self._places[name].ravel() for name in self.free])
        table = joined(values[name] for name in self.free)[:, np.argsort(order)]
        u = self._ask(Operation.UNCONSTRAIN, table).copy()
        for columns in self._unit_vectors:
            count, size = columns.shape
            u[:, columns] *= np.sqrt(self._noise.chisquare(size, (len(u), count, 1)))
        return u

    def _log_density(self, u: Array) -> Array:
        return self._ask(Operation.DENSITY, u)[:, 0] - self._log_radial_mass

    def _with_gradient(self, u: Array) -> tuple[Array, Array]:
        table = self._ask(Operation.GRADIENT, u)
        return table[:, 0] - self._log_radial_mass, table[:, 1:].copy()

    def _terms(self, u: Array, names: Sequence[str]) -> tuple[Array, Array]:
        # A rewritten program gives the same terms, and no other quantity spoils them.
        values = self._rewritten.get(tuple(names), self).constrain(u)
        return self._log_density(u), joined(values[name] for name in names)

    def _given_some(
        self, u: Array, names: Sequence[str], is_kept: Array
    ) -> tuple[Array, Array]:
        if tuple(names) not in self._rewritten:
            self._rewritten[tuple(names)] = self._rewrite(u, names)
        key = tuple(names), is_kept.tobytes()
        if self._latest is None or self._latest[0] != key:
            dropped = self._data_that_drop(names, ~is_kept)
            self._latest = key, self._rewritten[tuple(names)].with_case(**dropped)
        return self._latest[1].with_gradient(u)

    def _rewrite(self, u: Array, names: Sequence[str]) -> "StanModel":
        """Build the program that can drop these terms, and check it at some points."""
        ranks = {name: self._places[name].ndim for name in names}
        terms = self._terms(u, names)[1]
        nothing = self._data_that_drop(names, np.zeros(terms.shape[1], bool))
        data = replace(self._data, changed=_as_text(self._changes | nothing))
        try:
            text = with_dropped_terms(self._executable.text, ranks)
            model = StanModel(StanTarget(built(self._executable.program, text), data))
            model._changes = self._changes | nothing
            if np.allclose(model._terms(u, names)[1], terms):
                return model
        except (ValueError, RuntimeError):  # The model block may not allow a statement.
            pass
        warn(
            f"The statements that compute {name_list(names)} cannot be repeated in the "
            "model block, so the refits have no gradient, and are slow. Compute it "
            "without random numbers, from plain vectors, matrices and arrays."
        )
        raise NotImplementedError("The program's terms have no gradient.")

    def _data_that_drop(
        self, names: Sequence[str], is_dropped: Array
    ) -> dict[str, Any]:
        """Return the rewritten program's further data, for a mask of the terms."""
        masks = split(is_dropped, {name: self._places[name].shape for name in names})
        data: dict[str, Any] = {}
        for name, mask in masks.items():
            indices = np.argwhere(mask) + 1
            data.update(zip(entries_for(name), (len(indices), indices), strict=True))
        return data

    def observations(self, *names: str) -> list[Observations]:
        shapes = [self.deterministic[name].shape for name in names]
        return [Observations.whole(shape, is_joint=not shape) for shape in shapes]

    def _with_data(self, data: Mapping[str, Any]) -> Self:
        check_case_names(data, self._info["inputs"], "data")
        case = copy.copy(self)
        case._changes = self._changes | copy.deepcopy(dict(data))
        case._data = replace(self._data, changed=_as_text(case._changes))
        case._read_variables()
        return case

    def _ask(self, operation: Operation, points: Array, seed: int = 0) -> Array:
        """Return the server's row of numbers for each of the points."""
        request = np.ascontiguousarray(points, np.float64).tobytes()
        try:
            reply = self._server.ask(self._data, operation, request, seed)
        except StanError as error:
            raise StanError(
                f"The Stan program failed, as its sampler would: {error}. Mend the "
                "program or its data."
            ) from None
        return np.frombuffer(reply).reshape(len(points), -1)


def _as_text(data: Any) -> bytes:
    """Return the user's data in a form that Stan reads."""
    if isinstance(data, str | os.PathLike):
        return Path(data).expanduser().read_bytes()
    if data is not None and not hasattr(data, "items"):
        raise TypeError(
            "data must map the names in the program's data block to their values, or "
            f"be the path of a JSON file. It is {data!r:.60}."
        )
    require("cmdstanpy", "from_stan")
    from stanio.json import dump_stan_json  # CmdStanPy installs it, and writes with it.

    try:
        return dump_stan_json({} if data is None else data).encode()
    except TypeError as error:
        raise TypeError(
            f"Stan's data must be numbers, or lists or arrays of them: {error}."
        ) from None


def _places(flat_names: Sequence[str]) -> dict[str, Array]:
    """Return the positions of each variable's elements in Stan's list, in its shape.

    Each part of a complex number or a tuple is a variable, named as in Stan's files.
    """
    position = {bracketed(name): at for at, name in enumerate(flat_names)}
    places = {
        name: np.reshape(
            [position.pop(column) for column in record["columns"]],
            [len(labels) for labels in record["coords"]],
        )
        for name, record in stan_arrays(list(position)).items()
    }
    places |= {name: np.array(at) for name, at in position.items()}
    return dict(sorted(places.items(), key=lambda entry: entry[1].min()))


def _shapes_in_turn(
    coordinates: Mapping[str, Array], parameters: Mapping[str, Array]
) -> dict[str, tuple[int, ...]]:
    """Return the shape of each parameter's coordinates, which is flat if it differs."""
    sizes = {name: places.size for name, places in coordinates.items()}
    return {
        name: places.shape if size == prod(places.shape) else (size,)
        for name, places in parameters.items()
        for size in [sizes.get(name, 0)]
    }
