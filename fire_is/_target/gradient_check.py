"""Whether the user's gradient is that of the target.

The trapezoid rule on the gradients at two nearby points must give the change in value.
All the parameters are tried at once, and a miss is traced to one of them by halving.
"""

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._target.batches import describe_point
from fire_is._target.returns import Returns
from fire_is._target.target import Target

TRIED_POINTS = 2  # One point alone may lie where the wrong term vanishes.
# The steps are in units over which the log density changes by about a nat. The first
# suits double precision. A target that is rounded or noisy agrees on the longer ones.
STEPS = (1e-5, 1e-3, 3e-2)
# The chains would hardly feel an error under this share of a typical slope.
TOLERANCE = 0.01
DOUBLE_ROUNDING = 1e-14  # A sum of many terms can be off by this share.
SINGLE_ROUNDING = 5e-7  # This is the same in single precision.


@np.errstate(all="ignore")
def check_gradient(target: Target, draws: Array, names: tuple[str, ...]) -> None:
    """Raise if it is wrong at some of the (n, d) `draws`."""
    x = draws[np.linspace(0, len(draws) - 1, TRIED_POINTS + 2).astype(int)[1:-1]]
    here = target.with_gradients(x)
    assert here.gradients is not None
    is_inside = np.isfinite(here.values)
    if not is_inside.any():
        return
    if len(broken := np.argwhere(is_inside[:, None] & ~np.isfinite(here.gradients))):
        row, column = broken[0]
        raise ValueError(
            f"gradient is {here.gradients[row, column]} for {names[column]!r} at "
            f"{describe_point(x[row], None)}, where log_target is finite. Mend it, or "
            "leave it out."
        )
    slopes = np.abs(here.gradients[is_inside]).max(axis=0)
    units = 1 / np.maximum(slopes, 1 / draws.std(axis=0))
    # Unequal, so that two swapped entries do not cancel.
    units *= np.random.default_rng(0).uniform(0.5, 1.5, len(units)) * (-1) ** np.arange(
        len(units)
    )

    def misses(columns: Array, step: float) -> tuple[Array, Array]:
        shift = np.zeros(x.shape)
        shift[:, columns] = step * units[columns]
        return _misses(here, target.with_gradients(x + shift), (x + shift) - x, step)

    suspects = np.arange(len(names))
    if not misses(suspects, STEPS[0])[0].any():
        return
    while len(suspects) > 1:
        first, second = np.array_split(suspects, 2)
        suspects = first if misses(first, STEPS[0])[0].any() else second
    (column,) = suspects
    are_wrong, changes = zip(*(misses(suspects, step) for step in STEPS), strict=True)
    if len(rows := np.flatnonzero(np.all(are_wrong, axis=0))):
        slope = changes[1][rows[0]] / (STEPS[1] * units[column])
        raise ValueError(
            f"gradient is wrong for {names[column]!r}: it gives "
            f"{here.gradients[rows[0], column]:.6g} at "
            f"{describe_point(x[rows[0]], None)}, where the slope of log_target is "
            f"about {slope:.3g}. It must be the gradient of the whole log density, "
            "priors included. Mend it, or leave it out."
        )


def _misses(
    here: Returns, there: Returns, shift: Array, step: float
) -> tuple[Array, Array]:
    """Return a mask of the points at which the rule misses, and the changes
    in value.
    """
    assert here.gradients is not None
    assert there.gradients is not None
    changes = there.values - here.values
    expected = np.sum((here.gradients + there.gradients) * shift, axis=1) / 2
    # This bounds the rule's own error, even across a kink.
    curved = np.sum(np.abs((there.gradients - here.gradients) * shift), axis=1) / 2
    both = np.array([here.values, there.values])
    is_single = (both.astype(np.float32) == both).all(axis=0)
    rounding = np.where(is_single, SINGLE_ROUNDING, DOUBLE_ROUNDING)
    allowed = TOLERANCE * step + curved + rounding * np.abs(here.values)
    return np.abs(changes - expected) > allowed, changes
