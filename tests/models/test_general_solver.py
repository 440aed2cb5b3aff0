"""Minimising a `Model`: on a sample, on all rows from a subsample, and by corrections."""

import numpy as np
import pytest
from scipy.optimize import least_squares, minimize

import mvrs_sim
from mvrs_sim import FitError, Model
from mvrs_sim.contract.context import Context
from mvrs_sim.data.simulated import lifetimes, stratified_lifetimes
from mvrs_sim.inference.exact import full_fit
from mvrs_sim.methods.whole_table import one_step
from mvrs_sim.models.general.solver import solve_general
from mvrs_sim.models.problem import Problem


class Saturation(Model):
    """y = top·x/(half + x). Beyond the pole at half = −x lies a false minimum."""

    names = ("top", "half")

    def start(self, X, y):
        return [y.max(), 1]

    def value(self, theta, X, y):
        return (theta[0] * X[:, 0] / (theta[1] + X[:, 0]) - y) ** 2 / 2

    def gradient(self, theta, X, y):
        share = X / (theta[1] + X)
        slopes = np.hstack([share, -theta[0] * share / (theta[1] + X)])
        return (theta[0] * share - y[:, None]) * slopes


class Counts(Model):
    """Poisson regression with no intercept and no Hessian, which counts the rows it is given."""

    evaluations = 0

    def names(self, columns):
        return columns

    def start(self, X, y):
        return np.zeros(X.shape[1])

    def value(self, theta, X, y):
        self.evaluations += len(y)
        return np.exp(X @ theta) - y * (X @ theta)

    def gradient(self, theta, X, y):
        self.evaluations += len(y)
        return (np.exp(X @ theta) - y)[:, None] * X


def counts(N, d=3):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, d))
    return X, rng.poisson(np.exp(X @ np.linspace(0, 0.5, d)))


def on_all_rows(X, y, model):
    problem = Problem.from_arrays(X, y, model)
    return problem, problem.on(np.arange(len(y)), np.ones(len(y)))


def test_the_solver_does_not_leap_over_a_pole():
    for rng in np.random.default_rng(0).spawn(60):
        x = rng.uniform(0.1, 10, 500)
        y = 5 * x / (2 + x) + rng.normal(size=500)
        right = least_squares(lambda t, x=x, y=y: t[0] * x / (t[1] + x) - y, [5, 2]).x
        problem, rows = on_all_rows(x[:, None], y, Saturation())
        np.testing.assert_allclose(problem.model.solve(rows).beta, right, rtol=1e-3)


@pytest.mark.parametrize("unit", [1e-19, 1e-8, 1e8, 1e19])
def test_differences_suit_a_parameter_of_any_size(unit):
    X, y = counts(300)
    right = mvrs_sim.fit(X, y, "poisson", intercept=False)
    problem, rows = on_all_rows(X / [unit, unit, 1], y, Counts())
    hessian = problem.model.solve(rows).hessian * np.outer([unit, unit, 1], [unit, unit, 1])
    np.testing.assert_allclose(hessian, (X.T * right.predict(X)) @ X, rtol=1e-5)


def test_a_gradient_that_jumps_is_refused():
    class Median(Counts):
        def value(self, theta, X, y):
            return np.abs(X @ theta - y)

        def gradient(self, theta, X, y):
            return np.sign(X @ theta - y)[:, None] * X

    problem, rows = on_all_rows(*counts(300), Median())
    with pytest.raises(FitError):
        problem.model.solve(rows)


def test_an_error_in_the_users_code_is_not_swallowed():
    class Faulty(Counts):
        def value(self, theta, X, y):
            if theta.any():
                raise ValueError("my own mistake")
            return super().value(theta, X, y)

    problem, rows = on_all_rows(*counts(300), Faulty())
    with pytest.raises(ValueError, match="my own mistake"):
        problem.model.solve(rows)


@pytest.mark.parametrize("far", [999, 99999])
def test_a_guess_at_which_a_far_row_overflows_is_no_fit(far):
    X, y = counts(300)
    X[7, 2] = far
    problem, rows = on_all_rows(X, y, Counts())
    right = mvrs_sim.fit(X, y, "poisson", intercept=False).params
    found = solve_general(problem.model, rows, guess=np.array([0, 0.25, 0.5])).beta
    np.testing.assert_allclose(found, right, rtol=1e-5)


def test_a_weak_prior_fits_a_users_model_that_a_sample_does_not_determine():
    X, y = counts(300)
    problem, rows = on_all_rows(np.column_stack([X, 0 * y, y == 0]), y, Counts())
    with pytest.raises(FitError):
        problem.model.solve(rows)
    solution = problem.family.solve_with_weak_prior(problem.model, rows)
    assert np.abs(solution.beta).max() < 10
    assert np.linalg.eigvalsh(solution.hessian).min() > 0.01


@pytest.mark.parametrize("trouble", [None, "far row", "rare level"])
def test_the_exact_fit_starts_from_a_subsample_and_ends_on_all_rows(trouble):
    X, y = counts(40_000)
    if trouble == "far row":
        X[7, 2] = 999
    if trouble == "rare level":
        X[:, 0] = np.arange(len(y)) < 5
    model = Counts()
    fit = mvrs_sim.fit(X, y, model)
    right = mvrs_sim.fit(X, y, "poisson", intercept=False)
    assert np.abs((fit.params - right.params) / right.bse).max() < 1e-3
    np.testing.assert_allclose(fit.bse, right.bse, rtol=1e-3)
    if trouble is None:
        hessian_by_differences = 2 * 3 + 1
        assert fit.passes < 3 * hessian_by_differences
        assert fit.passes < model.evaluations / len(y) < 2 * fit.passes


@pytest.mark.parametrize("model", ["cox", "weibull"])
def test_a_large_survival_table_has_the_fit_that_no_subsample_starts(model):
    data = (stratified_lifetimes if model == "cox" else lifetimes)(20_000, np.random.default_rng(0))
    problem, rows = on_all_rows(data.X, data.y, model)
    right = problem.model.uncentre @ problem.model.solve(rows).beta
    for options in {}, {"sampler": "mvrs_o", "n": 1000, "n0": 500, "seed": 0}:
        fit = mvrs_sim.fit(data.X, data.y, model, **options)
        assert np.abs((fit.params - right) / fit.bse).max() < 1e-5


def test_a_model_is_refined_as_the_same_loss_is():
    X, y = counts(3000)
    options = {"sampler": "opt", "n": 300, "n0": 100, "refine": 2, "mixing": 0.1, "seed": 0}
    ours = mvrs_sim.fit(X, y, Counts(), **options)
    built_in = mvrs_sim.fit(X, y, "poisson", intercept=False, **options)
    np.testing.assert_allclose(ours.params, built_in.params, atol=1e-5)
    np.testing.assert_allclose(ours.cov_params("full"), built_in.cov_params("full"), rtol=1e-2)


def test_refining_cox_leads_to_the_fit_of_all_rows():
    data = stratified_lifetimes(5000, np.random.default_rng(0))
    right = mvrs_sim.fit(data.X, data.y, "cox")
    fit = mvrs_sim.fit(data.X, data.y, "cox", n=1000, n0=500, refine=6, seed=0)
    assert np.abs((fit.params - right.params) / right.bse).max() < 0.01


@pytest.mark.parametrize("model", ["cox", "weibull"])
def test_one_steps_intervals_cover_for_survival_models(model):
    data = lifetimes(5000, np.random.default_rng(0))
    problem = Problem.from_arrays(data.X, data.y, model)
    theta = full_fit(problem).theta
    covered = []
    for rng in np.random.default_rng(1).spawn(100):
        estimate = one_step(Context(problem, 100, rng), 500, 1, rng)
        covered.append(np.mean(np.abs(estimate.theta - theta) < 1.96 * estimate.se))
    assert abs(np.mean(covered) - 0.95) < 3 * np.std(covered) / np.sqrt(len(covered))


def test_scipy_is_never_given_a_singular_hessian(monkeypatch):
    """Its older versions can then loop for ever."""
    least_eigenvalues = []

    def watched(function, z, hess, **options):
        least_eigenvalues.append(np.linalg.eigvalsh(hess(z))[0])
        return minimize(function, z, hess=hess, **options)

    monkeypatch.setattr("scipy.optimize.minimize", watched)
    X, y = counts(300)
    problem, rows = on_all_rows(np.column_stack([X, 0 * y, X[:, 0]]), y, Counts())
    with pytest.raises(FitError):
        problem.model.solve(rows)
    assert min(least_eigenvalues) > 1e-12


def test_a_total_that_was_judged_against_the_pilot_is_no_correction():
    data = stratified_lifetimes(3000, np.random.default_rng(0))
    fit = mvrs_sim.fit(data.X, data.y, "cox", sampler="mvrs_o", n=600, n0=300, refine=1, seed=0)
    assert "single correction" in " ".join(fit.notes)
