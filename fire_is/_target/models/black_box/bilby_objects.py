"""bilby's priors and likelihoods, with the meanings that its samplers give them."""

import copy
import inspect
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr

from fire_is._inputs.optional import is_instance
from fire_is._numerics.arrays import Array
from fire_is._target.models.black_box.black_box_model import BlackBoxLikelihood
from fire_is._target.models.black_box.cube_transform import CubeTransform
from fire_is._target.models.black_box.parameter_prior import (
    IndependentPriors,
    Marginal,
    ParameterPrior,
)
from fire_is._target.returns import Returns

# A prior's density is compared with its quantiles at these levels. It is used if they
# disagree about less than this share of the mass, as an interpolated prior's do.
LEVELS = ndtr(np.linspace(-3.7, 3.7, 149))
SAME_MASS = 1e-3


def is_bilby_prior(prior: Any) -> bool:
    """Return whether this is a `PriorDict`, or a plain dict of bilby's priors."""
    return isinstance(prior, Mapping) and (
        is_instance(prior, "bilby.core.prior", "PriorDict")
        or any(is_instance(one, "bilby.core.prior", "Prior") for one in prior.values())
    )


def read_bilby_prior(given: Any) -> tuple[ParameterPrior, dict[str, Any], Any]:
    """Return the prior of the sampled parameters, the fixed values, and any constraint.

    Independent priors with densities are taken one by one. Any others mean what their
    transform of the cube does, as they do to a nested sampler.
    """
    from bilby.core import prior as library

    priors = copy.deepcopy(given)  # A prior keeps the value that it last gave.
    if not isinstance(priors, library.ConditionalPriorDict):
        conversion = getattr(priors, "conversion_function", None)
        priors = library.ConditionalPriorDict(dict(priors), None, conversion)
    priors.convert_floats_to_delta_functions()
    fixed = {}
    for name in priors.fixed_keys:
        if hasattr(priors[name], "condition_func"):
            raise ValueError(
                f"{name!r} is a fixed function of other parameters, which bilby's "
                "samplers hold constant. Compute it in the likelihood."
            )
        fixed[name] = priors[name].peak
    names = priors.non_fixed_keys
    turns = {
        name: (priors[name].minimum, priors[name].maximum)
        for name in names
        if priors[name].boundary == "periodic"
    }
    prior: ParameterPrior
    if all(_is_mixture(priors[n]) or _has_own_density(priors[n]) for n in names):
        prior = IndependentPriors(
            {name: _marginal(priors[name], name in turns) for name in names}
        )
    else:
        prior = CubeTransform(_Rescaling(priors, names, fixed), names, turns)
        prior.keeps_state = True
        for at, name in enumerate(names):
            if not hasattr(priors[name], "condition_func"):
                prior.supports[at] = _range_of(priors[name])
    return prior, fixed, _Constraint(priors) if priors.constraint_keys else None


def _range_of(prior: Any) -> tuple[float, float]:
    if is_instance(prior, "bilby.core.prior", "SymmetricLogUniform"):
        return -prior.maximum, prior.maximum  # Its limits are those of the magnitude.
    if hasattr(prior, "dist"):  # A joint prior's transform ignores its limits.
        return -np.inf, np.inf
    return prior.minimum, prior.maximum


def _marginal(prior: Any, is_angle: bool) -> Marginal:
    support = np.array([_range_of(prior)], np.float64)
    if not _is_mixture(prior):
        return Marginal(prior.ln_prob, prior.rescale, support, is_angle=is_angle)
    partners = tuple(prior.dist.names)
    quantile = partial(_mixture_draws, prior.dist, partners.index(prior.name))
    share = partial(_share_of_density, prior.dist)
    return Marginal(share, quantile, support, (), is_angle, partners)


def _is_mixture(prior: Any) -> bool:
    """Return whether it is part of a Gaussian mixture, whose transform is random."""
    return getattr(getattr(prior, "dist", None), "nmodes", 1) > 1


def _share_of_density(mixture: Any, x: Array) -> Array:
    """bilby's `ln_prob` leaves out the modes' weights, which its samplers use."""
    weights = np.diff(mixture.cumweights, prepend=0)
    modes = [
        np.log(weight) + stats.multivariate_normal(mean, covariance).logpdf(x)
        for weight, mean, covariance in zip(
            weights, mixture.mus, mixture.covs, strict=True
        )
    ]
    return np.logaddexp.reduce(modes) / x.shape[1]


def _mixture_draws(mixture: Any, column: int, cube: Array) -> Array:
    """Return one column of draws. The cube's first coordinate also picks the mode."""
    edges = np.r_[0, mixture.cumweights]
    modes = np.searchsorted(edges[1:-1], cube[:, 0])
    own, x = cube.copy(), np.empty(cube.shape)
    own[:, 0] = (cube[:, 0] - edges[modes]) / np.diff(edges)[modes]
    for mode in np.unique(modes):
        x[modes == mode] = np.real(mixture.rescale(own[modes == mode], mode=mode))
    return x[:, column]


@np.errstate(all="ignore")
def _has_own_density(prior: Any) -> bool:
    """Return whether a prior is independent, and its quantiles follow its density."""
    if hasattr(prior, "condition_func") or hasattr(prior, "dist"):
        return False
    nodes, weights = np.polynomial.legendre.leggauss(8)
    try:
        ends = np.asarray(prior.rescale(LEVELS), np.float64)
        halves = np.diff(ends)[:, None] / 2
        x = ends[:-1, None] + halves * (1 + nodes)
        densities = np.exp(prior.ln_prob(x.ravel())).reshape(x.shape)
    except Exception:  # It may be the user's own class, and may not take arrays.
        return False
    masses = np.abs(halves) * densities @ weights
    is_within = prior.minimum <= ends.min() and ends.max() <= prior.maximum
    return bool(is_within and np.abs(masses - np.diff(LEVELS)).sum() < SAME_MASS)


@dataclass(frozen=True, eq=False)
class _Rescaling:
    """Each prior's own transform in turn, of a point or of a row for each parameter.

    `ConditionalPriorDict.rescale` does the same, but gives wrong values for arrays.
    """

    priors: Any
    names: list[str]
    fixed: dict[str, Any]

    def __call__(self, cube: Array) -> Array:
        unit, values = dict(zip(self.names, cube, strict=True)), dict(self.fixed)
        for name in self.priors.sorted_keys:
            if name in values or name not in unit:
                continue
            prior = self.priors[name]
            if hasattr(prior, "dist"):
                joint = prior.dist.rescale(
                    np.array([unit[n] for n in prior.dist.names]).T
                )
                values.update(zip(prior.dist.names, np.real(joint).T, strict=True))
            else:
                given = {n: values[n] for n in getattr(prior, "required_variables", ())}
                values[name] = prior.rescale(unit[name], **given)
        return np.array(
            [np.reshape(values[name], cube.shape[1:]) for name in self.names]
        )


@dataclass(frozen=True, eq=False)
class _Constraint:
    priors: Any

    def __call__(self, values: dict[str, Array]) -> Array:
        count = len(next(iter(values.values())))
        try:
            allowed = self.priors.evaluate_constraints(
                {name: own.copy() for name, own in values.items()}
            )
        except (TypeError, ValueError):  # The conversion may take only single points.
            allowed = [
                self.priors.evaluate_constraints(point) for point in _points(values)
            ]
        return np.reshape(allowed, count) > 0


def _points(values: Mapping[str, Array]) -> list[dict[str, Any]]:
    rows = zip(*values.values(), strict=True)
    return [dict(zip(values, row, strict=True)) for row in rows]


class BilbyLikelihood(BlackBoxLikelihood):
    """A copy of the user's object, which may keep the parameters as its state."""

    def __init__(self, likelihood: Any) -> None:
        with warnings.catch_warnings(action="ignore"):  # That state is deprecated.
            try:
                self._likelihood = copy.deepcopy(likelihood)
            except (TypeError, ValueError):  # It may hold an open file, or C's objects.
                self._likelihood = copy.copy(likelihood)
                self._likelihood.parameters = dict(likelihood.parameters)
            self._defaults = dict(getattr(self._likelihood, "parameters", None) or {})
        signature = inspect.signature(likelihood.log_likelihood)
        self._takes_parameters = "parameters" in signature.parameters

    def __call__(self, table: Array, values: Mapping[str, Array]) -> Returns:
        return Returns(np.array(list(map(self._at, _points(values))), np.float64))

    def _at(self, point: dict[str, Any]) -> float:
        if self._takes_parameters:
            found = self._likelihood.log_likelihood(parameters=self._defaults | point)
        else:
            self._likelihood.parameters.update(point)
            found = self._likelihood.log_likelihood()
        return np.asarray(found).item()
