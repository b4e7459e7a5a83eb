"""Do the errors of `correct(log_factor=)` and `combine` hold? And how fast is a fit?

    python benchmarks/updates.py [--runs 120] [--first-seed 0]

Each chain is an autoregression, mapped to a random shape. A measurement of one or two
parameters then updates it: as a factor, with stored values or without, or as a second
chain. The truth is 300,000 exact draws, weighted by the measurement.
"""

import warnings
from time import process_time

import numpy as np
from command_line import new_parser
from scipy import signal, special, stats
from sklearn.mixture import GaussianMixture

import fire_is

KINDS = ("factor", "stored values", "combine")
MARGINALS = (
    stats.norm(),
    stats.gamma(3),
    stats.t(6),
    stats.beta(2, 4),
    stats.skewnorm(4),
    stats.gumbel_r(),
    stats.truncnorm(-1, 3),
    stats.logistic(),
)
GRID = np.linspace(-6, 6, 4001)


class Shape:
    """A Gaussian copula with random marginals. The last may lie on a curve."""

    def __init__(self, rng):
        self.d = d = int(rng.integers(2, 7))
        mixing = np.eye(d) + 0.6 * rng.normal(size=(d, d))
        self.mixing = mixing / np.linalg.norm(mixing, axis=1, keepdims=True)
        self.marginals = [MARGINALS[at] for at in rng.integers(len(MARGINALS), size=d)]
        self.bend = rng.choice([0, 0.5])
        self.bounds = [one.support() for one in self.marginals]
        self.bounds[-1] = (None, None) if self.bend else self.bounds[-1]
        self.tables = [one.ppf(special.ndtr(GRID)) for one in self.marginals]

    def points(self, z):
        u = z @ self.mixing.T
        x = np.column_stack(
            [np.interp(own, GRID, t) for own, t in zip(u.T, self.tables, strict=True)]
        )
        log_p = -np.sum(z**2, axis=1) / 2 + np.sum(u**2, axis=1) / 2
        if len(z) < 100_000:
            log_p += sum(
                one.logpdf(own) for one, own in zip(self.marginals, x.T, strict=True)
            )
        x[:, -1] += self.bend * self.marginals[-1].std() * np.abs(u[:, 0]) ** 1.5
        return x, log_p


def autoregression(rng, d):
    chains, memory = rng.choice([1, 4, 16]), rng.uniform(0.5, 0.95)
    steps = int(rng.integers(5000, 20_000) / chains)
    noise = np.sqrt(1 - memory**2) * rng.normal(size=(chains, steps + 200, d))
    return signal.lfilter([1], [1, -memory], noise, axis=1)[:, 200:]


def one_update(seed):
    """Its verdict; and its means' errors in sd and in stated errors, and if held."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    shape = Shape(rng)
    z, names = autoregression(rng, shape.d), [f"p{at}" for at in range(shape.d)]
    x, log_p = shape.points(z.reshape(-1, shape.d))
    stored = {"log_prob": log_p.reshape(z.shape[:2])} if kind == "stored values" else {}
    chain = fire_is.as_draws(x.reshape(z.shape), names=names, chain_axis=0, **stored)
    exact = shape.points(rng.normal(size=(300_000, shape.d)))[0]
    seen = rng.permutation(shape.d)[: rng.integers(1, 3)]
    # The measurement is of a point that is itself somewhat rare.
    centre = shape.points(1.3 * rng.normal(size=(1, shape.d)))[0][0, seen]
    widths = exact[:, seen].std(axis=0) * rng.uniform(0.3, 1.2, len(seen))

    def log_factor(x):
        return -np.sum(((x[:, seen] - centre) / widths) ** 2, axis=1) / 2

    options = {"bounds": shape.bounds, "rng": seed}
    if kind == "combine":
        other = centre + widths * autoregression(rng, len(seen))
        other = fire_is.as_draws(other, names=[names[at] for at in seen], chain_axis=0)
        result = fire_is.combine([chain, other], **options)
    else:
        result = fire_is.correct(
            chain, log_factor=log_factor, vectorize=True, **options
        )
    weights = special.softmax(log_factor(exact))
    truth, mean = weights @ exact, result.mean()
    sd = np.sqrt(weights @ (exact - truth) ** 2)
    noise = sd * np.sqrt(weights @ weights)
    low, high = mean.interval(0.95)
    slack = np.hypot((high - low) / 2, 2 * noise)
    gaps = np.abs(mean.value - truth)
    return (
        kind,
        mean.reliable,
        gaps / sd,
        gaps / np.hypot(mean.stderr, noise),
        gaps < slack,
    )


def fit_times(count):
    """Of `fit_density`, and of a search of Gaussian mixtures by BIC, in 10-D."""
    rng = np.random.default_rng(0)
    x = rng.gamma(4, size=(count, 10)) @ (np.eye(10) + 0.3 * rng.normal(size=(10, 10)))
    x[:, 1] += x[:, 0] ** 2 / 20
    began = process_time()
    fire_is.fit_density(x, rng=0)
    middle, z = process_time(), stats.zscore(x)
    min(
        GaussianMixture(k, random_state=0).fit(z).bic(z) for k in (1, 2, 3, 4, 6, 8, 12)
    )
    return middle - began, process_time() - middle


def main():
    parser = new_parser(__doc__)
    parser.add_argument("--runs", type=int, default=120)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = options.first_seed + np.arange(3 if options.tiny else options.runs)
    runs = [one_update(seed) for seed in seeds]
    print("| Update | Flagged | Error | Cover | Stated / actual | Runs wrong |")
    print("|---|" + "---:|" * 5)
    for kind in (*KINDS, "all"):
        own = [run for run in runs if kind in (run[0], "all")]
        if trusted := [run[2:] for run in own if run[1]]:
            errors, scores, held = map(np.concatenate, zip(*trusted, strict=True))
            print(
                f"| {kind.capitalize()} | {len(own) - len(trusted)} of {len(own)} | "
                f"{np.sqrt(np.mean(errors**2)):.3f} | {held.mean():.1%} | "
                f"{0.674 / np.median(scores):.1f} | "
                f"{sum(run[1].max() > 4 for run in trusted)} |"
            )
    count = 1000 if options.tiny else 100_000
    ours, theirs = fit_times(count)
    print(
        f"{count:,} draws: fit_density {ours:.1f} s, Gaussian mixtures {theirs:.1f} s"
    )


if __name__ == "__main__":
    main()
