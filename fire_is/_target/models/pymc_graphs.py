"""The PyTensor graphs of a PyMC model, as PyMC itself builds them."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from fire_is._target.models.base import refuse_subsampling
from fire_is._target.models.observations import conditional_terms, sequential_terms
from fire_is._target.models.pytensor_programs import plain_tensor


class PyMCGraphs:
    """What is computed of a model, at one point of the unconstrained `inputs`."""

    def __init__(self, model: Any) -> None:
        import pytensor.tensor as pt
        from pymc.initial_point import make_initial_point_expression
        from pytensor import shared
        from pytensor.graph import graph_inputs

        self.free = {rv.name: rv for rv in model.free_RVs}
        free = list(self.free.values())
        self.transforms = [model.rvs_to_transforms.get(rv) for rv in free]
        self.inputs = [model.rvs_to_values[rv] for rv in free]
        self.start = make_initial_point_expression(
            free_rvs=free,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=model.rvs_to_initial_values,
            return_transformed=True,
        )
        declared = [*free, *model.deterministics]
        names = [variable.name for variable in declared]
        self.declared = dict(
            zip(names, model.replace_rvs_by_values(declared), strict=True)
        )

        # The parts come in the order of free variables, observed ones and potentials.
        parts = model.logp(jacobian=True, sum=False)
        named = [*free, *model.observed_RVs, *model.potentials]
        self.term_dims = {
            one.name: part.type.dims
            for one, part in zip(named, parts, strict=True)
            if hasattr(part.type, "dims")
        }
        parts = [plain_tensor(part) for part in parts]
        priors, likelihoods = parts[: len(free)], parts[len(free) :]
        self.observed = {rv.name: rv for rv in model.observed_RVs}
        self.data = {
            name: model.rvs_to_values[rv] for name, rv in self.observed.items()
        }
        names = [*self.observed, *(potential.name for potential in model.potentials)]
        self._likelihoods = dict(zip(names, likelihoods, strict=True))
        self.terms = dict(self._likelihoods)
        self.joint_normals = {
            name
            for name, rv in self.observed.items()
            if type(rv.owner.op).__name__ == "MvNormalRV" and rv.ndim == 1
        }
        self._normals = {}  # Each joint normal's residuals and covariance.
        self.series: set[str] = set()  # `as_series` has cut these into steps.
        for name in self.joint_normals:
            node = self.observed[name].owner
            mean, cov = model.replace_rvs_by_values(node.op.dist_params(node))
            residuals, precision = self.data[name] - mean, pt.linalg.inv(cov)
            self._normals[name] = residuals, cov
            self.terms[name] = conditional_terms(residuals, precision, pt)
        self.potentials = [
            name
            for name in names[len(self.observed) :]
            if not set(self.inputs).isdisjoint(graph_inputs([self.terms[name]]))
        ]
        named_parts = zip([*self.free, *names], parts, strict=True)
        refuse_subsampling(
            [name for name, part in named_parts if _is_minibatched(part)]
        )
        # A prior is switched off by data, so that replacing it compiles nothing.
        self.has_own_prior = shared(np.ones(len(free), bool), shape=(len(free),))
        self.is_kept = shared(np.ones(0, bool))
        kept = [
            pt.switch(self.has_own_prior[index], prior.sum(), 0)
            for index, prior in enumerate(priors)
        ]
        self.log_prior = sum(kept[1:], kept[0])
        self.log_density = sum((part.sum() for part in likelihoods), self.log_prior)

    def as_series(self) -> Self:
        """Return the graphs with a term for each step of a joint normal or process."""
        import pytensor.tensor as pt

        steps = {
            name: sequential_terms(
                residuals, pt.linalg.cholesky(cov), pt, pt.linalg.solve_triangular
            )
            for name, (residuals, cov) in self._normals.items()
        }
        for name, rv in self.observed.items():
            if (own := _steps_of_process(rv.owner, self.terms[name])) is not None:
                steps[name] = own
        cut = copy.copy(self)
        cut.terms, cut._likelihoods = self.terms | steps, self._likelihoods | steps
        cut.joint_normals, cut.series = set(), set(steps)
        return cut

    def given_some(self, names: Sequence[str]) -> Any:
        """Return the log density with only those terms of `names` that `is_kept`."""
        import pytensor.tensor as pt

        terms = pt.concatenate([self._likelihoods[name].ravel() for name in names])
        others = (own.sum() for n, own in self._likelihoods.items() if n not in names)
        return sum(others, self.log_prior + pt.switch(self.is_kept, terms, 0).sum())

    def unconstraining(self) -> tuple[list[Any], list[Any]]:
        """Return inputs for the free variables' values, and their unconstrained forms.

        A transform may depend on other variables, as an interval does on its ends.
        """
        from pytensor.graph.replace import graph_replace

        values = {rv: rv.type() for rv in self.free.values()}
        forward = [
            rv if transform is None else transform.forward(rv, *rv.owner.inputs)
            for rv, transform in zip(values, self.transforms, strict=True)
        ]
        return list(values.values()), graph_replace(forward, values, strict=False)

    def prior_draws(
        self, known: list[str], others: list[str]
    ) -> tuple[list[Any], list[Any]]:
        """Return inputs for the `known` variables, and draws of the `others`."""
        from pytensor.graph.replace import graph_replace

        given = {self.free[name]: self.free[name].type() for name in known}
        drawn = graph_replace([self.free[name] for name in others], given, strict=False)
        return [*given.values(), counter()], drawn


def counter() -> Any:
    """Return an input that nothing reads, whose batch says how many points to make."""
    from pytensor.tensor import scalar

    return scalar()


def _steps_of_process(node: Any, log_density: Any) -> Any:
    """Return the terms that one of PyMC's time series sums, with time first, or None.

    Each sums its steps, and may add the density of its initial values before that.
    """
    import pytensor.tensor as pt
    from pytensor.tensor.math import Sum

    def unsummed(part: Any) -> Any:
        if not isinstance(part.owner.op, Sum):
            return None
        return pt.moveaxis(part.owner.inputs[0], (part.owner.op.axis or [0])[0], 0)

    if type(node.op).__module__ != "pymc.distributions.timeseries":
        return None
    if log_density.owner.op != pt.add:
        return unsummed(log_density)
    initial, later = log_density.owner.inputs
    first, steps = unsummed(initial), unsummed(later)
    if first is None and getattr(node.op, "ar_order", 1) == 1:
        first = initial[None]
    return None if first is None or steps is None else pt.concatenate([first, steps])


def _is_minibatched(graph: Any) -> bool:
    """Return whether a graph reads a random batch of data.

    `total_size` alone is a fixed weight, which leaves the density a function.
    """
    from pytensor.graph import ancestors

    operations = (one.owner.op for one in ancestors([graph]) if one.owner)
    return any(type(op).__name__ == "MinibatchOp" for op in operations)
