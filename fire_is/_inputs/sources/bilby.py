"""Draws from bilby's `Result`."""

from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs.draws import Draws
from fire_is._inputs.latex import latex_labels
from fire_is._inputs.nested_order import as_nested
from fire_is._inputs.optional import is_instance
from fire_is._inputs.provenance import Flaw, describe_density
from fire_is._inputs.recorded_priors import with_priors
from fire_is._inputs.request import Request
from fire_is._inputs.row_labels import index_levels, with_labels
from fire_is._inputs.row_places import grid_fields
from fire_is._inputs.sources.sampled_columns import with_parameters
from fire_is._inputs.sources.tables import from_columns
from fire_is._inputs.thinning import thin_rows
from fire_is._numerics.arrays import Array

_DENSITY_COLUMNS = ("log_likelihood", "log_prior")


def from_bilby(result: Any, request: Request) -> Draws:
    posterior = _if_set(result, "posterior")
    if posterior is None:
        raise ValueError(
            "The bilby Result has no posterior. Run the sampler, or call "
            "samples_to_posterior."
        )
    numeric = {
        str(name): posterior[name]
        for name in posterior
        if posterior[name].dtype.kind in "biuf"
    }
    sampled = result.search_parameter_keys or [
        name for name in numeric if name not in _DENSITY_COLUMNS
    ]
    if missing := [name for name in sampled if name not in numeric]:
        raise ValueError(
            f"The posterior lacks the sampled parameter {missing[0]!r}. Pass "
            "result.posterior itself."
        )
    priors = _if_set(result, "priors") or {}
    ranges = {
        name: _range(prior, numeric)
        for name, prior in priors.items()
        if hasattr(prior, "minimum")
    }
    labels = latex_labels(
        (name, getattr(prior, "latex_label", None)) for name, prior in priors.items()
    )
    labels |= latex_labels(zip(sampled, result.parameter_labels or (), strict=False))

    draws = from_columns(numeric, Request(params=list(numeric)))
    provenance = with_labels({}, index_levels(posterior.index))
    angles = [name for name, prior in priors.items() if _is_periodic(prior)]
    draws = replace(draws, labels=labels, provenance=provenance)
    draws = with_parameters(draws, sampled, ranges, request, angles)
    log_priors = {
        name: _log_prior(priors[name], x)
        for name, x in zip(draws.names, draws.values.T, strict=True)
        if name in sampled and hasattr(priors.get(name), "ln_prob")
    }
    draws = _with_walkers(with_priors(draws, log_priors), result)
    draws = _with_density(draws, result)
    if _if_set(result, "nested_samples") is not None:
        draws = as_nested(draws)
    return thin_rows(draws, request.thinning)


def _range(prior: Any, columns: dict[str, Any]) -> tuple[float, float]:
    """Return a prior's range over the draws.

    A conditional prior's `minimum` and `maximum` are those of its latest use.

    A limit that moves with other parameters is left open.
    """
    low, high = prior.minimum, prior.maximum
    if hasattr(prior, "condition_func"):
        try:
            given = {
                name: columns[name].to_numpy() for name in prior.required_variables
            }
            changed = prior.condition_func(dict(prior.reference_params), **given)
            low = changed.get("minimum", changed.get("peak", low))
            high = changed.get("maximum", changed.get("peak", high))
        except Exception:  # It is the user's function, and may not take arrays.
            return -np.inf, np.inf
    low = np.min(low) if np.min(low) == np.max(low) else -np.inf
    high = np.max(high) if np.min(high) == np.max(high) else np.inf
    if is_instance(prior, "bilby.core.prior", "SymmetricLogUniform"):
        return -high, high  # Its limits are those of the magnitude.
    return low, high


def _log_prior(prior: Any, x: Array) -> Array | None:
    """Return a prior's logarithm at (n,) values, or None if it depends on others."""
    # Evaluating a conditional or a joint prior would change its state.
    if hasattr(prior, "condition_func") or hasattr(prior, "dist"):
        return None
    try:
        return np.broadcast_to(np.asarray(prior.ln_prob(x), np.float64), x.shape)
    except Exception:  # It may be the user's own class, and may not take arrays.
        return None


def _is_periodic(prior: Any) -> bool:
    return getattr(prior, "boundary", None) == "periodic"


def _if_set(result: Any, name: str) -> Any:
    try:
        return getattr(result, name)
    except ValueError:  # This is how bilby says that it has none.
        return None


def _with_density(draws: Draws, result: Any) -> Draws:
    log_likelihood, log_prior = (draws.derived.get(name) for name in _DENSITY_COLUMNS)
    if log_likelihood is None or np.isnan(log_likelihood).any():
        return draws
    if log_prior is None or np.isnan(log_prior).any():
        return describe_density(draws, maker="bilby", likelihood="log_likelihood")
    # With use_ratio, the column holds the likelihood over that of noise alone.
    log_noise = result.log_noise_evidence if result.use_ratio else 0.0
    log_prob = log_likelihood + log_prior + np.nan_to_num(log_noise)
    draws = replace(draws, log_prob=log_prob)
    if np.isnan(log_noise):
        return describe_density(draws, Flaw.CONSTANTS, maker="bilby")
    return draws


def _with_walkers(draws: Draws, result: Any) -> Draws:
    """Return the draws with a chain for each walker, if the posterior is an ensemble's.

    It is then `walkers`, of shape (walker, step, d), flattened without the burn-in.
    """
    walkers = _if_set(result, "walkers")
    if np.ndim(walkers) != 3 or len(draws.values) % len(walkers):
        return draws
    n_walkers = len(walkers)
    n_steps = len(draws.values) // n_walkers
    first = draws.values[:, 0]
    if not np.array_equal(np.asarray(walkers)[:, -n_steps:, 0].ravel(), first):
        return draws
    derived = dict(draws.derived)
    stayed = np.diff(first.reshape(n_walkers, n_steps)) == 0
    if "log_likelihood" in derived and _is_by_step(derived["log_likelihood"], stayed):
        for name in derived.keys() & set(_DENSITY_COLUMNS):
            derived[name] = derived[name].reshape(n_steps, n_walkers).T.ravel()
    placed = grid_fields(n_walkers, range(n_steps), chain_axis=0)
    return replace(draws, derived=derived, **placed)


def _is_by_step(entries: Array, stayed: Array) -> bool:
    """Return whether the (n,) densities go step after step, unlike the draws.

    bilby lists emcee's that way. Where a walker stayed put, its density must too.
    `stayed` has shape (walker, step - 1).
    """
    by_walker = entries.reshape(len(stayed), -1)
    by_step = entries.reshape(-1, len(stayed)).T
    return bool(np.diff(by_walker)[stayed].any() and not np.diff(by_step)[stayed].any())
