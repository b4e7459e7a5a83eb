"""What a NumPyro model declares, read from one run of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from fire_is._inputs.draws import name_list
from fire_is._numerics.arrays import Array
from fire_is._target.models.base import (
    Variable,
    check_free_variables,
    refuse_subsampling,
)
from fire_is._target.models.jax_programs import compiled


@dataclass
class Sites:
    free: dict[str, Variable] = field(default_factory=dict)
    deterministic: dict[str, Variable] = field(default_factory=dict)
    unconstrained_shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    observed: dict[str, Array] = field(default_factory=dict)  # See _observed_elements.
    data: list[str] = field(default_factory=list)  # These sites hold observations.
    angles: set[str] = field(default_factory=set)  # CircularReparam made these.
    circular: set[str] = field(default_factory=set)  # These have a circular support.


def read_sites(model: Callable[[], Any]) -> Sites:
    """Return what the model declares.

    It is only traced, which validates nothing, as the start may be impossible.
    """
    from numpyro import handlers
    from numpyro.distributions import constraints
    from numpyro.infer import init_to_uniform

    found = Sites()
    unset_params = set()

    def start(site: dict[str, Any]) -> Any:
        if site["type"] == "param" and site["value"] is None:
            unset_params.add(site["name"])
        # This is how a sampler starts, since an improper prior cannot be drawn from.
        return init_to_uniform(site)

    def read() -> dict[str, Any]:
        started = handlers.substitute(model, substitute_fn=start)
        sites = handlers.trace(started).get_trace()
        _check_sites(sites)
        for name, site in latent_sites(sites).items():
            found.free[name] = _variable(site)
            found.unconstrained_shapes[name] = np.shape(unconstrained_value(site))
            # These are the sites that CircularReparam makes.
            angle = name.removesuffix("_unwrapped")
            if angle != name and {angle, f"{angle}_factor"} <= sites.keys():
                found.angles.add(name)
            support = site["fn"].support
            if getattr(support, "base_constraint", support) is constraints.circular:
                found.circular.add(name)
        for name, site in sites.items():
            if site["type"] == "deterministic":
                found.deterministic[name] = _variable(site)
            # A factor is observed too, but has no value.
            elif site.get("is_observed") and np.size(site["value"]):
                found.data.append(name)
        return _observed_elements(sites)

    found.observed = compiled(read)()
    if unset_params and (used := _used_params(sorted(unset_params), model, found)):
        raise ValueError(
            f"The model has numpyro.param sites ({name_list(used)}), "
            "and the draws do not say what was learned for them. Give them values: "
            "from_numpyro(numpyro.handlers.substitute(model, data=params), ...), "
            "where params is svi_result.params, or after MCMC their initial values."
        )
    return found


def log_density_parts(
    model: Callable[[], Any], u: dict[str, Any], has_own_prior: Any
) -> tuple[Any, Any, dict[str, Any]]:
    """Return the log prior, the log likelihood and the sites, at one point.

    `u` holds the latent sites' unconstrained values. `has_own_prior` is a mask over
    them, and the priors and Jacobians of the others are left out.
    """
    import jax.numpy as jnp
    from numpyro import handlers
    from numpyro.infer.util import potential_energy

    with handlers.trace() as sites:
        potential_energy(model, (), {}, u)
    parts = {
        name: pointwise_terms(site).sum()
        for name, site in sites.items()
        if site["type"] == "sample"
    }
    log_prior = 0.0
    for place, name in enumerate(u):
        own = [name, *(one for one in parts if _is_jacobian(one, name))]
        log_prior += jnp.where(has_own_prior[place], sum(map(parts.pop, own)), 0)
    return log_prior, sum(parts.values()), sites


def _is_jacobian(site: str, latent: str) -> bool:
    """Return whether `site` is the factor that NumPyro adds to unconstrain `latent`.

    A `scope` handler puts its prefix before the factor's name a second time.
    """
    prefix = site.removesuffix(f"_{latent}_log_det")
    return prefix != site and latent.startswith(prefix)


def pointwise_terms(site: dict[str, Any]) -> Any:
    """Return a site's part of the log density, element by element, flattened."""
    import jax.numpy as jnp
    from numpyro.distributions import Independent

    distribution, scale = site["fn"], site["scale"]
    while isinstance(distribution, Independent):
        if scale is not None:
            opened = range(-distribution.reinterpreted_batch_ndims, 0)
            scale = jnp.expand_dims(scale, tuple(opened))
        distribution = distribution.base_dist
    terms = distribution.log_prob(site["value"])
    return jnp.ravel(terms if scale is None else scale * terms)


def _used_params(
    params: list[str], model: Callable[[], Any], sites: Sites
) -> list[str]:
    """Return the params that the density or a deterministic site is computed from.

    `random_flax_module` and its like leave behind a param that nothing reads.
    """
    import jax
    from numpyro import handlers
    from numpyro.infer.util import constrain_fn, potential_energy

    u = {name: np.zeros(shape) for name, shape in sites.unconstrained_shapes.items()}

    def outputs(*shifts: Any) -> Any:
        def shift(site: dict[str, Any]) -> None:
            if site["type"] == "param" and site["name"] in params:
                by = shifts[params.index(site["name"])]
                site["value"] = jax.tree.map(lambda leaf: leaf + by, site["value"])

        shifted = handlers.Messenger(model)
        shifted.postprocess_message = shift
        return (
            potential_energy(shifted, (), {}, u),
            constrain_fn(shifted, (), {}, u, return_deterministic=True),
        )

    program = jax.make_jaxpr(outputs)(*[0] * len(params)).jaxpr
    # Constants cannot be hashed, so the program's values are known by their identity.
    needed = set(map(id, program.outvars))
    for step in reversed(program.eqns):
        if needed.intersection(map(id, step.outvars)):
            needed.update(map(id, step.invars))
    inputs = zip(params, program.invars, strict=True)
    return [name for name, value in inputs if id(value) in needed]


def latent_sites(sites: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: site
        for name, site in sites.items()
        if site["type"] == "sample" and not site["is_observed"]
    }


def _variable(site: Mapping[str, Any]) -> Variable:
    import jax.numpy as jnp

    value = jnp.asarray(site["value"])
    return Variable(value.shape, value.dtype)


def _observed_elements(sites: Mapping[str, Any]) -> dict[str, Any]:
    """Return a mask in the batch shape of each latent site that `obs_mask` makes.

    Where there is an observation, the site has no density and no effect.
    """
    import jax.numpy as jnp
    from numpyro.distributions import ExpandedDistribution, MaskedDistribution

    masks = {}
    for name, site in latent_sites(sites).items():
        twin = sites.get(name.removesuffix("_unobserved") + "_observed")
        if twin is None or not name.endswith("_unobserved"):
            continue
        layers = []
        fn = twin["fn"]
        while isinstance(fn, ExpandedDistribution | MaskedDistribution):
            layers += [fn._mask] if isinstance(fn, MaskedDistribution) else []
            fn = fn.base_dist
        if layers:
            shape = jnp.shape(site["value"])
            batch = shape[: len(shape) - site["fn"].event_dim]
            masks[name] = jnp.broadcast_to(reduce(jnp.logical_and, layers), batch)
    return masks


def _check_sites(sites: Mapping[str, Any]) -> None:
    latent = latent_sites(sites)
    discrete = [name for name in latent if latent[name]["fn"].support.is_discrete]
    check_free_variables(list(latent), discrete)
    refuse_subsampling([name for name, site in sites.items() if _is_subsample(site)])


def _is_subsample(site: Mapping[str, Any]) -> bool:
    return site["type"] == "plate" and site["args"][1] not in (None, site["args"][0])


def unconstrained_value(site: Mapping[str, Any]) -> Any:
    from numpyro.distributions import biject_to

    return biject_to(site["fn"].support).inv(site["value"])
