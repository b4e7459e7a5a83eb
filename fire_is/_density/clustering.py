"""The modes of weighted points: groups of a Gaussian mixture's components."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from fire_is._density.flow.flow import Flow
from fire_is._numerics.arrays import Array
from fire_is._numerics.circle import Angles, about
from fire_is._numerics.mixture import Mixture
from fire_is._numerics.mixture_fit import MOST_COMPONENTS, fit_mixture
from fire_is._numerics.weights import kish_size

# Two components are separate modes if the density dips by so many nats between them.
# One flow can span a shallower dip.
VALLEY = 2.5
SHALLOWEST_VALLEY = 0.1  # Two flows with a smaller dip between them are on one peak.
# Chains that stay in separate modes seem worth few draws, yet a component that gains so
# many nats for each point is real.
SURE_GAIN = 0.3
LINE_POINTS = 21  # A valley is wider than a twentieth of the way between two peaks.


def fewest_for_gaussian(dimension: int) -> int:
    """Return about twice the points that a covariance needs not to be singular."""
    return 2 * dimension + 4


def clusters(
    x: Array,
    mass: Array,
    bounds: Array,
    effective_size: float,
    most: int = MOST_COMPONENTS,
    angles: Angles = (),
) -> tuple[Array, Array]:
    """Return the mass of each of (n, d) points in each mode, and in each component.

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
    """Return whether no valley would lie between two flows of equal mass."""
    here, there = flow.centre, other.centre
    for at in flow.outer.angles:
        there[at] = about(there[at], here[at], flow.outer.bounds[at])
    line = np.linspace(here, there, LINE_POINTS)
    log_density = np.logaddexp(flow.log_density(line), other.log_density(line))
    rising = np.maximum.accumulate(log_density)
    falling = np.maximum.accumulate(log_density[::-1])[::-1]
    return bool((np.minimum(rising, falling) - log_density).max() < SHALLOWEST_VALLEY)


def _members(labels: Array, mass: Array, fewest: int) -> Array:
    """Return each point's mass in each cluster that has over `fewest` points."""
    large = np.flatnonzero(np.bincount(labels) > fewest)
    if len(large) < 2:
        return np.array([mass])
    return np.array([mass * (labels == label) for label in large])


def _dips(mixture: Mixture) -> Array:
    """Return the nats by which the density dips between each pair of the means."""
    k, d = mixture.means.shape
    along = np.linspace(0, 1, LINE_POINTS)[:, None, None, None]
    lines = mixture.means[:, None] * along + mixture.means[None] * (1 - along)
    log_density = mixture.log_density(lines.reshape(-1, d)).reshape(-1, k, k)
    return np.minimum(log_density[0], log_density[-1]) - log_density.min(axis=0)
