"""`as_draws`: from any source to checked `Draws`."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from fire_is._inputs.align import align_rows
from fire_is._inputs.columns import (
    check_distinct,
    named_column,
    pick_parameters,
    rename,
)
from fire_is._inputs.draws import Draws
from fire_is._inputs.files.stan_fits import with_stan_fits_read
from fire_is._inputs.given_weights import with_weights
from fire_is._inputs.invariants import check_finite, check_weights, frozen
from fire_is._inputs.nested_order import as_nested, has_importance_weights, looks_nested
from fire_is._inputs.provenance import density_facts, noting
from fire_is._inputs.request import Request, make_request
from fire_is._inputs.sources.detect import read_source
from fire_is._inputs.thinning import Thinning, for_nested_samples


def as_draws(
    source: Any,
    *,
    names: Sequence[str] | None = None,
    discard: float = 0,
    thin: int = 1,
    chain_axis: int | None = None,
    weights: Any = None,
    params: Sequence[str | int] | None = None,
    log_weights: Any = None,
    log_prob: Any = None,
) -> Draws:
    """Turn a sampler's output into a checked table of draws.

    Parameters
    ----------
    source : array_like, table, or a sampler's output
        A DataFrame or dict; ArviZ or xarray data; the sampler or result of emcee, zeus,
        NumPyro, CmdStanPy, dynesty, nautilus, GetDist, anesthetic, Cobaya, bilby or
        lmfit; `Draws`; a `WeightedSample`, which keeps its weights; or a list of these,
        as several runs of one posterior. An array has shape (n,) or (n, d) for one
        chain, or is 3-D for several. The rows are in the order of
        ``source.reshape(-1, d)``; for emcee, of ``get_chain(flat=True)``; for ArviZ,
        chain after chain.
    names : sequence of str, optional
        A name for each of the source's columns. By default its own, or ``x0``, ``x1``
        and so on.
    discard : int or float, default 0
        The steps to drop from the start of each chain; below 1, the share of each
        chain. Nested samples have no burn-in, and ignore it with a warning.
    thin : int, default 1
        Keep every `thin`-th step:
        ``[discard::thin]``, or for emcee the steps that ``get_chain`` keeps.
    chain_axis : {0, 1}, optional
        The axis of a 3-D array, or of a dict's arrays, that counts chains.
        By default the shorter of the first two, and 1 on a tie.
    weights : array_like or str, optional
        Multiplicities or earlier weights, one for each draw; or the name of the column
        that holds them.
    params : sequence of str or int, optional
        The columns that are parameters, in the order that the target takes them. A
        vector's name stands for all its elements. The other columns go to ``derived``.
    log_weights : array_like or str, optional
        The logarithms of `weights`, in their place.
    log_prob : array_like or str, optional
        The log density of the parameters at each draw, or the name of the column that
        holds it. It replaces the source's own, and ``"stored"`` then takes it on trust.

    Returns
    -------
    Draws
        It holds a copy, so later changes to `source` do not reach it.

    Raises
    ------
    ValueError, TypeError
        If the source is empty, holds NaN or infinity, or has more than 1e8 draws or
        1e9 numbers.

    Warns
    -----
    UserWarning
        If a column that seems to hold weights is not used as such.

    Examples
    --------
    >>> import numpy as np, fire_is
    >>> chain = np.random.default_rng(0).normal(size=(500, 8, 3))  # (step, walker, d)
    >>> names = ["a", "b", "total"]
    >>> fire_is.as_draws(chain, names=names, params=["a", "b"], discard=100, thin=2)
    <Draws: 1600 rows in 8 chains; parameters: a, b; derived: total>
    """
    request = make_request(
        Thinning(discard, thin),
        names=names,
        params=params,
        chain_axis=chain_axis,
        weights=weights,
        log_weights=log_weights,
        log_prob=log_prob,
    )
    source = with_stan_fits_read(source)

    def read(request: Request) -> Draws:
        draws = arrange_columns(read_source(source, request), request)
        return finish(draws, request, is_new=not isinstance(source, Draws))

    return read_sparing_nested(read, request)


def read_sparing_nested(read: Callable[[Request], Draws], request: Request) -> Draws:
    """Return `read(request)`, with nothing discarded if the rows prove to be nested
    samples.

    Only the weights of all the rows can show that, so the source may be read twice.
    """
    draws = read(request)
    is_one_weighted_run = draws.chain.max() == 0 and has_importance_weights(draws)
    if not (request.thinning.discard and is_one_weighted_run):
        return draws
    no_burn_in = replace(request.thinning, discard=0)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            whole = read(replace(request, thinning=no_burn_in))
    except ValueError:
        # The weights are those of the kept rows alone, or the burn-in holds NaN.
        return draws
    if not whole.provenance.get("nested") or len(whole.values) == len(draws.values):
        return draws
    for_nested_samples(request.thinning)  # This is called for its warnings.
    return whole


def arrange_columns(draws: Draws, request: Request) -> Draws:
    """Name the columns, and settle which are parameters."""
    if request.names is not None:
        draws = rename(draws, request.names)
    check_distinct([*draws.names, *draws.derived])
    if not request.set_aside.isdisjoint(draws.names):
        others = [name for name in draws.names if name not in request.set_aside]
        draws = pick_parameters(draws, others)
    if request.params is not None:
        draws = pick_parameters(draws, request.params)
    check_finite(draws)
    return draws


def finish(draws: Draws, request: Request, *, is_new: bool) -> Draws:
    """Add the weights and log density that the caller gives.

    `is_new` says that the source was not `Draws`.
    """
    draws = with_weights(draws, request, is_new=is_new)
    check_weights(draws)
    if not draws.provenance.get("nested") and looks_nested(draws):
        draws = replace(as_nested(draws), grid_shape=draws.grid_shape)
    if request.log_prob is not None:
        draws = _with_log_prob(draws, request.log_prob)
    return frozen(draws)


def _with_log_prob(draws: Draws, given: Any) -> Draws:
    """Attach the caller's log density, and forget what the source said of its own."""
    stored_as = density_facts(draws).get("column")
    draws = noting(draws, density={})
    if isinstance(given, str):
        if given == stored_as and draws.log_prob is not None:
            return noting(draws, density={"column": given})
        given = named_column(draws, given, "log_prob")
    log_prob = align_rows(given, draws, "log_prob", scalar=True)
    return replace(draws, log_prob=log_prob, log_sampled=None)
