"""The terms of a NumPyro model's log density, and the observations that they hold."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._target.models.observations import (
    NO_OBSERVATION,
    NamedAxes,
    Observations,
    conditional_terms,
    sequential_terms,
)


def log_density_parts(
    model: Callable[[], Any],
    u: dict[str, Any],
    has_own_prior: Any,
    without: Collection[str] = (),
) -> tuple[Any, Any, dict[str, Any]]:
    """Return the log prior, the log likelihood and the sites, at one point.

    `u` holds the latent sites' unconstrained values. `has_own_prior` is a mask over
    them, and the priors and Jacobians of the others are left out. So are the observed
    sites that are named in `without`.
    """
    import jax.numpy as jnp
    from numpyro import handlers
    from numpyro.infer.util import potential_energy

    with handlers.trace() as sites:
        potential_energy(model, (), {}, u)
    parts = {
        name: _scaled(site["fn"].log_prob(site["value"]), site["scale"]).sum()
        for name, site in sites.items()
        if site["type"] == "sample" and name not in without
    }
    log_prior = 0.0
    for place, name in enumerate(u):
        own = [name, *(one for one in parts if _is_jacobian(one, name))]
        log_prior += jnp.where(has_own_prior[place], sum(map(parts.pop, own)), 0)
    return log_prior, sum(parts.values()), sites


def _scaled(terms: Any, scale: Any, event_rank: int = 0) -> Any:
    """Weight terms by a site's scale, which is the same within each event."""
    import jax.numpy as jnp

    terms = jnp.asarray(terms)
    return terms if scale is None else terms * _with_more_axes(scale, event_rank)


def _is_jacobian(site: str, latent: str) -> bool:
    """Return whether `site` is the factor that NumPyro adds to unconstrain `latent`.

    A `scope` handler puts its prefix before the factor's name a second time.
    """
    prefix = site.removesuffix(f"_{latent}_log_det")
    return prefix != site and latent.startswith(prefix)


def pointwise_terms(site: Mapping[str, Any], is_series: bool = False) -> Any:
    """Return a site's part of the log density, element by element where it factorises.

    The first axes are those of the site's `log_prob`, and any others lie within events.
    A joint normal's elements are each given the others; or, in a series, those before.
    """
    import jax.numpy as jnp
    from jax.scipy.linalg import solve_triangular

    if _is_joint_normal(site):
        normal = site["fn"]
        residuals = site["value"] - normal.loc
        if is_series:
            return sequential_terms(residuals, normal.scale_tril, jnp, solve_triangular)
        return conditional_terms(residuals, normal.precision_matrix, jnp)
    core, is_unmasked, opened = _unwrapped(site["fn"])
    distribution = core.mask(is_unmasked) if opened else site["fn"]
    return _scaled(distribution.log_prob(site["value"]), site["scale"], opened)


def counted_terms(site: Mapping[str, Any]) -> Any:
    """Return a mask of the `pointwise_terms` that are unmasked and have weight."""
    import jax.numpy as jnp

    _, is_counted, opened = _unwrapped(site["fn"])
    if site["scale"] is not None:
        is_counted = is_counted & (_with_more_axes(site["scale"], opened) != 0)
    return jnp.broadcast_to(is_counted, pointwise_terms(site).shape)


def _is_joint_normal(site: Mapping[str, Any]) -> bool:
    """Return whether all of a site's data are one draw of a multivariate normal."""
    from numpyro.distributions import MultivariateNormal

    is_one = site["is_observed"] and np.ndim(site["value"]) == 1
    is_normal = type(site["fn"]) is MultivariateNormal and not site["fn"].batch_shape
    return bool(is_one and is_normal and site["scale"] is None)


def has_mask(site: Mapping[str, Any]) -> bool:
    return _unwrapped(site["fn"])[1] is not True


def _unwrapped(distribution: Any) -> tuple[Any, Any, int]:
    """Take off the layers that `to_event`, masks and plates put on a distribution.

    Return what is within; the masks, joined into one that broadcasts with its terms, or
    True if there are none; and the number of axes that `to_event` had summed over.
    """
    import jax.numpy as jnp
    from numpyro import distributions

    is_unmasked, opened = True, 0
    shape = (*distribution.batch_shape,)
    while True:
        if isinstance(distribution, distributions.Independent):
            more = distribution.reinterpreted_batch_ndims
            opened, shape = opened + more, (*shape, *distribution.event_shape[:more])
            if not isinstance(is_unmasked, bool):
                is_unmasked = _with_more_axes(is_unmasked, more)
        elif isinstance(distribution, distributions.MaskedDistribution):
            if distribution._mask is False or is_unmasked is False:
                is_unmasked = False
            elif distribution._mask is not True:
                is_unmasked = jnp.logical_and(is_unmasked, distribution._mask)
        elif not isinstance(distribution, distributions.ExpandedDistribution):
            core = distribution.expand(shape) if opened else distribution
            return core, is_unmasked, opened
        distribution = distribution.base_dist


def _with_more_axes(array: Any, count: int) -> Any:
    import jax.numpy as jnp

    return jnp.reshape(jnp.asarray(array), (*jnp.shape(array), *[1] * count))


@dataclass(frozen=True, eq=False)
class SiteLayout:
    """How the terms of an observed site or a factor are arranged.

    Attributes
    ----------
    event_rank
        The number of the terms' last axes that lie within an event.
    plates
        The name of each plate, by its axis, counted from the end of the others.
    is_joint, is_conditional
        As in `Observations`.
    is_counted
        The site's `counted_terms`, once they are known.
    """

    event_rank: int
    plates: Mapping[int, str]
    is_joint: bool
    is_conditional: bool
    is_counted: Array | None = None

    @classmethod
    def of(cls, site: Mapping[str, Any]) -> "SiteLayout":
        core, _, opened = _unwrapped(site["fn"])
        plates = {frame.dim: frame.name for frame in site["cond_indep_stack"]}
        return cls(opened, plates, prod(core.event_shape) != 1, _is_joint_normal(site))

    def counting(self, is_counted: Array) -> "SiteLayout":
        return replace(self, is_counted=is_counted)

    def observations(self) -> Observations:
        """Take each event for an observation, as `numpyro.infer.log_likelihood` does.

        If `to_event` has made one event of all the data, take its rows.
        """
        assert self.is_counted is not None
        whole = self.is_counted.shape
        rank = batch_rank = len(whole) - self.event_rank
        while prod(whole[:rank]) == 1 and rank < len(whole):
            rank += 1
        of_term = np.arange(prod(whole)) // max(prod(whole[rank:]), 1)
        of_term[~self.is_counted.ravel()] = NO_OBSERVATION
        axes: NamedAxes = {
            batch_rank + dim: (name, None)
            for dim, name in self.plates.items()
            if dim is not None and batch_rank + dim >= 0
        }
        return Observations(
            whole[:rank], of_term, axes, self.is_joint, self.is_conditional
        )
