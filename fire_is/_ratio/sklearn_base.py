"""scikit-learn's conventions, for `FIRE` and the baselines."""

from typing import Any, ClassVar

from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from fire_is._numerics.arrays import Array
from fire_is._ratio.pipelines import check_pipelines
from fire_is._ratio.read_samples import as_matching_rows, column_names, read_samples
from fire_is._ratio.samples import Samples


def read_fit_arguments(
    estimator: BaseEstimator,
    x: Any,
    y: Any,
    target_sample: Any,
    target_values: Any = None,
) -> Samples:
    """Return the samples that `estimator.fit` was given, checked."""
    if y is not None and target_sample is None and target_values is None:
        raise TypeError(
            "fit ignores its second argument, y, which is there for scikit-learn. "
            "Give q by keyword, as in fit(x, target_sample=...)."
        )
    check_pipelines(estimator, x, target_sample, target_values)
    return read_samples(x, target_sample, target_values)


class RatioEstimator(BaseEstimator):
    """An estimator that predicts, and so must remember the columns of its fit."""

    # Metadata routing knows only a capital X for the rows, and would take x for more.
    __metadata_request__predict: ClassVar = {"x": UNUSED}

    def _remember_columns(self, x: ArrayLike, rows: Array) -> None:
        self.n_features_in_ = rows.shape[1]
        if (names := column_names(x)) is not None:
            self.feature_names_in_ = names
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    def _rows_to_predict_at(self, x: ArrayLike) -> Array:
        check_is_fitted(self)
        names = getattr(self, "feature_names_in_", None)
        return as_matching_rows(x, "x", self.n_features_in_, names, min_rows=0)
