"""Draws from dynesty, nautilus and UltraNest, which store only a likelihood."""

import copy
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from fire_is._inputs.angles import with_turns
from fire_is._inputs.columns import column, default_names, pick_parameters
from fire_is._inputs.draws import Draws
from fire_is._inputs.given_weights import from_log_weights
from fire_is._inputs.nested_order import as_nested
from fire_is._inputs.numbers import check_table_size
from fire_is._inputs.provenance import describe_density, noting
from fire_is._inputs.recorded_priors import with_priors
from fire_is._inputs.request import Request
from fire_is._inputs.row_places import stacked_fields
from fire_is._inputs.sources.ensembles import numeric_blobs
from fire_is._inputs.sources.mappings import split_variables
from fire_is._inputs.thinning import thin_rows
from fire_is._numerics.arrays import Array
from fire_is._numerics.autocorrelation import is_sorted
from fire_is._numerics.boxes import open_box

# A prior transform counts as linear if it strays less than this share of the prior's
# width: rounding, and no more.
LINEAR_FIT = 1e-9
# What rounding can do to a log weight: the sum of these.
SAME_WEIGHT = 1e-6
SAME_LOG = 1e-14  # Two logarithms within this share of their size are the same.


def from_dynesty(source: Any, request: Request) -> Draws:
    results = getattr(source, "results", source)
    points = np.asarray(results["samples"])
    if not len(points):
        raise ValueError("The dynesty run is empty. Call run_nested first.")
    columns = dict(zip(default_names(points.shape[1]), points.T, strict=True))
    blobs = np.asarray(results["blob"]) if "blob" in results else None
    log_likelihood = results["logl"] + _log_reweighting(results)
    draws = _nested_run("dynesty", columns, results["logwt"], log_likelihood, blobs)
    draws = _with_transform(draws, np.asarray(results["samples_u"]))
    return _finished(draws, _dynesty_angles(source), request)


def _dynesty_angles(source: Any) -> Any:
    """Return the periodic columns, which a sampler keeps and its results do not."""
    # The second place is that of dynesty 2.
    options = getattr(getattr(source, "sampling", None), "sampler_kwargs", None)
    return (options or getattr(source, "kwargs", None) or {}).get("periodic")


def _log_reweighting(results: Any) -> Array:
    """Return the (n,) log factor that `reweight_run` puts in the weights, but not in
    `logl`.

    Without it a weight is the trapezoid of the likelihood over the prior's volume.
    """
    log_l = np.append(-np.inf, results["logl"])
    log_volume = np.append(getattr(results, "logvol_init", 0.0), results["logvol"])
    with np.errstate(all="ignore"):
        log_shell = log_volume[:-1] + np.log(-np.expm1(np.diff(log_volume)) / 2)
        plain = np.logaddexp(log_l[1:], log_l[:-1]) + log_shell
        is_same = np.isclose(results["logwt"], plain, rtol=SAME_LOG, atol=SAME_WEIGHT)
        return np.where(is_same | ~np.isfinite(plain), 0.0, results["logwt"] - plain)


def from_nautilus(sampler: Any, request: Request) -> Draws:
    if not sum(map(len, sampler.points)):
        raise ValueError("The nautilus sampler is empty. Call its run method first.")
    has_prior_object = not callable(sampler.prior)
    points, log_weights, log_likelihood, *blobs = sampler.posterior(
        return_as_dict=has_prior_object or None, return_blobs=sampler.blobs is not None
    )
    # There is a dict for each point.
    if isinstance(points, np.ndarray) and points.dtype == object:
        points = {
            name: np.array([point[name] for point in points]) for name in points[0]
        }
    elif not isinstance(points, dict):
        points = dict(zip(default_names(points.shape[1]), points.T, strict=True))
    columns, records = split_variables(points, n_axes=1)
    stored = blobs[0] if blobs else None
    draws = _nested_run("nautilus", columns, log_weights, log_likelihood, stored)
    draws = replace(draws, variables=records)
    if has_prior_object:
        draws = _with_nautilus_prior(draws, sampler.prior)
    else:
        draws = _with_transform(draws, _unit_points(sampler))
    return _finished(draws, getattr(sampler, "periodic", None), request)


def is_ultranest(source: Any) -> bool:
    """Recognise UltraNest's results, which are a plain dict."""
    return isinstance(source, dict) and {"weighted_samples", "paramnames"} <= {*source}


def from_ultranest(results: Any, request: Request) -> Draws:
    run = results["weighted_samples"]
    columns = dict(zip(results["paramnames"], np.transpose(run["points"]), strict=True))
    draws = ultranest_draws(columns, run["weights"], run["logl"])
    unit = np.asarray(run["upoints"])
    # The parameters that the transform derives come last.
    draws = pick_parameters(draws, draws.names[: unit.shape[1]])
    return _finished(_with_transform(draws, unit), None, request)


def ultranest_draws(
    columns: dict[str, Any], weights: Any, log_likelihood: Any
) -> Draws:
    """Return the run whose (n,) columns these are, as in its `weighted_post.txt`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        log_weights = np.log(weights)
    return as_nested(
        _nested_run("UltraNest", columns, log_weights, log_likelihood, None)
    )


def _nested_run(
    maker: str,
    columns: dict[str, Any],
    log_weights: Any,
    log_likelihood: Any,
    blobs: Any,
) -> Draws:
    """Return the draws of a nested run.

    Each array has a row for each point, and `blobs` may be None.
    """
    n = len(log_weights)
    check_table_size(n, len(columns))
    derived = {"log_likelihood": np.array(log_likelihood, dtype=np.float64)}
    if blobs is not None:
        derived |= numeric_blobs(blobs[:, None], taken=[*columns, *derived])
    values = np.stack(list(columns.values()), axis=1, dtype=np.float64)
    draws = Draws(values, tuple(columns), derived=derived, **stacked_fields([n]))
    weights = from_log_weights(np.asarray(log_weights, dtype=np.float64), draws)
    draws = replace(draws, weights=weights)
    return describe_density(draws, maker=maker, likelihood="log_likelihood")


def _finished(draws: Draws, periodic: Any, request: Request) -> Draws:
    """Mark the run as nested. The range of each `periodic` column is one turn."""
    if periodic is not None and draws.bounds is not None:
        columns = np.ravel(periodic).tolist()
        draws = with_turns(draws, {draws.names[at]: draws.bounds[at] for at in columns})
    draws = describe_density(as_nested(draws), sampled=list(draws.names))
    return thin_rows(draws, request.thinning)


def _with_transform(draws: Draws, unit: Array) -> Draws:
    """Add the priors, the bounds of flat ones, and the log posterior if all are flat.

    `unit` holds the (n, d) points in the unit cube. A parameter that is linear in its
    coordinate there has a flat prior.
    """
    if unit.shape != draws.values.shape or len(unit) <= 2:
        return draws
    bounds, log_priors = open_box(unit.shape[1]), {}
    for index, (u, x) in enumerate(zip(unit.T, draws.values.T, strict=True)):
        width, start = np.polyfit(u, x - x[0], 1) + np.array([0, x[0]])
        if np.abs(start + width * u - x).max() < LINEAR_FIT * abs(width):
            low, high = sorted([start, start + width])
            # Rounded to the fit's precision, so that a limit of 0 is not 1e-17.
            digits = -int(np.log10(LINEAR_FIT * abs(width))) + 3
            bounds[index, 0] = min(round(low, digits), x.min())
            bounds[index, 1] = max(round(high, digits), x.max())
        else:
            log_priors[draws.names[index]] = _log_slopes(u, x)
    draws = with_priors(draws, log_priors)
    if np.isfinite(bounds).all():
        log_volume = np.log(np.diff(bounds)).sum()
        draws = replace(draws, log_prob=draws.derived["log_likelihood"] - log_volume)
    return replace(draws, bounds=bounds) if np.isfinite(bounds).any() else draws


def _log_slopes(u: Array, x: Array) -> Array | None:
    """Return the (n,) log prior, log |du/dx|; or None unless u alone decides x."""
    distinct, first, inverse = np.unique(x, return_index=True, return_inverse=True)
    if len(distinct) < 3 or not is_sorted(u[first, None]):
        return None
    with np.errstate(divide="ignore"):
        return np.log(np.abs(np.gradient(u[first], distinct, edge_order=2)))[inverse]


def _with_nautilus_prior(draws: Draws, prior: Any) -> Draws:
    """Add what a nautilus prior says.

    Its entries are distributions, fixed numbers, or other entries' names.
    """
    free = {
        name: entry
        for name, entry in zip(prior.keys, prior.dists, strict=True)
        if hasattr(entry, "isf")
    }
    fixed = {
        name: float(entry)
        for name, entry in zip(prior.keys, prior.dists, strict=True)
        if isinstance(entry, Real)
    }
    draws = noting(pick_parameters(draws, list(free)), fixed=fixed)
    if not all(
        hasattr(entry, "logpdf") and hasattr(entry, "support")
        for entry in free.values()
    ):
        return draws
    log_priors = {
        name: entry.logpdf(column(draws, name)) for name, entry in free.items()
    }
    draws, log_prior = with_priors(draws, log_priors), sum(log_priors.values())
    bounds = np.array([entry.support() for entry in free.values()], dtype=np.float64)
    log_prob = draws.derived["log_likelihood"] + log_prior
    return replace(draws, log_prob=log_prob, bounds=bounds)


def _unit_points(sampler: Any) -> Array:
    """Return the (n, d) points in the unit cube, from a copy whose prior changes
    nothing.
    """
    untransformed = copy.copy(sampler)
    untransformed.prior = np.asarray
    untransformed.vectorized = True
    untransformed.pass_dict = False
    return untransformed.posterior()[0]
