"""Whole jobs on a user's pool, through the code that sends it batches of points."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from fire_is._target.batches import Failure
from fire_is._target.pools import run_batches
from fire_is._target.returns import Returns


def run_jobs(
    function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], pool: Any
) -> Iterator[tuple[int, Any]]:
    """Call `function` on each tuple of arguments, and yield (position, result).

    They come as they finish. After an error no job is started; those in flight are
    still yielded, and then it is raised.
    """
    call: Any = _JobCall(function)
    whole: Any = np.fromiter(map(_Parcel, jobs), object, len(jobs))
    parts = list(np.arange(len(jobs))[:, None])
    with closing(run_batches(call, whole, parts, pool, in_waves=True)) as finished:
        for (place,), returns in finished:
            yield int(place), returns.values[0].content


class _Parcel:
    """Keeps NumPy from taking a sequence for an axis."""

    def __init__(self, content: Any) -> None:
        self.content = content


class _JobCall:
    """Does for a batch of one job what `BatchCall` does for a batch of points."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, batch: Any) -> tuple[Returns, Failure | None]:
        try:
            result = self._function(*batch[0].content)
        except BaseException as error:
            return Returns(np.empty(0)), Failure(str(error), error)
        return Returns(np.array([_Parcel(result)])), None
