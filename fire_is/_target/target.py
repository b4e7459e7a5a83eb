"""The user's log density, as one counted function for both verbs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fire_is._inputs.notices import warn
from fire_is._numerics.arrays import Array
from fire_is._numerics.boxes import is_interior, open_box
from fire_is._numerics.threads import one_blas_thread
from fire_is._target.batches import Batch, BatchCall, TargetError
from fire_is._target.calling import Calling
from fire_is._target.checkpoint import Checkpoint
from fire_is._target.log_values import clean_log_values
from fire_is._target.pools import Pace, run_batches
from fire_is._target.progress import Progress
from fire_is._target.returns import Returns, check_summed, gather
from fire_is._target.singularities import beside_singularities

MOST_BLOB_NUMBERS = 2**27  # 1 GiB


class Target:
    """A function from (k, d) points to checked values and blobs.

    Parameters
    ----------
    function : callable
        Of an array alone: one point, or many if `calling.vectorize`.
    name : str
        What messages call it.
    calling : Calling
    trusted : ndarray, shape (d, 2)
        At a new point outside this box, any exception means that it is undefined there.
    with_gradient : callable, optional
        The same function, but giving `Returns` that hold its gradient too.

    Attributes
    ----------
    spent : int
        The one count that a budget limits: the new points at which the function has
        been asked for, with those that the checkpoint had. Resuming a run sets it.
    checkpoint : Checkpoint or None
        Once set, new points are looked up there first, and are added as they finish.
    known_factors : sequence of callable
        Log densities at (k, d) points, which are added to the function's own values.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        name: str,
        calling: Calling,
        trusted: Array,
        with_gradient: Callable[..., Any] | None = None,
    ) -> None:
        check_callable(function, name)
        self.name = name
        self.spent = self._draws_evaluated = 0
        self._has_been_called = False
        self.checkpoint: Checkpoint | None = None
        self.known_factors: Sequence[Callable[[Array], Array]] = ()
        self._call = BatchCall(
            function, name, bool(calling.vectorize), trusted, calling.is_compiled
        )
        self._with_gradient = with_gradient
        self._calling = calling
        self._fails_far_afield = False
        self._pace = Pace()
        self._progress = Progress(None, name, show=False)

    @property
    def evaluations(self) -> int:
        """The new points, and the draws at which the function was evaluated."""
        return self.spent + self._draws_evaluated

    @property
    def has_gradient(self) -> bool:
        return self._with_gradient is not None

    def __call__(self, points: Array) -> Returns:
        """At new points, where NaN says that the function is undefined."""
        return self._evaluate(Batch(np.array(points, np.float64), None), self._call)

    def with_gradients(self, points: Array) -> Returns:
        """The same with gradients. It is zero, and is not called, outside its box."""
        return self._within_box(points, self._call_for_gradients)

    def far_afield(self, points: Array, home: Array, has_gradient: bool) -> Returns:
        """At points that may lie anywhere in the box, where it may never have been run.

        A failure there means that it is undefined, if it still works beside `home`.
        """
        call = self._call_for_gradients if has_gradient else self._call
        # Small batches would waste vectorised calls on a point and its neighbours.
        if not call.is_whole and len(points) <= len(home) + 1:
            call = replace(call, is_whole=True)
        if not self._fails_far_afield:
            try:
                return self._within_box(points, call)
            except TargetError:
                self._within_box(np.nextafter(home, 0)[None], call)
                self._fails_far_afield = True
        nowhere = open_box(len(home))[:, ::-1]
        return self._within_box(points, replace(call, trusted=nowhere))

    @cached_property
    def _call_for_gradients(self) -> BatchCall:
        assert self._with_gradient is not None
        is_whole = self._calling.pool is None
        return replace(self._call, function=self._with_gradient, is_whole=is_whole)

    def _within_box(self, points: Array, call: BatchCall) -> Returns:
        is_inside = is_interior(points, self._call.trusted)
        if len(points) and is_inside.all():
            return self._evaluate(Batch(points, None), call)
        inside = np.flatnonzero(is_inside)
        has_gradient = call.function is self._with_gradient
        nothing = Returns(
            np.full(len(points), -np.inf),
            gradients=np.full(points.shape, np.nan) if has_gradient else None,
        )
        parts = [(np.arange(len(points)), nothing)]
        if len(inside):
            parts.append((inside, self._evaluate(Batch(points[inside], None), call)))
        return gather(parts, len(points))

    def log_known(self, points: Array) -> Array:
        return sum((f(points) for f in self.known_factors), np.zeros(len(points)))

    def at_draws(self, points: Array, rows: Array) -> Returns:
        """At these `rows` of the draws, where the function must be defined."""
        with self.watched(len(points), self.name):
            return self._evaluate(
                Batch(np.asarray(points, np.float64), rows), self._call
            )

    @contextmanager
    def watched(self, total: int | None, label: str) -> Iterator[Progress]:
        """One progress bar for all the calls within."""
        with closing(Progress(total, label, self._calling.progress)) as progress:
            self._progress, before = progress, self._progress
            try:
                yield progress
            finally:
                self._progress = before

    def _evaluate_aside(self, call: BatchCall, points: Array) -> Returns:
        """Evaluate a few new points here and now, with no pool or checkpoint."""
        self.spent += len(points)
        returns, failure = call(Batch(points, None))
        if failure is not None:
            raise failure.error()
        return returns

    @one_blas_thread(False)
    def _evaluate(self, whole: Batch, call: BatchCall) -> Returns:
        count, file = len(whole.points), self.checkpoint
        is_first = not self._has_been_called
        if whole.rows is None:
            self.spent += count
        else:
            self._draws_evaluated += count
        needs_gradients = call.function is self._with_gradient
        parts = [] if file is None else file.recall(whole.points, needs_gradients)
        self._progress.advance(len(parts))
        # The batches ignore the checkpoint and the pool, lest rounding depend on them.
        batches = call.split(whole, singly=file is not None)
        if parts:
            wanted = np.ones(count, bool)
            wanted[[places[0] for places, _ in parts]] = False
            batches = [part[wanted[part]] for part in batches if wanted[part].any()]
        pool = self._calling.pool
        finished = run_batches(call, whole, batches, pool, file is not None, self._pace)
        keeps_blobs, aside = True, partial(self._evaluate_aside, call)
        with closing(finished):
            for places, returns in finished:
                self._has_been_called = True
                if whole.rows is None:
                    returns = beside_singularities(
                        whole.points[places], returns, self._call.trusted, aside
                    )
                clean_log_values(returns.values, self.name, whole[places])
                if file is not None:
                    file.add(whole.points[places], returns)
                if returns.blobs is not None and whole.rows is not None:
                    keeps_blobs &= returns.blobs[0].size * count <= MOST_BLOB_NUMBERS
                parts.append(
                    (places, returns if keeps_blobs else Returns(returns.values))
                )
                self._progress.advance(len(places))
        returns = gather(sorted(parts, key=lambda part: part[0][0]), count)
        if not keeps_blobs:
            warn(
                f"The blobs of {self.name} would take over 1 GiB, and are not kept. "
                "Return fewer, or thin the draws."
            )
            return replace(returns, blobs=None)
        if is_first:
            check_summed(whole.points, returns, self.name)
        if self.known_factors:
            return replace(
                returns, values=returns.values + self.log_known(whole.points)
            )
        return returns


def check_callable(function: Any, name: str) -> None:
    if not callable(function):
        remedy = "Pass a function of the parameters."
        if hasattr(function, "logpdf"):
            remedy = "Pass its logpdf method."
        raise TypeError(
            f"{name} must be callable, not {type(function).__name__}. {remedy}"
        )
