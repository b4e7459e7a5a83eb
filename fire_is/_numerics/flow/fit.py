"""Fitting a flow by Levenberg–Marquardt steps, with a prior that is learned along the way.

The location, scales and matrix are always fitted. Every other term is added only where the residuals call for it, and
dropped when they no longer do, so that a few points can fit a flow with thousands of possible parameters.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas, lapack

from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.flow.flow import Flow
from fire_is._numerics.flow.jacobian import Jacobian
from fire_is._numerics.flow.losses import Assessment, Divergence, Likelihood
from fire_is._numerics.flow.terms import IDLE, idle_terms, worthwhile_terms
from fire_is._numerics.weights import kish_size, normalised

LEAST_NOISE = 3e-4  # nats; a closer fit would not show in any answer
SLIGHT_GAIN = 0.015  # of the objective for each effective point: about 1% of the misfit
FAR_OFF = 1.0  # nats of misfit
LONGEST_STEP = 0.7  # of any parameter but the location, over which the flow is roughly linear in it
MOST_WIDENING = 8.0  # in one fit; a flat stretch of the target would draw the flow out without end
SHORTLIST = 120  # terms whose gain is worked out exactly
TERM_COST = 0.9  # times the log of the number of terms on offer: about what the best of them gains by chance
LEARNED = 0.3  # of a term's prior variance, under which the points have said something about it
LEVERAGE_POINTS = 300  # enough to average the leverage over
LEAST_LEFT = 0.03  # of a residual, that the fit must leave for it to be scaled back up reliably
UNSEEN_SHARE = 0.3  # of the prior's own uncertainty, which is set wide, taken as misfit where no point can check it
SPARSE_GROUPS = ("outer", "rotation", "ascending", "descending", "funnels", "inner", "kurtosis")


@dataclass(frozen=True, eq=False)
class Fit:
    """A flow, and what is known of its parameters. Vectors are in the flow's layout."""

    flow: Flow
    active: Array  # which parameters are fitted
    moves: Array  # the sum of the steps so far
    prior_mean: Array
    prior_sd: Array
    log_mass: float = 0.0  # of the density that the flow stands for
    noise: float = np.inf  # nats by which the flow misses it, with exact parameters
    misfit: float = np.inf  # the same at a new point, with the parameters as fitted

    @classmethod
    def starting_at(cls, flow: Flow) -> "Fit":
        layout = flow.layout
        active = ~layout.mask(*SPARSE_GROUPS)
        active[layout.slices["power"]] = flow.outer.unit != 0
        return cls(flow, active, np.zeros(layout.size), np.zeros(layout.size), layout.prior_sd)

    def as_prior(self) -> "Fit":
        """For fitting another density, which is expected to have a like shape."""
        start = Fit.starting_at(self.flow)
        return replace(start, active=start.active | self.active, moves=self.moves, prior_mean=self.moves)


def fit_flow(start: Fit, loss: Divergence | Likelihood, cycles: int = 3) -> Fit:
    """Improve `start`, with up to `cycles` rounds of adding terms."""
    descent = Descent(_shifted(start, loss) if isinstance(loss, Divergence) else start, loss)
    descent.converge()
    for _ in range(cycles):
        if descent.too_wide or not descent.add_terms():
            break
        descent.converge()
    descent.drop_terms()
    return descent.fit


def _shifted(fit: Fit, loss: Divergence) -> Fit:
    """Moved by a regression on its location alone, if that explains most of the gap to the target.

    From far away, Gauss–Newton steps would sooner narrow the flow than move it, and then crawl.
    """
    flow, weights = fit.flow, normalised(loss.log_weights)
    log_flow = flow.log_density(loss.x)
    before = loss.assess(log_flow, fit.log_mass)
    if before.spread < FAR_OFF or kish_size(weights) < flow.dimension + 2:
        return fit
    places, roots = np.flatnonzero(flow.layout.mask("location")), np.sqrt(weights)
    terms = np.vstack([Jacobian(flow, loss.x)(places), np.ones(len(weights))]) * roots
    gaps = np.where(weights > 0, loss.log_target - log_flow, 0) * roots
    step = np.zeros(flow.layout.size)
    step[places] = np.linalg.lstsq(terms.T, gaps)[0][:-1]
    moved = flow.moved(step)
    log_moved = moved.log_density(loss.x)
    after = loss.assess(log_moved, float(weights @ np.where(weights > 0, loss.log_target - log_moved, 0)))
    return (
        replace(fit, flow=moved, log_mass=after.log_mass)
        if after.loss < before.loss / 4 and moved.outer.is_precise()
        else fit
    )


class Descent:
    """The state of one fit, and the linear model about it."""

    def __init__(self, start: Fit, loss: Divergence | Likelihood) -> None:
        self._loss, self._start = loss, start.flow
        self._from_values = isinstance(loss, Divergence)
        self.state = loss.assess(start.flow.log_density(loss.x), start.log_mass)
        noise = max(self.state.spread, LEAST_NOISE) if self._from_values else 1.0
        self.fit = replace(start, log_mass=self.state.log_mass, noise=noise)
        self._free = start.flow.layout.mask("location", "size")
        self._damping = 0.0
        self._linearise()

    @property
    def too_wide(self) -> bool:
        return self._from_values and self.fit.flow.widening(self._start) > MOST_WIDENING

    @classmethod
    def at(cls, fit: Fit, loss: Divergence) -> "Descent":
        """About a finished fit."""
        descent = cls(fit, loss)
        descent.fit = fit
        return descent

    def converge(self, most_steps: int = 15) -> None:
        for _ in range(most_steps):
            before = self.fit.noise
            gain = self._step()
            if gain > 0:
                self._linearise()
            if self._from_values:
                self._learn_prior()
            slight = gain < max(0.5, SLIGHT_GAIN * self.state.weights.sum())
            if self.too_wide or (slight and self.fit.noise > 0.85 * before):
                break

    def add_terms(self) -> bool:
        """Forward selection in the linear model, by the evidence for each term."""
        fit, roots = self.fit, np.sqrt(self.state.weights) / self.fit.noise
        if isinstance(self._loss, Divergence) and (fit.misfit < self._loss.tolerance or fit.noise <= LEAST_NOISE):
            return False
        idle = np.flatnonzero(~fit.active & fit.flow.layout.mask(*SPARSE_GROUPS))
        residuals = roots * self.state.residuals
        scores = np.zeros(len(idle))
        for part in row_blocks(len(idle), 512):
            terms = self.features(idle[part])
            sizes = np.einsum("kn,kn->k", terms, terms) / fit.noise**2 + fit.prior_sd[idle[part]] ** -2
            scores[part] = (terms @ residuals / fit.noise) ** 2 / sizes
        shortlist = np.sort(idle[np.argsort(-scores)[:SHORTLIST]])
        terms = self.features(shortlist) / fit.noise
        root = self._inverse_root()
        explained = root @ (self._features @ terms.T) / fit.noise
        gram = terms @ terms.T - explained.T @ explained
        slopes = terms @ residuals - explained.T @ (root @ self._gradient())
        cost = TERM_COST * np.log(len(idle) + 1)
        total = float(residuals @ residuals) if self._from_values else np.inf
        chosen = worthwhile_terms(gram, slopes, fit.prior_sd[shortlist], cost, total)
        if not len(chosen):
            return False
        active = fit.active.copy()
        active[shortlist[chosen]] = True
        self.fit = replace(fit, active=active)
        self._linearise(self._jacobian)
        return True

    def drop_terms(self) -> None:
        """Set to zero the terms that the points show to be near it, and let the others make up for them."""
        fit, used = self.fit, self._used
        sparse = fit.flow.layout.mask(*SPARSE_GROUPS)[used]
        if not sparse.any():
            return
        root = self._inverse_root()
        terms = used[sparse]
        # A term that the draws showed stays until the points say something about it.
        widest = np.where(fit.prior_mean[terms] == 0, np.inf, LEARNED * fit.prior_sd[terms] ** 2)
        dropped, step = idle_terms(root.T @ root[:, sparse], np.flatnonzero(sparse), fit.moves[terms], widest)
        if dropped.any():
            trial, state = self._try(step)
            if self._objective(trial, state) < self._objective(fit, self.state) + IDLE * dropped.sum():
                kept = np.ones(len(fit.active), bool)
                kept[terms[dropped]] = False
                self.fit = replace(
                    trial, active=fit.active & kept, moves=trial.moves * kept, prior_mean=fit.prior_mean * kept
                )
                self.state = state

    def features(self, parameters: Array) -> Array:
        """(k, n) derivatives of the fitted log density, times the roots of the weights; less what the mass explains."""
        roots = np.sqrt(self.state.weights) * self.state.shares
        features = self._jacobian(parameters)
        if self._from_values:
            features -= (features @ roots**2 / (roots @ roots + 1e-300))[:, None]
        features *= roots
        return features

    def perturbations(self, x: Array, count: int, rng: np.random.Generator) -> Array:
        """(count, n) changes of the flow's log density at (n, d) points, drawn from the uncertainty of the fit."""
        steps = rng.standard_normal((count, len(self._used))) @ self._inverse_root()
        weights = self.state.weights * self.state.shares**2
        of_mass = rng.standard_normal(count) * self.fit.noise / np.sqrt(weights.sum() + 1e-300)
        of_mass -= steps @ (self._jacobian(self._used) @ weights) / (weights.sum() + 1e-300)
        parts = [steps @ Jacobian(self.fit.flow, x[rows])(self._used) for rows in row_blocks(len(x), 2048)]
        return np.hstack(parts) + of_mass[:, None]

    def leverages(self, rows: slice = slice(None)) -> Array:
        """The part of each point's own residual that the fit has absorbed."""
        spread = blas.dtrmm(1.0, self._inverse_root(), self._features[:, rows], lower=1)
        of_mass = self.state.weights * self.state.shares**2
        leverages = np.einsum("kn,kn->n", spread, spread) / self.fit.noise**2 + of_mass[rows] / (of_mass.sum() + 1e-300)
        return np.minimum(leverages, 1 - 1e-9)

    def _linearise(self, jacobian: Jacobian | None = None) -> None:
        self._jacobian = jacobian or Jacobian(self.fit.flow, self._loss.x)
        self._used = np.flatnonzero(self.fit.active)
        self._features = self.features(self._used)
        self._gram = self._features @ self._features.T
        self._root: tuple[Fit, Array] | None = None

    def _cholesky(self, damping: float) -> Array:
        data = self._gram / self.fit.noise**2
        diagonal = np.diag(data).copy()
        while True:
            np.fill_diagonal(data, diagonal * (1 + 1e-12 + damping) + self.fit.prior_sd[self._used] ** -2)
            factor, failed = lapack.dpotrf(data.T, lower=1)
            if not failed or damping > 1:
                return factor
            damping = max(100 * damping, 1e-10)

    def _inverse_root(self) -> Array:
        """Lower triangular R, with RᵀR the covariance of the parameters."""
        if self._root is None or self._root[0] is not self.fit:
            self._root = self.fit, lapack.dtrtri(self._cholesky(0.0), lower=1)[0]
        return self._root[1]

    def _gradient(self) -> Array:
        fit = self.fit
        pull = np.where(self._free, 0, (fit.moves - fit.prior_mean) / fit.prior_sd**2)[self._used]
        return self._features @ (np.sqrt(self.state.weights) * self.state.residuals) / fit.noise**2 - pull

    def _step(self) -> float:
        """Returns the fall in the objective."""
        gradient, before = self._gradient(), self._objective(self.fit, self.state)
        limited = ~self.fit.flow.layout.mask("location")[self._used]
        for _ in range(7):
            step = self._within_ranges(self._cholesky(self._damping), gradient)
            promised = step @ gradient
            if promised < 0.1:
                break
            step *= min(1, LONGEST_STEP / (np.abs(step[limited]).max() + 1e-300))
            for length in (1.0, 0.4):
                trial, state = self._try(length * step)
                gain = before - self._objective(trial, state)
                if gain > 0.05 * length * step @ gradient and trial.flow.outer.is_precise():
                    self.fit, self.state = trial, state
                    self._damping = self._damping / 10 if length == 1 else max(self._damping, 1e-4)
                    return max(gain, 0.2 * promised)
            self._damping = max(10 * self._damping, 1e-3)
        return 0.0

    def _within_ranges(self, factor: Array, gradient: Array) -> Array:
        """The Newton step, given that the parameters which it would take out of their ranges stop at the ends."""
        full = np.zeros(len(self.fit.active))
        free_step = lapack.dpotrs(factor, gradient, lower=1)[0]
        step, held = free_step, np.zeros(len(gradient), bool)
        for _ in range(3):
            full[self._used] = step
            allowed = self.fit.flow.allowed(full)[self._used]
            cut = np.abs(allowed - step) > 1e-9
            if not cut.any():
                break
            held |= cut
            units = (np.arange(len(step))[:, None] == np.flatnonzero(held)).astype(float)
            columns = lapack.dpotrs(factor, units, lower=1)[0]
            step = free_step + columns @ np.linalg.lstsq(columns[held], (allowed - free_step)[held])[0]
        return step

    def _try(self, step: Array) -> tuple[Fit, Assessment]:
        fit, full = self.fit, np.zeros(len(self.fit.active))
        full[self._used] = step
        full = fit.flow.allowed(full)
        flow = fit.flow.moved(full)
        state = self._loss.assess(flow.log_density(self._loss.x), fit.log_mass)
        return replace(fit, flow=flow, moves=fit.moves + full, log_mass=state.log_mass), state

    def _objective(self, fit: Fit, state: Assessment) -> float:
        distances = ((fit.moves - fit.prior_mean) / fit.prior_sd)[fit.active & ~self._free]
        return state.loss / fit.noise**2 + 0.5 * float(distances @ distances)

    def _learn_prior(self) -> None:
        """MacKay's updates: the noise from held-out residuals, and each group's spread from how far it has moved."""
        fit, used, layout = self.fit, self._used, self.fit.flow.layout
        some = slice(None, None, max(len(self._loss.x) // LEVERAGE_POINTS, 1))
        left = 1 - self.leverages(some)
        squares = self.state.squares[some] + 1e-300
        inflation = 1 / np.maximum(left, LEAST_LEFT)
        noise = self.state.spread * np.sqrt(np.average(inflation, weights=squares))
        misfit = self.state.spread * np.sqrt(np.average(inflation**2, weights=squares))
        # With about as many parameters as points, any values are met, and the residuals say nothing.
        weights = (self.state.weights * self.state.shares)[some] + 1e-300
        if np.average(left, weights=weights) < LEAST_LEFT:
            noise = max(noise, fit.noise)
            misfit = max(misfit, UNSEEN_SHARE * noise / np.sqrt(np.average(left, weights=weights)))
        root = self._inverse_root()
        learned = 1 - np.einsum("jk,jk->k", root, root) / fit.prior_sd[used] ** 2
        prior_sd = fit.prior_sd.copy()
        inherited = layout.mask(*SPARSE_GROUPS) & (fit.prior_mean != 0)
        for group, least in ((layout.mask("scale"), 1.0), (layout.mask("matrix"), 1.0), (inherited, 0.5)):
            moved = ((fit.moves - fit.prior_mean) / layout.prior_sd)[used][group[used]]
            factor = np.sqrt((moved @ moved + 1) / (learned[group[used]].sum() + 1))
            prior_sd[group] = layout.prior_sd[group] * max(factor, least)
        self.fit = replace(fit, noise=max(noise, LEAST_NOISE), misfit=misfit, prior_sd=prior_sd)
