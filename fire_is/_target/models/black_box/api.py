"""The public `from_prior`, which tells the kinds of prior and of likelihood apart."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from fire_is._inputs.columns import array_record, as_list, check_distinct
from fire_is._inputs.draws import name_list
from fire_is._inputs.limits import check_dimension
from fire_is._inputs.optional import is_instance
from fire_is._target.models.base import check_free_variables
from fire_is._target.models.black_box.bilby_objects import (
    BilbyLikelihood,
    is_bilby_prior,
    read_bilby_prior,
)
from fire_is._target.models.black_box.black_box_model import BlackBoxModel
from fire_is._target.models.black_box.cube_transform import CubeTransform
from fire_is._target.models.black_box.parameter_prior import (
    IndependentPriors,
    ParameterPrior,
    scipy_marginal,
)
from fire_is._target.models.black_box.python_likelihood import PythonLikelihood
from fire_is._target.target import check_callable


def from_prior(
    log_likelihood: Any, prior: Any, names: Sequence[str] | None = None
) -> BlackBoxModel:
    """Make a likelihood and a prior, as a nested sampler takes them, into a target.

    Parameters
    ----------
    log_likelihood : callable, or a bilby likelihood
        A callable is called as any target is, under the verb's `vectorize`, `args`,
        `kwargs`, `by_name` and `pool`. An array holds the free parameters, in the
        prior's order. A function that cannot take one gets a mapping of them all.
    prior : callable, mapping, bilby's PriorDict or nautilus's Prior
        A callable maps a point of the unit cube to the parameters. A mapping gives each
        parameter a SciPy distribution, or a number at which it is fixed.
    names : sequence of str, optional
        With a transform of the cube: a name for each of its dimensions.

    Returns
    -------
    A target for any verb, whose evidence is the likelihood's mean over the prior.

    Examples
    --------
    >>> import fire_is
    >>> from scipy import stats
    >>> prior = {"mu": stats.uniform(-10, 20)}
    >>> target = fire_is.from_prior(lambda x: stats.norm.logpdf(2, x[0]), prior)
    >>> round(fire_is.sample(target, rng=0).log_evidence.value, 1)  # log(1 / 20)
    -3.0
    """
    fixed: dict[str, Any] = {}
    constraint = None
    if is_instance(prior, "nautilus.prior", "Prior"):
        prior = dict(zip(prior.keys, prior.dists, strict=True))
    if is_bilby_prior(prior):
        read, fixed, constraint = read_bilby_prior(prior)
    elif isinstance(prior, Mapping):
        read, fixed = _of_mapping(prior)
    elif callable(prior):
        read = _of_transform(prior, names)
    else:
        raise TypeError(
            "prior must be a transform of the unit cube, a mapping from names to SciPy "
            f"distributions, bilby's PriorDict or nautilus's Prior, not {prior!r:.60}."
        )
    if names is not None and as_list(names, "names") != list(read.shapes):
        raise ValueError(
            f"The prior names its own free parameters ({name_list(read.shapes)}), and "
            "names differs. Leave it out."
        )
    if is_instance(log_likelihood, "bilby.core.likelihood", "Likelihood"):
        return BlackBoxModel(BilbyLikelihood(log_likelihood), read, fixed, constraint)
    check_callable(log_likelihood, "log_likelihood")
    columns = [
        column
        for name, shape in read.shapes.items()
        for column in (array_record(name, shape)["columns"] if shape else [name])
    ]
    likelihood = PythonLikelihood(log_likelihood, columns)
    return BlackBoxModel(likelihood, read, fixed, constraint)


def _of_mapping(entries: Mapping[str, Any]) -> tuple[ParameterPrior, dict[str, Any]]:
    """Return the free parameters' prior, and the others' numbers or originals."""
    fixed: dict[str, Any] = {}
    marginals = {}
    for name, entry in entries.items():
        if isinstance(entry, str) and entry in marginals:
            fixed[name] = entry
        elif isinstance(entry, str) and entry in fixed:
            fixed[name] = fixed[entry]
        elif isinstance(entry, Real) and np.isfinite(float(entry)):
            fixed[name] = entry
        else:
            marginals[name] = scipy_marginal(name, entry)
    check_free_variables(list(marginals), discrete=())
    return IndependentPriors(marginals), fixed


def _of_transform(transform: Any, names: Any) -> ParameterPrior:
    if names is None:
        raise TypeError(
            "A transform does not say how many parameters it takes. Pass names, with "
            "one for each dimension of the cube."
        )
    names = as_list(names, "names")
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f"names must be a list of strings, not {names!r:.60}.")
    check_distinct(names)
    check_dimension(len(names), has_gradient=False)
    return CubeTransform(transform, names)
