"""Levenberg–Marquardt steps on the parameters of a flow that are in use.

The damping is Marquardt's (https://doi.org/10.1137/0111030). SciPy's least squares
cannot serve, as the loss is no sum of squares, and its weights and noise change after
each step.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from fire_is._density.flow.empirical_bayes import LEAST_NOISE, with_learned_prior
from fire_is._density.flow.fitted_flow import Fit
from fire_is._density.flow.jacobian import Jacobian
from fire_is._density.flow.linearisation import Linearisation, objective
from fire_is._density.flow.losses import DivergenceLoss, LikelihoodLoss
from fire_is._numerics.arrays import TINY, Array

# The objective is a log posterior, so gains are in nats. A fit that needs more steps
# than this goes on at the next call.
MOST_STEPS = 15
NEGLIGIBLE_PROMISE = 0.1  # A step that promises less is not worth trying.
SLIGHT_GAIN = 0.5  # A step of one standard error gains this much.
SLIGHT_GAIN_PER_POINT = 0.015  # This much for each effective point is 1% of the misfit.
# A noise that falls to under this share in a step promises more gain.
FALLING_NOISE = 0.85
# A flat stretch of the target would draw the flow out without end, so one fit may widen
# it by only this factor.
MOST_WIDENING_PER_FIT = 8.0

LONGEST_STEP = 0.7  # The flow is about linear so far in any parameter but its location.
STEP_LENGTHS = (1.0, 0.4)  # A shorter step is cheaper to try than a new factorisation.
SUFFICIENT_GAIN = 0.05  # A step must gain this share of its promise (Armijo's rule).
# This share of the promise counts as gained, so that a step which was cut short does
# not end the descent.
PROMISE_CREDITED = 0.2
DAMPING_FACTOR = 10  # The damping starts at zero, and changes by Marquardt's factor.
DAMPING_AFTER_SHORT_STEP = 1e-4
DAMPING_AFTER_FAILURE = 1e-3
MOST_DAMPINGS = 7  # By then the step is a thousandth of its length.
MOST_ACTIVE_SET_PASSES = 3  # What is still out of range after so many is just cut off.


class Descent:
    """One fit in progress, whose `model` is linearised about its latest flow."""

    def __init__(self, start: Fit, loss: DivergenceLoss | LikelihoodLoss) -> None:
        self._start = start.flow
        self._from_values = isinstance(loss, DivergenceLoss)
        self._damping = 0.0
        jacobian = Jacobian(start.flow, loss.x)
        assessment = loss.assess(jacobian.log_density(), start.log_mass)
        noise = max(assessment.spread, LEAST_NOISE) if self._from_values else 1.0
        fit = replace(start, log_mass=assessment.log_mass, noise=noise)
        self.model = Linearisation.about(fit, loss, assessment, jacobian)

    @property
    def too_wide(self) -> bool:
        """Whether a fit to values has widened the flow as much as one fit may."""
        if not self._from_values:
            return False
        return self.model.fit.flow.widening(self._start) > MOST_WIDENING_PER_FIT

    def converge(self) -> None:
        """Take steps until they gain little, updating the noise after each."""
        for _ in range(MOST_STEPS):
            noise_before = self.model.fit.noise
            gain = self._step()
            if self._from_values:
                self.model = with_learned_prior(self.model)
            effective_points = self.model.assessment.weights.sum()
            is_slight = gain < max(
                SLIGHT_GAIN, SLIGHT_GAIN_PER_POINT * effective_points
            )
            is_noise_steady = self.model.fit.noise > FALLING_NOISE * noise_before
            if self.too_wide or (is_slight and is_noise_steady):
                break

    def _step(self) -> float:
        """Move `model` if a step helps, and return the fall in the objective."""
        model = self.model
        gradient = model.gradient()
        before = objective(model.fit, model.assessment)
        is_limited = ~model.fit.flow.layout.mask("location")[model.used]
        for _ in range(MOST_DAMPINGS):
            step = _newton_step(model, gradient, self._damping)
            promised = step @ gradient
            if promised < NEGLIGIBLE_PROMISE:
                break
            step *= min(1, LONGEST_STEP / (np.abs(step[is_limited]).max() + TINY))
            for length in STEP_LENGTHS:
                trial, assessment, jacobian = model.try_step(length * step)
                gain = before - objective(trial, assessment)
                is_sufficient = gain > SUFFICIENT_GAIN * length * step @ gradient
                if is_sufficient and trial.flow.outer.is_precise():
                    self.model = Linearisation.about(
                        trial, model.loss, assessment, jacobian
                    )
                    if length == 1:
                        self._damping /= DAMPING_FACTOR
                    else:
                        self._damping = max(self._damping, DAMPING_AFTER_SHORT_STEP)
                    return max(gain, PROMISE_CREDITED * promised)
            self._damping = max(DAMPING_FACTOR * self._damping, DAMPING_AFTER_FAILURE)
        return 0.0


def _newton_step(model: Linearisation, gradient: Array, damping: float) -> Array:
    """Return the (m,) step, holding any parameter that reaches its range's end."""
    factor = model.cholesky(damping)
    free_step = lapack.dpotrs(factor, gradient, lower=1)[0]
    step = free_step
    held = np.zeros(len(gradient), bool)
    for _ in range(MOST_ACTIVE_SET_PASSES):
        allowed = model.allowed(step)[model.used]
        is_cut = np.abs(allowed - step) > 1e-9
        if not is_cut.any():
            break
        held |= is_cut
        # Condition the Gaussian posterior on where the held parameters stop.
        units = (np.arange(len(step))[:, None] == np.flatnonzero(held)).astype(float)
        covariance = lapack.dpotrs(factor, units, lower=1)[0]
        multipliers = np.linalg.lstsq(covariance[held], (allowed - free_step)[held])[0]
        step = free_step + covariance @ multipliers
    return step
