"""The adapter for a Cobaya model."""

import uuid
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._target.models.black_box.black_box_model import (
    BlackBoxLikelihood,
    BlackBoxModel,
)
from fire_is._target.models.black_box.parameter_prior import (
    IndependentPriors,
    scipy_marginal,
)
from fire_is._target.returns import Returns

# A pool's worker builds the model once, and keeps it here under the sender's token.
_BUILT_BY_WORKER: dict[str, Any] = {}


def of_cobaya(model: Any) -> BlackBoxModel:
    """Adapt a model. Its external priors count as likelihood, as in its PolyChord."""
    declared = model.parameterization.sampled_params_info()
    marginals = {
        name: replace(
            scipy_marginal(name, distribution),
            is_angle=bool(declared[name].get("periodic")),
        )
        for name, distribution in zip(model.prior.params, model.prior.pdf, strict=True)
    }
    return BlackBoxModel(
        CobayaLikelihood(model),
        IndependentPriors(marginals),
        aliases=model.parameterization.sampled_params_renames(),
    )


class CobayaLikelihood(BlackBoxLikelihood):
    """All of a model's likelihoods and external priors, with its derived parameters."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._token = uuid.uuid4().hex
        self.derived = list(model.parameterization.derived_params())
        self.parts = list(model.likelihood)

    def __getstate__(self) -> dict[str, Any]:
        """Send the model's description, since its theory codes cannot be pickled."""
        return vars(self) | {"_model": self._model.info()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        from cobaya.model import get_model

        if (token := state["_token"]) not in _BUILT_BY_WORKER:
            _BUILT_BY_WORKER.clear()
            _BUILT_BY_WORKER[token] = get_model(state["_model"])
        vars(self).update(state, _model=_BUILT_BY_WORKER[token])

    def __call__(self, table: Array, values: Mapping[str, Array]) -> Returns:
        totals, _, derived = self._evaluate(table)
        return Returns(totals, derived if self.derived else None)

    def terms(self, values: Mapping[str, Array]) -> tuple[Array, Array]:
        return self._evaluate(np.column_stack(list(values.values())))[:2]

    def _evaluate(self, table: Array) -> tuple[Array, Array, Array]:
        """Return the totals, each likelihood's term, and the derived parameters."""
        model, count = self._model, len(table)
        totals = np.full(count, -np.inf)
        terms = np.full((count, len(self.parts)), np.nan)
        derived = np.full((count, len(self.derived)), np.nan)
        for at, x in enumerate(table):
            point = dict(zip(model.prior.params, x, strict=True))
            inputs = model.parameterization.to_input(point)
            if (external := sum(model.prior.logps_external(inputs))) > -np.inf:
                terms[at], found = model.loglikes(point)
                totals[at] = external + terms[at].sum()
                derived[at] = [
                    one if isinstance(one, Real) else np.nan for one in found
                ]
        return totals, terms, derived
