"""Survival models and a user's own `Model`, through formulas.

The reference values are those of R's survival 3.5.3 on the table `visits`.
"""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mvrs_sim
from mvrs_sim import Cox, InputError, fit_formula

FULL = "Surv(start, stop, event) ~ x + arm + strata(site)"
# The formula, the model, and R's coefficients, robust errors and log-likelihood.
IN_R = {
    "plain": (
        "Surv(stop, event) ~ x + arm",
        "cox",
        [0.3413370, 0.0850076, 0.0721856],
        [0.0614188, 0.1603297, 0.1775205],
        -996.9706508,
    ),
    "late entry": (
        FULL,
        Cox(ties="efron"),
        [0.3577010, 0.0612503, 0.0815511],
        [0.0696730, 0.1665024, 0.1929755],
        -815.3817375,
    ),
    "slopes by stratum": (
        "Surv(stop, event) ~ x * strata(site)",
        "cox",
        [0.4111119, -0.1172448],
        [0.1032729, 0.1297765],
        -852.9819959,
    ),
    "crossed strata": (
        "Surv(stop, event) ~ x + strata(site, arm)",
        Cox(ties="efron"),
        [0.3593704],
        [0.0677228],
        -625.2530473,
    ),
    "weibull": (
        "Surv(stop, event) ~ x + arm",
        "weibull",
        [2.5279177, -0.2765344, -0.1101564, -0.1112022, -0.4165612],
        [0.0904797, 0.0425312, 0.1190782, 0.1311929, 0.0442853],
        -709.2057350,
    ),
}


@pytest.fixture
def visits():
    rng = np.random.default_rng(0)
    N = 300
    table = pd.DataFrame({"x": rng.normal(size=N).round(2), "id": rng.integers(60, size=N)})
    table["arm"] = rng.choice(["a", "b", "c"], N)
    table["site"] = rng.choice(["north", "south"], N)
    table["start"] = rng.integers(4, size=N)
    table["stop"] = table.start + np.ceil(rng.exponential(6 * np.exp(-0.5 * table.x)))
    table["event"] = (rng.random(N) < 0.7).astype(int)
    return table


@pytest.mark.parametrize("case", IN_R)
def test_a_fit_is_that_of_r(visits, case):
    formula, model, params, bse, llf = IN_R[case]
    fit = fit_formula(formula, visits, model)
    assert_allclose(fit.params, params, atol=1e-5)
    assert_allclose(fit.bse, bse, rtol=1e-4)
    assert_allclose(fit.llf, llf, atol=1e-5)


@pytest.mark.parametrize("form", ["frame", "file", "dask"])
def test_clusters_and_curves_are_those_of_r(visits, form, tmp_path, small_chunks):
    never_at_risk = visits.head(2).assign(start=50)
    data = pd.concat([never_at_risk, visits], ignore_index=True)
    data["event"] += 1
    if form == "file":
        data.to_csv(tmp_path / "visits.csv", index=False)
        data = tmp_path / "visits.csv"
    elif form == "dask":
        data = dd.from_pandas(data, npartitions=3)
    fit = pickle.loads(pickle.dumps(fit_formula(FULL, data, Cox(ties="efron"), cluster="id")))
    assert "Dropped 2 of 302 rows whose stop is not after their start." in fit.notes
    assert "event is read as 1 for a censored time and 2 for an event." in fit.notes
    assert_allclose(fit.bse, [0.0622026, 0.1751105, 0.1872379], rtol=1e-4)

    new = {"x": [0, None, 1], "arm": ["a", "a", "c"], "site": ["south", "south", "north"]}
    curves = fit.predict_survival(pd.DataFrame(new, index=[7, 8, 9]), [0.5, 3, 10])
    expected = [[1, 0.8067765, 0.3641257], [np.nan] * 3, [1, 0.5668795, 0.1888612]]
    assert_allclose(curves, expected, atol=1e-5)
    assert (list(curves.index), list(curves.columns)) == ([7, 8, 9], [0.5, 3, 10])


def test_a_curve_needs_a_stratum_that_was_fitted(visits):
    visits = visits[(visits.arm != "b") | (visits.site != "south")]
    fit = fit_formula("Surv(stop, event) ~ x + strata(site, arm)", visits, "cox")
    with pytest.raises(InputError, match=r"unknown level of strata\(site\) 'east'"):
        fit.predict_survival({"x": [0], "site": ["east"], "arm": ["a"]}, [5])
    curves = fit.predict_survival({"x": [0, 0], "site": ["south"] * 2, "arm": ["a", "b"]}, [5])
    assert curves[5].isna().tolist() == [False, True]


@pytest.mark.parametrize("model", ["cox", "weibull"])
def test_a_term_is_tested_by_its_own_coefficients(visits, model):
    fit = fit_formula("Surv(stop, event) ~ arm + x", visits, model)
    arms = ["arm[T.b]", "arm[T.c]"]
    theta = fit.params[arms]
    test = fit.wald_test("arm")
    assert test.df == 2
    assert_allclose(
        test.statistic, theta @ np.linalg.solve(fit.cov_params().loc[arms, arms], theta)
    )
    for name in {"x", fit.names[-1]}:
        assert_allclose(fit.wald_test(name).pvalue, fit.pvalues[name])


class Line(mvrs_sim.Model):
    """Least squares, with the intercept last."""

    def names(self, columns):
        return [*columns, "level"]

    def start(self, X, y):
        return np.zeros(X.shape[1] + 1)

    def value(self, theta, X, y):
        return (X @ theta[:-1] + theta[-1] - y) ** 2 / 2

    def gradient(self, theta, X, y):
        error = X @ theta[:-1] + theta[-1] - y
        return error[:, None] * np.column_stack([X, np.ones(len(X))])


def test_a_model_of_ones_own_takes_a_formula_and_clusters(visits):
    own = fit_formula("stop ~ arm + x", visits, Line(), cluster="id")
    linear = fit_formula("stop ~ arm + x", visits, "linear", cluster="id")
    assert_allclose(own.params, np.roll(linear.params, -1), atol=1e-5)
    assert_allclose(own.bse, np.roll(linear.bse, -1), rtol=1e-4)
    assert_allclose(own.wald_test("arm"), linear.wald_test("arm"), rtol=1e-3)
    assert_allclose(own.wald_test("level"), linear.wald_test("Intercept"), rtol=1e-3)


def test_a_term_is_not_matched_to_parameters_of_other_names(visits):
    class Renamed(Line):
        names = ("slope", "level")

    fit = fit_formula("stop ~ x", visits, Renamed())
    with pytest.raises(InputError, match="by their own names: 'slope', 'level'"):
        fit.wald_test("x")
    assert_allclose(fit.wald_test("slope").pvalue, fit.pvalues["slope"])


def test_a_table_too_large_for_memory_is_refused_before_it_is_loaded(visits, monkeypatch):
    design_bytes = 8 * len(visits) * 7
    monkeypatch.setattr("mvrs_sim.formula.apply.available", lambda: 2 * design_bytes)
    monkeypatch.delattr("mvrs_sim.formula.rows.FormulaRows.load")
    with pytest.raises(InputError, match="model cox holds the design in memory"):
        fit_formula(FULL, visits, "cox")


def test_a_study_of_a_file_is_judged_against_the_formula_s_fit(visits, tmp_path):
    visits.to_csv(tmp_path / "visits.csv", index=False)
    case = {"path": str(tmp_path / "visits.csv"), "formula": FULL, "model": Cox(ties="efron")}
    results = mvrs_sim.run_study(
        case={"file": case}, sampler=["unif", "mvrs_o"], n=200, n0=150, R=2, n_jobs=1
    )
    assert not results.summary["failed"].any()
    uniform = results.coefficients.query("sampler == 'unif'")
    assert_allclose(uniform["reference"], IN_R["late entry"][2], atol=1e-5)
