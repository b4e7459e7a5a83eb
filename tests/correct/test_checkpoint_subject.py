"""A checkpoint knows what it is of, and which process holds it."""

import multiprocessing
import sys

import numpy as np
import pytest

import fire_is
from fire_is._target.checkpoint import Checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::fire_is.UnreliableResultWarning")


def log_q(x):
    return -0.5 * np.sum((x - 1) ** 2, axis=-1)


def draws(d):
    return np.random.default_rng(0).normal(size=(300, d))


@pytest.mark.parametrize(
    "roles", [("log_factor", "log_target"), ("log_target", "log_factor")]
)
def test_a_factor_is_not_a_whole_target(tmp_path, roles):
    options = {"checkpoint": tmp_path / "run", "max_evaluations": 60, "rng": 0}
    fire_is.correct(draws(1), **{roles[0]: log_q}, **options)
    with pytest.raises(ValueError, match=f"made with {roles[0]}"):
        fire_is.correct(draws(1), **{roles[1]: log_q}, **options)


def test_a_mended_gradient_goes_on_and_another_is_refused(tmp_path):
    def run(gradient):
        options = {"checkpoint": tmp_path / "run", "max_evaluations": 4000, "rng": 0}
        return fire_is.correct(
            draws(14), log_q, gradient=gradient, vectorize=True, **options
        )

    with pytest.raises(ValueError, match="gradient is wrong"):
        run(lambda x: x - 1)
    assert run(lambda x: 1 - x).mean().value == pytest.approx(np.ones(14), abs=0.05)
    with pytest.raises(ValueError, match="made with another gradient"):
        run(lambda x: 1.5 - x)


@pytest.mark.skipif(sys.platform != "linux", reason="it forks, and locks a file")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_does_not_hold_the_lock(tmp_path):
    def opened():
        source = fire_is.as_draws(draws(1))
        return Checkpoint(tmp_path / "run", source, np.array([[-9.0, 9]]), "log_target")

    first = opened()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        pool.apply(abs, (1,))
        with pytest.raises(ValueError, match="in use"):
            opened()
        first._file.close()  # A kill closes the file, and does not unlock it.
        opened().close()
