"""An upper bound on the fitted density, which keeps its mass near the evaluated points.

A flow that is fitted to values of the target is tested only where those values lie. One
that bends to follow a ring can also leave the ring along a thin ridge, and put any
amount of mass out there. A Gaussian mixture that is fitted by maximum likelihood cannot
do so. It is a far rougher fit, but a multiple of it is a safe bound.
"""

from collections.abc import Callable

import numpy as np

from fire_is._density.flow.flow import Flow
from fire_is._density.flow_mixture import FlowMixture
from fire_is._density.restart import weighted_points
from fire_is._density.values import Values
from fire_is._numerics.arrays import Array
from fire_is._numerics.mixture_fit import fit_mixture
from fire_is._numerics.weights import kish_size, weighted_quantiles
from fire_is._trust.checks import ROUGH_FIT

# This is in nats of misfit times the number of flows, as many flows can fit any shape.
EXACT_FIT = 0.02
# The ceiling is at least so many nats above the target's typical level, so that a
# target that reaches past the points still shows it.
LEAST_HEADROOM = 3.0


def under_ceiling(
    density: FlowMixture, values: Values, rng: np.random.Generator
) -> Callable[[Array], Array]:
    """Return the log of a density that was fitted to the `values`, with an upper bound.

    An exact fit gets no bound. It is believed beyond the values too. A hidden mode is
    added to the bound, since its mass beyond the values is what flags the answer.
    """
    if density.misfit * len(density.modes) < EXACT_FIT:
        return density.log_density
    ceiling = _fit_ceiling(density, values, rng)
    # The residuals of a rough fit are no evidence of a mode, and it is flagged anyway.
    is_close = density.misfit < ROUGH_FIT
    hidden = [mode.fit for mode in density.modes if mode.is_hidden and is_close]

    def log_bounded(x: Array) -> Array:
        terms = [
            ceiling(x),
            *(fit.flow.log_density(x) + fit.log_mass for fit in hidden),
        ]
        return np.minimum(density.log_density(x), np.logaddexp.reduce(terms))

    return log_bounded


def _fit_ceiling(
    density: FlowMixture, values: Values, rng: np.random.Generator
) -> Callable[[Array], Array]:
    """Return the log of a bound that the target stays under at all the `values`.

    The `density` only supplies the bounds and the angles.
    """
    x, mass = weighted_points(values, rng)
    whitening = Flow.gaussian(x, mass, density.bounds, density.angles)
    mixture = fit_mixture(whitening.base_points(x), mass, kish_size(mass))[0]

    @np.errstate(all="ignore")
    def log_mixture(points: Array) -> Array:
        """Return its log density, or inf where the whitening is undefined."""
        z, log_jacobian = whitening.to_base(points.T)
        log_density = mixture.log_density(z.T) + log_jacobian
        return np.where(np.isnan(log_density), np.inf, log_density)

    inside = values[~values.is_zero]
    log_ratios = inside.log_target - log_mixture(inside.x)
    typical, highest = weighted_quantiles(
        log_ratios, inside.truncated_weights, np.array([0.5, 1.0])
    )
    # By Akaike's argument, the mixture is this much lower at new points.
    optimism = mixture.covariances.size / kish_size(mass)
    log_multiple = max(highest, typical + LEAST_HEADROOM) + optimism
    return lambda points: log_mixture(points) + log_multiple
