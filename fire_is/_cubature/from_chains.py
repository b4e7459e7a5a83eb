"""An integral from the points of Hamiltonian chains, for a target that no flow fits."""

from functools import lru_cache

import numpy as np

from fire_is._cubature.integral_checks import IntegralFindings
from fire_is._cubature.product import Evaluated, Product
from fire_is._cubature.report import judged, with_shortfalls
from fire_is._cubature.tolerance import Tolerance
from fire_is._numerics.arrays import TINY, Array
from fire_is._results.estimate import Estimate
from fire_is._results.estimators import Estimators
from fire_is._sampler.driver import refine
from fire_is._sampler.protocol import Answer, Run
from fire_is._sampler.start import Start
from fire_is._target.batches import describe_point
from fire_is._trust.error_model import Errors


class ChainIntegral:
    """The integrand at the chains' points, where it is evaluated only once."""

    def __init__(self, product: Product, names: tuple[str, ...], average: bool) -> None:
        self._product, self._names, self._average = product, names, average
        self._known: dict[bytes, Array] = {}
        self.answer = lru_cache(maxsize=1)(self._answer)

    def hits(self, run: Run) -> int:
        """Return the number of a run's points where the integrand is not zero."""
        return int(self.answer(run)[1].any(axis=1).sum())

    def refined(self, run: Run, start: Start, tolerance: Tolerance) -> Run:
        """Run the chains on, until the tolerance is met or their budget is spent."""

        def shortfall(run: Run) -> float:
            value, errors, log_unit = self._measured(run)
            shortfalls = tolerance.shortfall(value, errors.stderr, log_unit)
            is_open = ~tolerance.has_cancelled(value, errors.stderr)
            return np.inf if tolerance.spends_budget else max([0, *shortfalls[is_open]])

        assert self._product.target is not None
        return refine(run, start, self._product.target, shortfall)

    def estimate(self, run: Run, tolerance: Tolerance) -> Estimate:
        """Return the estimate from a finished run, with the integral's own checks."""
        (answer, h), (value, errors, log_unit) = self.answer(run), self._measured(run)
        terms = np.abs(h[:, h.any(axis=0)]) * answer.solution.weights[:, None]
        sizes = 1 / ((terms / terms.sum(axis=0)) ** 2).sum(axis=0)
        findings = IntegralFindings(
            self._product.spent, self.hits(run), sizes.min(initial=np.inf), np.nan
        )
        findings = with_shortfalls(findings, tolerance, value, errors.stderr, log_unit)
        return judged(self._product, value, errors, log_unit, findings)

    def _measured(self, run: Run) -> tuple[Array, Errors, Array]:
        """Return the values and errors, and the log of their unit."""
        answer, h = self.answer(run)
        weights, errors = answer.solution.weights, answer.solution.errors
        unit = np.where(h.any(axis=0), weights @ np.abs(h) + TINY, 1)
        if self._average:
            return *Estimators.of(answer.solution).means(h / unit), np.log(unit)
        scaled = Estimators(weights, 0.0, errors).integrals(h / unit)
        return *scaled, np.log(unit) + answer.solution.log_evidence

    def _answer(self, run: Run) -> tuple[Answer, Array]:
        """Return a run's answer, and the (n, k) integrand at its points."""
        answer, product = run.answer(self._names), self._product
        keys = [point.tobytes() for point in answer.x]
        new = {key: row for row, key in enumerate(keys) if key not in self._known}
        if new:
            table = product.function_at(answer.x[list(new.values())])
            self._known.update(zip(new, table, strict=True))
        values = np.array([self._known[key] for key in keys])
        is_undefined = np.isnan(values) if product.is_event else ~np.isfinite(values)
        if is_undefined.any():
            point = describe_point(answer.x[is_undefined.any(axis=1).argmax()], None)
            raise ValueError(
                f"{product.function.name} is NaN or infinite at {point}. Make it a "
                "number wherever the target is positive."
            )
        evaluated = Evaluated(answer.x, np.zeros(len(keys)), values)
        return answer, product.integrand(evaluated)
