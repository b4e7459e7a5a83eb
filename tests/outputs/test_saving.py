import json
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray
from problems import ROUTES, normal, reweight_by, run_emcee, wide_draws
from scipy.io import netcdf_file

import fire_is

SAVED = Path(__file__).parent / "saved"
X = wide_draws(n=400)


def answers(result):
    x = result.draws.values
    estimates = (
        result.log_evidence,
        result.mean(),
        result.expect(np.sin(3 * x)),
        result.integrate(x[:, 0] > 0),
    )
    return np.concatenate(
        [np.r_[estimate.value, estimate.stderr] for estimate in estimates]
    )


def reloaded(result, folder):
    result.save(folder / "fit.nc")
    return fire_is.load(folder / "fit.nc")


@pytest.fixture(scope="module")
def result():
    return reweight_by("probes", X, normal())


@pytest.mark.parametrize("route", [*ROUTES, "estimator"])
@pytest.mark.filterwarnings("ignore::fire_is.UnreliableResultWarning")
def test_everything_comes_back(route, tmp_path):
    estimator = fire_is.FIRE() if route == "estimator" else None
    result = reweight_by(
        route,
        X,
        normal(),
        normal(0.3, 1.3),
        estimator=estimator,
        bounds=[(-9, None), (None, None)],
    )
    loaded = reloaded(result, tmp_path)
    assert np.array_equal(loaded.weights, result.weights)
    assert np.array_equal(loaded.bounds, result.bounds)
    assert answers(loaded) == pytest.approx(answers(result), rel=1e-6)
    assert repr(loaded) == repr(result)
    assert loaded.log_ratio(X[:5]) == pytest.approx(result.log_ratio(X[:5]), abs=0.5)


def test_chains_names_and_blobs_come_back(tmp_path):
    sampler = run_emcee(
        lambda x: list(zip(normal()(x), x.sum(axis=1), strict=True)),
        wide_draws(n=8),
        400,
        0,
    )
    result = reweight_by(
        "values",
        fire_is.as_draws(sampler, names=["σ/μ", 'a "b"'], discard=50, thin=2),
        normal(0, 0.9),
    )
    loaded = reloaded(result, tmp_path)
    assert loaded.draws.names == ("σ/μ", 'a "b"')
    assert np.array_equal(loaded.draws.log_prob, result.draws.log_prob)
    for h in ("blobs", sampler.get_blobs()):
        assert loaded.expect(h).value == result.expect(h).value
    assert loaded.to_arviz().posterior.equals(result.to_arviz().posterior)


def test_vector_variables_come_back(tmp_path):
    values = xarray.DataArray(
        X.reshape(4, 100, 2), {"school": ["Eton", "Rugby"]}, ("chain", "draw", "school")
    )
    result = reweight_by("values", xarray.Dataset({"effect": values}), normal())
    assert list(
        reloaded(result, tmp_path).to_arviz().posterior["effect"]["school"]
    ) == ["Eton", "Rugby"]


def test_a_large_array_is_stored_in_pieces(result, tmp_path, monkeypatch):
    monkeypatch.setattr("fire_is._outputs.netcdf.LARGEST_VARIABLE", 30_000)
    assert answers(reloaded(result, tmp_path)) == pytest.approx(
        answers(result), rel=1e-6
    )
    with xarray.open_dataset(tmp_path / "fit.nc", engine="scipy") as plain:
        assert "projection_features_part_1" in plain
        assert np.array_equal(plain["weights"], result.weights)


def test_an_unreliable_result_warns_again(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        reweight_by("probes", X, normal(6)).save(tmp_path / "bad.nc")
    with pytest.warns(fire_is.UnreliableResultWarning):
        assert not fire_is.load(tmp_path / "bad.nc").mean().reliable


def test_a_failed_save_leaves_the_old_file(result, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    (tmp_path / "fit.nc").write_bytes(b"old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        result.save(tmp_path / "fit.nc")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[: len(data) // 2], "cut short"),
        (lambda data: data[:40], "cut short"),
        (
            lambda data: data[:-2000] + bytes(byte ^ 1 for byte in data[-2000:]),
            "checksum",
        ),
        (lambda data: data.replace(b'"probes"', b'"values"'), "checksum"),
        (lambda data: b"a,b\n1,2\n", "read_draws"),
    ],
)
def test_a_damaged_file_is_refused(result, tmp_path, spoil, message):
    path = tmp_path / "fit.nc"
    result.save(path)
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        fire_is.load(path)


def test_a_newer_format_is_refused(tmp_path):
    with netcdf_file(tmp_path / "new.nc", "w") as file:
        file.fire_is_format = 99
    with pytest.raises(ValueError, match="version 99"):
        fire_is.load(tmp_path / "new.nc")


def test_labels_provenance_and_doubts_about_the_evidence_come_back(tmp_path):
    provenance = {"density": {"maker": "Stan", "flaws": ["constants"]}}
    known = {"log_prob": normal()(X), "log_sampled": normal(0.3, 1.3)(X)}
    draws = replace(
        fire_is.as_draws(X), labels={"x0": r"\alpha"}, provenance=provenance, **known
    )
    with pytest.warns(fire_is.UnreliableResultWarning, match="The evidence"):
        result = fire_is.reweight(draws, "stored", log_proposal="stored", rng=0)
    with pytest.warns(fire_is.UnreliableResultWarning, match="The evidence"):
        loaded = reloaded(result, tmp_path)
    assert (loaded.draws.labels, loaded.draws.provenance) == (draws.labels, provenance)
    assert np.array_equal(loaded.draws.log_sampled, draws.log_sampled)
    assert (loaded.mean().reliable, loaded.log_evidence.reliable) == (True, False)


def test_a_ratio_of_evidences_stays_one(result, tmp_path):
    first_format = fire_is.load(SAVED / "version_1_known.nc")
    assert (first_format.source, first_format.draws.labels) == (first_format.draws, {})
    for ratio in (
        first_format,
        reloaded(fire_is.reweight(X, log_factor=X[:, 0] / 10), tmp_path),
    ):
        with pytest.warns(fire_is.UnreliableResultWarning, match="ratio of evidences"):
            fire_is.log_bayes_factor(result, ratio)
    assert fire_is.log_bayes_factor(
        result, fire_is.load(SAVED / "version_1_values.nc")
    ).reliable


# To keep a file of a new format: result.save(SAVED / "version_N_name.nc"), with
# json.dumps(answers(result).tolist()) beside it as version_N_name.json. Never write one
# again.
@pytest.mark.parametrize("path", sorted(SAVED.glob("*.nc")), ids=lambda path: path.name)
def test_files_of_earlier_releases_give_the_answers_they_gave(path):
    assert answers(fire_is.load(path)) == pytest.approx(
        json.loads(path.with_suffix(".json").read_text()), rel=1e-3
    )


@pytest.mark.parametrize("budget", [150, None])
def test_a_correction_of_three_parameters_is_a_small_file(tmp_path, budget):
    draws = wide_draws(n=4000, d=3)
    result = fire_is.correct(
        draws, normal(2.0), vectorize=True, max_evaluations=budget, rng=0
    )
    loaded = reloaded(result, tmp_path)
    assert (tmp_path / "fit.nc").stat().st_size < 3e6
    for name, part in result.mean().error_parts.items():
        assert loaded.mean().error_parts[name] == pytest.approx(part, rel=1e-6)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such modes")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_saving_again_keeps_the_permissions(tmp_path, mode):
    result, path = fire_is.reweight(X, log_factor=X[:, 0] / 9), tmp_path / "result.nc"
    result.save(path)
    path.chmod(mode)
    result.save(path)
    assert path.stat().st_mode & 0o777 == mode
    assert np.array_equal(fire_is.load(path).weights, result.weights)
