"""`sweep` on families whose answers are known in closed form."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import fire_is
from fire_is._target.models.base import Model, Variable

DRAWS = np.random.default_rng(0).normal(size=(2000, 2))
LOG_2PI = np.log(2 * np.pi)


def normal(x, centre=0.0, scale=1.0):
    return -0.5 * np.sum(((x - centre) / scale) ** 2, axis=-1)


def slope(x, centre=0.0, scale=1.0):
    return (centre - x) / scale**2


def is_close(estimate, truth, slack=1e-3):
    return bool(np.all(np.abs(estimate.value - truth) < 4.5 * estimate.stderr + slack))


def swept(*arguments, **options):
    return fire_is.sweep(*arguments, **{"vectorize": True, "rng": 0} | options)


def test_near_and_far_cases_have_their_own_means_and_evidences():
    cases = [{}, {"centre": 40.0}, {"scale": 0.01}, {"centre": 0.3, "scale": 5.0}]
    result = swept(DRAWS, normal, cases)
    for case, own in zip(cases, result.values(), strict=True):
        assert is_close(own.mean(), case.get("centre", 0))
        assert is_close(own.log_evidence, LOG_2PI + 2 * np.log(case.get("scale", 1)))
    spent = sum(own.diagnostics.evaluations for own in result.values())
    assert spent < result.evaluations < 1.05 * spent
    table = result.summary().loc[1]
    assert np.all(np.abs(table["shift"] - 40) < 4.5 * table["shift_stderr"] + 1e-3)


def test_chains_pass_their_tuning_on_and_refit_it_for_a_far_case():
    draws = np.random.default_rng(1).normal(size=(2000, 20))
    scales = np.geomspace(0.01, 30, 20)
    cases = [{}, {"centre": 0.5}, {"centre": 60.0, "scale": scales}]
    result = swept(draws, normal, cases, gradient=slope)
    for case, own in zip(cases, result.values(), strict=True):
        centre, scale = case.get("centre", 0), case.get("scale", np.ones(20))
        assert own.diagnostics.route == "hamiltonian"
        assert own.log_evidence.reliable
        squares = own.expect(((own.draws.values - centre) / scale) ** 2)
        assert is_close(squares, 1, 0.01)
        assert is_close(own.log_evidence, 10 * LOG_2PI + np.log(scale).sum(), 0.02)


def test_a_case_that_opens_a_second_mode_is_searched_anew():
    def target(x, share):
        with np.errstate(divide="ignore"):
            far = np.log(share) + normal(x, 14.0)
        return np.logaddexp(np.log1p(-share) + normal(x), far)

    result = swept(DRAWS, target, [{"share": 0.0}, {"share": 0.5}, {"share": 0.0}])
    for own, mean in zip(result.values(), [0, 7, 0], strict=True):
        assert is_close(own.mean(), mean, 0.02)


def test_a_mode_of_the_draws_outlives_a_case_that_lacks_it():
    """It is too far and too narrow for a search, so only the draws show it."""
    far = np.array([300.0, -170.0])
    draws = np.vstack([DRAWS[:1950], far + 0.1 * DRAWS[1950:]])

    def target(x, log_share):
        return np.logaddexp(normal(x), log_share + normal(x, far, 0.1) + np.log(100))

    result = swept(draws, target, [{"log_share": -1e4}, {"log_share": 0.0}])
    assert is_close(result[1].expect(lambda x: x[0] > 100), 0.5, 0.01)


def test_a_case_with_no_mass_is_flagged_and_spoils_no_other():
    targets = {"fair": normal, "void": lambda x: np.full(len(x), -np.inf)}
    with pytest.warns(fire_is.UnreliableResultWarning, match="'void'.*-inf") as caught:
        result = swept(DRAWS, targets)
    assert len(caught) == 1
    assert is_close(result["fair"].mean(), 0)
    assert result["fair"].diagnostics.reliable
    assert not result.pooled().diagnostics.reliable
    assert "UNRELIABLE" in repr(result).splitlines()[3]
    assert result.summary()["reliable"].tolist() == [True, True, False, False]


def test_a_finer_precision_is_met_and_a_budget_is_for_each_case():
    cases = [{"centre": 1.0}, {"centre": 2.0}]
    for own in swept(DRAWS, normal, cases, precision=0.01).values():
        assert own.mean().stderr.max() < 0.01
    for own in swept(DRAWS, normal, cases, max_evaluations=300).values():
        assert 250 < own.diagnostics.evaluations <= 300


def test_a_black_box_takes_priors_that_the_draws_do_not_reach():
    prior = {"a": stats.uniform(-5, 10)}
    target = fire_is.from_prior(lambda x: normal(x, 0.0, 10.0), prior)
    draws = {"a": np.random.default_rng(0).uniform(-5, 5, 1000)}
    ranges = [(-5, 5), (-50, 50), (20, 30)]
    cases = [{}, *({"a": stats.uniform(a, b - a)} for a, b in ranges[1:])]
    result = swept(draws, target, cases)
    for own, (low, high) in zip(result.values(), ranges, strict=True):
        truth = stats.truncnorm(low / 10, high / 10, scale=10)
        assert is_close(own.expect(lambda x: x[0] ** 2), truth.moment(2), 0.05)


def test_a_pool_changes_nothing_and_its_errors_name_the_case():
    cases = [{"centre": float(centre)} for centre in range(3)]
    alone = swept(DRAWS, normal, cases)

    def fragile(x, centre):
        if centre == 2 and x.max() > 6:
            raise KeyError("too far")
        return normal(x, centre)

    with ThreadPoolExecutor(2) as pool:
        shared = swept(DRAWS, normal, cases, pool=pool)
        with pytest.raises(ValueError, match=r"(?s)case 2.*too far"):
            swept(DRAWS, fragile, cases, pool=pool)
    for label, own in alone.items():
        np.testing.assert_allclose(shared[label].weights, own.weights, rtol=1e-6)


@pytest.mark.parametrize("dimension", [2, 14])
def test_a_checkpoint_resumes_at_the_case_that_it_reached(tmp_path, dimension):
    draws, counts = np.random.default_rng(0).normal(size=(1000, dimension)), []

    def run(stop_at=np.inf, offset=0.0, **options):
        counts.append(0)

        def target(x, centre):
            counts[-1] += len(x)
            if counts[-1] > stop_at:
                raise KeyboardInterrupt
            return normal(x, centre + offset)

        cases = [{"centre": 0.5 * k} for k in range(3)]
        gradient = slope if dimension > 2 else None
        return swept(draws, target, cases, gradient=gradient, **options)

    whole, path = run(), tmp_path / "log"
    with pytest.raises(KeyboardInterrupt):
        run(0.9 * counts[0], checkpoint=path)
    resumed = run(checkpoint=path, rng=None)
    assert counts[-1] < 0.55 * counts[0]
    assert resumed.evaluations == whole.evaluations
    np.testing.assert_allclose(resumed.summary()["mean"], whole.summary()["mean"])
    with pytest.raises(ValueError, match=r"In the case 0.*another target"):
        run(offset=0.1, checkpoint=path)


def never(x, centre=0.0):
    raise AssertionError("It was evaluated.")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((never, []), "no cases"),
        (([],), "no cases"),
        ((never,), "no cases"),
        ((never, {"a": {"centre": 1}, "b": {"center": 1}}), "case 'b'.*'center'"),
        ((never, {"centre": 1.0}), "case 'centre' must be a mapping"),
        (([never, 3],), "case 1.*callable"),
        (([never], [{}]), "one target"),
    ],
)
def test_bad_cases_are_refused_before_any_work(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fire_is.sweep(DRAWS, *arguments)


@pytest.mark.slow
def test_a_factor_shares_the_error_of_its_density_between_the_cases():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = swept(DRAWS, log_factor=normal, cases=[{"centre": 1.0}] * 4)
    pooled, single = result.pooled().mean(), result[0].mean()
    assert is_close(pooled, 0.5)
    assert np.all(pooled.error_parts["fit"] > 0.8 * single.error_parts["fit"])


class TwoScales(Model):
    """A unit normal, with 30% of its mass given another width in one parameter."""

    def __init__(self, width):
        self.free, self.deterministic = {"x": Variable((3,), np.dtype(float))}, {}
        self.unconstrained_shapes, self.scales = {"x": (3,)}, np.array([width, 1, 1])

    def constrain(self, u):
        return {"x": u}

    def unconstrain(self, values):
        return values["x"]

    def _log_density(self, u):
        return self._with_gradient(u)[0]

    def _with_gradient(self, u):
        other = np.log(0.3 / self.scales[0]) + normal(u, 0, self.scales)
        values = np.logaddexp(np.log(0.7) + normal(u), other)
        share = np.exp(other - values)[:, None]
        return values, (1 - share) * slope(u) + share * slope(u, 0, self.scales)


@pytest.mark.slow
def test_a_spike_or_a_skirt_in_a_later_case_of_a_model_is_measured():
    x = np.random.default_rng(0).normal(size=(2000, 3))
    draws = fire_is.as_draws(x, names=["x[0]", "x[1]", "x[2]"])
    targets = {width: TwoScales(width) for width in (1.0, 0.02, 8.0)}
    for width, own in fire_is.sweep(draws, targets, rng=0).items():
        assert own.diagnostics.reliable
        assert is_close(own.expect(lambda x: x[0] ** 2), 0.7 + 0.3 * width**2, 0.01)
        assert is_close(own.log_evidence, 1.5 * LOG_2PI, 0.01)
