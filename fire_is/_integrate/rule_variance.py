"""From the jackknife's variance to the rule's, by what the residuals are made of.

The jackknife over cells is right for white noise. It is several times too large for a
rough integrand, since a gap twice as wide is much harder to bridge, and far too small
for drift, which neighbours share. So mixtures of the three are weighed by how well they
predict the contrasts, and their errors are averaged.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from fire_is._numerics.arrays import Array

# Shares are of the jackknife's variance, relative to the rest of a mixture.
NOISE_SHARES = np.logspace(-3, 2, 11)
DRIFT_SHARES = np.logspace(-1.5, 2.5, 9)
CHANCE_OF_DRIFT = 0.2  # This is the chance before the readings are seen.
# Drift is evident at this chance, as to miss it is worse than to overstate an error.
EVIDENT_CHANCE = 0.4
# This caps a class of contrasts, as no mixture is right to better than a quarter.
MOST_DOF = 30.0
# The classes share their readings, so the posterior's variance is this much too small.
OVERCOUNT = 2.5
# Of slow drift's square, left in the residuals; a fit that leaves less hides it.
LEAST_VISIBLE = 0.05
# The last classes compare the eighths, quarters and halves of the record.
SLOW_CLASSES = 3
TINY = 1e-100


@dataclass(frozen=True, eq=False)
class Squares:
    """Sums of squares in each class of contrasts, and their dof; both (classes, k)."""

    sums: Array
    dof: Array

    @classmethod
    def of(cls, classes: list[Array]) -> "Squares":
        sums, dof = [], []
        for contrasts in classes:
            squares = contrasts**2
            sums.append(squares.sum(axis=0))
            # Gaussian terms have a kurtosis of 3; a few large ones count for less.
            kurtosis = ((squares / (sums[-1] + TINY)) ** 2).sum(axis=0)
            dof.append(np.minimum(3 / (kurtosis + TINY), len(squares)) * (sums[-1] > 0))
        return cls(np.array(sums) + TINY, np.array(dof))

    def joined(self, other: "Squares") -> "Squares":
        sums = np.vstack([self.sums, other.sums])
        return Squares(sums, np.vstack([self.dof, other.dof]))

    @property
    def tempered_dof(self) -> Array:
        return self.dof / (1 + self.dof / MOST_DOF)


@dataclass(frozen=True, eq=False)
class Sources:
    """A column for each source of error.

    Its rows are the rule's squared error, the jackknife, and then the sum of squares of
    the residuals in each class.
    """

    roughness: Array
    noise: Array
    drift: Array
    # These are the drift's own squares, which the readings' cannot be under.
    drift_limits: Array

    @property
    def hides_drift(self) -> bool:
        """Return whether the fit takes slow drift for a change from lane to lane."""
        slowest = np.s_[-SLOW_CLASSES:, -1:]
        visible = self.drift[slowest].sum()
        return bool(visible < LEAST_VISIBLE * self.drift_limits[slowest].sum())


def error_ratio(
    sources: Sources, residuals: Squares, readings: Squares
) -> tuple[Array, Array, Array]:
    """Return the rule's variance over the jackknife's, its dof, and whether drift is
    evident.

    Each has shape (k,). The classes of `readings` are those of the drift's limits.
    """
    mixtures, unfitted, log_prior = _mixtures(sources)
    ratios = mixtures[0] / mixtures[1]
    log_ratios = np.log(ratios)
    inverse = 1 / mixtures[1:].T
    logs = np.log(mixtures[1:].T)
    has_drift = unfitted.any(axis=1)
    means, spreads, is_drifting = [], [], []
    for column, dof in enumerate(residuals.tempered_dof.T):
        sums = residuals.sums[:, column]
        scale = inverse @ (dof * sums) / (dof.sum() + TINY) + TINY
        deviance = dof.sum() * np.log(scale) + logs @ dof - np.log(sums) @ dof
        # A supple fit can hide slow drift, but no more than the readings vary by.
        room = np.minimum(
            readings.sums[:, column] / (scale[:, None] * unfitted + TINY), 1
        )
        deviance += (room - 1 - np.log(room)) @ readings.tempered_dof[:, column]
        posterior = softmax(log_prior - deviance / 2)
        means.append((posterior @ np.sqrt(ratios)) ** 2)
        spreads.append(posterior @ (log_ratios - posterior @ log_ratios) ** 2)
        # A mixture that is right leaves a deviance of about 1 for each class.
        is_right = deviance.min() < len(dof)
        is_drifting.append(is_right and posterior @ has_drift > EVIDENT_CHANCE)
    ratio_dof = 2 / (OVERCOUNT * np.array(spreads) + TINY)
    return np.array(means), ratio_dof, np.array(is_drifting)


def _mixtures(sources: Sources) -> tuple[Array, Array, Array]:
    """Return the mixtures as columns, a row of limits for each, and their
    log priors.
    """
    roughness = _per_jackknife(sources.roughness)
    noise = _per_jackknife(sources.noise)
    drift = _per_jackknife(sources.drift)
    both = _per_jackknife(_sums(roughness, np.kron(noise, NOISE_SHARES)))
    kinds = [roughness, both, noise]
    steady = np.hstack(kinds)
    prior = np.concatenate([np.full(k.shape[1], 1 / k.shape[1]) for k in kinds])
    limits = sources.drift_limits / (sources.drift[1] + TINY)
    none_first = [(0, 0), (1, 0)]  # This adds a column for no drift at all.
    drifts = np.pad(np.kron(drift, DRIFT_SHARES), none_first)
    limits = np.pad(np.kron(limits, DRIFT_SHARES), none_first)
    chances = np.full(drifts.shape[1], CHANCE_OF_DRIFT / max(drifts.shape[1] - 1, 1))
    chances[0] = 1 - CHANCE_OF_DRIFT
    log_prior = np.log(np.kron(prior, chances))
    return _sums(steady, drifts), np.tile(limits.T, (len(prior), 1)), log_prior


def _per_jackknife(source: Array) -> Array:
    return (source + TINY) / (source[1] + TINY)


def _sums(first: Array, second: Array) -> Array:
    """Return every column of the one plus every column of the other."""
    return (first[:, :, None] + second[:, None, :]).reshape(len(first), -1)
