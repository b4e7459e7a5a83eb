"""What a black-box model needs of its prior, and a prior of independent parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import stats
from scipy.special import ndtri

from fire_is._numerics.arrays import Array
from fire_is._numerics.boxes import open_box
from fire_is._target.models.base import split


class ParameterPrior(ABC):
    """A normalised density of coordinates `u` in a box, and the parameters at them.

    Attributes
    ----------
    shapes : dict
        The shape of each variable, in the order of the d columns.
    box : ndarray, shape (d, 2)
        The bounds of the coordinates.
    supports : ndarray, shape (d, 2)
        The bounds of the parameters, which are infinite where they are open or unknown.
    angles : frozenset
        The variables that go round. Their bounds are one turn.
    keeps_state : bool
        Whether it holds the fixed values, and the latest point that it was given.
    """

    shapes: dict[str, tuple[int, ...]]
    box: Array
    supports: Array
    angles: frozenset[str]
    keeps_state = False

    @abstractmethod
    def parameters(self, u: Array) -> Array:
        """Return the parameters at (k, d) coordinates, and then any further columns."""

    @abstractmethod
    def coordinates(self, x: Array) -> Array:
        """Return the coordinates of (k, d) parameters, or NaN outside the support."""

    @abstractmethod
    def log_density(self, u: Array) -> Array:
        """Return the (k,) log density of the coordinates."""

    @abstractmethod
    def from_cube(self, cube: Array) -> Array:
        """Return draws of the coordinates, given (k, d) uniform ones of the cube."""

    @abstractmethod
    def with_angles(self, names: Collection[str]) -> Self:
        """Return the prior with these variables as angles too."""

    @abstractmethod
    def with_distributions(self, distributions: Mapping[str, Any]) -> Self:
        """Return the prior with SciPy's distributions for some of its variables."""

    def check_resolution(self, u: Array) -> None:  # noqa: B027
        """Raise if most of these points lie where the parameters lose their digits."""

    def draw(self, cube: Array) -> Array:
        """Return (k, d) parameters that follow the prior, given uniform points."""
        return self.parameters(self.from_cube(cube))[:, : len(self.box)]

    def columns_of(self, name: str) -> Array:
        """Return the flat positions of a variable among the d columns."""
        return split(np.arange(len(self.box)), self.shapes)[name].ravel()


@dataclass(frozen=True, eq=False)
class Marginal:
    """The prior of one variable. Its functions take values of shape (k, *shape).

    `log_density` may give a term for each element, `quantile` maps uniform values to
    draws, and `support` has a (low, high) row for each element. If scalar variables
    have a joint prior, both functions take a column for each of those `partners`.
    """

    log_density: Callable[[Array], Array]
    quantile: Callable[[Array], Array]
    support: Array
    shape: tuple[int, ...] = ()
    is_angle: bool = False
    partners: tuple[str, ...] = ()


def scipy_marginal(
    name: str, distribution: Any, shape: tuple[int, ...] | None = None
) -> Marginal:
    """Read a SciPy distribution. The variable has its `shape`, unless one is given."""
    if isinstance(distribution, type(stats.multivariate_normal())):
        joint: Any = distribution
        draw = partial(_normal_quantile, joint.mean, joint.cov)
        if shape in (None, (joint.dim,)):
            return Marginal(joint.logpdf, draw, open_box(joint.dim), (joint.dim,))
    # SciPy's newer classes call it icdf.
    quantile: Any = getattr(distribution, "ppf", getattr(distribution, "icdf", None))
    try:
        median = quantile(0.5)
        is_usable = np.isfinite(median).all() and _is_continuous(distribution, median)
        shape = np.shape(median) if shape is None else shape
        ends = [np.broadcast_to(end, shape).ravel() for end in distribution.support()]
    except (AttributeError, TypeError, ValueError):
        is_usable = False
    if not is_usable:
        raise ValueError(
            f"The prior of {name!r} must be a continuous SciPy distribution with valid "
            "parameters, such as stats.uniform(0, 1) or "
            f"stats.multivariate_normal(mean, cov)"
            f"{f', for the shape {shape}' if shape else ''}. It is "
            f"{distribution!r:.80}. Write any other as a transform of the unit cube."
        )
    assert shape is not None
    support, family = np.column_stack(ends).astype(np.float64), _family(distribution)
    if family == "vonmises":  # SciPy's density repeats along the whole line.
        centres = np.broadcast_to(median, shape).reshape(-1, 1)
        support = centres + np.array([-np.pi, np.pi])
    log_density = distribution.logpdf
    # A call of SciPy's costs more than many likelihoods do, so the usual two avoid it.
    if family == "uniform":
        log_density = partial(_constant, float(-np.log(np.diff(support)).sum()))
    elif family == "norm":
        log_density = partial(_log_normal, median, distribution.std())
    return Marginal(log_density, quantile, support, shape, family == "vonmises")


def _family(distribution: Any) -> str | None:
    return getattr(getattr(distribution, "dist", None), "name", None)


def _is_continuous(distribution: Any, median: Array) -> bool:
    """SciPy's older discrete classes lack a pdf, and its newer ones give infinity."""
    has_atom = hasattr(distribution, "pmf") and np.any(distribution.pmf(median) > 0)
    return hasattr(distribution, "logpdf") and not has_atom


def _constant(value: float, x: Array) -> Array:
    return np.full(len(x), value)


def _log_normal(mean: Array, scale: Array, x: Array) -> Array:
    return -(((x - mean) / scale) ** 2 + np.log(2 * np.pi)) / 2 - np.log(scale)


def _normal_quantile(mean: Array, covariance: Array, cube: Array) -> Array:
    return mean + ndtri(cube) @ np.linalg.cholesky(covariance).T


class IndependentPriors(ParameterPrior):
    """A product of marginals, whose coordinates are the parameters themselves.

    A transform would bend a ridge of the likelihood that is straight in them.
    """

    def __init__(self, marginals: Mapping[str, Marginal]) -> None:
        self._marginals = dict(marginals)
        self.shapes = {name: one.shape for name, one in marginals.items()}
        self.box = self.supports = np.vstack([m.support for m in marginals.values()])
        self.angles = frozenset(name for name in marginals if marginals[name].is_angle)
        self._columns = columns = split(np.arange(len(self.box)), self.shapes)
        self._inputs = columns | {
            name: np.array([columns[partner] for partner in one.partners])
            for name, one in marginals.items()
            if one.partners
        }

    def parameters(self, u: Array) -> Array:
        return u

    def coordinates(self, x: Array) -> Array:
        return np.where((x >= self.box[:, 0]) & (x <= self.box[:, 1]), x, np.nan)

    @np.errstate(all="ignore")  # Some priors take the logarithm of zero.
    def log_density(self, u: Array) -> Array:
        total = np.zeros(len(u))
        for name, marginal in self._marginals.items():
            terms = marginal.log_density(u[:, self._inputs[name]])
            total += np.reshape(terms, (len(u), -1)).sum(axis=1)
        is_inside = ((u >= self.box[:, 0]) & (u <= self.box[:, 1])).all(axis=1)
        # A value of +inf comes of rounding onto a pole at the edge.
        return np.where(is_inside & (total < np.inf), total, -np.inf)

    def from_cube(self, cube: Array) -> Array:
        u = np.empty(cube.shape)
        for name, columns in self._columns.items():
            u[:, columns] = self._marginals[name].quantile(cube[:, self._inputs[name]])
        return u

    def with_angles(self, names: Collection[str]) -> Self:
        turned = {name: replace(self._marginals[name], is_angle=True) for name in names}
        return type(self)(self._marginals | turned)

    def with_distributions(self, distributions: Mapping[str, Any]) -> Self:
        marginals = dict(self._marginals)
        for name, distribution in distributions.items():
            old = marginals[name]
            if old.partners:
                raise ValueError(
                    f"{name!r} has a joint prior with others, which cannot be changed "
                    "in part. Make a target for each case with from_prior."
                )
            new = scipy_marginal(name, distribution, old.shape)
            is_whole_turn = np.allclose(np.diff(new.support), np.diff(old.support))
            is_angle = new.is_angle or (old.is_angle and is_whole_turn)
            marginals[name] = replace(new, is_angle=is_angle)
        return type(self)(marginals)
