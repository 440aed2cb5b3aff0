import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_estimator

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
