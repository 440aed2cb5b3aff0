from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.stats import norm, t

from mvrs_sim.data import simulated
from mvrs_sim.data.dataset import Dataset
from mvrs_sim.data.outliers import leverage, with_outliers
from mvrs_sim.errors import InputError
from mvrs_sim.models.losses import Quantile
from tests import helpers

N = 40_000
J = np.arange(1, 15)


def rng():
    return np.random.default_rng(0)


# A hundred true means are all this close with probability 0.999.
assert_mean = partial(helpers.assert_mean, errors=4.5)


def assert_equicorrelated(X, mean, sd, rho=0.5):
    Z = (X - mean) / sd
    assert_mean(Z, 0)
    assert_mean(Z[:, :, None] * Z[:, None, :], rho + (1 - rho) * np.eye(X.shape[1]))


@pytest.mark.parametrize(
    ("settings", "mean", "sd"), [({}, 0, 1), ({"mean": 1.5}, 1.5, 1), ({"unequal": True}, 0, 1 / J)]
)
def test_normal_covariates_have_the_papers_moments(settings, mean, sd):
    assert_equicorrelated(simulated.normal(N, rng(), **settings).X, mean, sd)


@pytest.mark.parametrize("rho", [0, 0.9])
def test_rho_and_d_set_the_correlation_and_the_number_of_covariates(rho):
    data = simulated.normal(N, rng(), rho=rho, d=3)
    assert data.X.shape == (N, 3)
    assert_equicorrelated(data.X, 0, 1, rho)


@pytest.mark.parametrize("settings", [{"rho": 1}, {"rho": -0.1}, {"d": 0}, {"sigma": 0}])
def test_a_setting_out_of_range_is_named(settings):
    with pytest.raises(InputError, match=f"^{next(iter(settings))} must be"):
        simulated.linear(10, rng(), **settings)


def test_the_cases_of_wang_zhu_and_ma():
    student, mixture = simulated.student(N, rng()), simulated.mixture(N, rng())
    assert_mean(abs(student.X) > 0.3, 2 * t(3).sf(3))
    assert_equicorrelated(mixture.X, 0, np.sqrt(2), 0.75)
    rare = simulated.normal(N, rng(), -2.14, d=7, coefficient=0.5, intercept=False)
    assert_mean(rare.y, 0.0101)
    for data in (student, mixture, rare):
        assert data.theta.tolist() == [0.5] * 7
        assert not data.intercept
        assert_mean(data.X * (data.y - 1 / (1 + np.exp(-data.X @ data.theta)))[:, None], 0)


def test_linear_quantile_and_softmax_responses_follow_their_true_coefficients():
    data = simulated.linear(N, rng())
    Z = sm.add_constant(data.X)
    assert_mean(Z * (data.y - Z @ data.theta)[:, None], 0)
    assert_mean((data.y - Z @ data.theta) ** 2, 9)
    data = simulated.linear(N, rng(), Quantile(0.9))
    assert_mean(Z * ((data.y < Z @ data.theta) - 0.9)[:, None], 0)
    data = simulated.softmax(N, rng())
    odds = np.exp(Z @ data.theta.reshape(2, -1).T)
    for label in (1, 2):
        assert_mean(Z * ((data.y == label) - odds[:, label - 1] / (1 + odds.sum(1)))[:, None], 0)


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
