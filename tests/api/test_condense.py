import re
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import mvrs_sim
from mvrs_sim.api.condense import condense
from mvrs_sim.errors import FitError, InputError
from mvrs_sim.sampling.expansion import Information
from mvrs_sim.sampling.raking import rake
from mvrs_sim.sampling.thinning import calibrated


@pytest.fixture(scope="module")
def claims():
    """Sorted by region, of which one has three rows and one a single row, with gaps in age."""
    rng, N = np.random.default_rng(0), 6000
    region = np.array(["a"] * 3 + ["b"] + sorted(rng.choice(list("cdef"), N - 4)))
    age, exposure = rng.lognormal(3.5, 0.4, N).round(1), rng.uniform(0.5, 2, N).round(2)
    count = rng.poisson(exposure * np.exp(-1.5 + age / 50))
    count[:4] = 0, 0, 2, 1
    table = pd.DataFrame({"region": region, "age": age, "exposure": exposure, "count": count})
    table.loc[10::50, "age"] = np.nan
    return table.assign(row=np.arange(N), code=[f"{i % 90:03}" for i in range(N)], other=3)


def assert_same_fit(formula, small, table, family, weights=None, terms=slice(None)):
    full = smf.glm(formula, table, family=family, var_weights=weights).fit()
    ours = smf.glm(formula, small, family=family, var_weights=small.mvrs_weight).fit()
    assert (abs(ours.params - full.params) < 1e-4 * full.bse).iloc[terms].all()


def test_another_programs_weighted_fit_is_the_full_fit(claims):
    small = condense("count ~ age + region", claims, "poisson", 100, seed=0)
    assert_same_fit("count ~ age + region", small, claims, sm.families.Poisson())
    assert len(small) == small.row.nunique() == 100
    assert small.mvrs_weight.min() > 0
    pd.testing.assert_frame_equal(small.drop(columns="mvrs_weight"), claims.loc[small.index])
    counts = small.groupby("region").mvrs_weight.sum()
    np.testing.assert_allclose(counts, claims.dropna().groupby("region").size())


@pytest.fixture(scope="module")
def skewed():
    """Skewed covariates, of which `a` is so strong that the fit without it is far away."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.lognormal(0, 0.5, (8000, 4)), columns=list("abcd"))
    eta = 3 * table.a - table.b + 0.1 * table.c - 2
    responses = {
        "logistic": 1 * (rng.logistic(size=8000) < 2 * eta),
        "probit": 1 * (rng.normal(size=8000) < eta / 3),
        "poisson": rng.poisson(np.exp(eta / 4)),
        "gamma": rng.gamma(2, np.exp(eta / 4)),
        "linear": eta + rng.normal(size=8000),
    }
    return table.assign(**responses)


FAMILIES = {
    "logistic": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "linear": sm.families.Gaussian(),
}


def by_statsmodels(model, columns, table):
    counts = table.get("mvrs_weight")
    X = sm.add_constant(table[list(columns)].to_numpy())
    return sm.GLM(table[model], X, FAMILIES[model], freq_weights=counts).fit(tol=1e-10)


@pytest.mark.parametrize("model", FAMILIES)
def test_another_program_finds_the_whole_likelihood(skewed, model):
    small = condense(f"{model} ~ a + b + c + d", skewed, model, 250, seed=0)
    full, ours = (by_statsmodels(model, "abcd", table) for table in (skewed, small))
    assert (ours.llf, ours.scale) == pytest.approx((full.llf, full.scale), rel=1e-6)
    np.testing.assert_allclose(ours.bse, full.bse, rtol=0.005)
    for columns in ("bcd", "acd", "abd"):
        expected = by_statsmodels(model, columns, skewed).deviance - full.deviance
        ratio = by_statsmodels(model, columns, small).deviance - ours.deviance
        assert ratio == pytest.approx(expected, rel=0.02)


def test_the_error_of_the_standard_errors_is_measured_and_a_large_one_warns(skewed):
    formula = "logistic ~ a + b + c + d"
    with pytest.warns(UserWarning, match="would do better") as caught:
        small = condense(formula, skewed, n=12, seed=0)
    full, ours = (by_statsmodels("logistic", "abcd", table) for table in (skewed, small))
    assert small.attrs["mvrs_se_error"] == pytest.approx(abs(ours.bse / full.bse - 1).max(), 1e-3)
    better = int(re.search(r"n = (\d+)", str(caught[0].message))[1])
    assert condense(formula, skewed, n=better, seed=0).attrs["mvrs_se_error"] < 0.05


def test_the_information_of_several_predictors_and_its_transpose():
    rng = np.random.default_rng(0)
    Z, C, weights = rng.normal(size=(7, 3)), rng.normal(size=(2, 2, 7)), rng.random(7)
    C += C.transpose(1, 0, 2)
    by_row = np.array([np.kron(C[..., i], np.outer(z, z)) for i, z in enumerate(Z)])
    information = Information(Z, C[None])
    (matrix,) = information.total(weights)
    np.testing.assert_allclose(matrix, np.tensordot(weights, by_row, 1))
    np.testing.assert_allclose(information.inner(matrix[None]), np.tensordot(by_row, matrix, 2))


def test_calibration_spares_an_outlying_row_and_gives_up_on_totals_out_of_reach():
    summands = np.column_stack([np.ones(6), [-2, -1, 0, 1, 2, 100]])
    weights = np.array([1e4] * 5 + [1])
    totals = weights @ summands - [0, 9000]
    assert rake(weights, summands, totals) is None  # as the last weight would vanish
    found = calibrated(weights, summands, totals)
    np.testing.assert_allclose(found @ summands, totals)
    np.testing.assert_allclose(found, weights, rtol=0.2)
    assert calibrated(weights, summands, np.array([5e4, -2e5])) is None


@pytest.mark.parametrize(
    "terms",
    [
        "scale(a) * center(`b 2`) + standardize(c, rescale=False)",
        "0 + poly(log(a), 3):g + {center(c) ** 2} + offset(scale(d) / 9)",
        "bs(a, 4, None, int(2)) + bs(scale(c), df=3)",
        "cr(a, df=3, constraints='center') + cc(c, df=3, constraints='center')",
    ],
)
def test_a_transform_that_learns_gets_a_formula_with_its_values(skewed, terms):
    table = skewed[:2000].assign(**{"b 2": skewed.b, "g": ["u", "v"] * 1000})
    with pytest.warns(UserWarning, match="learnt values") as caught:
        small = condense(f"linear ~ {terms}", table, "linear", 100, seed=0)
    written = small.attrs["mvrs_formula"]
    assert str(caught[0].message).endswith(written)
    again = mvrs_sim.fit_formula(written, small, "linear", freq_weight="mvrs_weight")
    full = mvrs_sim.fit_formula(f"linear ~ {terms}", table, "linear")
    np.testing.assert_allclose(again.params, full.params, rtol=1e-6)


def test_a_transform_that_is_given_its_values_does_not_warn(skewed):
    formula = "linear ~ poly(a, 2, raw=True) + bs(b, knots=[1], lower_bound=0, upper_bound=20)"
    with warnings.catch_warnings(action="error"):
        small = condense(formula, skewed, "linear", 200, seed=0)
    assert small.attrs["mvrs_formula"] == formula


def test_counting_the_weights_gets_a_note_unless_the_rows_were_condensed_for_it(skewed, tmp_path):
    small = condense("logistic ~ a * b", skewed, n=100, seed=0)
    small.to_parquet(tmp_path / "small.parquet")
    small.to_csv(tmp_path / "small.csv", index=False)

    def is_noted(formula, data=small, weight="freq_weight", **options):
        fit = mvrs_sim.fit_formula(formula, data, **{weight: "mvrs_weight"}, **options)
        return any("invalid" in note for note in fit.notes)

    assert not is_noted("logistic ~ b:a + b + a")
    assert not is_noted("logistic ~ a", tmp_path / "small.parquet")
    assert not is_noted("logistic ~ a + c", weight="sample_weight")
    assert is_noted("logistic ~ a + c")
    assert is_noted("probit ~ a")
    assert is_noted("logistic ~ a", model="probit")
    assert is_noted("logistic ~ a", small[:90])
    assert is_noted("logistic ~ a", cluster="poisson")
    assert is_noted("logistic ~ a", tmp_path / "small.csv")


def test_the_weight_includes_the_users_own_but_not_the_trials(claims):
    table, formula = claims.dropna(), "count + other ~ age"
    small = condense(formula, table, "logistic", 60, seed=0, sample_weight="exposure")
    assert_same_fit(formula, small, table, sm.families.Binomial(), table.exposure)


def test_a_level_with_no_events_is_present_and_leaves_the_rest_alone(claims):
    table = claims.assign(y=((claims["count"] > 0) & (claims.region != "f")).astype(int))[4:]
    small = condense("y ~ age + region", table, "logistic", 100, seed=0)
    assert set(small.region) == set("cdef")
    small, table = (rows[rows.region != "f"] for rows in (small, table))
    assert_same_fit("y ~ age + region", small, table, sm.families.Binomial())


@pytest.mark.parametrize(
    ("formula", "model", "options"),
    [
        ("region ~ age", "softmax", {}),
        ("I(count > 0) ~ 0 + age + exposure", "svm", {"ridge": 0.5}),
        ("count ~ age + I(2 * age)", "poisson", {"offset": "log(exposure)"}),
    ],
)
def test_classes_a_ridge_an_offset_and_an_aliased_column(claims, formula, model, options):
    small = condense(formula, claims[4:], model, 200, seed=0, **options)
    full = mvrs_sim.fit_formula(formula, claims[4:], model, sampler="full", **options)
    again = mvrs_sim.fit_formula(formula, small, model, sample_weight="mvrs_weight", **options)
    np.testing.assert_allclose(again.params, full.params, rtol=1e-4)


@pytest.mark.parametrize("kind", ["csv", "parquet", "arrow", "dask"])
def test_any_table_gives_all_its_columns_at_the_chosen_rows(claims, tmp_path, small_chunks, kind):
    table = claims[:600].assign(code=lambda t: t.code.where(t.row != 599, "none"))
    data = tmp_path / f"claims.{kind}"
    if kind == "dask":
        data = pytest.importorskip("dask.dataframe").from_pandas(table, 3)
    elif kind == "arrow":
        data = pa.table(table)
    else:
        getattr(table, f"to_{kind}")(data, index=False)
    one, two = (
        condense("count ~ age + region", data, "poisson", 80, seed=1, threads=t) for t in (1, 2)
    )
    pd.testing.assert_frame_equal(one, two)
    expected = table.loc[one.index]
    pd.testing.assert_frame_equal(one.drop(columns="mvrs_weight"), expected, check_dtype=False)
    assert_same_fit("count ~ age + region", one, table, sm.families.Poisson())


@pytest.mark.filterwarnings("ignore:Model-based")
def test_too_few_rows_are_refused_with_a_number_that_does(claims):
    with pytest.raises(InputError, match="too few") as error:
        condense("count ~ age + region", claims, "poisson", 8, seed=0)
    n = int(re.search(r"(\d+) would do", str(error.value))[1])
    assert n <= 128
    assert condense("count ~ age + region", claims, "poisson", n, seed=0).region.nunique() == 6


def test_a_short_table_comes_back_whole(claims):
    small = condense("count ~ age", claims[:100], "poisson")
    pd.testing.assert_frame_equal(small, claims[:100].dropna().assign(mvrs_weight=1.0))


def test_what_cannot_be_matched_is_refused(claims):
    with pytest.raises(InputError, match="quantile"):
        condense("count ~ age", claims, "quantile(0.5)")
    with pytest.raises(InputError, match="already"):
        condense("count ~ age", claims.assign(mvrs_weight=1), "poisson")
    with pytest.raises(InputError, match="sampler"):
        condense("count ~ age", claims, "poisson", sampler="unif")
    twin = claims.assign(twin=claims.age + 1e-4 * claims.exposure)
    with pytest.raises(FitError, match="nearly collinear"):
        condense("count ~ age + twin", twin, "poisson", 100, seed=0)


def test_raking_tilts_exponentially_and_gives_up_on_a_target_out_of_reach():
    terms, weights = np.column_stack([np.ones(5), np.arange(5.0)]), np.array([1.0, 2, 3, 2, 1])
    raked = rake(weights, terms, np.array([9.0, 27.0]))
    np.testing.assert_allclose(raked @ terms, [9, 27])
    np.testing.assert_allclose(np.diff(np.log(raked / weights), 2), 0, atol=1e-9)
    assert rake(weights, terms, np.array([9.0, 36.0])) is None
