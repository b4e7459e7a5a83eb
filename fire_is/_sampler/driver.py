"""The one loop, which steps any sampler and replaces one that is lost."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fire_is._numerics.threads import one_blas_thread
from fire_is._sampler.choice import replacement
from fire_is._sampler.protocol import Run
from fire_is._sampler.start import Start
from fire_is._target import Target

# An error is cut by a factor in this range before it is measured again. Less would not
# be worth another answer. More would overshoot, as errors may fall faster than 1 / √n.
REFINEMENTS = (1.1, 2.0)
MARGIN = 1.07  # Errors are themselves estimates, so each aim is this much too fine.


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


def refine(
    run: Run,
    start: Start,
    target: Target,
    shortfall: Callable[[Run], float],
    visit: Callable[[Run], None] = lambda run: None,
) -> Run:
    """Take a finished run farther, until its answer is as precise as was asked.

    `shortfall` gives a run's real error over the wanted one. A sampler knows only its
    own forecast, so it is told to cut that by the same factor. The run also ends when
    the budget is spent, or when the sampler gives up short of its aim.
    """
    while True:
        state = run.state
        if not state.error <= (state.budget.aim or np.inf):
            return run
        if not (factor := shortfall(run)) > 1:
            return run
        aim = state.error / float(np.clip(MARGIN * factor, *REFINEMENTS))
        reopened = run.sampler.reopen(state, replace(state.budget, aim=aim))
        if reopened.is_done:
            return run
        run = Run(run.sampler, reopened)
        visit(run)
        run = finish(run, start, target, visit)
