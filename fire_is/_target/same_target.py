"""Whether a target is the one that a checkpoint was made with."""

from pathlib import Path

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._target.batches import describe_point
from fire_is._target.checkpoint import START_AFRESH, Checkpoint
from fire_is._target.returns import Returns
from fire_is._target.target import Target

# How far the target may differ from the file, and still be the same one.
SAME_VALUE = 1e-5  # So many nats are far below the error of any answer.
# These are the relative rounding of a sum, by its precision.
SINGLE_SUM, DOUBLE_SUM = 1e-6, 1e-10
# This multiplies the scatter between two calls, which few points estimate.
NOISE_ALLOWANCE = 10.0
# Gradients may differ by this share of their largest entry, as single precision can.
SAME_GRADIENT = 1e-3


def check_same_target(checkpoint: Checkpoint, target: Target) -> None:
    """Raise if it is not. This never takes more calls than the file has saved."""
    if not checkpoint.points:
        return
    values = np.concatenate([returns.values for returns in checkpoint.returns])
    points, old = checkpoint.evaluations(_telling_points(values))
    may_repeat = len(values) >= 2 * len(points)
    new = check_same_values(checkpoint.path, points, old, target, may_repeat)
    if getattr(old.blobs, "shape", None) != getattr(new.blobs, "shape", None):
        raise ValueError(
            f"The checkpoint {checkpoint.path} was made with another target, whose "
            f"blobs differ. {START_AFRESH}"
        )


def check_same_values(
    path: Path, points: Array, old: Returns, target: Target, may_repeat: bool = True
) -> Returns:
    """Raise unless the target gives the `old` values and gradients at (k, d) points.

    `path` is the file that held them. With `may_repeat`, a second call may show that a
    gap is the target's own noise. Return what the target gives now.
    """
    has_gradients = target.has_gradient and old.gradients is not None
    evaluate = target.with_gradients if has_gradients else target
    new = evaluate(points)
    gaps, gradient_gaps = _gaps(old.values, new.values), _gradient_gaps(old, new)
    if (gaps.any() or gradient_gaps.any()) and may_repeat:
        again = evaluate(points)
        gaps = _beyond_noise(gaps, _gaps(new.values, again.values))
        gradient_gaps = _beyond_noise(gradient_gaps, _gradient_gaps(new, again))
    if gaps.any():
        worst = int(gaps.argmax())
        raise ValueError(
            f"The checkpoint {path} was made with another target. It holds "
            f"{old.values[worst]:.10g} for {describe_point(points[worst], None)}, "
            f"where log_target now gives {new.values[worst]:.10g}. {START_AFRESH}"
        )
    if gradient_gaps.any():
        raise ValueError(
            f"The checkpoint {path} was made with another gradient: they "
            f"differ by {gradient_gaps.max():.3g} at "
            f"{describe_point(points[gradient_gaps.argmax()], None)}. {START_AFRESH}"
        )
    return new


def _beyond_noise(gaps: Array, scatter: Array) -> Array:
    """Return the gaps, with 0 where the `scatter` between two calls explains them."""
    allowed = NOISE_ALLOWANCE * scatter[np.isfinite(scatter)].sum() / len(gaps)
    return np.where(gaps <= allowed, 0.0, gaps)


def _gradient_gaps(old: Returns, new: Returns) -> Array:
    """Return each point's largest difference, with 0 where rounding explains it.

    An entry that either side lacks is not compared.
    """
    if old.gradients is None or new.gradients is None:
        return np.zeros(len(old.values))
    both = np.isfinite(old.gradients) & np.isfinite(new.gradients)
    before, after = (np.where(both, one, 0.0) for one in (old.gradients, new.gradients))
    gaps = np.abs(before - after).max(axis=1)
    rounding = SAME_GRADIENT * np.abs(before).max(axis=1) + SAME_VALUE
    return np.where(gaps <= rounding, 0.0, gaps)


def _telling_points(values: Array) -> list[int]:
    """Return the peak, the farthest tail, one of zero density if any, and
    the latest.
    """
    finite = np.isfinite(values)
    peak = np.where(finite, values, -np.inf).argmax()
    tail = np.where(finite, values, np.inf).argmin()
    return np.unique(np.r_[peak, tail, finite.argmin(), len(values) - 1]).tolist()


def _gaps(old: Array, new: Array) -> Array:
    """Return the differences, with 0 where rounding explains them.

    NaN and -inf both mean zero density.
    """
    both = np.isfinite(old) & np.isfinite(new)
    gaps = np.where(np.isfinite(old) == np.isfinite(new), 0.0, np.inf)
    old = old[both]
    new = new[both]
    is_single = np.array_equal(old, old.astype(np.float32))
    rounding = SINGLE_SUM if is_single else DOUBLE_SUM
    is_same = np.isclose(old, new, rtol=rounding, atol=SAME_VALUE)
    gaps[both] = np.where(is_same, 0, np.abs(old - new))
    return gaps
