"""The one loop, which steps any sampler and replaces one that is lost."""

from collections.abc import Callable

from fire_is._numerics.threads import one_blas_thread
from fire_is._sampler.choice import replacement
from fire_is._sampler.protocol import Run
from fire_is._sampler.start import Start
from fire_is._target import Target


@one_blas_thread()
def finish(
    run: Run,
    start: Start,
    target: Target,
    visit: Callable[[Run], None] = lambda run: None,
) -> Run:
    """Step a run until it is done, calling `visit` with each new state.

    A sampler that takes over begins at `start`, with what is left of the budget.
    """
    while True:
        if successor := replacement(run, start, target):
            run = successor
        elif run.state.is_done:
            return run
        else:
            run = Run(run.sampler, run.sampler.step(run.state, target))
        visit(run)
