import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import mvrs_sim
from mvrs_sim.errors import InputError


def assert_same(fit, other):
    assert_allclose(fit.params, other.params, rtol=1e-5, atol=1e-6)
    assert_allclose(fit.bse, other.bse, rtol=1e-3)


@pytest.mark.parametrize("ridge", [None, 0.05])
def test_frequencies_are_repeated_rows(model, ridge, table):
    X, y = table(model, N=2000)
    counts = np.random.default_rng(0).integers(4, size=2000)
    fit = mvrs_sim.fit(X, y, model, freq_weight=counts, ridge=ridge)
    assert_same(fit, mvrs_sim.fit(X.repeat(counts, 0), y.repeat(counts), model, ridge=ridge))
    assert_array_equal(fit.indices, np.flatnonzero(counts))
    assert fit.n_dropped == (counts == 0).sum()


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_sample_weights_match_statsmodels_at_any_scale(scale, table):
    X, y = table("poisson", N=20_000)
    weight = np.random.default_rng(0).lognormal(size=len(y))
    theirs = sm.GLM(y, sm.add_constant(X), sm.families.Poisson(), var_weights=weight)
    ours = mvrs_sim.fit(X, y, "poisson", sample_weight=scale * weight, sampler="full")
    assert_same(ours, theirs.fit(cov_type="HC0"))


@pytest.mark.parametrize("name", ["logistic", "probit"])
def test_proportions_with_frequencies_are_their_zeros_and_ones(name, table):
    X, y = table(N=3000)
    groups = X[::10]
    fit = mvrs_sim.fit(groups, y.reshape(-1, 10).mean(axis=1), name, freq_weight=np.full(300, 10))
    assert_same(fit, mvrs_sim.fit(groups.repeat(10, 0), y, name))


@pytest.mark.parametrize("kind", ["sample_weight", "freq_weight"])
@pytest.mark.parametrize("sampler", ["unif", "mvrs_o", "leverage"])
def test_samplers_aim_at_the_weighted_fit(sampler, kind, table):
    X, y = table("linear", N=10_000, d=2)
    weights = {kind: 1 + 4.0 * (y > 0.5)}  # which move the intercept by many standard errors
    full = mvrs_sim.fit(X, y, "linear", **weights)
    options = {"sampler": sampler, "n": 1000, "n0": 300, "refine": 0, **weights}
    fits = [mvrs_sim.fit(X, y, "linear", seed=seed, **options) for seed in range(30)]
    errors = np.array([fit.params - full.params for fit in fits])
    assert (np.abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / np.sqrt(30)).all()
    own = np.array([np.diag(fit.cov_params() - fit.cov_params("full")) for fit in fits])
    assert (np.abs(own.mean(axis=0) - full.bse**2) < 4 * own.std(axis=0) / np.sqrt(30)).all()


def test_a_row_with_no_weight_is_not_looked_at(table):
    X, y = table(N=500)
    X[0], y[0] = np.nan, 7
    assert_same(mvrs_sim.fit(X, y, freq_weight=np.arange(500) > 0), mvrs_sim.fit(X[1:], y[1:]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_weight": [1, -2, 1, 1]}, "sample_weight is -2 in row 1"),
        ({"freq_weight": [1, 1, np.nan, 1]}, "freq_weight is nan in row 2"),
        ({"freq_weight": [0] * 4}, "zero in every row"),
        ({"freq_weight": [1] * 4, "sample_weight": [1] * 4}, "not both"),
        ({}, "or a proportion with weights"),
    ],
)
def test_bad_weights_are_named(options, message):
    with pytest.raises(InputError, match=message):
        mvrs_sim.fit(np.ones((4, 1)), [0, 0.5, 1, 1], **options)
