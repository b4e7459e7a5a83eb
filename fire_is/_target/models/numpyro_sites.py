"""What a NumPyro model declares, read from one run of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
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
from fire_is._target.models.numpyro_terms import SiteLayout, counted_terms, has_mask

TRIAL_POINTS = 8  # An element whose slope is zero at so many has no effect.


@dataclass
class Sites:
    free: dict[str, Variable] = field(default_factory=dict)
    deterministic: dict[str, Variable] = field(default_factory=dict)
    unconstrained_shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    placeholders: dict[str, Array] = field(default_factory=dict)  # See _placeholders.
    has_masked_latents: bool = False
    observed: list[str] = field(default_factory=list)
    factors: list[str] = field(default_factory=list)  # Constant ones are left out.
    layouts: dict[str, SiteLayout] = field(default_factory=dict)  # These are of both.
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

    def read() -> tuple[dict[str, Any], dict[str, Any]]:
        started = handlers.substitute(model, substitute_fn=start)
        sites = handlers.trace(started).get_trace()
        _check_sites(sites)
        for name, site in latent_sites(sites).items():
            found.free[name] = _variable(site["value"])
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
                for own, value in as_arrays({name: site["value"]}).items():
                    found.deterministic[own] = _variable(value)
            elif site.get("is_observed"):
                _take_observed(site, found)
        latent = latent_sites(sites).items()
        return (
            {name: counted_terms(sites[name]) for name in found.layouts},
            {name: _masked_elements(site) for name, site in latent if has_mask(site)},
        )

    counted, masked = compiled(read)()
    for name, is_counted in counted.items():
        found.layouts[name] = found.layouts[name].counting(is_counted)
    found.has_masked_latents = bool(masked)
    found.placeholders = _placeholders(model, found, masked)
    # LocScaleReparam's param only chooses the coordinates, and NUTS leaves it as it is.
    unset_params -= {
        name.removesuffix("_decentered") + "_centered"
        for name in found.free
        if name.endswith("_decentered")
    }
    if unset_params and (used := _used_params(sorted(unset_params), model, found)):
        raise ValueError(
            f"The model has numpyro.param sites ({name_list(used)}), "
            "and the draws do not say what was learned for them. Give them values: "
            "from_numpyro(numpyro.handlers.substitute(model, data=params), ...), "
            "where params is svi_result.params, or after MCMC their initial values."
        )
    return found


def _take_observed(site: Mapping[str, Any], found: Sites) -> None:
    """Note an observed site. A factor is one too, but has an empty value."""
    from jax.core import Tracer

    name, core = site["name"], site["fn"]
    if np.size(site["value"]):
        found.observed.append(name)
    else:
        while hasattr(core, "base_dist"):
            core = core.base_dist
        # Reparameterisers make factors of their own, which belong to the prior.
        angle = name.removesuffix("_factor") + "_unwrapped"
        is_prior = name.startswith("_") or angle in found.angles
        if is_prior or not isinstance(getattr(core, "log_factor", None), Tracer):
            return
        found.factors.append(name)
    found.layouts[name] = SiteLayout.of(site)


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


def as_arrays(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return sites' values, with a name such as "site.key" for each array of a tree."""
    arrays: dict[str, Any] = {}
    for name, value in values.items():
        is_list = isinstance(value, list | tuple)
        if is_list or isinstance(value, Mapping):
            keys = getattr(value, "_fields", range(len(value)))
            parts = zip(keys, value, strict=True) if is_list else value.items()
            arrays |= as_arrays({f"{name}.{key}": part for key, part in parts})
        elif value is not None:
            arrays[name] = value
    return arrays


def _variable(value: Any) -> Variable:
    import jax.numpy as jnp

    value = jnp.asarray(value)
    return Variable(value.shape, value.dtype)


def _masked_elements(site: Mapping[str, Any]) -> Any:
    """Return where a latent site has no density of its own, in its batch shape."""
    is_counted = counted_terms(site)
    return ~is_counted.any(tuple(range(-SiteLayout.of(site).event_rank, 0)))


def _placeholders(
    model: Callable[[], Any], sites: Sites, masked: Mapping[str, Array]
) -> dict[str, Array]:
    """Return a mask in the batch shape of each latent site that has idle elements.

    They are masked, and nothing else depends on them: `obs_mask` leaves one for each
    observation, and padding for each absent member. Their integral would be infinite. A
    masked element that has an effect is a parameter with a flat prior.
    """
    import jax
    from numpyro.infer.util import constrain_fn, log_density

    masked = {name: mask for name, mask in masked.items() if mask.any()}
    imputed = {
        name: mask
        for name, mask in masked.items()
        if name.removesuffix("_unobserved") + "_observed" in sites.observed
    }
    if len(imputed) == len(masked):
        return imputed

    def slopes(u: dict[str, Any]) -> dict[str, Any]:
        values = constrain_fn(model, (), {}, u)
        return jax.grad(lambda x: log_density(model, (), {}, x)[0])(values)

    rng = np.random.default_rng(0)
    trials = {
        name: rng.uniform(-2, 2, (TRIAL_POINTS, *shape))
        for name, shape in sites.unconstrained_shapes.items()
    }
    try:
        found = compiled(lambda: jax.vmap(slopes)(trials))()
    except (ValueError, TypeError):  # It has a while loop or a callback.
        return imputed
    idle = {
        name: mask & ~found[name].reshape(TRIAL_POINTS, *mask.shape, -1).any((0, -1))
        for name, mask in masked.items()
    }
    return {name: mask for name, mask in idle.items() if mask.any()} | imputed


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
