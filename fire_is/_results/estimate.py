"""A number with its error."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy.special import stdtrit

from fire_is._numerics.arrays import Array, read_only
from fire_is._outputs.notation import with_error

NORMAL_DOF = 1e9  # SciPy's Student-t takes no infinity
# A printed array stays within a few lines.
LINE_WIDTH = 100
MOST_PRINTED = 60


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A value, or an array of them, with standard errors.

    The ± is the Monte Carlo error of the value, which more evaluations would shrink. It
    is not the posterior's width: `WeightedSample.quantile` and `summary` give that.
    Indexing works as in NumPy, and gives an `Estimate`.

    Attributes
    ----------
    value, stderr : float or ndarray
    dof : float or ndarray
        The degrees of freedom of `stderr`. They are few when it rests on few
        independent pieces of the chain.
    reasons : tuple of str
        Why the estimate should not be trusted; empty if `reliable`.
    error_parts : dict of str to float or ndarray
        Where the error comes from, in at most eight named parts with the shape of
        `stderr`. Added in quadrature they are `stderr`. An estimate that was made with
        no parts has one, "total".

    Examples
    --------
    >>> from fire_is import Estimate
    >>> estimate = Estimate(1.23456, 0.012)
    >>> estimate
    1.235 ± 0.012
    >>> [round(end, 3) for end in estimate.interval(0.95)]
    [1.211, 1.258]
    >>> Estimate([1.0, 2.0], [0.15, 0.25])[1]
    2.00 ± 0.25
    """

    value: Any
    stderr: Any
    dof: Any = np.inf
    reasons: tuple[str, ...] = ()
    error_parts: Mapping[str, Any] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("value", "stderr", "dof"):
            array = np.array(getattr(self, name), dtype=np.float64)
            object.__setattr__(self, name, _plain(array))
        given = self.error_parts.items()
        parts = {name: _plain(np.array(part, np.float64)) for name, part in given}
        # `dataclasses.replace` hands on the old parts with a new standard error.
        total = reduce(np.hypot, parts.values(), 0.0)
        is_whole = np.shape(total) == np.shape(self.stderr) and np.allclose(
            total, self.stderr, atol=0, equal_nan=True
        )
        whole = parts if parts and is_whole else {"total": self.stderr}
        object.__setattr__(self, "error_parts", whole)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An estimate that an earlier release pickled has no parts.
        vars(self).update({"error_parts": {"total": state["stderr"]}} | state)

    @property
    def reliable(self) -> bool:
        """False if the result that this came from failed a check."""
        return not self.reasons

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The ends of a central confidence interval, from Student's t distribution.

        It shows the Monte Carlo error. For a credible interval, ask for quantiles.
        """
        if not 0 < level < 1:
            raise ValueError(
                f"level must lie between 0 and 1, not {level}. Use 0.95 for a 95% "
                "interval."
            )
        critical = stdtrit(np.minimum(self.dof, NORMAL_DOF), (1 + level) / 2)
        low = np.asarray(self.value - critical * self.stderr)
        high = np.asarray(self.value + critical * self.stderr)
        return _plain(low), _plain(high)

    def __getitem__(self, index: Any) -> "Estimate":
        shape = np.shape(self.value)
        if not shape:
            raise TypeError("This estimate is one number, and has no elements to pick.")

        def picked(array: Any) -> Array:
            return np.broadcast_to(array, shape)[index]

        return replace(
            self,
            value=picked(self.value),
            stderr=picked(self.stderr),
            dof=picked(self.dof),
            error_parts={name: picked(part) for name, part in self.error_parts.items()},
        )

    def __float__(self) -> float:
        if np.size(self.value) != 1:
            raise TypeError(
                f"This estimate holds {np.size(self.value)} values. Index it to pick "
                "one."
            )
        return float(np.ravel(self.value)[0])

    def __repr__(self) -> str:
        if np.ndim(self.value) == 0:
            text = with_error(self.value, self.stderr)
        else:
            texts = np.frompyfunc(with_error, 2, 1)(self.value, self.stderr)
            text = np.array2string(
                texts,
                separator=", ",
                formatter={"all": str},
                max_line_width=LINE_WIDTH,
                threshold=MOST_PRINTED,
            )
        return text if self.reliable else f"{text} (unreliable)"


def _plain(array: Array) -> Any:
    """A float, or else an array that cannot be written to."""
    return float(array) if array.ndim == 0 else read_only(array)
