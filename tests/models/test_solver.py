"""Quantile regression, and the other models that take a number or lack a closed form."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import linprog

import mvrs_sim
from mvrs_sim import InputError, Quantile, Tweedie
from mvrs_sim.models import get_loss
from mvrs_sim.models.loss import check_derivatives


def linear_programme(X, y, tau, weights=1.0):
    """The check loss's own minimum, from the dual of its linear programme."""
    Z, w = sm.add_constant(X, has_constant="add"), np.broadcast_to(weights, len(y))
    bounds = np.column_stack([(tau - 1) * w, tau * w])
    return -linprog(-y, A_eq=Z.T, b_eq=np.zeros(Z.shape[1]), bounds=bounds).eqlin.marginals


def skewed(N, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 2, (N, 3))
    return X, X @ [1, -1, 0.5] + (1 + X[:, 0]) * rng.standard_exponential(N)


@pytest.mark.parametrize("tau", [0.03, 0.5, 0.9])
@pytest.mark.parametrize(("N", "scale"), [(600, 1e-8), (12_000, 1), (600, 1e9)])
def test_a_quantile_is_the_check_losss_own_fit(tau, N, scale):
    X, y = skewed(N)
    fit = mvrs_sim.fit(X, y * scale, Quantile(tau))
    assert (abs(fit.params - scale * linear_programme(X, y, tau)) < 0.25 * fit.bse).all()


def test_a_subsamples_quantile_minimises_its_weighted_check_loss():
    X, y = skewed(20_000)
    fit = mvrs_sim.fit(X, y, "quantile(0.9)", sampler="mvrs_o", n=1000, n0=500, refine=0, seed=0)
    exact = linear_programme(X[fit.indices], y[fit.indices], 0.9, fit.weights)
    assert (abs(fit.params - exact) < 0.25 * fit.bse).all()


def test_a_quantiles_intervals_cover():
    tau, R = 0.75, 300
    quantile = -np.log(1 - tau)
    truth = np.array([quantile, 1 + quantile, -1, 0.5])
    fits = (mvrs_sim.fit(*skewed(3000, seed), Quantile(tau)) for seed in range(R))
    hits = np.array([(abs(fit.params - truth) < 1.96 * fit.bse).mean() for fit in fits])
    assert abs(hits.mean() - 0.95) < 4 * hits.std() / np.sqrt(R)


def test_a_rare_levels_quantile_gets_no_false_certainty():
    """With a peaked kernel, the row that the fit passes through gives a tenth of this error."""
    rng = np.random.default_rng(0)
    level = np.arange(40_000)[:, None] < 5
    errors = [mvrs_sim.fit(level, rng.normal(size=40_000), "quantile").bse[1] for _ in range(9)]
    assert np.median(errors) > 0.5 * np.sqrt(np.pi / 2 / 5)


@pytest.mark.parametrize("zeros", [0.3, 0.6, 0.95])
def test_ties_at_the_quantile_do_not_move_it(zeros):
    rng = np.random.default_rng(0)
    group = rng.integers(2, size=20_001)
    y = (rng.random(20_001) > zeros) * rng.poisson(3 + 4 * group)
    medians = [np.median(y[group == g]) for g in (0, 1)]
    fit = mvrs_sim.fit(group[:, None], y, "quantile")
    assert_allclose(fit.predict([[0], [1]]), medians, atol=0.01)


def test_a_perfect_fit_of_a_quantile_is_found():
    X, _ = skewed(500)
    assert_allclose(mvrs_sim.fit(X, 1 + X @ [1, 2, 3], "quantile").params, [1, 1, 2, 3], atol=1e-6)


def test_a_quantile_takes_categories_and_frequencies():
    X, y = skewed(900)
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": X[:, 0], "g": rng.choice(list("abc"), 900), "y": y})
    dummies = pd.get_dummies(frame[["x", "g"]], drop_first=True).to_numpy(float)
    fit = mvrs_sim.fit_formula("y ~ x + g", frame, Quantile(0.8))
    assert (abs(fit.params - linear_programme(dummies, y, 0.8)) < 0.25 * fit.bse).all()

    counts = rng.integers(1, 4, 900)
    weighted = mvrs_sim.fit(X, y, Quantile(0.8), freq_weight=counts)
    repeated = mvrs_sim.fit(X.repeat(counts, axis=0), y.repeat(counts), Quantile(0.8))
    assert_allclose([weighted.params, weighted.bse], [repeated.params, repeated.bse], rtol=1e-3)


def test_a_quantile_refuses_refinement():
    with pytest.raises(InputError, match="cannot be refined"):
        mvrs_sim.fit(*skewed(3000), "quantile", n=500, n0=200, refine=1)
    with pytest.raises(InputError, match="cannot be refined"):
        mvrs_sim.run_study(case="quantile", N=3000, n=500, refine=1, R=2)


def test_probit_matches_statsmodels(table):
    X, y = table("logistic", N=3000)
    fit = mvrs_sim.fit(X, y, "probit", sampler="full")
    theirs = sm.Probit(y, sm.add_constant(X)).fit(disp=False, cov_type="HC0")
    assert_allclose([fit.params, fit.bse], [theirs.params, theirs.bse], rtol=1e-4)


@pytest.mark.parametrize("power", [1, 1.3, 1.9, 2])
def test_tweedie_matches_statsmodels(power, table):
    X, y = table("gamma", N=3000)
    y = y if power == 2 else y * (y > 0.5)
    fit = mvrs_sim.fit(X, y, Tweedie(power), sampler="full")
    glm = sm.GLM(y, sm.add_constant(X), sm.families.Tweedie(var_power=power))
    theirs = glm.fit(fit.params + 0.01, method="newton", cov_type="HC0")
    assert_allclose([fit.params, fit.bse], [theirs.params, theirs.bse], rtol=1e-4)


@pytest.mark.parametrize("name", ["probit", "tweedie(1.2)"])
def test_derivatives_hold_for_proportions_and_in_the_tails(name):
    loss, eta = get_loss(name), np.linspace(-30, 30, 500)
    y = np.tile([0, 0.3, 1, 1, 0.5], 100)
    check_derivatives(loss, eta, y)
    assert np.isfinite(loss._derivatives(eta, y)).all()


@pytest.mark.parametrize(
    ("text", "name"),
    [
        *{"binomial": "logistic", "gaussian": "linear", "OLS": "linear"}.items(),
        *{"multinomial": "softmax", "Quantile(tau=.9)": "quantile(0.9)"}.items(),
    ],
)
def test_models_take_the_names_that_users_know(text, name):
    assert get_loss(text).name == name


@pytest.mark.parametrize("text", ["quantile(1)", "quantile(90)", "tweedie(0.5)", "tweedie(3)"])
def test_a_number_out_of_range_is_refused(text):
    with pytest.raises(InputError, match="must"):
        get_loss(text)


def test_a_loss_with_no_curvature_is_named_as_such():
    class Absolute(mvrs_sim.Loss):
        def value(self, eta, y):
            return abs(eta - y)

        def gradient(self, eta, y):
            return np.sign(eta - y)

        def hessian(self, eta, y):
            return np.zeros_like(eta)

    with pytest.raises(InputError, match="no curvature"):
        mvrs_sim.fit(*skewed(500), Absolute())


def test_probit_is_right_far_in_both_tails():
    eta = np.array([-60, -8, -0.3, 0, 0.3, 8, 30])
    ratio = np.exp(stats.norm.logpdf(eta) - stats.norm.logcdf(eta))
    value, gradient, hessian = get_loss("probit")._derivatives(eta, np.ones(7))
    assert_allclose(value, -stats.norm.logcdf(eta), rtol=1e-10)
    assert_allclose(gradient, -ratio, rtol=1e-10)
    assert_allclose(hessian, ratio * (ratio + eta), rtol=1e-7)


def test_a_subclass_of_a_built_in_loss_is_fitted_as_it_is_written(table):
    class Tilted(type(get_loss("logistic"))):
        """Ones count twice."""

        def value(self, eta, y):
            return (1 + y) * super().value(eta, y)

        def gradient(self, eta, y):
            return (1 + y) * super().gradient(eta, y)

        def hessian(self, eta, y):
            return (1 + y) * super().hessian(eta, y)

    X, y = table(N=2000)
    assert_allclose(
        mvrs_sim.fit(X, y, Tilted()).params,
        mvrs_sim.fit(X, y, sample_weight=1 + y).params,
        rtol=1e-6,
    )
