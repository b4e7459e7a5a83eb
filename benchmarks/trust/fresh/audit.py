"""Checks of the exact answers, by means that share nothing with how they were found."""

import warnings

import numpy as np
from scipy import special, stats
from sklearn.mixture import GaussianMixture

FITTED, POINTS = 5000, 40_000


def bridged(posterior, exact, log_evidence, rng):
    """Return the misses of the log evidence and the means, and their standard errors.

    For any normalised g, the mean of h g / (g + q) under q is that of h q / (g + q)
    under g. That fails if the draws are not of the log density, or its integral is off.
    Here g is a mixture of Student's t, fitted to other exact draws.
    """
    centre, scale = exact.mean(0), exact.std(0)
    z = (exact - centre) / scale
    with warnings.catch_warnings(action="ignore"):
        fit = GaussianMixture(12, max_iter=30, random_state=0).fit(z[:FITTED])
    parts = [
        stats.multivariate_t(*own, df=8)
        for own in zip(fit.means_, fit.covariances_, strict=True)
    ]
    counts = rng.multinomial(POINTS, fit.weights_)
    drawn = [
        p.rvs(n, rng).reshape(n, -1) for p, n in zip(parts, counts, strict=True) if n
    ]

    def terms(z, sign):
        log_g = special.logsumexp(
            [p.logpdf(z) for p in parts], 0, fit.weights_[:, None]
        )
        log_q = posterior.log_density(centre + scale * z) + np.log(scale).sum()
        share = special.expit(sign * (log_g - log_q + log_evidence))
        return share[:, None] * np.c_[np.ones(len(z)), z]

    of_q, of_g = terms(z[FITTED:][:POINTS], 1), terms(np.vstack(drawn), -1)
    stderr = np.sqrt(of_q.var(0) / len(of_q) + of_g.var(0) / len(of_g))
    overlap = of_q[:, 0].mean()
    return (of_g.mean(0) - of_q.mean(0)) / overlap, stderr / overlap


def audit(kind):
    """Return a line on how far a finer grid and a bridge are from the exact answers."""
    posterior, start, exact, log_evidence = kind.solved
    rng = np.random.default_rng(2)
    again, log_again = posterior.solve(rng, 1.4)
    misses, stderr = bridged(posterior, exact, log_evidence, rng)
    moved, off = (
        np.abs((x.mean(0) - exact.mean(0)) / exact.std(0)).max()
        for x in (again, start(posterior, exact, rng))
    )
    return (
        f"finer grid: log Z {log_again - log_evidence:+.4f}, means {moved:.3f}; "
        f"bridge: log Z {misses[0]:+.3f} ± {stderr[0]:.3f}, worst score "
        f"{np.abs(misses / stderr).max():.1f}; the start is off by {off:.2f}"
    )
