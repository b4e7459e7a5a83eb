"""An interrupted correction goes on from its file, and ends as if never stopped."""

import json
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from problems import errors_off, wide_draws

import fire_is

pytestmark = pytest.mark.filterwarnings("ignore::fire_is.UnreliableResultWarning")

X = wide_draws(n=300)
BUDGET = 1200
CHECKS = 4  # calls that compare the target with the file
KEPT = Path(__file__).parent / "checkpoints"


class Target:
    """A normal with blobs, which counts its points and can fail at one of them."""

    def __init__(self, fails_at=None, error=RuntimeError, centre=1.0):
        self.fails_at, self.error, self.centre, self._counter = (
            fails_at,
            error,
            centre,
            count(),
        )
        self.calls = 0

    def __call__(self, x):
        numbers = [next(self._counter) for _ in np.atleast_2d(x)]
        self.calls = max(self.calls, numbers[-1] + 1)
        if self.fails_at in numbers:
            raise self.error("the node went down")
        return -0.5 * np.sum((x - self.centre) ** 2, axis=-1), x[..., 0] * x[..., 1]


def run(target, path=None, draws=X, **options):
    return fire_is.correct(
        draws,
        target,
        checkpoint=path,
        **{"rng": 0, "max_evaluations": BUDGET} | options,
    )


def interrupt(path, at=500, **options):
    target = Target(fails_at=at)
    with pytest.raises(ValueError, match="the node went down"):
        run(target, path, **options)
    return target


def assert_same(result, expected):
    assert_array_equal(result.draws.values, expected.draws.values)
    assert_array_equal(result.weights, expected.weights)
    assert_array_equal(
        result.draws.derived.get("blobs"), expected.draws.derived.get("blobs")
    )
    assert repr(result) == repr(expected)


@pytest.fixture(scope="module")
def whole():
    return run(Target())


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "run.log"
    run(Target(), path)
    return path.read_bytes()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.log"


@pytest.mark.parametrize("at", [0, 1, 3, 500])
def test_after_an_exception_no_call_is_lost(path, whole, at):
    interrupt(path, at)
    again = Target()
    assert_same(run(again, path), whole)
    assert 0 <= at + again.calls - whole.diagnostics.evaluations <= min(CHECKS, at)


def test_ctrl_c_stays_itself_and_may_come_again_and_again(path, whole):
    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            run(Target(fails_at=150, error=KeyboardInterrupt), path)
    assert_same(run(Target(), path), whole)


def test_a_vectorised_target_loses_one_batch(path):
    expected, first, again = (
        run(Target(), vectorize=True),
        interrupt(path, vectorize=True),
        Target(),
    )
    assert_same(run(again, path, vectorize=True), expected)
    assert (
        first.calls + again.calls
        <= expected.diagnostics.evaluations + BUDGET / 32 + CHECKS
    )


@pytest.mark.parametrize("kind", ["threads", "bare map"])
def test_a_pool_loses_only_the_call_that_failed(path, whole, kind):
    with ThreadPoolExecutor(3) as threads:
        pool = (
            threads
            if kind == "threads"
            else SimpleNamespace(map=lambda *given: list(threads.map(*given)))
        )
        first, again = interrupt(path, pool=pool), Target()
    assert_same(run(again, path), whole)
    assert first.calls + again.calls <= whole.diagnostics.evaluations + 1 + CHECKS


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="there is no SIGKILL")
def test_after_a_kill(path, whole):
    np.save(path.with_name("x.npy"), X)
    script = f"""
import itertools, os, signal, numpy as np, fire_is
calls = itertools.count()
def target(x):
    if next(calls) == 500:
        os.kill(os.getpid(), signal.SIGKILL)
    return -0.5 * np.sum((x - 1.0) ** 2), x[0] * x[1]
x = np.load({str(path.with_name("x.npy"))!r})
fire_is.correct(x, target, rng=0, max_evaluations={BUDGET}, checkpoint={str(path)!r})
"""
    assert (
        subprocess.run([sys.executable, "-c", script], check=False).returncode
        == -signal.SIGKILL
    )
    again = Target()
    assert_same(run(again, path), whole)
    assert 500 + again.calls <= whole.diagnostics.evaluations + CHECKS


@settings(derandomize=True, deadline=None, max_examples=8)
@given(st.integers(0, 300) | st.integers(0, 100_000))
def test_a_file_may_end_at_any_byte(tmp_path_factory, finished, whole, length):
    path, last = tmp_path_factory.mktemp("cut") / "run.log", Target()
    path.write_bytes(finished[:length])
    assert_same(run(Target(), path), whole)
    assert_same(run(last, path), whole)
    assert last.calls <= CHECKS


def test_a_damaged_record_costs_its_own_evaluation(path, finished, whole):
    place, again = finished.index(b'"values":[', len(finished) // 2) + 11, Target()
    path.write_bytes(finished[:place] + b"77" + finished[place:])
    assert_same(run(again, path), whole)
    assert again.calls <= CHECKS + 1


@pytest.mark.parametrize(
    "rng", [None, np.random.default_rng(0)], ids=["None", "Generator"]
)
def test_without_a_seed_the_file_supplies_it(path, rng):
    interrupt(path, rng=rng)
    again = Target()
    result = run(again, path, rng=rng)
    assert 500 + again.calls <= result.diagnostics.evaluations + CHECKS
    assert_same(run(Target(), path, rng=rng), result)


@pytest.mark.parametrize(
    "change", [{"max_evaluations": 2000}, {"max_evaluations": 800}, {"rng": 1}], ids=str
)
def test_another_budget_or_seed_goes_on_from_the_stored_evaluations(
    path, finished, whole, change
):
    path.write_bytes(finished)
    other, repeated = Target(), Target()
    result = run(other, path, **change)
    assert other.calls <= max(change.get("max_evaluations", 0) - BUDGET, 0) + 30
    assert errors_off(result.mean(), 1, widest=0.005) < 5
    assert_same(run(repeated, path, **change), result)
    assert_same(run(repeated, path), whole)
    assert repeated.calls <= 2 * CHECKS


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        (Target(centre=1.01), {}, "another target"),
        (Target(centre=1.01), {"rng": 5, "max_evaluations": 900}, "another target"),
        (lambda x: Target()(x)[0], {}, "another target, whose blobs"),
        (
            lambda x: Target()(x) if np.abs(x - 1).max() < 2 else -np.inf,
            {},
            "another target",
        ),
        (Target(), {"draws": X[1:]}, "other draws"),
        (
            Target(),
            {"draws": fire_is.as_draws(X, weights=1 + np.arange(300) % 2)},
            "other draws",
        ),
        (Target(), {"bounds": [(-9, 9)] * 2}, "other bounds"),
    ],
)
def test_a_file_of_something_else_is_refused_and_left_alone(
    path, finished, target, options, message
):
    path.write_bytes(finished)
    with pytest.raises(ValueError, match=message):
        run(target, path, **options)
    assert path.read_bytes() == finished


def test_a_noisy_target_is_still_the_same_target(path):
    noise = np.random.default_rng(0)

    def noisy(target):
        return lambda x: target(x)[0] + 0.05 * noise.normal()

    with pytest.raises(ValueError, match="went down"):
        run(noisy(Target(fails_at=500)), path)
    with pytest.raises(ValueError, match="another target"):
        run(noisy(Target(centre=3)), path)
    assert run(noisy(Target()), path).mean().value == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a,b\n1,2\n", "not a checkpoint"),
        (b"\n", "not a checkpoint"),
        (b"fire_is checkpoint, format 99\n", "99"),
    ],
)
def test_a_foreign_or_newer_file_is_never_written_to(path, content, message):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        run(Target(), path)
    assert path.read_bytes() == content


def test_a_bad_path_fails_before_any_call(tmp_path):
    target = Target()
    for path, message in (
        (tmp_path, "a folder"),
        (tmp_path / "no" / "run.log", "does not exist"),
        (True, "path"),
    ):
        with pytest.raises((OSError, TypeError), match=message):
            run(target, path)
    assert target.calls == 0


def test_it_goes_on_where_the_arithmetic_differs(path, monkeypatch):
    """As on another processor, no fit gives the digits that it gave."""
    interrupt(path, at=1000)
    monkeypatch.setattr("fire_is._density.mode_loss.HIGHEST_POWER", 0.7001)
    monkeypatch.setattr("fire_is._numerics.sobol.HALF_SOBOL_STEP", 2.0**-32)
    again = Target()
    assert errors_off(run(again, path).mean(), 1, widest=0.005) < 5
    assert again.calls <= BUDGET - 1000 + CHECKS


@pytest.mark.parametrize("has_locks", [True, False])
def test_two_runs_on_one_file_never_mix(path, monkeypatch, has_locks):
    if not has_locks:
        monkeypatch.setattr(
            "fire_is._target.checkpoint.Checkpoint._lock", lambda _: None
        )
    first = Target()

    def starts_another(x):
        if first.calls == 50:
            run(Target(), path, max_evaluations=100)
        return first(x)

    with pytest.raises(ValueError, match="in use by another run"):
        run(starts_another, path)


def whole_lines(path):
    lines = path.read_bytes().split(b"\n")[1:]
    return [line for line in lines if line.endswith(b"}")]


@pytest.mark.parametrize("kept", sorted(KEPT.glob("*.log")), ids=lambda kept: kept.name)
def test_checkpoints_of_earlier_releases_still_open(path, kept):
    shutil.copy(kept, path)
    draws, target = np.array(json.loads((KEPT / "draws.json").read_text())), Target()
    with pytest.raises(ValueError, match="another target"):
        run(Target(centre=2), path, draws)
    assert errors_off(run(target, path, draws).mean(), 1, widest=0.005) < 5
    stored = sum(
        len(json.loads(line[9:]).get("values", ())) for line in whole_lines(kept)
    )
    assert stored > 20
    assert target.calls <= BUDGET - stored + CHECKS
    assert path.read_bytes().startswith(kept.read_bytes())
