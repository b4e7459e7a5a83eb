"""`FIRE` and the baselines in scikit-learn's pipelines and searches."""

import numpy as np
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from fire_is import FIRE
from fire_is.baselines import KMM, LSIF, TIKDE

pytestmark = pytest.mark.filterwarnings("error:The Pipeline")

RNG = np.random.default_rng(0)
P = 10 + 3 * RNG.normal(0, 1, (200, 2))
Q = 10 + 3 * RNG.normal(0.2, 0.8, (160, 2))
HELD_OUT_Q = 10 + 3 * RNG.normal(0.2, 0.8, (500, 2))
VALUES = np.exp(-np.sum((P - 10) ** 2, axis=1) / 12)
LABELS = RNG.integers(0, 2, len(P))
ESTIMATORS = [FIRE(), FIRE(1.0, 1e-6), TIKDE(1.0, 0.1), LSIF(2.0, 0.01), KMM(bound=5)]
each_estimator = pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)


def weights(fitted, x):
    last = fitted[-1] if isinstance(fitted, Pipeline) else fitted
    return last.weights_ if isinstance(last, KMM) else fitted.predict(x)


def scaled(estimator, **options):
    steps = [("scale", StandardScaler()), ("ratio", clone(estimator))]
    return Pipeline(steps, **options)


def l2_score(fitted, x, y=None):
    """Minus the squared error in L2(p), up to a constant."""
    return 2 * fitted.predict(HELD_OUT_Q).mean() - np.mean(fitted.predict(x) ** 2)


@each_estimator
def test_a_pipeline_ignores_y_and_passes_q_on(estimator):
    expected = weights(clone(estimator).fit(P, target_sample=Q), P)
    pipeline = Pipeline([("nothing", "passthrough"), ("ratio", estimator)])
    for y in (None, LABELS):
        fitted = clone(pipeline).fit(P, y, ratio__target_sample=Q)
        np.testing.assert_array_equal(weights(fitted, P), expected)


@each_estimator
def test_a_pipeline_can_transform_both_samples(estimator):
    scale = StandardScaler().fit(P).transform
    expected = weights(clone(estimator).fit(scale(P), target_sample=scale(Q)), scale(P))
    with config_context(enable_metadata_routing=True):
        pipeline = scaled(estimator, transform_input=["target_sample"])
        fitted = clone(pipeline).fit(P, target_sample=Q)
        np.testing.assert_allclose(weights(fitted, P), expected)


@pytest.mark.parametrize("estimator", ESTIMATORS[1:], ids=repr)
@pytest.mark.filterwarnings("ignore:p and q barely", "ignore:The ratio averages")
def test_a_sample_that_skipped_the_earlier_steps_warns(estimator):
    with pytest.warns(UserWarning, match="transformed x but not target_sample"):
        scaled(estimator).fit(P, ratio__target_sample=Q)


@pytest.mark.filterwarnings("ignore:p and q barely", "ignore:The ratio averages")
def test_so_does_one_that_skipped_those_of_an_outer_pipeline():
    outer = scaled(Pipeline([("inner", FIRE(1.0, 1e-6))]))
    with pytest.warns(UserWarning, match="transformed x but not target_sample"):
        outer.fit(P, ratio__inner__target_sample=Q)


@pytest.mark.filterwarnings("ignore:The ratio")
def test_values_that_lack_the_jacobian_of_the_earlier_steps_warn():
    with pytest.warns(UserWarning, match="Jacobian included"):
        scaled(FIRE(0.1, 1e-5)).fit(P, ratio__target_values=VALUES)


@pytest.mark.parametrize("kind", [FIRE, TIKDE, LSIF, KMM])
def test_a_second_positional_argument_is_not_taken_for_q(kind):
    with pytest.raises(TypeError, match="target_sample"):
        kind().fit(P, Q)


@pytest.mark.parametrize(
    ("estimator", "option", "good", "bad"),
    [
        (FIRE(t=1.0), "lam", 1e-6, 1.0),
        (TIKDE(t=1.0), "threshold", 0.3, 100.0),
        (LSIF(t=2.0), "lam", 0.01, 10.0),
    ],
    ids=["FIRE", "TIKDE", "LSIF"],
)
@pytest.mark.filterwarnings("ignore:p and q barely", "ignore:The ratio averages")
def test_a_grid_search_over_a_pipeline_finds_the_setting(estimator, option, good, bad):
    grid = {f"ratio__{option}": [bad, good]}
    with config_context(enable_metadata_routing=True):
        pipeline = scaled(estimator, transform_input=["target_sample"])
        search = GridSearchCV(pipeline, grid, scoring=l2_score, error_score="raise")
        search.fit(P, target_sample=Q)
        assert search.best_params_ == {f"ratio__{option}": good}
        assert search.predict(P).mean() == pytest.approx(1, abs=0.3)


@pytest.mark.filterwarnings("ignore:p and q barely", "ignore:The ratio")
def test_a_grid_search_splits_values_with_their_rows():
    search = GridSearchCV(FIRE(0.1), {"lam": [1e-5]}, scoring=l2_score, cv=KFold(2))
    search.fit(P, target_values=VALUES)
    second_half = FIRE(0.1, 1e-5).fit(P[100:], target_values=VALUES[100:])
    expected = l2_score(second_half, P[:100])
    assert search.cv_results_["split0_test_score"] == pytest.approx([expected])


@pytest.mark.parametrize("is_search", [False, True])
def test_a_step_in_place_or_a_search_at_the_end_hides_nothing(is_search):
    last = TIKDE(1.0, 0.1)
    if is_search:
        last = GridSearchCV(last, {}, scoring=l2_score, cv=2)
    pipeline = Pipeline([("scale", StandardScaler(copy=is_search)), ("ratio", last)])
    with pytest.warns(UserWarning, match="transformed x but not target_sample"):
        pipeline.fit(P.copy(), ratio__target_sample=Q)
