"""The modes of weighted points: groups of a Gaussian mixture's components."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from fire_is._density.flow.flow import Flow
from fire_is._numerics.arrays import Array
from fire_is._numerics.circle import Angles, about
from fire_is._numerics.mixture import Mixture
from fire_is._numerics.mixture_fit import MOST_COMPONENTS, fit_mixture
from fire_is._numerics.weights import kish_size

# Nats by which the density must dip between two components of separate modes. One flow
# can span a shallower dip.
VALLEY = 2.5
SHALLOWEST_VALLEY = 0.1  # nats; two flows with less between them are on one peak
# Nats a point. Chains that stay in separate modes seem worth few draws, yet a component
# that gains this much is real.
SURE_GAIN = 0.3
LINE_POINTS = 21  # between two peaks; a valley is wider than a twentieth of the way


def fewest_for_gaussian(dimension: int) -> int:
    """Points: twice as many as make a covariance that is not singular, and a few."""
    return 2 * dimension + 4


def clusters(
    x: Array,
    mass: Array,
    bounds: Array,
    effective_size: float,
    most: int = MOST_COMPONENTS,
    angles: Angles = (),
) -> tuple[Array, Array]:
    """The mass of each of (n, d) points in each mode, and in each component.

    `mass` is (n,) and sums to 1. The results are (modes, n) and (components, n).
    Components are halved while they are fewer than `most`.
    """
    with np.errstate(all="ignore"):
        z = Flow.gaussian(x, mass, bounds, angles).to_base(x.T)[0].T
    parameters = (x.shape[1] + 1) * (x.shape[1] + 2) / 2
    size = max(effective_size, min(parameters / SURE_GAIN, kish_size(mass)))
    mixture = fit_mixture(z, mass, size, most)[0]
    mode_of_component = connected_components(_dips(mixture) < VALLEY, directed=False)[1]
    components = mixture.log_joint(z).argmax(axis=0)
    fewest = fewest_for_gaussian(x.shape[1])
    by_mode = _members(mode_of_component[components], mass, fewest)
    return by_mode, _members(components, mass, fewest)


def is_one_peak(flow: Flow, other: Flow) -> bool:
    """Whether no valley would lie between the two, if they were equally heavy."""
    here, there = flow.centre, other.centre
    for at in flow.outer.angles:
        there[at] = about(there[at], here[at], flow.outer.bounds[at])
    line = np.linspace(here, there, LINE_POINTS)
    heights = np.logaddexp(flow.log_density(line), other.log_density(line))
    rising = np.maximum.accumulate(heights)
    falling = np.maximum.accumulate(heights[::-1])[::-1]
    return bool((np.minimum(rising, falling) - heights).max() < SHALLOWEST_VALLEY)


def _members(labels: Array, mass: Array, fewest: int) -> Array:
    """(k, n) the mass in each cluster that has over `fewest` points."""
    large = np.flatnonzero(np.bincount(labels) > fewest)
    if len(large) < 2:
        return np.array([mass])
    return np.array([mass * (labels == label) for label in large])


def _dips(mixture: Mixture) -> Array:
    """(k, k) nats by which the density between two means falls below that at either."""
    k, d = mixture.means.shape
    along = np.linspace(0, 1, LINE_POINTS)[:, None, None, None]
    lines = mixture.means[:, None] * along + mixture.means[None] * (1 - along)
    heights = mixture.log_density(lines.reshape(-1, d)).reshape(-1, k, k)
    return np.minimum(heights[0], heights[-1]) - heights.min(axis=0)
