"""The result of `loo` and of `lfo`."""

from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

from fire_is._inputs.optional import require
from fire_is._numerics.arrays import Array
from fire_is._numerics.pareto import HIGHEST_PARETO_K
from fire_is._results.estimate import Estimate


class Horizon(NamedTuple):
    """The arguments of `lfo`, and the lengths of the series at which it refitted."""

    first: int
    ahead: int
    refits: tuple[int, ...]


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """How well a model predicts the data that it was not fitted to.

    Get one from `loo` or `lfo`.

    Attributes
    ----------
    elpd : Estimate
        The sum over the folds of the log predictive density. Its `stderr` is the Monte
        Carlo error.
    pointwise : Estimate
        Each fold's.
    p : float
        The effective number of parameters.
    labels : ndarray
        Of the folds: their groups, the model's labels, or positions.
    pareto_k : ndarray
        Each fold's, before it was mended.
    mended, flagged : ndarray of bool
        The folds whose answer is not that of Pareto smoothing; and those that cannot
        be trusted. After `lfo`, the first are those at which it refitted the model.
    """

    elpd: Estimate
    pointwise: Estimate
    p: float
    labels: Array
    pareto_k: Array
    mended: Array
    flagged: Array
    _smoothed: Array  # each fold's value by Pareto smoothing alone
    _last_k: Array  # that of the weights which gave its answer
    _draws: int
    _axes: tuple[tuple[str, Array], ...]  # the names and labels of the folds' table
    _horizon: Horizon | None = None

    @property
    def se(self) -> float:
        """The error of `elpd` from having only these data, as ArviZ 1 defines it.

        After `lfo` it is √`ahead` times that.
        """
        values = self.pointwise.value
        # Forecasts of several steps overlap, so fewer of them are independent.
        count = len(values) * (self._horizon.ahead if self._horizon else 1)
        return float(np.sqrt(count * np.var(values, ddof=len(values) > 1)))

    def to_arviz(self) -> Any:
        """An `ELPDData` for `arviz.compare`. Its Pareto k is that after mending.

        The pointwise values have the shape of the observations, as ArviZ's own do.
        """
        arviz, xarray = (require(name, "to_arviz") for name in ("arviz", "xarray"))

        def by_fold(values: Array, name: str) -> Any:
            dims = [dim for dim, _ in self._axes]
            shape = [len(labels) for _, labels in self._axes]
            coords = {dim: ([dim], labels) for dim, labels in self._axes}
            coords.setdefault("fold", (dims, self.labels.reshape(shape)))
            return xarray.DataArray(np.array(values).reshape(shape), coords, dims, name)

        k = self._last_k.clip(0)
        good_k = min(1 - 1 / np.log10(self._draws), HIGHEST_PARETO_K)
        fields = {
            "se": self.se,
            "n_samples": self._draws,
            "n_data_points": len(self.labels),
            "warning": not self.elpd.reliable or bool(k.max() > good_k),
            "pareto_k": by_fold(k, "pareto_k"),
            "scale": "log",
            "good_k": good_k,
        }
        if version("arviz").startswith("0."):
            fields["se"] = self.se * np.sqrt(1 - 1 / len(k))  # it divides by n
            first = {"elpd_loo": self.elpd.value, "se": np.nan, "p_loo": self.p}
            fields = first | fields | {"loo_i": by_fold(self.pointwise.value, "loo_i")}
            return arviz.ELPDData(data=list(fields.values()), index=list(fields))
        utils = require("arviz_stats.utils", "to_arviz")
        fields |= {
            "elpd": self.elpd.value,
            "p": self.p,
            "elpd_i": by_fold(self.pointwise.value, "elpd_i"),
        }
        if self._horizon and hasattr(utils, "ELPDDataLFO"):
            first_step, ahead, refits = self._horizon
            return utils.ELPDDataLFO(
                **fields,
                forecast_horizon=ahead,
                min_observations=first_step,
                refits=np.array(refits),
                n_refits=len(refits),
            )
        # The first releases of ArviZ 1 have one class for every kind.
        if hasattr(utils, "ELPDDataLOO"):
            return utils.ELPDDataLOO(**fields)
        return utils.ELPDData(kind="loo", **fields)

    def __repr__(self) -> str:
        count, is_bad = len(self.labels), self.pareto_k > HIGHEST_PARETO_K
        elpd = self.elpd
        rows = {
            f"Pareto k over {HIGHEST_PARETO_K}": is_bad.sum(),
            "Mended": self.mended.sum(),
            "Flagged": self.flagged.sum(),
        }
        kind, basis = "loo", f"{self._draws:,} posterior draws and {count:,} folds"
        if self._horizon:
            _, ahead, refits = self._horizon
            kind, rows = "lfo", {"Flagged": self.flagged.sum()}
            steps = f"{ahead:,} step{'s' * (ahead > 1)}"
            basis = f"{count:,} forecasts of {steps}, with {len(refits):,} refits"
        return "\n".join(
            [
                f"Computed from {basis}.",
                "",
                f"{'':9}{'Estimate':>10}{'SE':>9}{'Monte Carlo':>13}",
                f"elpd_{kind} {elpd.value:10.2f}{self.se:9.2f}{elpd.stderr:13.2f}",
                f"p_{kind}    {self.p:10.2f}",
                "",
                *(f"{title:19}{n:6,}{n / count:8.1%}" for title, n in rows.items()),
                *(f"UNRELIABLE: {reason}" for reason in self.elpd.reasons),
            ]
        )
