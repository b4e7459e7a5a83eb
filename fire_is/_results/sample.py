"""Draws with their weights: the result of `reweight`, `correct` and `sample`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from fire_is._balance.smooth_ratio import fit_ratio
from fire_is._inputs import Draws
from fire_is._inputs.angles import turns_of
from fire_is._inputs.degeneracy import degeneracy
from fire_is._inputs.numbers import real_array
from fire_is._numerics.arrays import TINY, Array, read_only, row_blocks
from fire_is._numerics.boxes import open_box
from fire_is._numerics.circle import centred
from fire_is._numerics.rows import collapse
from fire_is._numerics.weights import stratified_indices, weighted_quantiles
from fire_is._outputs.arviz import to_arviz
from fire_is._outputs.by_variable import first_elements, left_out
from fire_is._outputs.getdist import to_getdist
from fire_is._outputs.notation import with_error
from fire_is._results.absent import check_at_new_points
from fire_is._results.derived import named_quantities, quantity_names
from fire_is._results.diagnostics import (
    Diagnostics,
    measures_as_text,
    warn_if_unreliable,
)
from fire_is._results.estimate import Estimate
from fire_is._results.estimators import LARGEST_LOG, Estimated, Estimators, joined
from fire_is._results.events import (
    WatchedIntegrand,
    error_from_beyond,
    independent_draws,
    unmet_event_error,
)
from fire_is._results.storage import SavedResult, write_result
from fire_is._target import integrand_values
from fire_is._trust.error_model import GRANULARITY, SAMPLING, UNREACHED
from fire_is._trust.own_terms import judge_terms

if TYPE_CHECKING:
    import pandas

SOBOL_STEPS = 0.4  # evenly spread points place a quantile to within part of a weight
# Vectors are cut short beyond the first, a screenful, and anything beyond the second.
ROWS_AS_TEXT, ROWS_AS_HTML = (60, 200), (40, 40)
COLUMNS_AT_ONCE = 256  # of an integrand: the error model's memory grows with them
MOST_IN_COVARIANCE = 200  # columns, whose 20,100 products each need an error


@dataclass(frozen=True, eq=False, repr=False)
class WeightedSample:
    """Draws weighted toward a target.

    It is immutable; get one from `reweight`, `correct`, `sample` or `load`.

    Attributes
    ----------
    draws : Draws
        The points that the weights belong to.
    bounds : ndarray, shape (d, 2)
    diagnostics : Diagnostics

    Examples
    --------
    >>> import numpy as np, fire_is
    >>> draws = np.random.default_rng(0).normal(0.5, 1.5, 2000)
    >>> result = fire_is.reweight(draws, lambda x: -0.5 * x[0] ** 2, rng=0)
    >>> round(result.expect(lambda x: x[0] ** 2).value, 2)
    1.0
    >>> result.quantile([0.025, 0.975]).value.round(1).ravel()
    array([-2.,  2.])
    """

    draws: Draws
    bounds: Array
    diagnostics: Diagnostics
    _estimators: Estimators
    _vectorize: bool = False
    _exact_log_ratio: Callable[[Array], Array] | None = field(
        default=None, compare=False
    )
    _source: Draws | None = None
    # If the evidence is a ratio Z_q / Z_p: an estimate of log Z_p and its error, NaN
    # where the draws cannot tell.
    _log_divisor: tuple[float, float] | None = None

    @property
    def source(self) -> Draws:
        """The draws that were handed in. After `reweight` they are `draws`."""
        return self.draws if self._source is None else self._source

    @property
    def weights(self) -> Array:
        """Shape (n,), non-negative with sum 1, in the order of `draws.values`."""
        return read_only(self._estimators.weights)

    @property
    def tension(self) -> float:
        """After `combine`, the most by which two chains differ, in standard deviations.

        It is NaN for any other result.
        """
        return float(self.draws.provenance.get("tension", np.nan))

    @cached_property
    def log_evidence(self) -> Estimate:
        """The log of the integral of the target.

        It is log(Z_q / Z_p) if `log_proposal` or `log_factor` was given.
        """
        estimate = self._estimate(self._estimators.log_evidence_with_error(), ())
        return self._resting_on_evidence(estimate)

    def mean(self) -> Estimate:
        """The target's mean, shape (d,). An angle counts as a number in its bounds."""
        estimated, reasons = self._judged(self._estimators.means, self.draws.values)
        return self._with_own_reasons(self._estimate(estimated, (-1,)), reasons)

    def expect(self, h: Any) -> Estimate:
        """The expectation of `h` under the target.

        `h` is a callable of one point or of many, values recorded at the draws with
        shape (n,) or (n, ...), or the name of a parameter, blob or derived column.

        Its ± is the Monte Carlo error of that mean. For how widely `h` itself varies,
        use `quantile` or `summary`.
        """
        return self._over_columns(self._estimators.means, *self._values_of(h))

    def integrate(self, h: Any) -> Estimate:
        """The integral of `h` times the unnormalised target.

        It is `expect(h)` times the evidence.
        """
        evidence = np.exp(min(self._estimators.log_evidence, LARGEST_LOG))
        values, unmet = self._values_of(h)
        estimate = self._over_columns(
            self._estimators.integrals, values, unmet, evidence
        )
        return self._resting_on_evidence(estimate)

    def cov(self, h: Any = None) -> Estimate:
        """The covariance matrix of the parameters, or of the k elements of `h`.

        `h` is whatever `expect` takes, such as a list of names. The shape is (d, d) or
        (k, k), for at most 200. An angle counts as a number in its bounds.
        """
        values = self.draws.values if h is None else self._values_of(h)[0]
        columns = values.reshape(len(values), -1)
        count = columns.shape[1]
        if count > MOST_IN_COVARIANCE:
            raise ValueError(
                f"cov gives errors for at most {MOST_IN_COVARIANCE} columns, not "
                f"{count:,}. Pass it the names of some; or, for values without errors, "
                "use np.cov(result.draws.values.T, aweights=result.weights, ddof=0)."
            )
        gaps = columns - self.weights @ columns
        rows, reasons = zip(
            *(
                self._judged(self._estimators.means, gaps[:, [at]] * gaps[:, : at + 1])
                for at in range(count)
            ),
            strict=True,
        )
        places = np.zeros((count, count), int)
        places[np.tril_indices(count)] = np.arange(count * (count + 1) // 2)
        triangle = self._estimate(joined(list(rows)), (-1,))
        matrix = triangle[np.maximum(places, places.T)]
        return self._with_own_reasons(matrix, next(filter(None, reasons), ()))

    def quantile(self, probs: Any, h: Any = None) -> Estimate:
        """The quantiles of each parameter, or of each element of `h`.

        `h` is whatever `expect` takes. The shape is that of `probs`, followed by (d,)
        or by that of `h`. So two probabilities give a credible interval, or for a curve
        a band. The ± is the Monte Carlo error of each end.
        """
        levels = real_array(probs, "probs").astype(np.float64)
        if levels.size == 0 or not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(
                f"probs must lie between 0 and 1, not {probs}. Use 0.05 for the 5th "
                "percentile."
            )
        values, bounds, identities = self.draws.values, self.bounds, None
        if isinstance(h, str) and h in self.draws.names:
            at = self.draws.names.index(h)
            values, bounds = values[:, at], bounds[[at]]
        elif h is not None:
            values, identities = self._values_of(h)[0], values.sum(axis=1)
            bounds = open_box(values[0].size)
        least_steps = 1.0 if self._source is None else SOBOL_STEPS
        table = values.reshape(len(values), -1)
        estimated = self._estimators.quantiles(
            table, levels.ravel(), least_steps, bounds, identities
        )
        places = np.arange(len(estimated[0])).reshape(-1, levels.size).T
        shape = (*levels.shape, *values.shape[1:])
        return self._estimate(estimated, (-1,))[places.reshape(shape)]

    def log_ratio(self, x: Any) -> Array:
        """The estimated log q/p at points of shape (k, d).

        On this scale q/p averages the evidence under p. It is −inf outside `bounds`.
        Unless the ratio is known in closed form, it is a smooth fit to the weights,
        made at the first call. A result of `correct` has none.
        """
        if self._source is not None:
            raise ValueError(
                "A result of correct has no log_ratio: it leaves the draws behind, and "
                "never estimates their density. Use fire_is.reweight where they cover "
                "the target."
            )
        d = len(self.draws.names)
        given = real_array(x, "x").astype(np.float64)
        lacks_last_axis = d == 1 and (given.ndim < 2 or given.shape[-1] != 1)
        shaped = given[..., None] if lacks_last_axis else given
        if shaped.shape[-1:] != (d,) or not np.isfinite(shaped).all():
            raise ValueError(
                f"x must hold finite points of shape (k, {d}), or one point; it has "
                f"shape {given.shape}."
            )
        points = shaped.reshape(-1, d)
        lower, upper = self.bounds.T
        inside = ((points >= lower) & (points <= upper)).all(axis=1)
        values = np.full(len(points), -np.inf)
        if inside.any():
            log_ratio = self._exact_log_ratio or self._smooth_log_ratio
            values[inside] = log_ratio(points[inside])
        return values.reshape(shaped.shape[:-1])[()]

    def summary(self, derived: Any = None) -> "pandas.DataFrame":
        """A table with a row for each parameter, and for each `derived` quantity.

        It holds the mean and the standard deviation with their standard errors, and
        three quantiles. An angle has its circular mean, and the rest are of the numbers
        within half a turn of that, which may lie beyond its bounds.

        `derived` maps new names to whatever `expect` takes, or lists the names of blobs
        and derived columns. An array gets a row for each element.
        """
        quantities = named_quantities(derived, self.draws.names)
        return self._summary(list(range(len(self.draws.names))), quantities)

    def _short_summary(self, room: int, most: int) -> tuple["pandas.DataFrame", str]:
        """Of the first elements of each variable, and words for what it leaves out."""
        shown = first_elements(self.draws.names, room)[:most]
        return self._summary(shown, {}), left_out(self.draws.names, shown)

    def _summary(self, shown: list[int], derived: dict[str, Any]) -> "pandas.DataFrame":
        # Imported late here and below, because pandas is slow to import.
        from fire_is._outputs.summary import LEVELS, summary_table

        values = self.draws.values.take(shown, axis=1)
        turns, names = turns_of(self.draws), [self.draws.names[at] for at in shown]
        centres, influences = self.weights @ values, values.copy()
        for at, name in enumerate(names):
            if name in turns:
                centres[at], values[:, at], influences[:, at] = centred(
                    values[:, at], self.weights, turns[name]
                )
        mean = self._estimate(self._means(influences), (-1,))
        centres = np.where([name in turns for name in names], centres, mean.value)
        stderr = mean.stderr
        for name, h in derived.items():
            own, unmet = self._values_of(h)
            mean = self._over_columns(self._estimators.means, own, unmet)
            names += quantity_names(name, own.shape[1:], h, self.draws)
            values = np.column_stack([values, own.reshape(len(own), -1)])
            centres = np.append(centres, mean.value)
            stderr = np.append(stderr, mean.stderr)
        variance, errors = self._means((values - centres) ** 2)
        sd = np.sqrt(variance)
        columns = {
            "mean": centres,
            "mean_stderr": stderr,
            "sd": sd,
            "sd_stderr": errors.stderr / (2 * sd + TINY),  # the delta method
        }
        levels = np.array(list(LEVELS.values()))
        quantiles = weighted_quantiles(values, self.weights, levels)
        columns.update(zip(LEVELS, quantiles, strict=True))
        return summary_table(columns, tuple(names))

    def resample(self, size: int | None = None, *, rng: Any = None) -> Array:
        """Equally weighted draws in random order, by stratified resampling.

        The shape is (size, d), and `size` is n by default.
        """
        size = len(self.weights) if size is None else size
        if isinstance(size, bool) or not isinstance(size, int | np.integer):
            raise TypeError(f"size must be a whole number, not {size!r}.")
        if size < 0:
            raise ValueError(f"size must not be negative; it is {size}.")
        generator = np.random.default_rng(rng)
        rows = stratified_indices(self.weights, int(size), generator)
        return self.draws.values[generator.permutation(rows)]

    def to_arviz(self, *, rng: Any = None) -> Any:
        """An ArviZ object whose posterior is the corrected one.

        The original draws and their weights are in groups beside it.
        """
        reasons = self.diagnostics.reasons
        return to_arviz(self.draws, self.weights, self.source, reasons, rng)

    def to_getdist(self) -> Any:
        """A GetDist `MCSamples`: weights, names, labels, ranges and derived columns."""
        return to_getdist(self.draws, self.weights, self.bounds)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, atomically.

        From it `load` restores everything but the callables.
        """
        write_result(path, self._saved())

    @classmethod
    def _restored(cls, saved: SavedResult) -> "WeightedSample":
        return cls(
            saved.draws,
            saved.bounds,
            saved.diagnostics,
            saved.estimators,
            saved.vectorize,
            _source=saved.source,
            _log_divisor=saved.log_divisor,
        )

    def _saved(self) -> SavedResult:
        return SavedResult(
            draws=self.draws,
            bounds=self.bounds,
            diagnostics=self.diagnostics,
            estimators=self._estimators,
            vectorize=self._vectorize,
            source=self._source,
            log_divisor=self._log_divisor,
        )

    def __repr__(self) -> str:
        from fire_is._outputs.summary import KEY, as_text

        summary, hidden = self._short_summary(*ROWS_AS_TEXT)
        apart = "".join(f"{k:<20}{text}\n" for k, text in self._tension_row().items())
        more = f"… and {hidden} in summary()\n" * bool(hidden)
        return (
            f"WeightedSample of {self._size_as_text()}\n"
            f"{as_text(summary)}\n{more}{KEY}\n"
            f"log evidence        {self.log_evidence!r}\n{apart}{self.diagnostics!r}"
        )

    def _repr_html_(self) -> str:
        from fire_is._outputs.html import to_html

        found = self.diagnostics
        evidence = self.log_evidence
        measures = {
            "log evidence": with_error(evidence.value, evidence.stderr),
            **self._tension_row(),
            **measures_as_text(found),
            "route": found.route,
        }
        size = self._size_as_text()
        return to_html(
            size,
            found.reasons,
            found.evidence_reasons,
            *self._short_summary(*ROWS_AS_HTML),
            measures,
        )

    def _tension_row(self) -> dict[str, str]:
        text = f"{self.tension:.1f} standard deviations"
        return {} if np.isnan(self.tension) else {"tension": text}

    def _size_as_text(self) -> str:
        n, d = self.draws.values.shape
        return f"{n:,} draws of {d:,} parameter{'s' * (d > 1)}"

    def __getstate__(self) -> dict[str, Any]:
        # The user's functions may not pickle, and the smooth ratio can be fitted again.
        state = vars(self) | {"_exact_log_ratio": None}
        state.pop("_smooth_log_ratio", None)
        return state

    @cached_property
    def _smooth_log_ratio(self) -> Callable[[Array], Array]:
        draws = self.draws
        rows = collapse(draws.values, draws.weights, draws.chain, draws.step)
        if degeneracy(rows.x, draws.names):
            raise ValueError(
                "log_ratio cannot be fitted: some columns are constant or functions of "
                "the others, as in a simplex, so the draws have no density. Use the "
                "weights."
            )
        ratio = fit_ratio(rows, rows.from_draws(self.weights), self.bounds)
        return lambda points: ratio(points) + self._estimators.log_evidence

    def _values_of(self, h: Any) -> tuple[Array, Array]:
        """Return the (n, ...) values of an integrand, however it was given.

        Also return which of its elements are events that no draw met, or that all did.
        """
        if self._source is not None:
            check_at_new_points(h, self.draws, self._source, self.diagnostics.route)
        watched = WatchedIntegrand(h)
        needed = self._estimators.needed
        values = integrand_values(
            watched.integrand, self.draws, vectorize=self._vectorize, needed=needed
        )
        if values.size == 0:
            raise ValueError(
                f"The integrand has shape {values.shape}, and so no values. Give it at "
                "least one column."
            )
        return values, watched.is_unmet(values.reshape(len(values), -1), self.weights)

    def _over_columns(
        self,
        estimator: Callable[[Array], Estimated],
        values: Array,
        unmet: Array,
        total: float = 1.0,
    ) -> Estimate:
        """Apply `estimator` to what `_values_of` returns, whatever its shape.

        It maps (n, k) values to k estimates. `total` is what it gives for an event that
        is certain.
        """
        columns = values.reshape(len(values), -1)
        (value, errors), reasons = self._judged(estimator, columns, total)
        if unmet.any():
            error = total * unmet_event_error(self.diagnostics, self._estimators.errors)
            errors = errors.plus(GRANULARITY, error * unmet)
        estimate = self._estimate((value, errors), values.shape[1:])
        return self._with_own_reasons(estimate, reasons)

    def _judged(
        self, estimator: Callable[[Array], Estimated], h: Array, total: float = 1.0
    ) -> tuple[Estimated, tuple[str, ...]]:
        """Estimate from each column of (n, k) `h`, and judge that by its own terms.

        Also return any reasons to doubt these estimates in particular.
        """
        blocks = row_blocks(h.shape[1], COLUMNS_AT_ONCE)
        value, errors = joined([estimator(h[:, block]) for block in blocks])
        judged = judge_terms(
            h,
            self.weights,
            errors.parts[SAMPLING] / (total + TINY),
            independent_draws(self.diagnostics),
            error_from_beyond(self.diagnostics, self._estimators.errors),
            self.diagnostics.route,
        )
        added = {GRANULARITY: judged.granularity, UNREACHED: judged.unreached}
        for name, error in added.items():
            errors = errors.plus(name, total * error) if error.any() else errors
        return (value, errors), judged.reasons

    def _with_own_reasons(
        self, estimate: Estimate, reasons: tuple[str, ...]
    ) -> Estimate:
        """Flag an estimate and warn, unless a fault of the whole result explains it."""
        if estimate.reasons or not reasons:
            return estimate
        warn_if_unreliable(reasons, subject="This estimate")
        return replace(estimate, reasons=reasons)

    def _means(self, columns: Array) -> Estimated:
        return self._judged(self._estimators.means, columns)[0]

    def _estimate(self, estimated: Estimated, shape: tuple[int, ...]) -> Estimate:
        value, errors = estimated
        return Estimate(
            value.reshape(shape),
            errors.stderr.reshape(shape),
            errors.dof.reshape(shape),
            self.diagnostics.reasons,
            error_parts={n: part.reshape(shape) for n, part in errors.parts.items()},
        )

    def _resting_on_evidence(self, estimate: Estimate) -> Estimate:
        reasons = (*estimate.reasons, *self.diagnostics.evidence_reasons)
        return replace(estimate, reasons=reasons)
