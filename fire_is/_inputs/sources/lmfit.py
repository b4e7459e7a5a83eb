"""Draws from lmfit's runs of emcee."""

from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs.draws import Draws
from fire_is._inputs.numbers import check_table_size
from fire_is._inputs.provenance import Flaw, describe_density, noting
from fire_is._inputs.request import Request
from fire_is._inputs.sources.ensembles import ensemble_draws
from fire_is._inputs.thinning import as_slice
from fire_is._numerics.arrays import Array


def from_lmfit(result: Any, request: Request) -> Draws:
    if np.ndim(getattr(result, "chain", ())) != 3:
        raise ValueError('This lmfit result holds no draws. Fit with method="emcee".')
    steps = request.thinning.some_steps(len(result.chain))
    chain = result.chain[as_slice(steps)]
    log_prob = result.lnprob[as_slice(steps)]
    check_table_size(log_prob.size, chain.shape[2])
    names = tuple(result.var_names)
    draws = ensemble_draws(chain, log_prob, None, names, steps, chain_axis=1)
    limits = [(result.params[name].min, result.params[name].max) for name in names]
    derived = _constrained_by_expressions(result.params, draws)
    draws = replace(draws, bounds=np.array(limits, np.float64), derived=derived)
    fixed = {
        name: float(parameter.value)
        for name, parameter in result.params.items()
        if name not in names and not parameter.expr
    }
    draws = noting(draws, fixed=fixed)
    if _returns_log_density(result):
        return draws
    # From residuals lmfit makes -χ² / 2, with neither the likelihood's constant nor the
    # prior's volume.
    return describe_density(draws, Flaw.CONSTANTS, maker="lmfit")


def _returns_log_density(result: Any) -> bool:
    """Return whether the objective was a log density, and not residuals or a χ²."""
    if np.size(result.residual) > 1:
        return False
    at_fit = np.ravel(result.residual)[0]  # This is the objective's value.
    peak = result.lnprob.max()
    return bool(abs(at_fit - peak) <= abs(-at_fit / 2 - peak))


def _constrained_by_expressions(parameters: Any, draws: Draws) -> dict[str, Array]:
    """Return the parameters that are expressions of others, which lmfit does
    not store.
    """
    names = [name for name, parameter in parameters.items() if parameter.expr]
    if not names:
        return {}
    scratch = parameters.copy()
    distinct, of_draw = np.unique(draws.values, axis=0, return_inverse=True)
    table = np.empty((len(distinct), len(names)))
    for row, point in enumerate(distinct):
        for name, value in zip(draws.names, point, strict=True):
            scratch[name].value = value
        scratch.update_constraints()
        table[row] = [scratch[name].value for name in names]
    return {name: table[of_draw.ravel(), index] for index, name in enumerate(names)}
