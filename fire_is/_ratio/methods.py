"""Running the method that the options select."""

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._ratio.logistic.from_values import fit_from_values
from fire_is._ratio.logistic.two_samples import fit_logistic
from fire_is._ratio.options import LEVEL_OPTION, Options
from fire_is._ratio.paper.closed_form import fit_closed_form
from fire_is._ratio.ratio_fit import RatioFit
from fire_is._ratio.samples import Samples, require_rows_to_tune


def solve(options: Options, samples: Samples, rng: np.random.Generator) -> RatioFit:
    """Fit the ratio by the paper's estimator, in `paper/`, or by ours,
    in `logistic/`.
    """
    if options.needs_tuning:
        strength = LEVEL_OPTION[options.regularization]
        require_rows_to_tune(samples, f"set t and {strength}")
    if options.closed_form:
        return fit_closed_form(options, samples, rng)
    if samples.q is not None:
        return fit_logistic(samples.p, samples.q, rng)
    assert samples.values is not None
    return fit_from_values(samples.p, samples.values, rng)


def ratio_at_rows(solution: RatioFit, samples: Samples) -> Array:
    """Return the fit at the rows from p, unclipped."""
    fitted = solution.ratio(samples.p)
    if not np.isfinite(fitted).all():
        raise ValueError(
            "The fit overflowed. Use standardize=True, a lower degree or a larger lam."
        )
    return fitted
