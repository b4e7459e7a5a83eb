"""A NumPyro model whose discrete sites are summed out, as its NUTS sums them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from fire_is._inputs.optional import require
from fire_is._target.models.jax_programs import compiled
from fire_is._target.models.numpyro_sites import as_arrays, latent_sites

SUMMED = "the sum over the discrete sites"  # Messages show the factor by this name.


@dataclass(frozen=True, eq=False)
class SummedOut:
    """A model with the continuous sites of another, and one factor for all the rest.

    Attributes
    ----------
    plate_depth
        How many axes the plates take. The discrete values lie along those before them.
    hidden
        The discrete sites, and the deterministic ones that are computed from them.
    """

    model: Callable[[], Any]
    plate_depth: int
    hidden: frozenset[str]

    @classmethod
    def if_needed(cls, model: Callable[[], Any]) -> "SummedOut | None":
        """Return the sum, if each discrete site has a few values, and others remain."""
        from numpyro import handlers
        from numpyro.infer import init_to_uniform

        found: list[SummedOut] = []

        def start(site: dict[str, Any]) -> Any:
            return None if _is_discrete(site) else init_to_uniform(site)

        def traced(function: Callable[[], Any]) -> dict[str, Any]:
            started = handlers.substitute(
                handlers.seed(function, 0), substitute_fn=start
            )
            return handlers.trace(started).get_trace()

        def read() -> None:
            sites = traced(model)
            discrete = [site for site in sites.values() if _is_discrete(site)]
            can_sum = all(site["fn"].has_enumerate_support for site in discrete)
            if not can_sum or len(discrete) == len(latent_sites(sites)):
                return
            depth = max(
                (
                    -frame.dim
                    for site in sites.values()
                    for frame in site.get("cond_indep_stack", ())
                ),
                default=0,
            )
            spread = traced(_enumerated(model, depth))
            hidden = {site["name"] for site in discrete} | {
                name
                for name, site in sites.items()
                if site["type"] == "deterministic"
                and _shapes(site) != _shapes(spread[name])
            }
            found.append(cls(model, depth, frozenset(hidden)))

        compiled(read)()
        return found[0] if found else None

    def __call__(self) -> None:
        """Declare the continuous sites, with the discrete ones at their first value."""
        import numpyro
        from numpyro import handlers
        from numpyro.contrib.funsor import log_density

        at_first = handlers.substitute(self.model, substitute_fn=_first_value)
        with handlers.block(hide_fn=self._hides), handlers.trace() as sites:
            at_first()
        continuous = {
            name: site
            for name, site in latent_sites(sites).items()
            if name not in self.hidden
        }
        values = {name: site["value"] for name, site in continuous.items()}
        with handlers.block():
            summed = _enumerated(handlers.seed(self.model, 0), self.plate_depth)
            whole = log_density(summed, (), {}, values)[0]
        numpyro.factor(SUMMED, whole - sum(map(_log_density, continuous.values())))

    def _hides(self, site: Mapping[str, Any]) -> bool:
        """Return whether the factor stands for a site. A Jacobian must stay visible."""
        if site.get("is_observed"):
            return not site["name"].endswith("_log_det")
        return site.get("name") in self.hidden


def _enumerated(model: Callable[[], Any], plate_depth: int) -> Callable[[], Any]:
    require("funsor", "Summing out a model's discrete sites")
    from numpyro.contrib.funsor import config_enumerate, enum

    return enum(config_enumerate(model), -plate_depth - 1)


def _is_discrete(site: Mapping[str, Any]) -> bool:
    is_latent = site["type"] == "sample" and not site["is_observed"]
    return bool(is_latent and site["fn"].support.is_discrete)


def _first_value(site: Mapping[str, Any]) -> Any:
    return site["fn"].enumerate_support()[0] if _is_discrete(site) else None


def _shapes(site: Mapping[str, Any]) -> list[tuple[int, ...]]:
    import jax.numpy as jnp

    return [jnp.shape(one) for one in as_arrays({"": site["value"]}).values()]


def _log_density(site: Mapping[str, Any]) -> Any:
    scale = 1 if site["scale"] is None else site["scale"]
    return (scale * site["fn"].log_prob(site["value"])).sum()
