"""Posteriors whose exact draws and evidence come from quadrature or a closed form.

A model is written as a function of its parameters, each an (n, 1) column. It returns
the terms of its log density, which are (n, ...) arrays or `Normal` terms.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import special

OPEN, POSITIVE, UNIT = (-np.inf, np.inf), (0.0, np.inf), (0.0, 1.0)
EXACT_DRAWS = 100_000  # Their means are good to 0.003 standard deviations.
CELLS = {1: 20_000, 2: 1000, 3: 160}  # along each axis, by the number of axes
ROWS = 10_000  # that are evaluated at once


class Posterior(NamedTuple):
    log_density: Callable  # (n, k) -> (n,)
    bounds: np.ndarray
    solve: Callable  # (rng, fineness of any grid) -> exact draws, log evidence


class Normal(NamedTuple):
    gap: np.ndarray
    sd: np.ndarray | float = 1.0


def student(gap, dof, scale=1.0):
    level = -special.betaln(dof / 2, 0.5) - np.log(scale * np.sqrt(dof))
    return level - (dof + 1) / 2 * np.log1p((gap / scale) ** 2 / dof)


def binomial(hits, trials, chance):
    return special.xlogy(hits, chance) + special.xlog1py(trials - hits, -chance)


def poisson(counts, rate):
    return special.xlogy(counts, rate) - rate - special.gammaln(counts + 1)


def wall(is_allowed):
    return np.where(is_allowed, 0.0, -np.inf)


def log_of(term):
    if not isinstance(term, Normal):
        return term
    return -((term.gap / term.sd) ** 2) / 2 - np.log(term.sd * np.sqrt(2 * np.pi))


def _summed(terms_at, bounds):
    """Return the log density of (n, k) points. It is −inf where it overflows."""

    @np.errstate(all="ignore")
    def log_density(x):
        total = sum(log_of(term).sum(1) for term in terms_at(x))
        is_inside = ((x >= bounds[:, 0]) & (x <= bounds[:, 1])).all(1)
        return np.where(is_inside & np.isfinite(total), total, -np.inf)

    return log_density


def _in_blocks(function, x):
    return np.concatenate([function(x[i : i + ROWS]) for i in range(0, len(x), ROWS)])


def _quadrature(log_density, bounds, cells, reach, rng):
    """Return draws and the log evidence, by the midpoint rule over the whole support.

    Open ends are cut at ±`reach`. Two coarse passes move half of the cells of each
    axis to where its marginal lies.
    """
    levels = np.linspace(0, 1, cells + 1)
    first = [
        np.linspace(*ends, cells + 1)
        if np.isfinite(ends).all()
        else np.sinh(np.linspace(*np.arcsinh(ends.clip(-reach, reach)), cells + 1))
        for ends in bounds
    ]
    edges = first
    for stride in (2, 2, 1):
        used = [np.r_[own[:-1:stride], own[-1]] for own in edges]
        middles = np.meshgrid(*[(e[1:] + e[:-1]) / 2 for e in used], indexing="ij")
        log_mass = reduce(np.add.outer, [np.log(np.diff(own)) for own in used])
        points = np.column_stack([own.ravel() for own in middles])
        log_mass += _in_blocks(log_density, points).reshape(log_mass.shape)
        mass, edges = special.softmax(log_mass), []
        for axis, (own, even) in enumerate(zip(used, first, strict=True)):
            root = np.sqrt(np.moveaxis(mass, axis, 0).reshape(len(own) - 1, -1).sum(1))
            below = np.r_[0, root.cumsum()] / root.sum() + np.interp(own, even, levels)
            edges.append(np.interp(2 * levels, below, own))
    chosen = rng.choice(mass.size, EXACT_DRAWS, p=mass.ravel())
    places = zip(used, np.unravel_index(chosen, mass.shape), strict=True)
    draws = np.column_stack([rng.uniform(own[at], own[at + 1]) for own, at in places])
    return draws, special.logsumexp(log_mass)


def on_grid(model, *bounds, reach=500):
    """Return the posterior of a model with up to three parameters."""
    bounds = np.array(bounds, float)
    log_density = _summed(lambda x: model(*x.T[:, :, None]), bounds)

    def solve(rng, fineness=1):
        cells = round(fineness * CELLS[len(bounds)])
        return _quadrature(log_density, bounds, cells, reach, rng)

    return Posterior(log_density, bounds, solve)


def partly_linear(model, *bounds, linear):
    """Return a posterior that is normal in `linear` parameters, given the first ones.

    The model takes those as one (n, linear) array, and uses them only in the gaps of
    its `Normal` terms. They are integrated exactly, and the others on a grid.
    """
    k, box = len(bounds), np.array([*bounds, *[OPEN] * linear], float)

    def factorised(outer):
        """Return the terms that are free of the gaps, and R of their least squares."""
        units = np.eye(linear + 1, linear)[:, None].repeat(len(outer), 1)
        gaps = []
        for z in units:
            terms = model(*outer.T[:, :, None], z)
            normals = [term for term in terms if isinstance(term, Normal)]
            gaps.append(np.hstack([term.gap / term.sd for term in normals]))
        rest = [Normal(0 * t.gap, t.sd) if isinstance(t, Normal) else t for t in terms]
        columns = np.stack([*(gap - gaps[-1] for gap in gaps[:-1]), gaps[-1]], axis=2)
        return sum(log_of(t).sum(1) for t in rest), np.linalg.qr(columns, mode="r")

    def log_marginal(outer):
        rest, r = factorised(outer)
        diagonal = np.abs(np.einsum("nii->ni", r))
        volume = np.log(np.sqrt(2 * np.pi) / diagonal[:, :-1]).sum(1)
        return rest + volume - diagonal[:, -1] ** 2 / 2

    def solve(rng, fineness=1):
        def completed(outer):
            r = factorised(outer)[1]
            scores = rng.normal(size=(len(outer), linear, 1)) - r[:, :-1, -1:]
            return np.c_[outer, np.linalg.solve(r[:, :-1, :-1], scores)[..., 0]]

        cells = round(fineness * {1: 4000, 2: 300}[k])
        outer, log_z = _quadrature(log_marginal, box[:k], cells, 12, rng)
        return _in_blocks(completed, outer), log_z

    log_density = _summed(lambda x: model(*x.T[:k, :, None], x[:, k:]), box)
    return Posterior(log_density, box, solve)


def closed_form(model, draw, bounds, log_evidence=0.0):
    """Return a posterior that `draw(rng, n)` samples. Its model takes (n, k) points."""
    bounds = np.array(bounds, float)

    def solve(rng, fineness=1):
        return draw(rng, EXACT_DRAWS), log_evidence

    return Posterior(_summed(model, bounds), bounds, solve)


def independent(parts):
    """Return the product of several posteriors."""
    cuts = np.cumsum([len(part.bounds) for part in parts])[:-1]

    def log_density(x):
        pairs = zip(parts, np.split(x, cuts, axis=1), strict=True)
        return sum(part.log_density(own) for part, own in pairs)

    def solve(rng, fineness=1):
        draws, log_z = zip(*(part.solve(rng, fineness) for part in parts), strict=True)
        return np.hstack(draws), sum(log_z)

    return Posterior(log_density, np.vstack([part.bounds for part in parts]), solve)
