"""What TIKDE and LSIF share: a width and one more setting, tuned as FIRE's are."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metadata_routing import UNUSED

from fire_is._numerics.arrays import Array
from fire_is._ratio.options import TUNINGS, Options, check_choice, check_positive
from fire_is._ratio.overlap import warn_of_poor_overlap
from fire_is._ratio.paper.criteria import CRITERIA
from fire_is._ratio.paper.cross_validation import best_candidate, fold_scorers
from fire_is._ratio.paper.folds import split_folds
from fire_is._ratio.paper.grids import width_grid
from fire_is._ratio.samples import Samples, require_rows_to_tune
from fire_is._ratio.sklearn_base import RatioEstimator, read_fit_arguments


@dataclass(eq=False, repr=False)
class TunedBaseline(RatioEstimator, ABC):
    t: float | None = None
    _: KW_ONLY  # A subclass's own setting comes before these, after `t`.
    criterion: str = "l2"
    tuning: str = "adaptive"
    rng: int | np.random.Generator | None = None

    # This is the name of the other option, whose values are "levels".
    _setting: ClassVar[str]
    _grid: ClassVar[Array]  # These are the levels to try.
    __metadata_request__fit: ClassVar[dict] = {"x": UNUSED, "target_sample": True}

    def fit(self, x: ArrayLike, y: Any = None, *, target_sample: ArrayLike) -> Self:
        """Fit to a sample `x` from p and `target_sample` from q, as `FIRE.fit` does."""
        samples = read_fit_arguments(self, x, y, target_sample)
        rng = np.random.default_rng(0 if self.rng is None else self.rng)
        t = self.t
        level = getattr(self, self._setting)
        self._check_options(t, level)
        if t is None or level is None:
            t, level = self._cross_validate(samples, t, level, rng)
        self._ratios = self._solve(samples, t, np.array([level]), rng)
        self._remember_columns(x, samples.p)
        self.t_ = t
        setattr(self, f"{self._setting}_", level)
        warn_of_poor_overlap(samples, self._ratios(samples.p)[:, 0], rng)
        return self

    def predict(self, x: ArrayLike) -> Array:
        """Return the estimate of q/p at each row of `x`."""
        rows = self._rows_to_predict_at(x)
        return self._ratios(rows)[:, 0] if len(rows) else np.empty(0)

    @abstractmethod
    def _solve(
        self, samples: Samples, t: float, levels: Array, rng: np.random.Generator
    ) -> Callable[[Array], Array]:
        """Return a function from rows to the ratio, a column for each level."""

    def _check_options(self, t: float | None, level: float | None) -> None:
        check_positive("t", t)
        check_positive(self._setting, level)
        tunes = t is None or level is None
        for name, choices in (("criterion", CRITERIA), ("tuning", TUNINGS)):
            value = getattr(self, name)
            check_choice(name, value, choices)
            if value != choices[0] and not tunes:
                raise ValueError(
                    f"{name}={value!r} does not apply when nothing is left to choose. "
                    "Unset it."
                )

    def _cross_validate(
        self,
        samples: Samples,
        t: float | None,
        level: float | None,
        rng: np.random.Generator,
    ) -> tuple[float, float]:
        require_rows_to_tune(samples, f"set t and {self._setting}")
        folds = split_folds(samples, self.tuning, rng)
        scorers = fold_scorers(Options(criterion=self.criterion), samples, folds, rng)
        widths = width_grid(samples, self.tuning, rng) if t is None else np.array([t])
        levels = self._grid if level is None else np.array([level])
        scores = []
        for fold, score in enumerate(scorers):
            training = folds.training(fold)
            ratios = [self._solve(training, width, levels, rng) for width in widths]
            scores.append(np.concatenate([score(ratio) for ratio in ratios]))
        best = best_candidate(np.array(scores), self.tuning)
        row, column = divmod(best, len(levels))
        return float(widths[row]), float(levels[column])
