"""The folds of a cross-validation, ours and the paper's (section 6.1 and Figure 1)."""

from dataclasses import dataclass, replace

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.weights import random_rows
from fire_is._ratio.dependence import N_FOLDS, fold_labels
from fire_is._ratio.samples import Samples

_MAX_ROWS = 20_000  # More rows of each sample cost time, and hardly change the choice.


@dataclass(frozen=True)
class SampleFolds:
    """Disjoint parts of the samples, each of which is held out in turn."""

    parts: list[Samples]
    # The paper splits only the sample from p. That from q both fits and scores.
    unsplit_q: Array | None = None

    def held_out(self, fold: int) -> Samples:
        part = self.parts[fold]
        return part if self.unsplit_q is None else replace(part, q=self.unsplit_q)

    def training(self, fold: int) -> Samples:
        rest = self.parts[:fold] + self.parts[fold + 1 :]
        p = np.vstack([part.p for part in rest])
        q = _joined([self.unsplit_q, *(part.q for part in rest)])
        return Samples(p, q, _joined([part.values for part in rest]))


def split_folds(samples: Samples, tuning: str, rng: np.random.Generator) -> SampleFolds:
    """Split the samples into folds, as the option `tuning` says."""
    p_folds = _rows_by_fold(samples.p, rng)
    if samples.q is None:
        return SampleFolds([samples.take(rows, None) for rows in p_folds])
    if tuning == "paper":
        parts = [Samples(samples.p[rows]) for rows in p_folds]
        return SampleFolds(parts, random_rows(samples.q, _MAX_ROWS, rng))
    q_folds = _rows_by_fold(samples.q, rng)
    return SampleFolds(
        [samples.take(*rows) for rows in zip(p_folds, q_folds, strict=True)]
    )


def _rows_by_fold(x: Array, rng: np.random.Generator) -> list[Array]:
    labels = fold_labels(x, rng)
    folds = [np.flatnonzero(labels == fold) for fold in range(N_FOLDS)]
    return [random_rows(rows, _MAX_ROWS // N_FOLDS, rng) for rows in folds]


def _joined(arrays: list[Array | None]) -> Array | None:
    present = [array for array in arrays if array is not None]
    return np.concatenate(present) if present else None
