"""Cases that take another's points, against the closed forms of a normal mean."""

import numpy as np
import pytest
from scipy import stats

import fire_is

OBSERVED, NOISE = np.array([0.4, -0.3]), 0.5
WIDTHS = (1.0, 5.0, 0.6, 2.0)


class Likelihood:
    """It counts its points, and may have a second peak that the priors reach or not."""

    def __init__(self, far_peak=-np.inf):
        self.points, self.far_peak = 0, far_peak

    def __call__(self, x):
        self.points += len(x)
        near, far = (
            stats.norm.logpdf(np.add(OBSERVED, [shift, 0]), x, NOISE).sum(axis=1)
            for shift in (0, 12)
        )
        return np.logaddexp(near, far + self.far_peak)


def swept(priors, seed=0, likelihood=None, **options):
    prior = dict.fromkeys("ab", stats.norm(0, 1))
    target = fire_is.from_prior(likelihood or Likelihood(), prior)
    x = np.random.default_rng(seed).normal(0.8 * OBSERVED, 0.2**0.5, (2000, 2))
    cases, draws = (
        [{"a": one} for one in priors],
        fire_is.as_draws(x, names=["a", "b"]),
    )
    return fire_is.sweep(draws, target, cases, vectorize=True, rng=seed, **options)


def mean_of(width):
    return OBSERVED[0] * width**2 / (width**2 + NOISE**2)


def log_evidence_of(width):
    return stats.norm.logpdf(OBSERVED, 0, np.hypot([width, 1], NOISE)).sum()


def routes(sweep):
    return [own.diagnostics.route for own in sweep.values()]


def test_only_the_widest_prior_needs_the_likelihood(tmp_path):
    likelihood = Likelihood()
    sweep = swept([stats.norm(0, width) for width in WIDTHS], likelihood=likelihood)
    assert routes(sweep) == ["shared", "proposal", "shared", "shared"]
    assert (
        likelihood.points == sweep.evaluations == sweep[1].diagnostics.evaluations + 16
    )
    sweep.save(tmp_path / "sweep.nc")
    again = fire_is.load(tmp_path / "sweep.nc")
    assert again.summary().equals(sweep.summary())
    factors = [fire_is.log_bayes_factor(own[0], own[1]) for own in (sweep, again)]
    assert factors[0].stderr == factors[1].stderr


def test_the_errors_of_means_shifts_and_bayes_factors_allow_for_the_shared_points():
    scores = []
    for seed in range(8):
        sweep = swept([stats.norm(0, width) for width in WIDTHS], seed)
        table = sweep.summary({"twice": lambda x: 2 * x["a"]})
        for at, width in list(enumerate(WIDTHS))[1:]:
            row, evidence = table.loc[at, "a"], sweep[at].log_evidence
            factor = fire_is.log_bayes_factor(sweep[at], sweep[0])
            misses = [
                row["mean"] - mean_of(width),
                row["shift"] - mean_of(width) + mean_of(1),
                evidence.value - log_evidence_of(width),
                factor.value - log_evidence_of(width) + log_evidence_of(1),
            ]
            errors = [row["mean_stderr"], row["shift_stderr"], evidence.stderr]
            scores.append(np.divide(misses, [*errors, factor.stderr]))
            twice = table.loc[(at, "twice"), "shift_stderr"]
            assert twice == pytest.approx(2 * row["shift_stderr"], rel=1e-3)
    spreads = np.sqrt(np.mean(np.square(scores), axis=0))
    assert np.all((spreads > 0.2) & (spreads < 1.7))


def test_the_error_of_pooled_cases_does_not_shrink_with_their_number():
    sweep = swept([stats.norm(0, width) for width in np.linspace(1, 0.99, 9)])
    own, pooled = (
        one.expect(lambda x: x["a"] > 0) for one in (sweep[4], sweep.pooled())
    )
    assert pooled.stderr == pytest.approx(own.stderr, rel=0.2)


@pytest.mark.parametrize(
    "prior",
    [
        stats.norm(0, 0.02),  # Few points would keep any weight.
        stats.norm(3, 0.9),  # It conflicts with the data.
        stats.gamma(0.8, scale=1),  # It has a pole.
    ],
)
def test_a_prior_with_a_large_ratio_gets_a_run_of_its_own(prior):
    assert "shared" not in routes(swept([stats.t(2), prior]))


def test_a_heavier_tail_finds_the_mass_that_a_normal_prior_hid():
    sweep = swept([stats.norm(0, 1), stats.t(3)], likelihood=Likelihood(far_peak=8.0))
    a = np.linspace(-10, 25, 7001)
    x = np.column_stack([a, 0 * a])
    for own, prior in zip(sweep.values(), [stats.norm, stats.t(3)], strict=True):
        weights = prior.pdf(a) * np.exp(Likelihood(far_peak=8.0)(x))
        mean = own.expect("a")
        assert abs(mean.value - weights @ a / weights.sum()) < 5 * mean.stderr + 1e-3


def test_a_case_that_the_shared_points_leave_too_vague_gets_its_own():
    priors = [stats.norm(0, 5), stats.norm(0, 0.6)]
    assert routes(swept(priors))[1] == "shared"
    mean = swept(priors, precision=0.0005)[1].summary().loc["a"]
    assert mean["mean_stderr"] < 0.0005 * mean["sd"]
