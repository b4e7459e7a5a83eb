"""Draws from NumPyro's `MCMC`."""

from collections.abc import Mapping
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from fire_is._inputs.columns import pick_parameters, whole_types
from fire_is._inputs.draws import Draws
from fire_is._inputs.numbers import check_table_size
from fire_is._inputs.provenance import Flaw, describe_density
from fire_is._inputs.request import Request
from fire_is._inputs.row_places import grid_fields
from fire_is._inputs.sources.mappings import split_variables
from fire_is._inputs.sources.plain_arrays import from_array
from fire_is._inputs.thinning import as_slice
from fire_is._numerics.arrays import Array

# Draws at which the model is evaluated at once: each may take as much memory as the
# data.
BATCH_SIZE = 64


def from_mcmc(mcmc: Any, request: Request) -> Draws:
    if mcmc.last_state is None or getattr(mcmc, "_states", None) is None:
        raise ValueError("The NumPyro MCMC holds no draws. Call its run method first.")
    samples = mcmc.get_samples(group_by_chain=True)
    if isinstance(samples, Mapping):
        state = attrgetter(mcmc.sampler.sample_field)(mcmc.last_state)
        # Deterministic sites are among the samples, but not in the sampler's state.
        latent = [
            name for name in samples if not isinstance(state, Mapping) or name in state
        ]
        draws, sites = _from_sites(samples, latent, request)
    # These come from a potential function of one array.
    elif hasattr(samples, "shape"):
        flat = np.asarray(samples).reshape(*samples.shape[:2], -1)
        draws = from_array(flat, request.thinning, chain_axis=0)
        sites = {}
    else:
        raise TypeError(
            f"The samples are a {type(samples).__name__}. Pass them as a dict of "
            "arrays."
        )
    draws = describe_density(draws, maker="NumPyro", sampled=list(draws.names))
    energy = mcmc.get_extra_fields(group_by_chain=True).get("potential_energy")
    if energy is None:
        absent = 'NumPyro keeps it only if run with extra_fields=("potential_energy",).'
        return describe_density(draws, absent=absent)
    energy = np.asarray(energy, dtype=np.float64).ravel()
    if draws.source_rows is not None:
        energy = energy[draws.source_rows]
    draws = replace(draws, log_prob=-energy)
    if getattr(mcmc.sampler, "model", None) is None and mcmc.postprocess_fn is None:
        return draws  # The potential is the user's own, and nothing was transformed.
    log_joint = _log_joint(mcmc, sites)
    if log_joint is None:
        return describe_density(draws, Flaw.JACOBIAN)
    return replace(draws, log_prob=log_joint)


def _from_sites(
    samples: Mapping[str, Any], latent: list[str], request: Request
) -> tuple[Draws, dict[str, Array]]:
    """Return the draws, and each latent site's values in shape (n, ...)."""
    n_chains, n_steps = np.shape(next(iter(samples.values())))[:2]
    steps = request.thinning.some_steps(n_steps)
    kept = {
        name: np.asarray(entries)[:, as_slice(steps)]
        for name, entries in samples.items()
    }
    width = sum(entries[0, 0].size for entries in kept.values())
    check_table_size(n_chains * len(steps), width)
    columns, records = split_variables(kept, n_axes=2)
    draws = Draws(
        values=np.stack(list(columns.values()), axis=1, dtype=np.float64),
        names=tuple(columns),
        variables=records,
        provenance={"from_model": True, **whole_types(kept)},
        **grid_fields(n_chains, steps, chain_axis=0),
    )
    sites = {name: kept[name].reshape(-1, *kept[name].shape[2:]) for name in latent}
    return pick_parameters(draws, [name for name in latent if sites[name].size]), sites


def _log_joint(mcmc: Any, sites: dict[str, Array]) -> Array | None:
    """Return the model's (n,) log density of the constrained values, if it can say.

    The potential energy is that of the unconstrained ones.
    """
    import jax
    from numpyro.infer.util import log_density

    model = getattr(mcmc.sampler, "model", None)
    if model is None or mcmc.postprocess_fn is not None or not sites:
        return None

    def at(point: dict[str, Any]) -> Any:
        return log_density(model, mcmc._args, mcmc._kwargs, point)[0]

    try:
        values = jax.lax.map(at, sites, batch_size=BATCH_SIZE)
        return np.asarray(values, dtype=np.float64)
    except Exception:
        # Sites that are summed out or subsampled have no values here, and the model
        # may raise anything.
        return None
