"""The models that take a number or lack a closed form."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import mvrs_sim
from mvrs_sim import InputError, Tweedie
from mvrs_sim.models import get_loss
from mvrs_sim.models.loss_check import check_derivatives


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


def test_a_loss_with_no_curvature_is_named_as_such(table):
    class Absolute(mvrs_sim.Loss):
        def value(self, eta, y):
            return abs(eta - y)

        def gradient(self, eta, y):
            return np.sign(eta - y)

        def hessian(self, eta, y):
            return np.zeros_like(eta)

    with pytest.raises(InputError, match="no curvature"):
        mvrs_sim.fit(*table("linear", N=500), Absolute())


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
