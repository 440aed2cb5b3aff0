import numpy as np
import pytest
from scipy.special import expit

from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.inference.exact import full_fit
from mvrs_sim.methods.recalibrated import draw_distinct, label_probabilities, recalibrated_fit
from mvrs_sim.models.problem import Problem

N = 4000


@pytest.fixture(scope="module")
def case():
    """The surrogate knows a covariate that the model lacks."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, 2))
    eta = X @ [1, -1] + rng.normal(0, 3, N)
    return X, (rng.logistic(size=N) < eta).astype(float), expit(eta)


def test_each_row_is_drawn_with_its_stated_chance():
    probabilities = np.array([30, 9, 4, 2, 1, 1, 1, 2]) / 50
    chances = np.array([11, 11, 8, 4, 2, 2, 2, 4]) / 11  # the first two are capped
    rng = np.random.default_rng(0)
    R = 2000
    counts = np.zeros(8)
    for _ in range(R):
        sample = draw_distinct(probabilities, 4, rng)
        assert len(set(sample.indices)) == 4
        np.testing.assert_allclose(sample.weights, 1 / chances[sample.indices])
        counts[sample.indices] += 1
    assert (np.abs(counts / R - chances) <= 4 * np.sqrt(chances * (1 - chances) / R)).all()


def test_the_probabilities_are_those_of_the_formula(case):
    X, y, f = case
    Z = np.insert(X, 0, 1, axis=1)
    clipped = np.clip(f, 0.02, 0.98)
    mu = expit(Z @ full_fit(Problem.from_arrays(X, clipped, "logistic")).theta)
    leverages = np.einsum("ij,jk,ik->i", Z, np.linalg.inv((Z.T * mu * (1 - mu)) @ Z), Z)
    masses = np.sqrt(clipped * (1 - clipped) * leverages)
    found = label_probabilities(Problem.from_arrays(X, y, "logistic"), f)
    np.testing.assert_allclose(found, 0.7 * masses / masses.sum() + 0.3 / N, rtol=1e-3)


@pytest.mark.parametrize("model", ["logistic", "linear"])
def test_with_every_label_it_is_the_exact_fit(case, model):
    X, y, f = case
    problem = Problem.from_arrays(X, y, model)
    every_row = Subsample(np.arange(N), np.ones(N))
    estimate, _, _ = recalibrated_fit(problem, f, every_row, y, "population")
    exact = full_fit(problem)
    np.testing.assert_allclose(estimate.theta, exact.theta, atol=1e-6)
    np.testing.assert_allclose(estimate.se, exact.se, rtol=1e-3)
    np.testing.assert_allclose(estimate.cov_full, 0, atol=1e-12)


@pytest.mark.parametrize(
    ("model", "spoil", "most"),
    [
        ("logistic", lambda f: 1 - f, 0.5),
        ("logistic", np.round, 0.8),
        ("logistic", lambda f: np.roll(f, 1), 1.2),
        ("linear", lambda f: 1e6 + 100 * f, 0.5),
    ],
)
def test_a_poor_surrogate_costs_little_and_errors_are_as_stated(case, model, spoil, most):
    X, y, f = case
    f = spoil(f)
    problem = Problem.from_arrays(X, y, model)
    exact = full_fit(problem)
    probabilities = label_probabilities(problem, f)
    rng = np.random.default_rng(0)
    R, n = 100, 400
    errors, se = np.zeros((2, R, 3))
    for r in range(R):
        sample = draw_distinct(probabilities, n, rng)
        estimate, _, _ = recalibrated_fit(problem, f, sample, y[sample.indices], "full")
        errors[r], se[r] = estimate.theta - exact.theta, estimate.se
    z = errors / se
    assert np.abs(z.mean(axis=0)).max() < 4 / np.sqrt(R)
    assert abs(z.std() - 1) < 4 / np.sqrt(2 * z.size)
    over_uniform = (errors**2 / (exact.se**2 * (N / n - 1))).mean(axis=1)
    assert over_uniform.mean() < most + 3 * over_uniform.std() / np.sqrt(R)


@pytest.mark.parametrize("labelled_in_level", [0, 8])
def test_a_level_with_no_labels_or_no_ones_has_a_finite_fit_and_a_note(case, labelled_in_level):
    X, y, f = case
    in_level = np.arange(N) < 80
    problem = Problem.from_arrays(np.column_stack([X, in_level]), y, "logistic")
    rows = np.append(np.flatnonzero(in_level & (y == 0))[:labelled_in_level], np.arange(80, N, 10))
    sample = Subsample(rows, np.full(len(rows), 10.0))
    estimate, _, (note,) = recalibrated_fit(problem, f, sample, y[rows], "full")
    assert "determine 'x3'." in note
    assert np.abs(estimate.theta).max() < 10
    if not labelled_in_level:  # The surrogate is trusted only as far as the prior says.
        assert estimate.se[3] > 0.5
