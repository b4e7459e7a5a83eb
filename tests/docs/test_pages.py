"""The code of the README and the guides runs, and reaches what the pages claim."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats
from with_cmdstan import cmdstanpy_or_skip

import fire_is

REASON = 'running the manual needs {}: pip install ".[test]"'
pytest.importorskip("matplotlib", reason=REASON.format("matplotlib"))
pytest.importorskip("nbclient", reason=REASON.format("nbclient"))

TOOLS = runpy.run_path(str(Path(__file__).parents[2] / "docs/tools/run_pages.py"))
FLAG = "UnreliableResultWarning"


def assert_matches_grid(result, log_prob, box):
    """Compare with the midpoint rule over a box that holds the target."""
    size = 70
    lower, upper = np.transpose(box)
    steps = (upper - lower) / size
    points = lower + steps * (np.indices((size, size)).reshape(2, -1).T + 0.5)
    log_q = np.array([log_prob(point) for point in points])
    mass = special.softmax(log_q)
    mean = mass @ points
    sd = np.sqrt(mass @ (points - mean) ** 2)
    log_evidence = special.logsumexp(log_q) + np.log(steps.prod())

    assert result.diagnostics.reliable
    assert np.abs((result.mean().value - mean) / sd).max() < 0.03
    assert result.log_evidence.value == pytest.approx(log_evidence, abs=0.02)


def check_readme(result, log_prob, **_):
    assert_matches_grid(result, lambda x: log_prob(x, 1.0), [(4, 15), (1, 3.5)])


def check_diagnostics(flagged, result, chance, **_):
    assert not flagged.diagnostics.reliable
    assert result.mean().value == pytest.approx([3, 0], abs=0.01)
    assert chance.value == pytest.approx(stats.norm.sf(1), abs=0.01)


def check_start(result, moved, chance, credible, predictive, t, **_):
    for band, noise in ((credible, 0), (predictive, 1.5)):
        sd = np.hypot(0.8 * np.hypot(1, t), noise)
        exact = stats.norm.ppf([[0.05], [0.95]], 0.3 + 0.3 * t, sd)
        assert (np.abs(band.value - exact) < 4.5 * band.stderr).all()
    assert np.abs(moved.mean().value - 8.3).max() < 0.01
    assert np.abs(result.mean().value - 0.3).max() < 0.01
    assert chance.value == pytest.approx(0.5, abs=0.02)


def check_method(with_true, with_balanced, **_):
    gain = np.sqrt(np.mean(with_true**2, 0) / np.mean(with_balanced**2, 0))
    smooth, step = gain
    assert smooth > 10 * step
    assert step > 1.5


def check_add_data(third, log_prob, lifetimes, **_):
    box = [(1.35, 1.65), (2.75, 3.3)]
    assert_matches_grid(third, lambda x: log_prob(x, lifetimes), box)


def check_cluster(result, log_prob, observed, folder, **_):
    box = [(0.42, 0.6), (0.11, 0.2)]
    assert_matches_grid(result, lambda x: log_prob(x, observed)[0], box)
    assert np.abs(result.expect("blobs").value - observed).max() < 0.1
    assert (folder / "epidemic.log").exists()
    assert np.array_equal(fire_is.load(folder / "epidemic.nc").weights, result.weights)


def check_compare_models(results, x, y, **_):
    for degree, result in results.items():
        design = np.vander(x, degree + 1)
        marginal = stats.multivariate_normal(cov=design @ design.T + np.eye(x.size) / 4)
        assert result.log_evidence.value == pytest.approx(marginal.logpdf(y), abs=0.02)
    assert max(results, key=lambda degree: results[degree].log_evidence.value) == 2


def check_hierarchy(result, again, log_factor, **_):
    assert result.diagnostics.route == "hamiltonian"
    for name in ("mean", "spread", "per_dose"):
        draws = again.posterior[name].to_numpy()
        assert abs(result.expect(name).value - draws.mean()) < 0.1 * draws.std()
    assert log_factor.reliable
    assert log_factor.value > 20


def check_stan(before, after, factor, cv, data, **_):
    """The mean and the effects are integrated in closed form, and tau on a grid."""
    taus = (np.arange(3000) + 0.5) / 50
    variances = np.square(data["error"]) + taus[:, None] ** 2
    log_likelihood = [
        stats.multivariate_normal(cov=np.diag(own) + 25).logpdf(data["y"])
        for own in variances
    ]
    for result, width in ((before, 10), (after, 1)):
        log_mass = log_likelihood + stats.halfnorm.logpdf(taus, 0, width) - np.log(50)
        assert result.log_evidence.value == pytest.approx(
            special.logsumexp(log_mass), abs=0.02
        )
        assert result.expect("tau").value == pytest.approx(
            special.softmax(log_mass) @ taus, rel=0.03
        )
    assert factor.reliable
    assert 0 < factor.value < 1
    assert cv.elpd.reliable


def check_new_parameters(result, factor, t, velocity, **_):
    """The line is integrated in closed form, and the planet on a grid."""
    line = np.column_stack([np.ones_like(t), t / 100])
    noise = stats.multivariate_normal(cov=4 * np.eye(len(t)) + 100 * line @ line.T)
    period, size, phase = np.meshgrid(
        np.linspace(11.0, 11.6, 60),
        np.linspace(0.1, 7.9, 40),
        np.arange(60) * np.pi / 30,
    )
    orbit = size[..., None] * np.cos(
        2 * np.pi * t / period[..., None] + phase[..., None]
    )
    cell = 0.6 / 59 * 0.2 * np.pi / 30 / (period * np.log(10) * 10 * 2 * np.pi)
    log_z = special.logsumexp(noise.logpdf(velocity - orbit), b=cell)
    assert factor.reliable
    assert factor.value == pytest.approx(log_z - noise.logpdf(velocity), abs=0.03)
    assert result.summary().loc["phase", "sd"] < 0.3


def check_published_chain(result, tense, posterior, lensing, **_):
    x = posterior.rvs(200_000, random_state=0)
    s8 = x[:, 2] * np.sqrt(x[:, 0] / 0.3)
    exact = special.softmax(lensing({"S8": s8})) @ s8
    estimate = result.expect("S8")
    assert estimate.reliable
    assert abs(estimate.value - exact) < 4 * estimate.stderr < s8.mean() - exact
    assert not tense.diagnostics.reliable


def check_two_surveys(joint, final, means, covariances, **_):
    """The chains are Gaussian, so their precisions add."""
    precision, pull = np.zeros((4, 4)), np.zeros(4)
    for own, mean, covariance in zip(
        ([0, 1, 2], [0, 1, 3]), means, covariances, strict=True
    ):
        precision[np.ix_(own, own)] += np.linalg.inv(covariance)
        pull[own] += np.linalg.solve(covariance, mean)
    third = np.array([1, 0.1, 0, 0]) / 0.01
    then = precision + np.outer(third, third), pull + third * 0.22 / 0.01
    for result, exact in ((joint, (precision, pull)), (final, then)):
        mean = result.mean()
        assert mean.reliable
        assert (np.abs(mean.value - np.linalg.solve(*exact)) < 4 * mean.stderr).all()


def check_cross_validate(results, table, **_):
    assert all(cv.elpd.reliable for cv in results.values())
    assert results["effects"].mended.sum() > 20
    assert table.index[0] == "effects"


def check_variational(result, log_prob, log_sd, fit, **_):
    """Against plain importance sampling from a wider Student-t."""
    covariance = np.cov(result.draws.values.T, aweights=result.weights)
    proposal = stats.multivariate_t(result.mean().value, covariance, df=5, seed=0)
    x = proposal.rvs(10_000)
    log_weights = log_prob(x) - proposal.logpdf(x)
    weights = special.softmax(log_weights)
    sd = np.sqrt(weights @ (x - weights @ x) ** 2)
    log_evidence = special.logsumexp(log_weights) - np.log(len(x))

    assert result.summary()["sd"].to_numpy() == pytest.approx(sd, rel=0.05)
    assert result.log_evidence.value == pytest.approx(log_evidence, abs=0.03)
    assert (sd / np.exp(log_sd))[[1, 3]].min() > 3
    assert -fit.fun < log_evidence


def check_hard_integral(found, calls, moments, endless, **_):
    assert found.reliable
    assert abs(found.value - 2 * special.gamma(0.3)) < 4 * found.stderr < 0.003
    assert calls[1] > 0
    exact = np.pi / np.array([2, 2, 8])
    assert (np.abs(moments.value - exact) < 4 * moments.stderr).all()
    assert not endless.reliable


def check_failure_probability(risk, exact, **_):
    assert risk.reliable
    assert abs(risk.value - exact) < 4 * risk.stderr < 0.05 * exact


def check_prior_sensitivity(sweep, log_prob, **_):
    for width, result in sweep.items():
        control, effect = np.meshgrid(
            np.linspace(-3, 2, 200), np.linspace(-8, 8, 400) * min(width, 0.6)
        )
        points = np.column_stack([control.ravel(), effect.ravel()])
        mean = special.softmax(log_prob(points, width)) @ points
        assert result.diagnostics.reliable
        assert result.mean().value == pytest.approx(mean, abs=0.03)


def check_compare_forecasts(results, gains, y, **_):
    """The level's forecasts add up to a ratio of two evidences, found on a grid."""
    x = np.stack(np.meshgrid(*[np.linspace(-2, 2, 200)] * 2), axis=-1).reshape(-1, 2)
    terms = stats.norm.logpdf(y, x[:, 1:], np.exp(x[:, :1]))
    whole, early = (
        special.logsumexp(stats.norm.logpdf(x).sum(axis=1) + own.sum(axis=1))
        for own in (terms, terms[:, :20])
    )
    assert results["level"].elpd.value == pytest.approx(whole - early, abs=0.1)
    assert gains.sum() > 2 * gains.std() * np.sqrt(len(gains))


@pytest.mark.parametrize("page", TOOLS["PAGES"], ids=lambda page: page.stem)
def test_page(page, tmp_path):
    if page.stem in ("hierarchy", "cross_validate"):
        pytest.importorskip("pymc")
    if page.stem == "stan":
        cmdstanpy_or_skip()
    run = TOOLS["run_page"](page, tmp_path)
    globals()[f"check_{page.stem.lower()}"](**run.variables, folder=tmp_path)

    # Digits vary between machines; which blocks print, and which warn, must not.
    shown = [text for _, text in TOOLS["BLOCK"].findall(page.read_text("utf-8"))]
    assert [bool(text) for text in run.printed] == [bool(text) for text in shown]
    assert [FLAG in text for text in run.printed] == [FLAG in text for text in shown]
    if page.name != "README.md":  # its picture has a script of its own
        assert len(run.figures) == len(TOOLS["pictures_of"](page))


def test_an_error_in_a_later_block_fails(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 0\n```\n\nThen:\n\n```python\n1 / x\n```\n")
    with pytest.raises(ZeroDivisionError):
        TOOLS["run_page"](page, tmp_path)
