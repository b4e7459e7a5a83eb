"""The adapter for a Bambi model, whose draws are not those of its PyMC model.

Bambi samples the intercept of centred predictors, and standardised group effects. It
then shifts the intercept back, drops the standardised effects, and reorders axes. This
adapter has the PyMC model's coordinates and density, and the variables that Bambi
reports.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from fire_is._inputs.draws import name_list
from fire_is._inputs.notices import warn
from fire_is._numerics.arrays import Array
from fire_is._target.models.base import Model, Variable
from fire_is._target.models.new_prior import is_distribution
from fire_is._target.models.observations import Observations
from fire_is._target.models.pymc import PyMCModel


def of_pymc(model: Any) -> PyMCModel:
    """Adapt a PyMC model, with a notice if Bambi built it."""
    adapter = PyMCModel(model)
    if "__obs__" in model.coords:
        warn(
            "Bambi built this PyMC model, so its Intercept is that of centred "
            "predictors, unless center_predictors was False. Bambi's draws hold that "
            "of the predictors as given. Pass the Bambi model itself."
        )
    return adapter


class BambiModel(Model):
    """A Bambi model as it was last built."""

    has_separate_priors = True

    def __init__(self, model: Any) -> None:
        if not model.built:
            model = copy.copy(model)  # The user's model is not changed.
            model.build()
        pymc_model = model.backend.model
        self._inner = inner = PyMCModel(pymc_model)
        self.observed, self.potentials = inner.observed, inner.potentials
        self.angles, self.turns = inner.angles, inner.turns
        self._shifts = _intercept_shifts(model)
        # Each effect is its standardised form times a scale.
        self._effect_of = {
            name: effect
            for name in inner.free
            if (effect := name.removesuffix("_offset")) in inner.deterministic
        }
        variables = inner.free | inner.deterministic
        self._orders = {n: _axis_order(v, pymc_model) for n, v in variables.items()}
        variables = {n: _transposed(v, self._orders[n]) for n, v in variables.items()}
        self.unconstrained_shapes = {
            self._effect_of.get(name, name): (
                variables[name].shape if shape == inner.free[name].shape else shape
            )
            for name, shape in inner.unconstrained_shapes.items()
        }
        self.free = {name: variables[name] for name in self.unconstrained_shapes}
        # Bambi too leaves out the likelihood's parameters, which have a value a row.
        self.deterministic = {
            name: variable
            for name, variable in variables.items()
            if name not in self.free
            and "__obs__" not in pymc_model.named_vars_to_dims.get(name, ())
        }

    def with_case(self, /, **changes: Any) -> Self:
        """Return the model with new priors, which mean what they do in Bambi.

        So an intercept's is that of the centred predictors.
        """
        for name, value in changes.items():
            if name in self._effect_of.values():
                raise ValueError(
                    f"{name!r} is a standard normal times its scale, and takes no new "
                    "prior. Give the scale one instead."
                )
            if name not in self.free or not is_distribution(value):
                raise ValueError(
                    f"The case cannot set {name!r} to that. Give a SciPy distribution "
                    f"for one of {name_list(self.free)}. For other data, make a Bambi "
                    "model of each case."
                )
        case = copy.copy(self)
        case._inner = self._inner.with_case(**changes)
        return case

    def constrain(self, u: Array) -> dict[str, Array]:
        values = self._inner.constrain(u)
        for name in self._shifts:
            values[name] = values[name] - self._shift(name, values)
        return {
            name: values[name].transpose(0, *1 + self._orders[name])
            for name in self.free | self.deterministic
        }

    def unconstrain(self, values: Mapping[str, Array]) -> Array:
        values = self._with_pymc_axes(values)
        own = dict(values)
        for name in self._shifts:
            own[name] = values[name] + self._shift(name, values)
        own |= {name: np.ones_like(own[one]) for name, one in self._effect_of.items()}
        scales = self._inner.constrain(self._inner.unconstrain(own))
        with np.errstate(all="ignore"):  # A scale of zero is outside the support.
            for name, effect in self._effect_of.items():
                own[name] = values[effect] / scales[effect]
        return self._inner.unconstrain(own)

    def _with_pymc_axes(self, values: Mapping[str, Array]) -> dict[str, Array]:
        return {
            name: array.transpose(0, *1 + np.argsort(self._orders[name]))
            for name, array in values.items()
        }

    def _shift(self, intercept: str, values: Mapping[str, Array]) -> Array:
        """Return the common terms' part of the linear predictor at the mean row."""
        terms, means = self._shifts[intercept]
        count, *levels = values[intercept].shape
        slopes = [values[term].reshape(count, -1, *levels) for term in terms]
        return np.einsum("p,kp...->k...", means, np.concatenate(slopes, axis=1))

    def observations(self, *names: str) -> list[Observations]:
        return self._inner.observations(*names)

    def _log_density(self, u: Array) -> Array:
        return self._inner.log_density(u)

    def _with_gradient(self, u: Array) -> tuple[Array, Array]:
        return self._inner.with_gradient(u)

    def _terms(self, u: Array, names: Sequence[str]) -> tuple[Array, Array]:
        return self._inner.terms(u, *names)

    def _given_some(
        self, u: Array, names: Sequence[str], is_kept: Array
    ) -> tuple[Array, Array]:
        return self._inner.given_some(u, names, is_kept)

    def _log_prior(self, u: Array) -> Array:
        return self._inner.log_prior(u)

    def _draw_prior(
        self, count: int, seed: int, known: Mapping[str, Array]
    ) -> dict[str, Array]:
        """Draw given the known variables that PyMC has too, such as the scales."""
        shared = self._with_pymc_axes(
            {name: known[name] for name in known if name in self._inner.free}
        )
        values = shared | self._inner.draw_prior(count, seed, shared)
        drawn = self.constrain(self._inner.unconstrain(values))
        return {name: drawn[name] for name in self.free if name not in known}


def _axis_order(variable: Variable, pymc_model: Any) -> Array:
    """Return a variable's axes as Bambi reports them, and as its `predict` needs them.

    They follow the model's coordinates, with those of the groups last.
    """
    dims = sorted(pymc_model.coords, key=lambda dim: dim.endswith("__factor_dim"))
    if len(variable.axes) != len(variable.shape):
        return np.arange(len(variable.shape))
    return np.argsort([dims.index(dim) for dim, _ in variable.axes.values()])


def _transposed(variable: Variable, order: Array) -> Variable:
    axes = {
        at: variable.axes[old] for at, old in enumerate(order) if old in variable.axes
    }
    return Variable(tuple(variable.shape[old] for old in order), variable.dtype, axes)


def _intercept_shifts(model: Any) -> dict[str, tuple[list[str], Array]]:
    """Return each centred intercept's common terms, and the means of their columns."""
    from bambi.utils import get_aliased_name

    shifts = {}
    for built in model.backend.distributional_components.values():
        design = built.design_matrix_without_intercept  # None unless it was centred.
        if design is not None:
            terms = list(map(get_aliased_name, built.component.common_terms.values()))
            intercept = get_aliased_name(built.component.intercept_term)
            shifts[intercept] = terms, np.asarray(design).mean(axis=0)
    return shifts
