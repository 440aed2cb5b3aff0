import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import get_scorer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_estimator

from mvrs_sim import InputError
from mvrs_sim.estimators import SubsampleClassifier, SubsampleRegressor


@pytest.mark.parametrize(
    "estimator",
    [
        SubsampleClassifier(),
        SubsampleClassifier("svm"),
        SubsampleRegressor(),
        SubsampleRegressor("poisson"),
    ],
    ids=str,
)
def test_estimators_pass_scikit_learns_checks(estimator):
    faulty = {}
    if estimator.model == "svm" and sklearn.__version__.startswith("1.6."):
        reason = "this version gives a binary classifier other labels in each of the two fits"
        faulty = {
            f"check_sample_weight_equivalence_on_{x}_data": reason for x in ("dense", "sparse")
        }
    results = check_estimator(estimator, expected_failed_checks=faulty, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_a_pipeline_with_collinear_dummies_matches_scikit_learn():
    rng = np.random.default_rng(0)
    levels = rng.integers(4, size=(120_000, 2))
    y = np.where(rng.logistic(size=120_000) < levels.sum(axis=1) - 3, "yes", "no")
    ours, theirs = (
        cross_val_score(
            make_pipeline(OneHotEncoder(), last),
            levels,
            y,
            cv=2,
            scoring="neg_log_loss",
        )
        for last in (
            SubsampleClassifier(random_state=0),
            LogisticRegression(solver="newton-cholesky"),
        )
    )
    assert_allclose(ours, theirs, rtol=1e-4)


@pytest.mark.parametrize("name", ["logistic", "probit"])
def test_a_level_with_one_class_has_a_finite_score_beyond_all_others(name):
    rng = np.random.default_rng(0)
    x, row = rng.normal(size=500), np.arange(500)
    y = np.select([row < 5, row < 10], [False, True], rng.logistic(size=500) < x)
    X = np.column_stack([x, row < 5, (row >= 5) & (row < 10)])
    classifier = SubsampleClassifier(name, ridge=0).fit(X, y)
    scores = classifier.decision_function(X)
    assert scores[:5].max() < scores[10:].min() < scores[10:].max() < scores[5:10].min()
    assert get_scorer("roc_auc")(classifier, X, y) > 0.7
    if name == "logistic":
        assert classifier.predict_proba(X[[0, 5]]).tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize("kind", [SubsampleClassifier, SubsampleRegressor])
@pytest.mark.parametrize("columns", [["a", "b"], [0, 1]])
def test_labelled_input_in_another_order_is_refused(kind, columns):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 2)), rng.permutation(200), columns)
    y, numbers = (pd.Series(rng.integers(*ends, 200), X.index) for ends in ((0, 2), (1, 60)))
    fitted = kind(options={"cluster": numbers}).fit(X, y, sample_weight=numbers)
    for misaligned in (
        lambda: kind().fit(X, y.sort_index()),
        lambda: kind().fit(X, y, freq_weight=numbers.sort_index()),
        lambda: kind(options={"cluster": numbers.sort_index()}).fit(X, y),
        lambda: fitted.score(X, y.sort_index()),
    ):
        with pytest.raises(InputError, match="different indexes"):
            misaligned()
    with pytest.raises(ValueError, match=r"same order|has the columns"):
        fitted.predict(X[columns[::-1]])
