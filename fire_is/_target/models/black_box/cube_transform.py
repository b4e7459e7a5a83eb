"""A prior that is given as a transform of the unit cube."""

import copy
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np
from scipy.special import ndtr, ndtri

from fire_is._inputs.draws import name_list
from fire_is._inputs.notices import warn
from fire_is._numerics.arrays import Array
from fire_is._numerics.boxes import open_box
from fire_is._target.models.black_box.inversion import SCORE_RANGE, Inverse
from fire_is._target.models.black_box.parameter_prior import ParameterPrior

# Two results of a transform are the same if they differ by this share of their spread.
SAME_RESULT = 1e-9
TRIAL_POINTS = 32  # A transform's properties are tried at so many points.
# A posterior that is centred beyond this normal score may reach the cube's last digit.
COARSE_SCORE = 7.0
MANY_POINTS = 100  # Fewer points than these may be a search, and not a sample.


class CubeTransform(ParameterPrior):
    """Its coordinates stand for the cube's, so its density needs no Jacobian.

    One in which the transform is linear is the cube's own. Any other is the normal
    score of that. Uniform and normal priors then leave the likelihood's shape as it is.

    `function` maps a point of the cube to the parameters, which have these `names`.
    """

    def __init__(
        self,
        function: Callable[[Array], Any],
        names: Sequence[str],
        turns: Mapping[str, Any] | None = None,
    ) -> None:
        """`turns` gives the (low, high) of each parameter that is an angle."""
        self._function = function
        self.shapes = dict.fromkeys(names, ())
        self._batch_axis: int | None = None
        self._takes_one = True
        self._sorted: list[list[int]] = []
        d = len(names)
        trial = np.random.default_rng(0).uniform(0.05, 0.95, (TRIAL_POINTS + d, d))
        results = self._first_results(trial)
        self._tolerance = SAME_RESULT * results.std(axis=0) + 8 * np.spacing(
            np.abs(results).max(axis=0)
        )
        self._batch_axis = self._find_batch_axis(trial, results)
        self._sorted = self._find_sorted(trial[:2])
        self._is_linear, self.supports = self._find_linear(trial[:2])
        self.angles = frozenset(turns or ())
        for name, turn in (turns or {}).items():
            self.supports[names.index(name)] = turn
        self._is_in_cube = self._is_linear | np.isin(names, list(self.angles))
        self.box = np.where(self._is_in_cube[:, None], [0.0, 1.0], open_box(d))
        self._drawn: dict[bytes, Array] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A pool's workers invert nothing, so they get none of what that needs."""
        state = {key: value for key, value in vars(self).items() if key != "_inverse"}
        return state | {"_drawn": {}}

    def _first_results(self, trial: Array) -> Array:
        """Call the transform for the first time, and say what is wrong with it."""
        d = trial.shape[1]
        advice = (
            f"It is given a point of the unit cube, of shape ({d},) as names has {d} "
            "entries, and must return at least as many finite parameters."
        )
        try:
            try:
                results = self._transformed(trial)
            except IndexError:  # A sampler's vectorised transform takes rows only.
                self._batch_axis, self._takes_one = 0, False
                results = np.atleast_2d(self._transformed(trial))
        except Exception as error:
            raise ValueError(
                f"The prior transform raised {type(error).__name__} ({error}). {advice}"
            ) from error
        if (
            results.shape[1] < d
            or len(results) != len(trial)
            or not np.isfinite(results[:, :d]).all()
        ):
            raise ValueError(f"The prior transform returned {results[0]}. {advice}")
        if not np.array_equal(results, self._transformed(trial), equal_nan=True):
            raise ValueError(
                "The prior transform gave other values when it was called again. Make "
                "it a function of the cube alone, with a name for each random number."
            )
        return results

    def _call(self, cube: Array) -> Array:
        own = np.array(cube)  # Many transforms write into their argument.
        returned = self._function(own)
        if isinstance(returned, Mapping):
            returned = [returned[name] for name in self.shapes]
        return np.asarray(own if returned is None else returned, np.float64)

    @np.errstate(all="ignore")  # A transform may be infinite at the cube's faces.
    def _transformed(self, cube: Array) -> Array:
        """Return the transform's (k, ...) results at points of the cube."""
        if self._sorted:
            cube = _in_order(cube, self._sorted)
        if self._batch_axis is None or (len(cube) == 1 and self._takes_one):
            return np.array([self._call(point).ravel() for point in cube])
        return self._call(cube.T).T if self._batch_axis else self._call(cube)

    def _is_same(self, first: Array, second: Array) -> Array:
        return np.isclose(first, second, rtol=0, atol=self._tolerance, equal_nan=True)

    def _find_batch_axis(self, trial: Array, results: Array) -> int | None:
        """Return the axis along which the transform happens to take many points."""
        for axis in (0, 1):
            batched = copy.copy(self)
            batched._batch_axis = axis
            try:
                with warnings.catch_warnings(action="ignore"):
                    found = batched._transformed(trial)
            except Exception:  # It was not promised to take them.
                continue
            if found.shape == results.shape and self._is_same(found, results).all():
                return axis
        return None

    def _find_sorted(self, base: Array) -> list[list[int]]:
        """Return the groups of coordinates whose order does not matter, as in a sort.

        Each parameter then has many points in the cube. Only the ascending one is used.
        """
        d, results = base.shape[1], self._transformed(base)
        first = list(range(d))  # This is the lowest coordinate of each one's group.
        # From the centre, a step along either of such a pair has the same result.
        stepped = self._transformed(0.5 + np.eye(d) / 4)
        for low, high in combinations(range(d), 2):
            is_free = first[low] == low and first[high] == high
            if is_free and self._is_same(stepped[low], stepped[high]).all():
                swapped = base.copy()
                swapped[:, [low, high]] = base[:, [high, low]]
                if self._is_same(self._transformed(swapped), results).all():
                    first[high] = low
        groups = [[at for at in range(d) if first[at] == low] for low in set(first)]
        return [group for group in groups if len(group) > 1]

    def _find_linear(self, base: Array) -> tuple[Array, Array]:
        """Return a mask of the linear coordinates, and the flat parameters' bounds."""
        d = base.shape[1]
        levels = np.linspace(0.001, 0.999, 7)
        is_linear, supports = np.zeros(d, bool), open_box(d)
        for at in range(d):
            cube = np.repeat(base, len(levels), axis=0)
            cube[:, at] = np.tile(levels, len(base))
            lines = self._transformed(cube).reshape(len(base), len(levels), -1)
            middles = (lines[:, :-2] + lines[:, 2:]) / 2
            is_linear[at] = self._is_same(lines[:, 1:-1], middles).all()
            is_own = self._is_same(*lines)[:, at].all() and np.ptp(lines[0, :, at])
            if is_linear[at] and is_own:
                faces = cube[:2].copy()
                faces[:, at] = 0, 1
                supports[at] = np.sort(self._transformed(faces)[:, at])
        return is_linear, np.where(np.isnan(supports), open_box(d), supports)

    def _at_scores(self, scores: Array) -> Array:
        return self._transformed(ndtr(scores))[:, : len(self.box)]

    @cached_property
    def _inverse(self) -> Inverse:
        inverse = Inverse(self._at_scores, len(self.box))
        if inverse.is_many_to_one(TRIAL_POINTS):
            warn(
                "The prior transform maps separate parts of the cube to the same "
                "parameters, and the evidence counts only the parts that are found. "
                "Make the transform one to one."
            )
        return inverse

    def check_resolution(self, u: Array) -> None:
        medians = np.median(u, axis=0)
        if len(u) >= MANY_POINTS and (medians > COARSE_SCORE).any():
            raise ValueError(
                "The posterior lies within 1e-12 of a face of the unit cube, in the "
                f"coordinate of {list(self.shapes)[medians.argmax()]!r}, where a "
                "transform runs out of digits. Give from_prior a mapping of "
                "distributions, or a wider prior."
            )

    def parameters(self, u: Array) -> Array:
        scores = u[:, ~self._is_in_cube]
        cube = u.clip(0, 1)
        cube[:, ~self._is_in_cube] = ndtr(scores.clip(*SCORE_RANGE))
        return self._transformed(cube)

    def coordinates(self, x: Array) -> Array:
        unknown = np.full(x.shape[1], np.nan)
        u = np.array([self._drawn.get(row.tobytes(), unknown) for row in x])
        if (is_new := np.isnan(u[:, 0]) & np.isfinite(x).all(axis=1)).any():
            scores = self._inverse(x[is_new])
            u[is_new] = np.where(self._is_in_cube, ndtr(scores), scores)
        return u

    def log_density(self, u: Array) -> Array:
        scores = u[:, ~self._is_in_cube]
        is_inside = ((u >= self.box[:, 0]) & (u <= self.box[:, 1])).all(axis=1)
        log_normal = -(scores**2 + np.log(2 * np.pi)).sum(axis=1) / 2
        return np.where(is_inside, log_normal, -np.inf)

    def from_cube(self, cube: Array) -> Array:
        return np.where(self._is_in_cube, cube, ndtri(cube))

    def draw(self, cube: Array) -> Array:
        """Remember the latest draws' coordinates, which saves inverting them."""
        x = super().draw(cube)
        self._drawn = dict(
            zip((row.tobytes() for row in x), self.from_cube(cube), strict=True)
        )
        return x

    def with_angles(self, names: Collection[str]) -> Self:
        turned = copy.copy(self)
        turned.angles = self.angles | set(names)
        return turned

    def with_distributions(self, distributions: Mapping[str, Any]) -> Self:
        raise ValueError(
            f"The prior of {name_list(distributions)} is part of a transform of the "
            "cube, and cannot be changed alone. Make a target for each case with "
            "from_prior, or give that a mapping of independent distributions."
        )


def _in_order(cube: Array, groups: list[list[int]]) -> Array:
    """Map uniform points one to one onto ones that are ascending within each group."""
    ordered = cube.copy()
    for group in groups:
        factors = cube[:, group] ** (1 / np.arange(1, len(group) + 1))
        ordered[:, group] = np.cumprod(factors[:, ::-1], axis=1)[:, ::-1]
    return ordered
