import numpy as np
import pytest
import statsmodels.api as sm
from scipy.stats import norm

from mvrs_sim.data import simulated
from mvrs_sim.data.dataset import Dataset
from mvrs_sim.data.outliers import leverage, with_outliers

N = 40_000
J = np.arange(1, 15)


def rng():
    return np.random.default_rng(0)


def assert_mean(values, expected):
    """Within 4.5 standard errors, which a hundred true means all are with probability 0.999."""
    error = values.std(axis=0) / np.sqrt(len(values))
    assert (np.abs(values.mean(axis=0) - expected) <= 4.5 * error).all()


def assert_equicorrelated(X, mean, sd):
    Z = (X - mean) / sd
    assert_mean(Z, 0)
    assert_mean(Z[:, :, None] * Z[:, None, :], (1 + np.eye(X.shape[1])) / 2)


@pytest.mark.parametrize(
    ("settings", "mean", "sd"), [({}, 0, 1), ({"mean": 1.5}, 1.5, 1), ({"unequal": True}, 0, 1 / J)]
)
def test_normal_covariates_have_the_papers_moments(settings, mean, sd):
    assert_equicorrelated(simulated.normal(N, rng(), **settings).X, mean, sd)


def test_exponential_covariates_have_rate_two():
    X = simulated.exponential(N, rng()).X
    assert_mean(X, 0.5)
    assert_mean(X > 1, np.exp(-2))


def test_heterogeneous_covariates_are_normal_then_binary():
    X = simulated.heterogeneous(N, rng()).X
    assert_equicorrelated(X[:, :7], 0, 1)
    assert set(X[:, 7:].flat) == {0, 1}
    assert_mean(X[:, 7:], 0.5)


@pytest.mark.parametrize("case", [simulated.normal, simulated.exponential, simulated.heterogeneous])
def test_labels_follow_the_true_coefficients(case):
    data = case(N, rng())
    design = sm.add_constant(data.X)
    np.testing.assert_array_equal(data.theta, np.full(15, 0.1))
    assert_mean(design * (data.y - 1 / (1 + np.exp(-design @ data.theta)))[:, None], 0)


def test_misspecified_labels_mix_probit_and_logit():
    data = simulated.misspecified(N, rng())
    normals, coins = (0.1 + 0.1 * part.sum(axis=1) for part in np.hsplit(data.X, 2))
    probability = (norm.cdf(normals) + 1 / (1 + np.exp(-coins))) / 2
    assert data.theta is None
    assert_mean(sm.add_constant(data.X) * (data.y - probability)[:, None], 0)


@pytest.mark.parametrize("boundary", [1, 2, 3, 4])
def test_svm_features_and_boundaries(boundary):
    data = simulated.svm(5000, rng(), boundary)
    assert_equicorrelated(data.X[:, :10], (11 - J[:10]) / 2, 1 / J[:10])
    z = dict(zip(data.columns, data.X.T, strict=True))
    assert len(z) == 65
    for name, values in z.items():
        np.testing.assert_array_equal(values, np.prod([z[x] for x in name.split(":")], axis=0))
    linear = sum((j if boundary == 2 else 1) * z[f"z{j}"] for j in range(1, 11))
    pair = {j: z[f"z{j}:z{j + 1}"] for j in (1, 3, 5, 7, 9)}
    rest = {
        3: sum(np.sin(pair[j]) for j in (1, 3, 5)) + np.exp(pair[7]) + np.exp(pair[9]),
        4: sum(np.sign(pair[j]) for j in (1, 3, 5)),
    }.get(boundary, sum(pair.values()))
    height = 0.1 * linear + 0.1 * rest
    np.testing.assert_array_equal(data.y, height > height.mean())


def test_outliers_flip_the_rows_of_highest_leverage():
    data = simulated.normal(5000, rng(), mean=1.5)
    hat = (np.linalg.qr(sm.add_constant(data.X)).Q ** 2).sum(axis=1)
    np.testing.assert_allclose(leverage(data.X), hat, rtol=100 * np.finfo(np.float32).eps)
    labels = data.y.copy()
    for count, flipped in zip([0, 1, 350], with_outliers(data, [0, 1e-5, 0.07]), strict=True):
        assert set(np.flatnonzero(flipped.y != labels)) == set(np.argsort(-hat)[:count])


def test_tied_leverages_give_the_same_outliers_whatever_other_shares_are_asked_for():
    data = Dataset(rng().integers(2, size=(1000, 3)).astype(float), np.zeros(1000))
    (alone,), (among_others, _) = (with_outliers(data, x) for x in ([0.01], [0.01, 0.5]))
    assert alone.y.sum() == 10
    np.testing.assert_array_equal(alone.y, among_others.y)
