"""Aliased columns, groups with no events, and what a ridge does to both."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import mvrs_sim
from mvrs_sim.errors import SeparationError

FAMILIES = {"logistic": sm.families.Binomial(), "poisson": sm.families.Poisson()}
SIZES = pytest.mark.parametrize("N", [600, 30_000])  # decided on all rows, and proposed by a sample


def assert_matches_statsmodels(fit, X, y, model="logistic"):
    """`X` is the reduced design, without the columns whose coefficients are NaN."""
    theirs = sm.GLM(y, sm.add_constant(X), FAMILIES[model]).fit(cov_type="HC0")
    known = ~np.isnan(np.asarray(fit.params))
    assert (np.abs(np.asarray(fit.params)[known] - theirs.params) < 0.2 * theirs.bse).all()
    assert_allclose(np.asarray(fit.bse)[known], theirs.bse, rtol=0.02)
    assert_array_equal(np.isnan(fit.pvalues), ~known)


@SIZES
def test_the_later_of_aliased_columns_is_nan(N, table):
    X, y = table(N=N, d=5)
    X[:, 1], X[:, 3] = 0.1, 2 + X[:, 0] - 0.3 * X[:, 2]
    fit = pickle.loads(pickle.dumps(mvrs_sim.fit(X, y)))
    assert np.flatnonzero(np.isnan(fit.params)).tolist() == [2, 4]
    assert "'x2', 'x4'" in " ".join(fit.notes)
    assert "nan" in fit.summary()
    assert_matches_statsmodels(fit, X[:, [0, 2, 4]], y)
    assert np.isfinite(fit.predict(X)).all()
    X[0, 3] += 1
    with pytest.warns(UserWarning, match="1 of these rows cannot be estimated"):
        assert np.isnan(fit.predict(X[:2])).tolist() == [True, False]


def test_softmax_drops_an_aliased_column_for_every_class(table):
    X, y = table("softmax", N=3000)
    fit, plain = (mvrs_sim.fit(x, y, "softmax") for x in (X[:, [0, 1, 0]], X[:, :2]))
    assert np.isnan(fit.params[3]).all()
    assert_allclose([fit.params[:3], fit.bse[:3]], [plain.params, plain.bse], rtol=1e-4)


@pytest.mark.parametrize("base", [0, 1])
def test_one_row_that_no_sample_holds_saves_a_column(base, table):
    X, y = table("linear", N=100_000)
    X[:, 3] = base * X[:, 0]
    X[77, 3] += 1e-3
    fit = mvrs_sim.fit(X, y, "linear")
    assert_allclose(fit.predict(X[77:78]), y[77], rtol=1e-4)


@SIZES
def test_a_date_times_a_dummy_is_fitted(N, table):
    X, y = table(N=N, d=2)
    day, dummy = np.round(10 * X[:, 0]), X[:, 1] > 0.5
    fit, centred = (
        mvrs_sim.fit(np.column_stack([d, dummy, d * dummy, 2 * d * dummy]), y, sampler="full")
        for d in (day + 20240101, day)
    )
    slopes = [1, 3, 4]
    assert np.isnan(fit.params).tolist() == [False] * 4 + [True]
    assert_allclose(fit.params[slopes], centred.params[slopes], rtol=1e-4)
    assert_allclose(fit.bse[slopes], centred.bse[slopes], rtol=1e-3)


@SIZES
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("model", "limit", "value"), [("logistic", 0, 1), ("logistic", 1, 0), ("poisson", 0, 1)]
)
def test_a_dummy_at_a_limit_is_set_aside(N, container, model, limit, value, table):
    X, y = table(model, N=N)
    X[:, 1], y[:5] = np.where(np.arange(N) < 5, value, 1 - value), limit
    fit = mvrs_sim.fit(container(X), y, model)
    assert f"Rows set aside: 5, because y is always {limit} for 'x2 = {value}'" in fit.notes[0]
    assert_matches_statsmodels(fit, X[5:, [0, 2, 3]], y[5:], model)
    for rows in (X[:6], sparse.csr_array(X[:6])):
        assert (fit.predict(rows) == limit).tolist() == [True] * 5 + [False]


def test_a_group_left_without_events_by_another_is_set_aside_too(table):
    X, y = table(N=600)
    rows = np.arange(600)
    X[:, 2], X[:, 3], y[:6] = rows < 3, (rows >= 2) & (rows < 6), [1, 1, 1, 0, 0, 0]
    fit = mvrs_sim.fit(X, y)
    assert_matches_statsmodels(fit, X[6:, :2], y[6:])
    assert_array_equal(fit.predict(X[:6]), y[:6])


def test_a_column_that_only_seems_to_be_a_dummy_is_fitted(table):
    X, y = table(N=30_000)
    X[:, 1], y[:6] = 0, 0
    X[:6, 1] = [1, 1, 1, 1, 1, -1]
    assert_matches_statsmodels(mvrs_sim.fit(X, y), X, y)


@pytest.mark.parametrize("level", ["a", "b"])
def test_any_level_can_be_set_aside(level, table):
    X, y = table(N=3000, d=1)
    frame = pd.DataFrame({"x": X[:, 0], "g": np.resize(list("abcd"), 3000), "y": y})
    frame.loc[frame.g == level, "y"] = 0
    fit, rest = (mvrs_sim.fit_formula("y ~ x + g", d) for d in (frame, frame[frame.g != level]))
    assert f"'g[{level}]'" in " ".join(fit.notes)
    assert_allclose([fit.params["x"], fit.bse["x"]], [rest.params["x"], rest.bse["x"]], rtol=1e-4)
    expected = rest.predict(frame[frame.g != level]).reindex(frame.index, fill_value=0)
    assert_allclose(fit.predict(frame), expected, rtol=1e-5)


def test_a_dummy_that_separates_all_rows_is_an_error(table):
    X, y = table(N=600)
    X[:, 1] = y
    with pytest.raises(SeparationError, match="'x2 = 1'"):
        mvrs_sim.fit(X, y)


@pytest.mark.parametrize("d", [4, 40])  # by exact passes, and where a subsample would be refined
def test_what_only_a_ridge_determines_has_no_standard_error(d, table):
    X, y = table(N=60_000, d=d)
    X[:, 1], X[:, 3], y[:5] = np.arange(len(y)) < 5, X[:, 2], 0
    fit = mvrs_sim.fit(X, y, ridge=1e-8, seed=0)
    assert np.isfinite(fit.params).all()
    assert np.flatnonzero(np.isnan(fit.bse)).tolist() == [2, 3, 4]
    assert "Only the ridge determines 'x2', 'x3', 'x4'" in " ".join(fit.notes)
    assert (fit.predict(X[:5]) > 0).all()
