"""A model answers for itself: a subclass keeps what still holds, and a user's can give more."""

import runpy

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mvrs_sim
from mvrs_sim.models.families import family_of
from mvrs_sim.models.losses import LOSSES, Logistic


@pytest.fixture(scope="module")
def negative_binomial(examples):
    return runpy.run_path(str(examples / "negative_binomial.py"))["NegativeBinomial"]


def test_an_empty_subclass_can_do_all_that_its_base_can(model, table):
    X, y = table(model, N=1000)
    base = type(LOSSES[model])
    options = {} if model == "svm" else {"cov_type": "nonrobust"}
    expected = mvrs_sim.fit(X, y, base(), **options)
    found = mvrs_sim.fit(X, y, type("Mine", (base,), {})(), **options)
    assert_allclose([found.aic, found.deviance], [expected.aic, expected.deviance])
    assert_allclose(found.bse, expected.bse)
    assert_allclose(found.predict(X), expected.predict(X))


@pytest.mark.parametrize("formula", ["value", "gradient", "hessian", "predict"])
def test_a_changed_formula_voids_the_likelihood_and_the_curvature_bound(formula):
    mixin = type("Mixin", (), {formula: lambda *_: None})
    patched = Logistic()
    setattr(patched, formula, lambda *_: None)
    for loss in (type("Mine", (mixin, Logistic), {})(), patched):
        assert family_of(loss).likelihood is None
        assert family_of(loss).curvature_bound is None


@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_examples_negative_binomial_matches_statsmodels(negative_binomial, is_weighted):
    rng = np.random.default_rng(0)
    X = rng.normal(1, 1, (3000, 2))
    y = rng.negative_binomial(2.5, 2.5 / (2.5 + np.exp(0.3 + X @ [0.5, -0.2])))
    counts = rng.integers(1, 4, len(y)) if is_weighted else None
    ours = mvrs_sim.fit(X, y, negative_binomial(2.5), cov_type="nonrobust", freq_weight=counts)
    family = sm.families.NegativeBinomial(alpha=1 / 2.5)
    theirs = sm.GLM(y, sm.add_constant(X), family, freq_weights=counts).fit(tol=1e-13)
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-6)
    assert_allclose([ours.llf, ours.aic], [theirs.llf, theirs.aic], rtol=1e-10)
    assert np.isnan(ours.deviance)


def test_a_likelihood_that_is_not_minus_the_loss_is_refused(negative_binomial, table):
    class Doubled(negative_binomial):
        def value(self, eta, y):
            return -negative_binomial.log_likelihood(self, eta, y)

        def log_likelihood(self, eta, y):
            return 2 * super().log_likelihood(eta, y)

    with pytest.raises(mvrs_sim.InputError, match="log_likelihood of model doubled is not minus"):
        mvrs_sim.fit(*table("poisson", N=500), Doubled())


def test_nonrobust_errors_outside_the_glms_use_the_observed_hessian(table):
    class Secant(mvrs_sim.Loss):
        """Its Hessian at y = η is twice the expected one."""

        def value(self, eta, y):
            return np.log(np.cosh(eta - y))

        def gradient(self, eta, y):
            return np.tanh(eta - y)

        def hessian(self, eta, y):
            return 1 / np.cosh(eta - y) ** 2

        def log_likelihood(self, eta, y):
            return -self.value(eta, y) - np.log(np.pi)

    X, y = table("linear", N=1000)
    fitted = mvrs_sim.fit(X, y, Secant(), cov_type="nonrobust")
    Z = sm.add_constant(X)
    hessian = (Z.T * Secant().hessian(Z @ fitted.params, y)) @ Z
    assert_allclose(fitted.cov_params(), np.linalg.inv(hessian), rtol=1e-6)
