import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import mvrs_sim
from mvrs_sim.api.condense import condense
from mvrs_sim.errors import FitError, InputError
from mvrs_sim.sampling.raking import rake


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
