import runpy
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal, assert_array_max_ulp
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.svm import LinearSVC

import mvrs_sim
from mvrs_sim.data.simulated import svm
from mvrs_sim.errors import SeparationError, SingularError
from mvrs_sim.inference.exact import full_fit
from mvrs_sim.models import get_loss
from mvrs_sim.models.centred import CentredRows, norm_operand
from mvrs_sim.models.kernels.columns import write_columns
from mvrs_sim.models.kernels.exponential import exp_by_series
from mvrs_sim.models.loss_check import check_derivatives
from mvrs_sim.models.losses import LOSSES
from mvrs_sim.models.newton import objective_on
from mvrs_sim.models.problem import Problem


def test_derivatives_match_finite_differences(model, table):
    rng = np.random.default_rng(0)
    X, y = table(model, N=200)
    problem = Problem.from_arrays(
        X, y, model, offset=None if model == "softmax" else rng.random(200), ridge=0.3
    )
    weighted_loss = problem.weighted_loss(problem.rows.data, rng.random(200))
    sums = objective_on(problem.model, weighted_loss).sums
    beta = rng.normal(0, 0.3, problem.n_coefficients)
    ends = [(sums(beta + h), sums(beta - h)) for h in 1e-6 * np.eye(len(beta))]
    gradient = [(up.value - down.value) / 2e-6 for up, down in ends]
    hessian = [(up.gradient - down.gradient) / 2e-6 for up, down in ends]
    assert_allclose(sums(beta).gradient, gradient, atol=1e-6)
    assert_allclose(sums(beta).hessian, hessian, atol=1e-6)


def test_logistic_is_exact_in_the_tails():
    loss, eta, y = get_loss("logistic"), np.array([-800.0, 800.0, 50.0]), np.array([1.0, 0, 1])
    assert_allclose(loss.value(eta, y), [800, 800, np.exp(-50)])
    assert_allclose(loss.gradient(eta, y), [-1, 1, 0], atol=1e-20)
    assert_allclose(loss.hessian(eta, y), [0, 0, np.exp(-50)])


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("d", [1, 7, 8, 15, 16, 41])
@pytest.mark.parametrize("rows", [1, 32, 77])
def test_kernels_match_numpy(rows, d, intercept):
    rng = np.random.default_rng(0)
    # NaNs all round X would spoil any sum that strayed outside it.
    X = np.full((rows + 2, d), np.nan)[1:-1]
    X[:], centre, w = rng.normal(size=X.shape), rng.normal(size=d), rng.normal(size=rows)
    Z = np.column_stack([np.ones((rows, int(intercept))), X - centre])
    B, M = rng.normal(size=(3, Z.shape[1])), rng.normal(size=(19, Z.shape[1]))
    fast = CentredRows(X, centre, intercept)
    assert_allclose(fast.scaled(np.stack([w, -w])), np.hstack([Z, -Z]) * w[:, None])
    assert_allclose(fast.times(B), B @ Z.T, atol=1e-12)
    assert_allclose(fast.total(w), w @ Z, atol=1e-12)
    assert_allclose(fast.gram(w), (Z.T * w) @ Z, atol=1e-12)
    assert_allclose(fast.project(B[:2], norm_operand(M))[1], ((Z @ M.T) ** 2).sum(1), rtol=1e-5)


@np.errstate(over="ignore")
def test_exp_matches_numpy_to_rounding_everywhere():
    x = np.concatenate([np.linspace(-745.2, 709.7, 1_000_001), np.geomspace(1e-300, 1, 1000)])
    assert_array_max_ulp(exp_by_series(x), np.exp(x), maxulp=2)  # each may be off by one
    edges = np.array([0, -746, -1e300, -np.inf, 709.8, 1e300, np.inf, np.nan])
    assert_array_equal(exp_by_series(edges), np.exp(edges))


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("logistic", sm.families.Binomial()),
        ("linear", sm.families.Gaussian()),
        ("poisson", sm.families.Poisson()),
        ("gamma", sm.families.Gamma(sm.families.links.Log())),
    ],
)
@pytest.mark.parametrize("intercept", [True, False])
def test_full_fit_and_its_errors_match_statsmodels(name, family, intercept, table):
    X, y = table(name)
    offset = np.random.default_rng(1).random(len(y))
    weighted_loss = sm.add_constant(X) if intercept else X
    theirs = sm.GLM(y, weighted_loss, family, offset=offset).fit(tol=1e-13, cov_type="HC0")
    ours = mvrs_sim.fit(X, y, name, offset=offset, intercept=intercept, sampler="full")
    assert_allclose(ours.params, theirs.params, atol=1e-7)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-3, atol=1e-9)
    assert_allclose(ours.pvalues, theirs.pvalues, atol=1e-3)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), atol=1e-5)
    assert_allclose(ours.predict(X, offset), theirs.fittedvalues, atol=1e-5)
    assert not ours.cov_params("full").any()


def test_softmax_matches_statsmodels(table):
    X, y = table("softmax", N=5000)
    theirs = sm.MNLogit(y, sm.add_constant(X)).fit(disp=False, cov_type="HC0")
    ours = mvrs_sim.fit(X, np.array(["a", "b", "c"])[y.astype(int)], "softmax", sampler="full")
    assert_allclose(ours.params, theirs.params, atol=1e-7)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-3)
    assert_allclose(ours.predict(X), theirs.predict(), atol=1e-7)
    assert ours.classes == ["a", "b", "c"]


def test_ridge_matches_scikit_learn(table):
    X, y = table()
    penalty = 0.05 * len(y)
    for name, theirs in [
        ("logistic", LogisticRegression(C=1 / penalty, solver="newton-cholesky", tol=1e-12)),
        ("linear", Ridge(alpha=penalty)),
    ]:
        theirs.fit(X, y)
        ours = mvrs_sim.fit(X, y, name, ridge=0.05, sampler="full")
        assert_allclose(ours.params, np.append(theirs.intercept_, theirs.coef_), atol=1e-8)


def test_svm_matches_linear_svc():
    data = svm(3000, np.random.default_rng(0), boundary=1)
    ours = mvrs_sim.fit(data.X, 2 * data.y - 1, "svm", sampler="full")
    # LinearSVC penalises its intercept. Ours is the same problem once that penalty vanishes,
    # which it does on centred columns beside a constant of 100.
    mean = data.X.mean(axis=0)
    theirs = LinearSVC(C=1 / (2 * 0.1 * 3000), dual=False, tol=1e-12, intercept_scaling=100)
    theirs.fit(data.X - mean, data.y)
    expected = np.append(theirs.intercept_ - theirs.coef_ @ mean, theirs.coef_)
    assert_allclose(ours.params, expected, atol=1e-4)
    assert set(ours.predict(data.X)) == {-1, 1}


@pytest.mark.parametrize(("shift", "scale"), [(1.7e9, 1e3), (0, 1e-30), (0, 1e30)])
@pytest.mark.parametrize("sampler", ["full", None])
def test_a_columns_units_do_not_matter(shift, scale, sampler, table):
    X, y = table(N=60_000)
    plain = mvrs_sim.fit(X, y, sampler="full")
    X[:, 0] = X[:, 0] * scale + shift
    moved = mvrs_sim.fit(X, y, sampler=sampler, seed=0)
    assert all("all rows were fitted" in note for note in moved.notes)
    assert abs(moved.params[1] * scale - plain.params[1]) < 0.2 * plain.bse[1]
    assert_allclose(moved.bse[1] * scale, plain.bse[1], rtol=0.1)


@pytest.mark.parametrize(("name", "scale"), [("linear", 1e12), ("gamma", 1e-12), ("poisson", 1e12)])
def test_the_responses_units_do_not_matter(name, scale, table):
    X, y = table(name)
    plain, scaled = (mvrs_sim.fit(X, y * s, name, sampler="full").params for s in (1, scale))
    assert_allclose(scaled[1:] / (scale if name == "linear" else 1), plain[1:], rtol=1e-6)


@pytest.mark.parametrize("sampler", ["full", None])
def test_a_perfect_linear_fit_is_found(sampler, table):
    X, _ = table(N=60_000)
    found = mvrs_sim.fit(X, 3 + X @ [1, 2, 0, 4], "linear", sampler=sampler, seed=0)
    assert_allclose(found.params, [3, 1, 2, 0, 4], atol=1e-9)


@pytest.mark.parametrize("N", [500, 100_000])
class TestNoUniqueFit:
    def test_collinear_columns_are_named(self, N, table):
        X, y = table(N=N)
        X[:, 3] = X[:, 0] - 0.3 * X[:, 2]
        with pytest.raises(SingularError, match=r"'x1', 'x3', 'x4'\..* Drop"):
            mvrs_sim.fit(X, y, refine=0, seed=0)

    def test_a_constant_column_is_named(self, N, table):
        X, y = table(N=N)
        X[:, 1] = 0.1
        with pytest.raises(SingularError, match=r": 'x2'\..* Drop"):
            mvrs_sim.fit(X, y, refine=0, seed=0)

    def test_complete_separation_is_named(self, N, table):
        X, _ = table(N=N)
        with pytest.raises(SeparationError, match="'x3'"):
            mvrs_sim.fit(X, X[:, 2] > 0.3, seed=0)

    @pytest.mark.parametrize("name", ["logistic", "poisson"])
    @pytest.mark.parametrize("rows", [1, 100])
    def test_a_level_with_no_event_is_named(self, N, name, rows, table):
        X, y = table(name, N=N)
        X[:, 1] = np.arange(N) < rows
        y[:rows] = 0
        with pytest.raises(SeparationError, match=r"for 'x2'$"):
            full_fit(Problem.from_arrays(X, y, name))


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("far", [75, 99, 999, 1e5])
def test_an_outlier_that_the_pilot_missed_does_not_mislead_the_solver(far, intercept):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100_000, 1))
    y = rng.poisson(np.exp(X[:, 0] / 2))
    X[777] = far
    weighted_loss = sm.add_constant(X) if intercept else X
    start = np.zeros(weighted_loss.shape[1])
    theirs = sm.GLM(y, weighted_loss, sm.families.Poisson()).fit(
        start, tol=1e-12, maxiter=500, cov_type="HC0"
    )
    for sampler in ("full", None):
        ours = mvrs_sim.fit(X, y, "poisson", intercept=intercept, sampler=sampler, seed=0)
        assert (np.abs(ours.params - theirs.params) < 0.2 * theirs.bse).all()
        assert_allclose(ours.bse, theirs.bse, rtol=0.1)


class Huber(mvrs_sim.Loss):
    def value(self, eta, y):
        clipped = self.gradient(eta, y)
        return clipped * (eta - y - clipped / 2)

    def gradient(self, eta, y):
        return np.clip(eta - y, -1, 1)

    def hessian(self, eta, y):
        return np.abs(eta - y) <= 1


@pytest.mark.parametrize("wild", [1e6, 1e15])
def test_a_robust_loss_does_not_care_how_wild_an_outlier_is(wild, table):
    X, y = table("linear", N=60_000)
    mild, spoilt = (np.where(np.arange(len(y)) % 1000, y, value) for value in (100, wild))
    expected = mvrs_sim.fit(X, mild, Huber(), sampler="full")
    found = mvrs_sim.fit(X, spoilt, Huber(), seed=0)
    assert (np.abs(found.params - expected.params) < 0.2 * expected.bse).all()


def test_a_ridge_too_small_to_help_is_named(table):
    X, y = table("linear", N=1000)
    with pytest.raises(SingularError, match="ridge is too small"):
        mvrs_sim.fit(X[:, [0, 0]] * 1e8, y, "linear", ridge=1e-4)


def test_a_separable_svm_needs_its_ridge(table):
    X, _ = table(N=300)
    with pytest.raises(SeparationError):
        mvrs_sim.fit(X, X[:, 0] > 1, "svm", ridge=0)


def test_a_users_loss_is_refused_only_if_a_derivative_is_wrong(model, table):
    X, y = table(model, N=2000)
    right = type(LOSSES[model])
    assert_array_equal(mvrs_sim.fit(X, y, right()).params, mvrs_sim.fit(X, y, model).params)

    class Doubled(right):
        def hessian(self, eta, y):
            return 2 * super().hessian(eta, y)

    with pytest.raises(mvrs_sim.InputError, match="hessian of model doubled is not the derivative"):
        mvrs_sim.fit(X, y, Doubled())


@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (0, 0.01), (0, 1e6), (1e9, 1)])
def test_a_loss_with_kinks_is_checked_at_any_scale(shift, scale):
    Huber = runpy.run_path(str(Path(__file__).parents[2] / "examples/huber.py"))["Huber"]
    huber, y = Huber(scale), shift + scale * np.random.default_rng(0).normal(size=500)
    check_derivatives(huber, np.full(500, y.mean()), y)
    huber.hessian = lambda eta, y: 2 * Huber.hessian(huber, eta, y)
    with pytest.raises(mvrs_sim.InputError, match="hessian of model huber"):
        check_derivatives(huber, np.full(500, y.mean()), y)


@pytest.mark.parametrize("mean", [1e-4, 0.5, 1e12])
def test_the_check_of_a_loss_stays_inside_its_domain(mean):
    class IdentityPoisson(mvrs_sim.Loss):
        def value(self, eta, y):
            return eta - y * np.log(np.maximum(eta, 1e-10))

        def gradient(self, eta, y):
            return 1 - y / np.maximum(eta, 1e-10)

        def hessian(self, eta, y):
            return y / np.maximum(eta, 1e-10) ** 2

    y = mean * np.random.default_rng(0).exponential(size=(500, 1))
    assert mvrs_sim.fit(y[:, :0], y[:, 0], IdentityPoisson()).params == pytest.approx(y.mean())


@pytest.mark.parametrize("rows", [0, 1, 200])
def test_columns_of_any_type_and_stride_are_written_in_place(rows):
    whole = np.random.default_rng(0).integers(100, size=(rows, 75))
    types = [float] * 40 + [np.int64, np.int32, np.float32, np.uint8, np.float16, bool, ">i8"] * 5
    columns = [whole.astype(type_)[:, j] for j, type_ in enumerate(types)]
    around = np.full((rows + 2, 75), np.nan)
    write_columns(columns, around[1:-1])
    assert (around[1:-1] == np.array(columns, float).T).all()
    assert np.isnan(around[[0, -1]]).all()
