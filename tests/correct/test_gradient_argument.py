"""`gradient=`: how it is called, checked and kept in a checkpoint."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from smooth_targets import skewed

import fire_is

TARGET = skewed(20)
DRAWS = TARGET.draws()
BUDGET = 4000


def run(
    log_density=TARGET.log_density, gradient=TARGET.gradient, draws=DRAWS, **options
):
    options = {"rng": 0, "max_evaluations": BUDGET, "vectorize": True} | options
    return fire_is.correct(draws, log_density, gradient=gradient, **options)


@pytest.fixture(scope="module")
def plain():
    return run()


def assert_alike(result, expected):
    assert result.diagnostics.evaluations == expected.diagnostics.evaluations
    assert result.draws.values == pytest.approx(expected.draws.values, abs=1e-3)


def test_one_point_at_a_time_with_arguments_blobs_and_a_pool(plain):
    with ThreadPoolExecutor(2) as pool:
        result = run(
            lambda x, power: (power * TARGET.log_density(x), x[0] ** 2),
            lambda x, power: power * TARGET.gradient(x),
            vectorize=False,
            args=(1.0,),
            pool=pool,
        )
    assert_alike(result, plain)
    assert np.allclose(result.draws.derived["blobs"], result.draws.values[:, 0] ** 2)


def test_by_name_in_and_out(plain):
    def joined(point):
        return np.column_stack([point["a"], point["v"]])

    def gradient(point):
        whole = TARGET.gradient(joined(point))
        return {"v": whole[:, 1:], "a": whole[:, 0]}

    draws = {"a": DRAWS[:, 0], "v": DRAWS[:, 1:]}
    assert_alike(
        run(lambda p: TARGET.log_density(joined(p)), gradient, draws, by_name=True),
        plain,
    )


@pytest.mark.parametrize("column", [0, 7, 19])
@pytest.mark.parametrize("factor", [-1, 0, 1.1, np.nan])
def test_a_wrong_entry_is_named_at_once(column, factor):
    calls = []

    def gradient(x):
        calls.append(len(x))
        return TARGET.gradient(x) * np.where(np.arange(20) == column, factor, 1)

    with pytest.raises(ValueError, match=f"gradient is .* for 'x{column}'"):
        run(gradient=gradient)
    assert sum(calls) < 30


def test_a_right_gradient_passes_beside_kinks_and_single_precision():
    def log_density(x):
        return np.float32(TARGET.log_density(x) - np.abs(x - 4).sum(axis=1))

    result = run(log_density, lambda x: TARGET.gradient(x) - np.sign(x - 4))
    assert result.diagnostics.route == "hamiltonian"


@pytest.mark.parametrize(
    ("gradient", "error", "message"),
    [
        (lambda x: TARGET.gradient(x).T, ValueError, "gradient returned shape"),
        (lambda x: None, ValueError, "gradient returned None"),
        (lambda x: x.nothing, ValueError, "gradient raised AttributeError"),
        (True, TypeError, "gradient must be a callable"),
    ],
)
def test_a_gradient_that_cannot_be_used(gradient, error, message):
    with pytest.raises(error, match=message):
        run(gradient=gradient)


@pytest.mark.parametrize(("d", "gradient"), [(201, None), (5001, np.negative)])
def test_too_many_parameters_are_refused_before_any_call(d, gradient):
    draws = np.random.default_rng(0).normal(size=(300, d))
    with pytest.raises(ValueError, match="at most 200, or 5,000 with gradient="):
        run(pytest.fail, gradient, draws)


class Counted:
    def __init__(self, fails_after=np.inf):
        self.count, self.fails_after = 0, fails_after

    def __call__(self, x):
        if self.count > self.fails_after:
            raise RuntimeError("the node went down")
        self.count += len(x)
        return TARGET.log_density(x)


@pytest.mark.parametrize("stop", [30, 1500, 3700])
def test_a_checkpoint_loses_no_evaluation(plain, tmp_path, stop):
    first, second = Counted(stop), Counted()
    with pytest.raises(ValueError, match="the node went down"):
        run(first, checkpoint=tmp_path / "run.log")
    result = run(second, checkpoint=tmp_path / "run.log")
    assert np.array_equal(result.weights, plain.weights)
    assert result.log_evidence.value == plain.log_evidence.value
    assert first.count + second.count <= BUDGET + 4


def test_a_checkpoint_is_small_and_outlives_a_damaged_record(plain, tmp_path):
    path, again = tmp_path / "run.log", Counted()
    run(checkpoint=path)
    whole = path.read_bytes()
    assert len(whole) < 2 * (BUDGET * 2 * DRAWS[0].nbytes)
    place = whole.index(b'"gradients"', len(whole) // 2)
    path.write_bytes(whole[:place] + b"7" + whole[place:])
    assert np.array_equal(run(again, checkpoint=path).weights, plain.weights)
    assert again.count < BUDGET / 10


def test_a_finished_checkpoint_goes_on_to_a_larger_budget(tmp_path):
    run(checkpoint=tmp_path / "run.log")
    counted = Counted()
    result = run(counted, checkpoint=tmp_path / "run.log", max_evaluations=2 * BUDGET)
    assert BUDGET * 0.9 < counted.count < BUDGET * 1.02
    assert np.abs(TARGET.scores(result)).max() < 5


def test_values_without_gradients_stay_with_the_flows(tmp_path):
    with pytest.raises(ValueError, match="the node went down"):
        run(Counted(1000), None, checkpoint=tmp_path / "run.log")
    counted = Counted()
    result = run(counted, checkpoint=tmp_path / "run.log")
    assert result.diagnostics.route != "hamiltonian"
    # A search that was under way is made again, since it now has gradients.
    assert counted.count < BUDGET - 600


@pytest.mark.parametrize("version", [2, 3])
def test_a_checkpoint_of_an_earlier_release_still_opens(tmp_path, version):
    kept, target, counts = (
        Path(__file__).parent / "checkpoints" / "chains",
        skewed(13),
        [],
    )
    draws = np.array(json.loads((kept / "draws.json").read_text()))
    path = shutil.copy(kept / f"version_{version}.log", tmp_path)

    def counted(x):
        counts.append(len(x))
        return target.log_density(x)

    result = run(counted, target.gradient, draws, checkpoint=path)
    assert sum(counts) < BUDGET - 120
    assert np.abs(target.scores(result)).max() < 5
