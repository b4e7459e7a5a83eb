from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fire_is

getdist = pytest.importorskip("getdist")

CHAIN = np.random.default_rng(0).normal(0.5, 1.4, (600, 4, 2))  # (step, walker, d)


def reweighted(draws, **options):
    def log_density(mean, sd):
        return stats.norm.logpdf(draws.values, mean, sd).sum(axis=1)

    return fire_is.reweight(
        draws, log_density(0, 1), log_proposal=log_density(0.5, 1.4), rng=0, **options
    )


def test_getdist_sees_the_result(capsys):
    draws = fire_is.as_draws(CHAIN, names=["a", "log_b"])
    derived = {
        "total": draws.values.sum(axis=1),
        "pair": 2 * draws.values,
        "gaps": np.full(2400, np.nan),
    }
    result = reweighted(
        fire_is.as_draws(replace(draws, derived=derived, labels={"a": r"\alpha"})),
        bounds={"a": (-9, None)},
    )
    samples = result.to_getdist()
    described = samples.paramNames.names
    assert [entry.name for entry in described] == [
        "a",
        "log_b",
        "total",
        "pair[0]",
        "pair[1]",
    ]
    assert [entry.isDerived for entry in described] == [False, False, True, True, True]
    assert [entry.latexLabel() for entry in described[:2]] == [r"$\alpha$", "log_b"]
    assert (
        samples.getLower("a"),
        samples.getUpper("a"),
        samples.getLower("log_b"),
    ) == (-9, None, None)
    assert_allclose(
        samples.getMeans()[:3],
        [*result.mean().value, result.expect("total").value],
        atol=1e-12,
    )
    assert_array_equal(samples.samples[:, :2], CHAIN.swapaxes(0, 1).reshape(-1, 2))
    assert_array_equal(samples.chain_offsets, [0, 600, 1200, 1800, 2400])
    assert abs(samples.getMargeStats().parWithName("a").limits[1].upper - 1.96) < 0.15
    assert capsys.readouterr().out == ""


def test_there_and_back_by_object_and_by_file(tmp_path):
    result = reweighted(
        replace(fire_is.as_draws(CHAIN[:, 0], names=["a", "b"]), labels={"b": r"\beta"})
    )
    samples = result.to_getdist()
    samples.saveAsText(str(tmp_path / "run"))
    for draws in (fire_is.as_draws(samples), fire_is.read_draws(tmp_path / "run")):
        assert (draws.names, draws.labels, draws.log_prob) == (
            ("a", "b"),
            {"b": r"\beta"},
            None,
        )
        assert_allclose(draws.values, result.draws.values, rtol=1e-7)
        assert_allclose(draws.weights, result.weights, rtol=1e-7)


def test_names_that_getdist_forbids_and_weights_of_zero():
    draws = fire_is.as_draws(
        CHAIN.reshape(600, 8)[:, :4],
        names=["m[0, 1]", "a b", "a_b", "why?*"],
        weights=np.arange(600) % 2,
    )
    samples = reweighted(draws).to_getdist()
    assert samples.paramNames.list() == ["m[0,1]", "a_b_", "a_b", "why__"]
    assert len(samples.samples) == 600


def test_a_correction_goes_out_too():
    result = fire_is.correct(
        CHAIN, lambda x: stats.norm.logpdf(x, 2).sum(axis=1), vectorize=True, rng=0
    )
    assert_allclose(result.to_getdist().getMeans()[:2], result.mean().value)


def test_a_name_with_dollars_is_drawn_as_text():
    mathtext = pytest.importorskip("matplotlib.mathtext")
    names = ["US$_in_$", "$a^^b\\ & {c$"]
    samples = reweighted(fire_is.as_draws(CHAIN, names=names)).to_getdist()
    for entry in samples.paramNames.names[:2]:
        drawn = mathtext.MathTextParser("path").parse(entry.latexLabel())
        assert [glyph[2] for glyph in drawn.glyphs].count(ord("$")) == 2
