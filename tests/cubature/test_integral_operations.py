"""Pools, checkpoints and the progress bar, for integrals and probabilities."""

import shutil
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import dblquad

import fire_is

BOX = [(0, 1)] * 2
DRAWS = np.random.default_rng(0).normal(size=(2000, 2))


def kink(x):
    return np.abs(x[..., 0] - x[..., 1])


def normal(x):
    return -0.5 * np.sum(x**2, axis=-1)


class Counted:
    """It counts its points, and is interrupted once it has had the `most`."""

    def __init__(self, function, most=np.inf):
        self.function, self.most, self.points = function, most, 0

    def __call__(self, x):
        if self.points >= self.most:
            raise KeyboardInterrupt
        self.points += len(x)
        return self.function(x)


@pytest.mark.parametrize(
    "kind",
    [ThreadPoolExecutor, pytest.param(ProcessPoolExecutor, marks=pytest.mark.slow)],
)
def test_a_pool_changes_nothing(kind):
    options = {"bounds": BOX, "rtol": 0.01, "rng": 0}
    with kind(2) as pool:
        pooled = fire_is.integrate(np.prod, pool=pool, **options)
    assert pooled.value == fire_is.integrate(np.prod, **options).value


def test_the_progress_bar_counts_and_shows_the_error(capsys):
    fire_is.integrate(kink, bounds=BOX, max_evaluations=256, progress=True, rng=0)
    shown = capsys.readouterr().err
    assert "256/256" in shown
    assert "relative error" in shown


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"rtol": 1e-2}, {"rtol": 2e-4}),
        ({"max_evaluations": 1024}, {"max_evaluations": 4096}),
    ],
)
def test_a_checkpoint_goes_on_to_a_finer_answer(tmp_path, first, second):
    def run(**options):
        h = Counted(kink)
        options |= {"bounds": BOX, "vectorize": True, "rng": 0}
        return fire_is.integrate(h, **options), h.points

    (_, early), (found, late) = (
        run(checkpoint=tmp_path / "log", **options) for options in (first, second)
    )
    total = early + late - 4  # So many points show that the function is the same.
    assert early == 1024
    assert total <= 2 ** round(np.log2(total)) <= total + 4
    assert found.value == pytest.approx(1 / 3, abs=1e-3)


def test_an_interrupted_probability_repeats_no_evaluation(tmp_path):
    def run(most=np.inf, **options):
        margin, target = Counted(lambda x: x[:, 0] - 5, most), Counted(normal)
        options |= {"vectorize": True, "rng": 0}
        return fire_is.probability(margin, DRAWS, target, **options), margin, target

    whole, margin, target = run()
    with pytest.raises(KeyboardInterrupt):
        run(most=2500, checkpoint=tmp_path / "log")
    resumed, later_margin, later_target = run(checkpoint=tmp_path / "log")
    assert resumed.value == whole.value
    assert later_margin.points < margin.points - 2400
    assert later_target.points < target.points - 2400


def test_a_checkpoint_of_another_function_is_refused(tmp_path):
    options = {"bounds": BOX, "rtol": 0.01, "checkpoint": tmp_path / "log"}
    fire_is.integrate(kink, vectorize=True, rng=0, **options)
    with pytest.raises(ValueError, match="another function"):
        fire_is.integrate(lambda x: -kink(x), vectorize=True, rng=0, **options)


def test_a_released_checkpoint_of_an_integral_still_opens(tmp_path):
    """The file was written by the first release that had such checkpoints."""
    released = Path(__file__).parent / "checkpoints" / "version_2_integral.log"
    options = {"bounds": BOX, "max_evaluations": 256, "vectorize": True, "rng": 0}
    options["checkpoint"] = shutil.copy(released, tmp_path)
    with pytest.raises(ValueError, match="another function"):
        fire_is.integrate(lambda x: 2 * kink(x), log_target=normal, **options)
    with pytest.raises(ValueError, match="checkpoint"):
        fire_is.integrate(kink, log_target=lambda x: 2 * normal(x), **options)
    found = fire_is.integrate(kink, log_target=normal, **options)
    half, _ = dblquad(
        lambda y, x: (x - y) * np.exp(-(x * x + y * y) / 2), 0, 1, 0, lambda x: x
    )
    assert abs(found.value - 2 * half) < 4 * found.stderr
