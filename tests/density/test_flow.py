import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from fire_is._density.flow.fit import fit_flow
from fire_is._density.flow.fitted_flow import Fit
from fire_is._density.flow.flow import Flow, log_student
from fire_is._density.flow.jacobian import Jacobian
from fire_is._density.flow.losses import DivergenceLoss, LikelihoodLoss
from fire_is._density.flow.truncation import Truncation
from fire_is._density.flow_mixture import FlowMixture
from fire_is._density.proposal import Proposal
from fire_is._density.support import fit_support

MARGINALS = stats.gamma(3), stats.norm(), stats.beta(2, 3), stats.weibull_max(2, 3)
BOUNDS = np.array([marginal.support() for marginal in MARGINALS])
seeds = st.integers(0, 2**32 - 1)
quick = settings(max_examples=8, deadline=None, derandomize=True)


def gaussian_of(x, bounds=None):
    bounds = np.tile([-np.inf, np.inf], (x.shape[1], 1)) if bounds is None else bounds
    return Flow.gaussian(x, np.full(len(x), 1 / len(x)), bounds)


def random_flow(seed):
    """With every kind of term in use, and points where it has mass."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([marginal.rvs(200, random_state=rng) for marginal in MARGINALS])
    flow = gaussian_of(x, BOUNDS)
    step = rng.normal(0, 0.02, flow.layout.size)
    step[flow.layout.slices["power"]] = 0.4, 0, -0.3, 0.6
    step[flow.layout.slices["kurtosis"]] = 0.1
    return flow.moved(step), x


@settings(quick, max_examples=3)
@given(seeds)
def test_the_jacobian_is_that_of_finite_differences(seed):
    flow, x = random_flow(seed)
    nudges = 1e-6 * np.eye(flow.layout.size)
    expected = np.array(
        [
            flow.moved(nudge).log_density(x) - flow.moved(-nudge).log_density(x)
            for nudge in nudges
        ]
    )
    found = Jacobian(flow, x)(np.arange(len(nudges)))
    assert found[:-1] == pytest.approx(expected[:-1] / 2e-6, rel=1e-4, abs=1e-4)
    # The derivative by the kurtosis is itself a difference.
    assert found[-1] == pytest.approx(expected[-1] / 2e-6, rel=5e-3, abs=5e-3)


def test_wild_derivatives_are_zeroed_even_where_they_cancel():
    flow = gaussian_of(np.array([[0.2], [0.5], [0.7]]), np.array([[0.0, 1.0]]))
    tails_and_lean = np.flatnonzero(flow.layout.mask("outer"))[1:]
    # Below a lone lower bound, the two derivatives are exactly opposite.
    flow = flow.within(np.array([[0.1, np.inf]]))
    found = Jacobian(flow, np.array([[0.09], [0.3]]))(tails_and_lean)
    assert not found[:, 0].any()
    assert found[0, 1] == -found[1, 1] != 0


@quick
@given(seeds)
def test_the_points_of_a_flow_follow_its_density(seed):
    flow, _ = random_flow(seed)
    x = flow.sample(stats.qmc.Sobol(5, rng=seed).random(2**14) + 2.0**-31, scale=1.3)
    x = x[np.isfinite(x).all(axis=1)]
    log_known = sum(
        marginal.logpdf(column) for marginal, column in zip(MARGINALS, x.T, strict=True)
    )
    widened, unwidened = (
        np.exp(log_known - flow.log_density(x, np.array([1.3, 1.0]))).sum(axis=1)
        / 2**14
    )
    assert widened == pytest.approx(1, abs=0.03)
    assert abs(unwidened - 1) > 2 * abs(widened - 1)


@pytest.mark.parametrize("df", [1, 4.5, 1e4])
def test_the_base_is_scipys_student_t(df):
    z = np.random.default_rng(0).normal(0, 2, (20, 3))
    assert log_student((z**2).sum(axis=1), 1 / df, 3) == pytest.approx(
        stats.multivariate_t([0] * 3, df=df).logpdf(z)
    )


def banana(x):
    return (
        stats.norm.logpdf(x[:, 0], 0.5)
        + stats.norm.logpdf(x[:, 1], 0.6 * x[:, 0] ** 2)
        + stats.norm.logpdf(x[:, 2])
    )


@pytest.mark.parametrize("seed", range(3))
def test_values_give_a_ridge_and_its_mass_exactly(seed):
    x = np.random.default_rng(seed).normal(0.5, 1.3, (200, 3))
    loss = DivergenceLoss(
        x,
        banana(x) + 7,
        stats.norm.logpdf(x, 0.5, 1.3).sum(axis=1),
        np.zeros(200),
        np.arange(200),
        gaussian_of(x).log_density(x),
    )
    start = Fit.starting_at(gaussian_of(x))
    assert fit_flow(start, loss, cycles=0).misfit > 0.2
    fit = fit_flow(fit_flow(start, loss), loss)
    assert fit.misfit < 0.01
    assert fit.log_mass == pytest.approx(7, abs=0.01)


def test_draws_give_a_ridge_and_normal_draws_give_none():
    z = np.random.default_rng(0).normal(size=(2000, 3))
    x = np.column_stack([z[:, 0] + 0.5, z[:, 1] + 0.6 * (z[:, 0] + 0.5) ** 2, z[:, 2]])
    bent, plain = (
        fit_flow(Fit.starting_at(gaussian_of(y)), LikelihoodLoss(y, np.ones(2000)))
        for y in (x, z)
    )
    assert np.mean(banana(x) - bent.flow.log_density(x)) < 0.02
    assert plain.active.sum() <= Fit.starting_at(plain.flow).active.sum() + 2


@pytest.mark.parametrize(
    "is_inside",
    [
        lambda x: x[:, 0] + x[:, 1] < 0.5,
        lambda x: (x**2).sum(axis=1) < 3,
        lambda x: (np.diff(x) > 0).all(axis=1),
    ],
)
def test_a_support_classifies_new_points(is_inside):
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, 1000, 3))
    assert (
        np.mean(
            (fit_support(x, is_inside(x), rng).log_prob_inside(new) > np.log(0.5))
            == is_inside(new)
        )
        > 0.97
    )


def test_a_flow_samples_no_point_that_it_cannot_map_back():
    """Funnels within funnels lose a far point's digits, and so its density."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((500, 4))
    flow = gaussian_of(x)
    for layer in flow.layers:
        layer.coefficients[0] = 0.3 * layer.mask
        layer.coefficients[-1] = -0.3 * layer.mask
    points = flow.sample(rng.random((20_000, 5)), scale=2.0)
    kept = points[np.isfinite(points).all(axis=1)]
    assert len(kept) > 10_000
    assert np.abs(flow.base_points(kept)).max() < 15


@pytest.mark.parametrize("ends", [(-1, 2), (0.5, np.inf), (-9, -7), (45, 46)])
def test_the_quantile_map_is_that_of_scipys_truncated_normal(ends):
    levels = np.array([[1e-6, 0.02, 0.5, 0.9, 1 - 1e-6]])
    cut, whole = stats.truncnorm(*ends).ppf(levels), stats.norm.ppf(levels)
    truncation = Truncation.between(np.array([ends], float))
    assert truncation.opened(cut) == pytest.approx(whole, abs=1e-4)
    assert truncation.closed(whole) == pytest.approx(cut)


@pytest.mark.parametrize(
    ("ends", "points"),
    [
        ((-1, 2), [-0.999, 0, 1.999]),
        ((0.5, np.inf), [0.501, 3, 60]),
        ((-np.inf, 3), [-60, 0, 2.999]),
        ((45, 46), [45.001, 45.1, 45.999]),
    ],
)
def test_the_gradients_of_the_quantile_map_are_those_of_differences(ends, points):
    def log_density(cut, ends):
        """With a normal of mean 1 and variance 4 after the map."""
        truncation = Truncation.between(ends)
        opened = truncation.opened(cut)
        return (opened**2 - cut**2) / 2 - truncation.log_mass - (opened - 1) ** 2 / 8

    ends, cut = np.array([ends], float), np.array([points], float)
    truncation = Truncation.between(ends)
    opened = truncation.opened(cut)
    by_cut, by_ends = truncation.backward(cut, opened, (1 - opened) / 4)
    for found, nudge in zip([by_cut, *by_ends[0]], 1e-6 * np.eye(3), strict=True):
        rise = log_density(cut + nudge[0], ends + nudge[1:])
        rise -= log_density(cut - nudge[0], ends - nudge[1:])
        assert found.ravel() == pytest.approx(rise[0] / 2e-6, rel=5e-3, abs=1e-4)


@settings(quick, max_examples=3)
@given(seeds)
def test_replicates_of_a_proposal_each_measure_its_mass(seed):
    flow, _ = random_flow(seed)
    proposal = Proposal.around(FlowMixture.of([Fit.starting_at(flow)]), far=0.1)
    points, replicate = proposal.draw_replicates(1024, 4, np.random.default_rng(seed))
    weights = np.exp(flow.log_density(points.x) - points.log_sampler)
    masses = 4 * np.bincount(replicate, weights)
    assert masses == pytest.approx(np.ones(4), abs=0.03)
    assert len(set(masses)) == 4
