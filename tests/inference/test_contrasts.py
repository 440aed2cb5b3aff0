"""Combinations of coefficients: their digits, their labels, and those that one cluster decides."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mvrs_sim
from mvrs_sim import InputError, fit_formula

N, G = 1800, 90


@pytest.fixture
def clinics():
    """Clinic 0 alone has the arm "control". Clinics 1 and 2 alone have the kind "a"."""
    rng = np.random.default_rng(0)
    clinic = np.arange(N) % G
    table = pd.DataFrame({"clinic": clinic, "x": rng.normal(size=N)})
    table["arm"] = np.where(clinic == 0, "control", np.where(clinic % 2, "drug", "exercise"))
    table["kind"] = np.where(np.isin(clinic, [1, 2]), "a", np.where(clinic % 2, "b", "c"))
    table["ward"] = np.where(clinic == 0, 0, rng.integers(1, 13, N))
    table["day"] = 45292 + rng.integers(30, size=N)
    table["lat"] = rng.normal(40.75, 0.005, N)
    table["lon"] = rng.normal(-73.98, 0.005, N)
    table["y"] = rng.normal(size=G)[clinic] / 4 + rng.normal(size=N)
    return table.assign(event=table.y > 0, grade=np.digitize(table.y, [-0.4, 0.4]))


@pytest.fixture
def long_terms(monkeypatch):
    """Have the wards eliminated, as a category with hundreds of levels would be."""
    monkeypatch.setattr("mvrs_sim.models.coded.MANY_LEVELS", 10)


@pytest.mark.parametrize(
    ("raw", "centred"),
    [
        ("day + I(day**2)", "poly(day, 2)"),
        ("lat * lon", "center(lat) * center(lon)"),
        ("C(ward) + day + I(day**2)", "C(ward) + poly(day, 2)"),
    ],
)
@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "nonrobust"}, {"cluster": "clinic", "cov_type": "HC1"}], ids=str
)
def test_intervals_do_not_depend_on_centring(raw, centred, options, clinics, long_terms):
    found, expected = (
        fit_formula(f"event ~ {terms}", clinics, **options).predict_interval(clinics[1:50])
        for terms in (raw, centred)
    )
    assert_allclose(found, expected, rtol=1e-3)


def test_a_subsample_s_intervals_do_not_depend_on_centring(clinics):
    options = {"sampler": "unif", "n": 600, "refine": 0, "seed": 0}
    year = 2000 + clinics.day % 10
    found, expected = (
        mvrs_sim.fit(X, clinics.y, "linear", **options).predict_interval(X[:50])
        for X in (np.column_stack([t, t**2]) for t in (year, year - 2005))
    )
    assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


def test_a_fit_stored_without_its_sandwich_gives_no_interval_that_lost_its_digits(clinics):
    fit = fit_formula("y ~ day + x", clinics, "linear")
    stored = replace(fit, _parts=None)
    assert_allclose(stored.predict_interval(clinics), fit.predict_interval(clinics), atol=1e-6)
    stored = replace(fit_formula("y ~ day + I(day**2)", clinics, "linear"), _parts=None)
    with pytest.warns(UserWarning, match="Fit it again"):
        assert stored.predict_interval(clinics[:5]).se.isna().all()


def lone_note(fit):
    return next((note for note in fit.notes if "single cluster" in note), "")


@pytest.mark.parametrize(
    ("terms", "named"),
    [
        ("x + I(clinic == 3)", "'I(clinic == 3)' rests"),
        ("x + arm", "'Intercept', like 2 other"),
        ("x + C(arm, contr.sum)", "'Intercept', like 2 other"),
        ("x + I(1 + (clinic == 3))", "'Intercept', like 1 other"),
        ("x + I(x * (clinic != 3))", "'x', like 1 other"),
        ("x + C(clinic)", "'Intercept', like 89 other"),
        ("x + C(ward)", "'Intercept', like 12 other"),
        ("x + kind + I(0 * x)", ""),
        ("x + C(day) + I(clinic < 2)", ""),
    ],
)
@pytest.mark.parametrize("is_long", [False, True])
def test_what_rests_on_one_cluster_is_noted_however_it_is_coded(
    terms, named, is_long, clinics, request
):
    if is_long:
        request.getfixturevalue("long_terms")
    note = lone_note(fit_formula(f"y ~ {terms}", clinics, "linear", cluster="clinic"))
    assert note.startswith(named) if named else not note


@pytest.mark.parametrize(
    ("response", "model"),
    [
        ("event", "logistic"),
        ("grade", "softmax"),
        ("y", "quantile(0.5)"),
        ("Surv(exp(y), x < 1)", "cox"),
        ("Surv(exp(y), x < 1)", "weibull"),
    ],
)
def test_a_lone_reference_level_is_noted_in_any_model(response, model, clinics):
    assert lone_note(fit_formula(f"{response} ~ x + arm", clinics, model, cluster="clinic"))
    assert not lone_note(fit_formula(f"{response} ~ x + kind", clinics, model, cluster="clinic"))


def test_a_lone_reference_level_is_noted_with_more_coefficients_than_clusters(clinics):
    clinics["region"] = np.where(clinics.clinic == 0, 0, 1 + clinics.clinic % 9)
    assert lone_note(fit_formula("y ~ C(day) + arm", clinics, "linear", cluster="region"))
    assert not lone_note(fit_formula("y ~ C(day) + x", clinics, "linear", cluster="region"))


@pytest.mark.parametrize("model", ["cox", "weibull"])
def test_a_survival_model_s_clusters_of_one_row_give_its_robust_errors(model, clinics):
    X, y = clinics[["x", "lat"]], np.column_stack([np.exp(clinics.y), clinics.x < 1])
    plain = mvrs_sim.fit(X, y, model)
    assert_allclose(mvrs_sim.fit(X, y, model, cluster=np.arange(N)).bse, plain.bse, rtol=1e-4)


def test_a_model_of_any_form_has_the_clustered_errors_of_the_same_loss(clinics):
    class Line(mvrs_sim.Model):
        names = ("height", "slope")

        def start(self, X, y):
            return np.zeros(2)

        def value(self, theta, X, y):
            return (theta[0] + X @ theta[1:] - y) ** 2 / 2

        def gradient(self, theta, X, y):
            return (theta[0] + X @ theta[1:] - y)[:, None] * np.column_stack([np.ones(len(y)), X])

    options = {"cluster": clinics.clinic, "cov_type": "HC1", "freq_weight": 1 + clinics.day % 3}
    own, built_in = (
        mvrs_sim.fit(clinics[["x"]], clinics.y, m, **options) for m in (Line(), "linear")
    )
    assert_allclose(own.cov_params(), built_in.cov_params(), rtol=1e-5)
    assert own.wald_test("slope") == pytest.approx(built_in.wald_test("x"), rel=1e-4)


@pytest.mark.parametrize(("response", "model"), [("y", "linear"), ("event", "logistic")])
@pytest.mark.parametrize(("terms", "tested"), [("0 + arm", "arm"), ("arm", "Intercept")])
def test_a_variance_that_is_only_rounding_is_not_divided_by(
    response, model, terms, tested, clinics
):
    fit = fit_formula(f"{response} ~ {terms}", clinics, model, cluster="clinic")
    with pytest.raises(InputError, match="singular"):
        fit.wald_test(tested)


@pytest.mark.parametrize("model", ["linear", "gamma"])
def test_nor_is_that_of_rows_which_are_fitted_exactly(model, clinics):
    clinics["amount"] = np.where(clinics.arm == "control", 7.3, np.exp(clinics.y))
    with pytest.raises(InputError, match="singular"):
        fit_formula("amount ~ 0 + arm", clinics, model).wald_test("arm[control]")
    with pytest.raises(InputError, match="singular"):
        fit_formula("I(1 + x / 3) ~ x + arm", clinics, "linear").wald_test("arm")


def test_a_group_on_a_small_scale_can_be_tested(clinics):
    clinics.loc[clinics.arm == "control", "y"] *= 1e-4
    fit = fit_formula("y ~ 0 + arm", clinics, "linear")
    assert fit.wald_test("arm[control]").pvalue == pytest.approx(fit.pvalues["arm[control]"])


def test_with_clusters_the_test_of_means_is_hotelling_s():
    clusters, q = 12, 7
    y = np.random.default_rng(0).normal(size=(clusters, q))
    cluster, measure = np.indices(y.shape).reshape(2, -1)
    test = mvrs_sim.fit(np.eye(q)[measure], y.ravel(), "linear", intercept=False, cluster=cluster)
    test = test.wald_test(np.eye(q))
    T2 = clusters * y.mean(axis=0) @ np.linalg.solve(np.cov(y.T), y.mean(axis=0))
    pvalue = stats.f.sf(T2 * (clusters - q) / (q * (clusters - 1)), q, clusters - q)
    assert test == pytest.approx((T2, q, pvalue))


def test_labelled_contrasts_and_values_are_matched_by_their_labels(clinics):
    fit = fit_formula("y ~ arm + x", clinics, "linear")
    drug, exercise = fit.names[1:3]
    R = pd.DataFrame([[0, 1, -1, 0], [0, 0, 0, 2]], ["gap", "slope"], fit.names)
    expected = fit.wald_test(R.to_numpy(), [0.1, 0.3])
    backwards = R.iloc[:, ::-1]
    for hypothesis, value in [
        (backwards, pd.Series({"slope": 0.3, "gap": 0.1})),
        (backwards, pd.Series([0.1, 0.3])),
        (R.to_numpy(), {1: 0.3, 0: 0.1}),
        ([backwards.iloc[0], backwards.iloc[1]], [0.1, 0.3]),
        ([{exercise: -1, drug: 1}, {"x": 2}], [0.1, 0.3]),
        (pa.Table.from_pandas(backwards, preserve_index=False), [0.1, 0.3]),
        (backwards.to_records(index=False), [0.1, 0.3]),
    ]:
        assert fit.wald_test(hypothesis, value) == pytest.approx(expected)
    assert fit.wald_test("arm", fit.params[::-1]).statistic == 0
    assert fit.wald_test(np.eye(4), fit.params[::-1]).statistic == 0
    for hypothesis, value, message in [
        ("arm", pd.Series({"drug": 0, "exercise": 0}), "has none for"),
        (pd.Series([0, 1, -1, 0]), 0, "unknown coefficient"),
        (pd.Series([1, 1], ["x", "x"]), 0, "twice"),
    ]:
        with pytest.raises(InputError, match=message):
            fit.wald_test(hypothesis, value)


def test_new_rows_with_the_default_names_must_have_them_in_order():
    fit = mvrs_sim.fit(np.eye(4, 2), [1, 2, 3, 4], "linear")
    with pytest.raises(InputError, match="has the columns"):
        fit.predict(pd.DataFrame({"x2": [0], "x1": [1]}))
