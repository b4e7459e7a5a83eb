"""`fit_density`, step by step."""

from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._density.clustering import fewest_for_gaussian
from fire_is._density.learned_bounds import bounds_of_draws
from fire_is._fit_density.selection import fit_by_likelihood, fit_by_values
from fire_is._fit_density.stretches import Stretches
from fire_is._fit_density.uncertainty import variants_of
from fire_is._inputs import Draws, as_draws
from fire_is._inputs.chain_agreement import (
    disagreement,
    doubts_as_prior,
    frozen_walkers,
)
from fire_is._inputs.curved_columns import curved_relation
from fire_is._inputs.degeneracy import degeneracy
from fire_is._inputs.discrete import discrete_column
from fire_is._inputs.draws import name_list
from fire_is._inputs.limits import check_fittable, transpose_hint
from fire_is._inputs.matching import Naming
from fire_is._inputs.notices import warn
from fire_is._inputs.stored import stored_log_density
from fire_is._numerics.arrays import Array, read_only
from fire_is._numerics.rows import Rows, collapse
from fire_is._numerics.threads import one_blas_thread
from fire_is._numerics.weights import kish_size, weighted_quantiles
from fire_is._results.density_file import Quality
from fire_is._results.public_density import Density
from fire_is._results.sample import WeightedSample
from fire_is._target.calling import Calling
from fire_is._target.problem import plain_problem
from fire_is._trust.error_model import FIT

# So many distinct draws are needed, and more for each parameter.
FEWEST_DRAWS_TO_FIT = 50
WIDEST = 3.0  # Residuals are clipped here, so that a stray draw cannot set the misfit.
LAST_DRAWS = 3  # Where fewer independent draws lie lower, a density is a guess.


def fit_density(
    draws: Any, *, bounds: Any = None, periodic: Any = None, rng: Any = None
) -> Density:
    """Fit a normalised density to draws, to serve as a prior or to be sampled.

    Parameters
    ----------
    draws : array_like, sampler, InferenceData, DataTree, DataFrame, Draws or result
        Anything that `as_draws` takes, with at most 200 continuous parameters. For a
        marginal, pick some with `as_draws(draws, params=...)`. Their stored log density
        is used, if a fit to it predicts them as well.
    bounds, periodic : optional
        As in `correct`. By default they are those that came with the draws.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Density

    Examples
    --------
    >>> import numpy as np, fire_is
    >>> draws = np.random.default_rng(0).exponential(size=4000)
    >>> density = fire_is.fit_density(draws, bounds=(0, None), rng=0)
    >>> density.logpdf([1.0, 2.0, -1.0]).round(1)
    array([ -1.,  -2., -inf])
    """
    source = as_draws(draws)
    density = fitted(draws, source, bounds, periodic, np.random.default_rng(rng))
    for reason in (*(frozen_walkers(source) or disagreement(source)), *_ties(source)):
        warn(reason)
    return density


def _ties(source: Draws) -> tuple[str, ...]:
    """Return a reason to doubt the fit if a column is a function of the others."""
    if not (tied := curved_relation(source.values, source.names)):
        return ()
    return (
        f"One of {name_list(tied)} is a function of the rest, so the draws have no "
        "density, and a fit to them means nothing. List the sampled parameters in "
        "as_draws(draws, params=...).",
    )


@one_blas_thread()
@np.errstate(all="ignore")  # Far points overflow, and then have no density.
def fitted(
    given: Any, source: Draws, bounds: Any, periodic: Any, rng: np.random.Generator
) -> Density:
    """Fit a density to `source`, which holds the draws of what the user has `given`."""
    check_fittable(len(source.names), transpose_hint(*source.values.shape))
    problem = plain_problem(source, None, bounds, Calling(), periodic)
    rows, angles = _checked_rows(problem.draws), problem.angles
    box = bounds_of_draws(rows, problem.bounds, angles)
    draws = Stretches.of(rows, box, rng)

    density, held, log_densities = fit_by_likelihood(draws, box, angles, rng)
    gaps = np.full(len(draws.x), np.nan)  # They are the stored values' residuals.
    values = _stored_values(problem.draws, rows, draws)
    if values is not None and (
        closer := fit_by_values(density, draws, values, held, log_densities, rng)
    ):
        density, log_densities = closer, closer.log_density(held.x)
        gaps = values - density.log_density(draws.x)
        gaps = (gaps - np.median(gaps)).clip(-WIDEST, WIDEST)
        gaps -= draws.mass @ gaps

    variants = variants_of(
        density, draws, gaps, _earlier_errors(given, rows, draws), rng
    )
    lowest = min(LAST_DRAWS / rows.independent_draws(rows.mass), 0.5)
    floor = weighted_quantiles(
        density.log_density(draws.x), draws.mass, np.array(lowest)
    )
    is_result = isinstance(given, WeightedSample)
    doubts = given.diagnostics.reasons if is_result else doubts_as_prior(source)
    quality = Quality(
        draws.size,
        *held.mean_with_error(log_densities),
        float(np.sqrt(draws.mass @ gaps**2)),
        float(floor),
        (*doubts, *_ties(source)),
    )
    naming = Naming.of(source)
    return Density(source.names, read_only(box), density, variants, quality, naming)


def _checked_rows(draws: Draws) -> Rows:
    """Return the distinct draws, or raise an error if they can have no density."""
    rows = collapse(draws.values, draws.weights, draws.chain, draws.step)
    rows = replace(rows, is_nested=bool(draws.provenance.get("nested")))
    if column := discrete_column(draws.values, draws.names):
        raise ValueError(
            f"{column}, so it is discrete, and has no density. Leave it out with "
            "as_draws(draws, params=...), or fit each of its values apart."
        )
    fewest = FEWEST_DRAWS_TO_FIT + 2 * fewest_for_gaussian(len(draws.names))
    if (size := kish_size(rows.mass)) < fewest:
        raise ValueError(
            f"Too few draws: they are worth {size:.0f} distinct ones, and a density of "
            f"{len(draws.names)} parameters needs {fewest}. Run the sampler for "
            "longer, or fit fewer parameters with as_draws(draws, params=...)."
        )
    if flaw := degeneracy(rows.x, draws.names):
        raise ValueError(flaw)
    return rows


def _stored_values(source: Draws, rows: Rows, draws: Stretches) -> Array | None:
    """Return the stored log densities, or None if they are absent or suspect."""
    if source.log_prob is None:
        return None
    stored = stored_log_density(source, "log_proposal")
    values = stored.values[rows.first[draws.chosen]]
    return None if stored.reasons or not np.isfinite(values).all() else values


def _earlier_errors(given: Any, rows: Rows, draws: Stretches) -> Array:
    """Return the (ways, n) changes of mass that a result owes to an earlier density."""
    ways = [np.zeros((0, len(draws.x)))]
    for term in (
        given._estimators.errors.terms if isinstance(given, WeightedSample) else ()
    ):
        for changes in (
            term.changes if term.name == FIT and term.changes.ndim == 2 else ()
        ):
            of_rows = rows.from_draws(
                np.bincount(term.rows, changes, len(rows.of_draw))
            )
            relative = (of_rows / rows.mass)[draws.chosen]
            ways.append(draws.mass * (relative - draws.mass @ relative))
    return np.vstack(ways)
