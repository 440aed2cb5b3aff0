"""Likelihoods, kinds of standard error, tests and intervals, against statsmodels."""

import pickle
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import mvrs_sim
from mvrs_sim import InputError, fit_formula
from mvrs_sim.models.losses import Linear

LINKS = sm.families.links
FAMILIES = {
    "linear": ("amount", sm.families.Gaussian()),
    "logistic": ("y", sm.families.Binomial()),
    "probit": ("y", sm.families.Binomial(LINKS.Probit())),
    "poisson": ("count", sm.families.Poisson()),
    "gamma": ("amount", sm.families.Gamma(LINKS.Log())),
    "tweedie(1.5)": ("count", sm.families.Tweedie(LINKS.Log(), 1.5)),
}


@pytest.fixture
def data(frame):
    rng = np.random.default_rng(1)
    firm = rng.integers(60, size=len(frame))
    amount = rng.gamma(2, np.exp(0.3 * frame.x + np.sin(firm)))
    return frame.assign(firm=firm, amount=amount, copies=rng.integers(1, 4, len(frame)))


@pytest.mark.parametrize("weight", [None, "sample_weight", "freq_weight"])
@pytest.mark.parametrize("name", FAMILIES)
def test_the_model_s_own_errors_and_likelihood(name, weight, data):
    response, family = FAMILIES[name]
    formula, w = f"{response} ~ town + x", data.copies if weight else np.ones(len(data))
    given = {weight: w} if weight else {}
    ours = fit_formula(formula, data, name, cov_type="nonrobust", **given)
    kind = "freq_weights" if weight == "freq_weight" else "var_weights"
    theirs = smf.glm(formula, data, family=family, **{kind: w}).fit(tol=1e-12)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-3)
    found = [ours.deviance, ours.dispersion, ours.df_resid]
    assert_allclose(found, [theirs.deviance, theirs.scale, theirs.df_resid], rtol=1e-4)

    llf, k = theirs.llf, 4 + (name in ("linear", "gamma"))
    if name == "gamma":  # R's, whose dispersion here is the mean deviance
        scale = theirs.deviance / w.sum()
        llf = w @ stats.gamma.logpdf(data.amount, 1 / scale, scale=theirs.mu * scale)
    elif name == "linear" and weight == "sample_weight":
        llf = smf.wls(formula, data, weights=w).fit().llf
    elif name.startswith("tweedie"):
        llf = np.nan
    assert_allclose([ours.llf, ours.aic], [llf, 2 * k - 2 * llf], rtol=1e-7)
    assert f"Deviance: {ours.deviance:,.8g}" in ours.summary()


def test_the_likelihood_of_grouped_rows_and_of_classes(data):
    ours = fit_formula("cbind(count, copies) ~ x", data)
    theirs = smf.glm("count + copies ~ x", data, family=sm.families.Binomial()).fit()
    assert_allclose([ours.deviance, ours.llf, ours.aic], [theirs.deviance, theirs.llf, theirs.aic])
    ours = fit_formula("town ~ x", data, "softmax", cov_type="nonrobust")
    assert fit_formula("town ~ x + I(2 * x)", data, "softmax").aic == pytest.approx(ours.aic)
    theirs = sm.MNLogit(data.town.astype("category").cat.codes, sm.add_constant(data.x)).fit(disp=0)
    assert_allclose([ours.llf, ours.aic], [theirs.llf, theirs.aic])
    assert_allclose(ours.bse, theirs.bse, rtol=1e-4)
    test = theirs.wald_test(np.eye(4)[[1, 3]], scalar=True)
    assert ours.wald_test("x").statistic == pytest.approx(test.statistic, rel=1e-3)


@pytest.mark.parametrize("kind", ["sample_weight", "freq_weight"])
def test_a_weight_repeats_a_row_of_trials_and_does_not_lengthen_it(kind, data):
    weights = data.firm % 3 + 0.5
    fit = fit_formula("cbind(count, copies) ~ x", data, **{kind: weights})
    by_row = stats.binom.logpmf(data["count"], data["count"] + data.copies, fit.predict(data))
    assert_allclose([fit.llf, fit.aic], [weights @ by_row, 4 - 2 * weights @ by_row])


def test_exponentiated_coefficients_keep_their_tests(data):
    fit = fit_formula("count ~ town + x", data, "poisson")
    plain, ratios = fit.to_frame(0.1), fit.to_frame(0.1, exponentiate=True)
    assert_allclose(ratios[["coef", "lower", "upper"]], np.exp(plain[["coef", "lower", "upper"]]))
    assert ratios[["se", "z", "pvalue"]].equals(plain[["se", "z", "pvalue"]])


def test_aic_counts_a_level_set_aside_and_not_an_aliased_column(data):
    data.loc[data.town == "Köln", "count"] = 0
    theirs = smf.glm("count ~ town + x", data, family=sm.families.Poisson()).fit()
    assert_allclose(fit_formula("count ~ town + x + I(2 * x)", data, "poisson").aic, theirs.aic)


def test_what_has_no_likelihood_has_nan(data):
    ridge = fit_formula("amount ~ x", data, "linear", ridge=1)
    assert ridge.deviance == pytest.approx(np.sum((data.amount - ridge.predict(data)) ** 2))
    assert np.isnan([ridge.aic, ridge.dispersion]).all()
    for options in ({"model": "svm"}, {"n": 150, "n0": 100, "refine": 0}):
        fit = fit_formula("y ~ x", data, **options)
        assert np.isnan([fit.deviance, fit.llf, fit.aic, fit.dispersion]).all()
        assert "Deviance" not in fit.summary()


@pytest.mark.parametrize("options", [{}, {"n": 150, "n0": 100, "refine": 0, "seed": 0}])
def test_hc1_scales_the_table_s_own_variance(options, data):
    options = {"freq_weight": "copies", **options}
    plain, scaled = (fit_formula("y ~ x", data, cov_type=c, **options) for c in ("HC0", "HC1"))
    sampling, n = plain.cov_params("full"), data.copies.sum()
    assert_allclose(scaled.cov_params() - sampling, (plain.cov_params() - sampling) * n / (n - 2))


@pytest.mark.parametrize("stored", ["frame", "csv", "parquet", "dask"])
def test_clusters_that_span_parts(stored, data, tmp_path, small_chunks):
    data.loc[:9, ["x", "firm"]] = np.nan
    data["firm"] = pd.Categorical(data.firm.map("f{}".format, na_action="ignore"))
    table = dd.from_pandas(data, npartitions=3) if stored == "dask" else data
    if stored in ("csv", "parquet"):
        getattr(data, f"to_{stored}")(table := tmp_path / "table")
    formula, family = "count ~ town + x", sm.families.Poisson()
    plain, ours = (
        fit_formula(formula, table, "poisson", cov_type="HC1", cluster=c) for c in (None, "firm")
    )
    groups = {"groups": pd.factorize(data.firm[10:])[0]}
    theirs = smf.glm(formula, data[10:], family=family).fit(cov_type="cluster", cov_kwds=groups)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-3)
    assert (ours.passes, ours.n_clusters) == (plain.passes + 1, 60)
    assert "HC1, 60 clusters" in ours.summary()


@pytest.mark.parametrize("ridge", [None, 0.05])
def test_clusters_of_one_row_give_the_robust_errors(model, ridge, table, monkeypatch):
    monkeypatch.setattr("mvrs_sim.models.rows.BATCH_ROWS", 128)
    X, y = table(model, N=500)
    options = {"sample_weight": np.arange(500) % 5, "ridge": ridge}
    plain = mvrs_sim.fit(X, y, model, **options)
    each = mvrs_sim.fit(X, y, model, cluster=np.arange(500), **options)
    assert_allclose(each.bse, plain.bse * np.sqrt(400 / 399), rtol=1e-3)


def test_a_cluster_of_copies_is_one_weighted_row(data):
    data = data[["y", "x", "copies"]].assign(row=data.index)
    copied = fit_formula("y ~ .", data, freq_weight="copies", cluster="row")
    weighted = fit_formula("y ~ x", data, sample_weight="copies")
    assert_allclose(copied.bse, weighted.bse * np.sqrt(400 / 399), rtol=1e-4)


def test_counted_rows_are_clustered_as_their_copies_are(data):
    options = {"cluster": "firm", "cov_type": "HC1", "ridge": 1}
    data["copies"] *= 1 + data.firm % 4
    counted = fit_formula("y ~ x", data, freq_weight="copies", **options)
    copied = fit_formula("y ~ x", data.loc[data.index.repeat(data.copies)], **options)
    assert_allclose(counted.bse, copied.bse, rtol=1e-3)


def test_two_unicode_forms_of_a_label_are_one_cluster(data):
    labels = np.resize(["K\u00f6ln", "Ko\u0308ln", "Oslo"], len(data))
    assert fit_formula("y ~ x", data, cluster=labels).n_clusters == 2


@pytest.mark.parametrize(
    "options",
    [{"cluster": "firm"}, {"cluster": "firm", "ridge": 0.01}, {"cov_type": "nonrobust"}, {}],
    ids=str,
)
def test_an_eliminated_category_has_the_same_errors(options, data, monkeypatch):
    def analysis():
        formula = "amount ~ x + C(firm // 3)" + " + I(2 * (firm < 9))" * ("ridge" not in options)
        fit = fit_formula(formula, data, "gamma", **{"cov_type": "HC1", **options})
        tested = fit.wald_test("C(firm // 3)[T.7]")
        return fit.cov_params(), fit.bse, fit.predict_interval(data), tested, fit.aic

    expected = analysis()
    monkeypatch.setattr("mvrs_sim.models.coded.MANY_LEVELS", 10)
    for found, wanted in zip(analysis(), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "HC3"}, "unknown cov_type"),
        ({"cluster": "frim"}, "Did you mean 'firm'"),
        ({"cluster": "gappy"}, "gappy is missing"),
        ({"cluster": np.zeros(400)}, "at least two clusters"),
        ({"cluster": ["firm", "x"]}, "only one level of clustering"),
        ({"cluster": "firm + x"}, "only one level of clustering"),
        ({"cluster": np.zeros((400, 2))}, "only one level of clustering"),
        ({"cluster": "firm", "cov_type": "nonrobust"}, "are robust ones"),
        ({"cluster": "firm", "refine": 0}, "need the fit of all rows"),
        ({"cov_type": "nonrobust", "refine": 2}, "need the fit of all rows"),
        ({"cov_type": "nonrobust", "model": "quantile(0.5)"}, "generalised linear"),
        ({"cov_type": "nonrobust", "ridge": 1}, "under a ridge"),
    ],
)
def test_errors_that_cannot_be_honoured_are_refused(options, message, data):
    with pytest.raises(InputError, match=message):
        fit_formula("y ~ x", data.assign(gappy=data.firm.mask(data.index == 7)), **options)


def test_an_array_of_clusters_is_checked():
    with pytest.raises(InputError, match="cluster is missing in row 2"):
        mvrs_sim.fit(np.eye(4, 1), range(4), "linear", cluster=["a", "b", None, "a"])


def test_with_no_residuals_only_the_model_gives_an_error():
    rates = {"arm": ["a", "b", "c"], "deaths": [15, 13, 0]}
    robust = fit_formula("deaths ~ arm", rates, "poisson")
    assert robust.bse.isna().all()
    assert np.isnan(robust.wald_test("arm[T.b]").pvalue)
    assert "no residual degrees of freedom" in robust.notes[-1]
    own = fit_formula("deaths ~ arm", rates, "poisson", cov_type="nonrobust")
    assert own.bse["arm[T.b]"] == pytest.approx(np.sqrt(1 / 15 + 1 / 13), rel=1e-4)
    assert fit_formula("deaths ~ arm", rates, "linear", cov_type="nonrobust").bse.isna().all()


def test_wald_tests_of_terms_and_contrasts(data):
    formula = "y ~ town + C(month) + x + town:x"
    ours = fit_formula(formula, data)
    theirs = smf.logit(formula, data).fit(disp=0, cov_type="HC0")
    unit = np.eye(len(ours.names))
    for hypothesis, R, value in [
        ("town", unit[1:3], 0),
        ("x : town", unit[7:], 0),
        (["x", "town:x", "x"], unit[6:], 0),
        ("town[T.Köln]", unit[[1]], 0.5),
        (unit[1] - unit[2], unit[[1]] - unit[[2]], 0),
        (unit[3:5], unit[3:5], [0.1, -0.2]),
    ]:
        test = theirs.wald_test((R, np.ones(len(R)) * value), scalar=True)
        expected = (test.statistic, len(R), test.pvalue)
        assert ours.wald_test(hypothesis, value) == pytest.approx(expected, rel=1e-3)
    assert_allclose(ours.to_frame(0.1), theirs.summary2(alpha=0.1).tables[1], atol=1e-4)


def test_a_term_owns_the_columns_that_stand_for_its_margins(data):
    assert fit_formula("y ~ town:C(month)", data).wald_test("C(month):town").df == 11
    assert fit_formula("y ~ I(x > 0):exposure", data).wald_test("exposure:I(x>0)").df == 2


def test_a_test_says_what_it_cannot_do(data):
    fit = fit_formula("y ~ I(1 * (month == 2)) + C(month)", data, cluster="town")
    assert "only 3 clusters" in fit.notes[-1]
    with pytest.warns(UserWarning, match="leaves out 1"):
        assert fit.wald_test("C(month)").df == 2
    for hypothesis, message in [
        ("month", r"Did you mean 'C\(month\)'"),
        ("C(month)[T.2]", "no standard error"),
        (np.eye(5)[[0, 0]], "singular"),
        (np.eye(5)[[0, 1, 3]], "at most 2 restrictions"),
        ([1, 0], "each of 5"),
    ]:
        with pytest.raises(InputError, match=message):
            fit.wald_test(hypothesis)


def test_intervals_for_predictions(data):
    formula, new = "count ~ town + x", data[9::-1].assign(x=data.x.mask(data.index == 3))
    ours = fit_formula(f"{formula} + offset(log(exposure))", data, "poisson")
    model = smf.glm(formula, data, family=sm.families.Poisson(), exposure=data.exposure)
    theirs = model.fit(cov_type="HC0").get_prediction(exposure=data.exposure).summary_frame(0.1)
    found = ours.predict_interval(new, alpha=0.1)
    assert list(found) == list(ours.predict_interval(new[:0])) == ["mean", "se", "lower", "upper"]
    assert_allclose(found, theirs.drop(3).reindex(new.index), rtol=1e-4)
    with pytest.raises(InputError, match="no single mean"):
        fit_formula("town ~ x", data, "softmax").predict_interval(data)


def test_an_interval_is_in_order_under_a_falling_link(data):
    class Falling(Linear):
        def predict(self, eta):
            return -eta

    found = fit_formula("amount ~ x", data, Falling()).predict_interval(data)
    assert_allclose(found.upper - found.lower, 2 * stats.norm.ppf(0.975) * found.se)


def test_a_released_fit_can_be_analysed_and_has_no_interval_at_a_limit():
    folder = Path(__file__).parents[1] / "released" / "9f0cdb3"
    fit = pickle.loads((folder / "formula_aliased_and_aside.pickle").read_bytes())
    assert fit.wald_test("h").pvalue == pytest.approx(fit.pvalues["h[T.mid]"])
    found = fit.predict_interval(folder / "new_rows.csv")
    assert found["mean"].tolist()[4:] == [0, 0]
    assert found.se.isna().tolist() == [False] * 4 + [True] * 2
