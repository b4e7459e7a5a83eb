"""Angles, against von Mises densities."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import fire_is
from fire_is._density.flow.flow import Flow
from fire_is._numerics.unconstraining import UnconstrainingTransform

TURN = (0.0, 2 * np.pi)


def von_mises(centres, kappa):
    """A normalised log density, and its gradient. It must be called within the turn."""

    def log_density(x):
        assert ((x >= 0) & (x <= 2 * np.pi)).all()
        return stats.vonmises.logpdf(x, kappa, centres).sum(axis=-1)

    return log_density, lambda x: -kappa * np.sin(x - centres)


def around(centres, kappa, count=2000):
    x = np.random.default_rng(0).vonmises(centres, kappa, (count, len(centres)))
    return x % (2 * np.pi)


def assert_is_von_mises(result, centres, kappa, within=0.02):
    assert result.diagnostics.reliable
    assert result.log_evidence.value == pytest.approx(0, abs=3 * within)
    length = special.i1e(kappa) / special.i0e(kappa)
    found = result.weights @ np.exp(1j * (result.draws.values - centres))
    assert np.abs(found - length).max() < within / np.sqrt(kappa)


@pytest.mark.parametrize("budget", [None, 300])
@pytest.mark.parametrize("periodic", [[0, 1, -1], None], ids=["declared", "undeclared"])
def test_three_angles_move_across_the_seam(periodic, budget):
    centres = np.array([0.02, 6.25, 0.1])
    result = fire_is.correct(
        around(np.array([0.3, 6.0, 0.35]), 200),
        von_mises(centres, 100)[0],
        bounds=[TURN] * 3,
        periodic=periodic,
        max_evaluations=budget,
        vectorize=True,
        rng=0,
    )
    assert_is_von_mises(result, centres, 100, within=0.05)


@pytest.mark.parametrize("kappa", [0.5, 3, 300])
def test_an_angle_goes_to_the_far_side(kappa):
    centres = np.array([0.1, 3.0])
    target, draws = von_mises(centres, kappa)[0], around(centres + 2.9, 50)
    options = {"bounds": [TURN] * 2, "periodic": [0, 1], "vectorize": True, "rng": 0}
    assert_is_von_mises(fire_is.correct(draws, target, **options), centres, kappa)


@pytest.mark.parametrize(
    ("shift", "kappa", "periodic"),
    [(0.3, 50, range(15)), (3.0, 50, range(15)), (1, 1, range(15)), (0.3, 50, None)],
)
def test_hamiltonian_chains_cross_the_seam(shift, kappa, periodic):
    centres = np.linspace(-0.1, 0.1, 15)
    target, gradient = von_mises(centres, kappa)
    result = fire_is.correct(
        around(centres + shift, 400),
        target,
        gradient=gradient,
        bounds=[TURN] * 15,
        periodic=periodic,
        vectorize=True,
        rng=0,
    )
    assert result.diagnostics.route == "hamiltonian" or periodic is None
    assert_is_von_mises(result, centres, kappa, within=0.07)


def test_chains_that_started_again_resume_from_a_checkpoint(tmp_path):
    centres, calls = np.zeros(15), []
    target, gradient = von_mises(centres, 50)

    def run(limit, **options):
        def counted(x):
            calls.append(len(x))
            if sum(calls) > limit:
                raise KeyboardInterrupt
            return target(x)

        options |= {"bounds": [TURN] * 15, "periodic": range(15), "vectorize": True}
        draws = around(centres + 2.5, 400)
        return fire_is.correct(draws, counted, gradient=gradient, rng=0, **options)

    with pytest.raises(KeyboardInterrupt):
        run(3000, checkpoint=tmp_path / "run")
    resumed = run(np.inf, checkpoint=tmp_path / "run")
    assert sum(calls) < resumed.diagnostics.evaluations + 100
    assert np.array_equal(resumed.weights, run(np.inf).weights)


@pytest.fixture(scope="module")
def reweighted():
    """From draws that were never wrapped."""
    x = np.random.default_rng(0).vonmises(0.1, 15, (3000, 1))
    draws, target = fire_is.as_draws(x, names=["phase"]), von_mises(-0.05, 25)[0]
    return fire_is.reweight(draws, target, bounds=TURN, periodic="phase", rng=0)


def test_reweight_wraps_the_draws(reweighted):
    assert_is_von_mises(reweighted, -0.05, 25)
    assert reweighted.draws.values.min() >= 0


def test_the_summary_is_circular_and_is_saved(reweighted, tmp_path):
    reweighted.save(tmp_path / "result.nc")
    row = fire_is.load(tmp_path / "result.nc").summary().loc["phase"]
    exact = stats.vonmises(25, 2 * np.pi - 0.05)
    assert row["mean"] == pytest.approx(exact.mean(), abs=0.005)
    assert 0 < row["mean_stderr"] < 0.005
    assert row[["2.5%", "97.5%"]].tolist() == pytest.approx(
        exact.interval(0.95), abs=0.02
    )
    assert row["sd"] == pytest.approx(0.2, abs=0.01)
    # `mean` is that of the numbers within the bounds.
    assert 3 < reweighted.mean().value[0] < 4.5


def test_a_plot_keeps_the_peak_whole(reweighted):
    pytest.importorskip("matplotlib")
    low, high = fire_is.plot.marginals(reweighted)[0].get_xlim()
    assert low < 2 * np.pi < high < low + 3


def test_a_result_hands_its_angles_on(reweighted):
    renamed = fire_is.as_draws(reweighted, names=["psi"])
    result = fire_is.correct(renamed, von_mises(0.2, 25)[0], rng=0)
    assert_is_von_mises(result, 0.2, 25)
    assert result.summary().loc["psi", "mean"] == pytest.approx(0.2, abs=0.005)


@pytest.mark.parametrize("mark", ["periodic", "T", "F"])
def test_a_ranges_file_declares_an_angle(tmp_path, mark):
    x = around(np.zeros(1), 9)
    np.savetxt(tmp_path / "run.txt", np.column_stack([np.ones((2000, 2)), x]))
    (tmp_path / "run.paramnames").write_text("phi\n")
    (tmp_path / "run.ranges").write_text(f"phi 0 6.2831854 {mark}\n")
    draws = fire_is.read_draws(tmp_path / "run.txt")
    sd = fire_is.reweight(draws, log_factor=np.zeros(2000)).summary().loc["phi", "sd"]
    assert (sd < 0.4) == (mark != "F")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"periodic": [0]}, "bounds must be one period"),
        ({"periodic": ["nope"], "bounds": TURN}, "neither the name nor the position"),
        ({"periodic": [True], "bounds": TURN}, "neither the name nor the position"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        fire_is.correct(around(np.ones(1), 9), von_mises(0, 1)[0], **options)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(0, 6.28), st.floats(0.1, 200))
def test_a_flow_on_the_circle_is_the_density_of_its_points(centre, kappa):
    x, bounds = around(np.array([centre]), kappa, 200), np.array([TURN])
    flow = Flow.gaussian(x, np.full(200, 1 / 200), bounds, (0,))
    grid = (np.arange(4000) + 0.5) * 2 * np.pi / 4000
    mass = np.exp(flow.log_density(grid[:, None])) * 2 * np.pi / 4000
    assert mass.sum() == pytest.approx(1, abs=1e-3)
    points = flow.sample(np.column_stack([grid / (2 * np.pi), np.full(4000, 0.5)]))
    assert np.mean(points < 1) == pytest.approx(mass[grid < 1].sum(), abs=5e-3)


def test_the_window_keeps_one_turn_and_has_its_own_slope():
    unconstraining = UnconstrainingTransform.around(
        around(np.ones(1), 9), np.array([TURN]), (0,)
    )
    y = np.linspace(-7, 9, 20_001)[:, None]
    log_window, slopes = unconstraining.windowed(y, np.zeros(len(y)), 0 * y)
    assert integrate.trapezoid(np.exp(log_window), y[:, 0]) == pytest.approx(2 * np.pi)
    assert np.gradient(log_window, y[:, 0]) == pytest.approx(slopes[:, 0], abs=0.01)
