"""Each folder in released/ holds what one release wrote. Add to them, and never edit one."""

import json
import pickle
import shutil
from functools import partial
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mvrs_sim
from mvrs_sim.cli import league
from mvrs_sim.moved import MOVED
from mvrs_sim.study import load_results

RELEASED = Path(__file__).parent / "released"


@pytest.mark.parametrize("old", MOVED)
def test_every_old_path_leads_somewhere(old):
    module, _, name = old.partition(":")
    new = resolve_name(f"mvrs_sim.{MOVED[old]}")
    if not name:
        own = (k for k, x in vars(new).items() if getattr(x, "__module__", "") == new.__name__)
        name = next(k for k in own if not k.startswith("_"))
        new = getattr(new, name)
    assert getattr(import_module(f"mvrs_sim.{module}"), name) is new


@pytest.mark.parametrize(
    "path",
    sorted({x for file in RELEASED.glob("*/functions.txt") for x in file.read_text().split()}),
)
def test_functions_named_in_released_configs_exist(path):
    assert callable(resolve_name(path))


@pytest.mark.parametrize(
    ("name", "function", "uses"),
    [
        ("full", "mvrs_sim.sampling.samplers:full", []),
        ("default", "mvrs_sim.study.default_fit:default_fit", []),
        ("iboss", "mvrs_sim.sampling.iboss:iboss", ["n"]),
        ("mvrs_o_pooled", "mvrs_sim.methods.pooled:mvrs_pooled", ["n", "k"]),
        ("unif_n0_plus_n", "mvrs_sim.study.baselines:unif_n0_plus_n", ["n"]),
    ],
)
def test_a_copy_of_a_released_sampler_gives_the_built_ins_results(name, function, uses):
    samplers = [name, {"copy": {"function": function, "uses": uses}}]
    summary = mvrs_sim.run_study(sampler=samplers, N=4000, n=500, R=2, n_jobs=1).summary
    assert not summary["failed"].any()
    assert summary[["n", "mse"]].nunique().tolist() == [1, 1]


def test_a_method_gets_the_types_that_released_methods_name():
    from mvrs_sim.sampling.pilot import Pilot

    from mvrs_sim.methods.interface import Estimate, MethodContext

    def pilot_only(context, n, k, rng):
        assert isinstance(context, MethodContext)
        assert isinstance(context.pilot, Pilot)
        return Estimate(context.pilot.theta, None, 700)

    summary = mvrs_sim.run_study(sampler={"a": pilot_only}, N=4000, n=500, R=2, n_jobs=1).summary
    assert summary[["failed", "rows"]].values.tolist() == [[0, 700]]


def test_a_league_of_released_cases_has_its_released_ranking(tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    league.main(["--case", "T3", "--R", "2", "--N", "5e3", "--n-jobs", "1", "--out", str(tmp_path)])
    ranking = pd.read_csv(tmp_path / "league_preview/tables/ranking.csv")
    assert list(ranking)[:5] == ["sampler", "rank", "mean", "T3", "failed"]


def test_the_asymptotic_variance_is_reached_as_released(table):
    from mvrs_sim.sampling.asymptotic import asymptotic_covariance
    from mvrs_sim.sampling.full import full_fit
    from mvrs_sim.sampling.problem import Problem
    from mvrs_sim.sampling.samplers import SAMPLERS

    problem = Problem.from_arrays(*table(N=2000), "logistic")
    plain, stratified = (
        asymptotic_covariance(problem, full_fit(problem).theta, SAMPLERS[name], 100, 10).trace()
        for name in ("unif", "mvrs_u")
    )
    assert 0 < stratified < plain


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*/*.pickle")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_released_pickle_loads_and_predicts_the_same(path):
    expected = json.loads((path.parent / "expected.json").read_bytes())[path.stem]
    new = pd.read_csv(path.parent / "new_rows.csv")
    rows = new if path.stem.startswith("formula") else new[["x", "z"]].to_numpy()
    # A second round shows that what was loaded can be stored again.
    fitted = pickle.loads(pickle.dumps(pickle.loads(path.read_bytes())))
    result = getattr(fitted, "result_", fitted)
    if "predicted" in expected:
        predicted = getattr(fitted, "predict_proba", fitted.predict)(rows)
        assert_allclose(np.asarray(predicted), expected["predicted"], rtol=1e-10)
    if "predicted_se" in expected:
        assert_allclose(result.predict_interval(rows).se, expected["predicted_se"], rtol=1e-8)
    assert_allclose(result.params, expected["params"], rtol=1e-14)
    assert_allclose(result.bse, expected["bse"], rtol=1e-14)
    assert result.indices[:10].tolist() == expected["indices"]
    assert result.names[-1] in result.summary()
    table = result.to_frame().dropna()
    test = result.wald_test(table.index[-1])
    assert_allclose(test.statistic, table.z.iloc[-1] ** 2)
    if not result.n_clusters:  # With clusters, the test's p-value is from Hotelling's F.
        assert_allclose(test.pvalue, table.pvalue.iloc[-1], atol=1e-12)
    assert_allclose(result.aic, expected.get("aic", np.nan))


def test_released_programs_give_their_released_results(tmp_path):
    release = shutil.copytree(RELEASED / "dd14229", tmp_path / "release")
    sizes = {"N": 4000, "n0": 300, "n": 400, "R": 2, "n_jobs": 1}
    run = partial(
        mvrs_sim.run_study, config_dir=release / "programs", metric="worst_error", **sizes
    )
    stored = load_results(release / "results").summary
    methods = run(case="mzNormal", sampler=list(stored.sampler)).summary
    columns = ["mse", "mse_estimated", "coverage", "rows", "passes", "worst_error"]
    assert_allclose(methods[columns], stored[columns], rtol=1e-6)
    expected = pd.read_csv(release / "cases.csv")
    cases = run(case=list(expected.case), sampler="mvrs_o").summary
    assert_allclose(cases[["mse", "worst_error"]], expected[["mse", "worst_error"]], rtol=1e-3)


@pytest.mark.parametrize("terms", ["g:h", "x + h:g:i", "0 + g:h + g:x:i", "g*h + x:i:g"])
def test_a_released_fit_tests_all_of_a_term_that_has_no_main_effects(terms):
    rng = np.random.default_rng(0)
    table = {name: rng.choice(list("abc"), 500) for name in "ghi"}
    table |= {name: rng.standard_normal(500) for name in "xy"}
    fitted = mvrs_sim.fit_formula(f"y ~ {terms}", table, "linear")
    term = terms.split()[-1]
    expected = fitted.wald_test(term)
    del vars(fitted._encoder.design)["owners"]  # as in a pickle of version 0.1
    assert fitted.wald_test(term) == expected


def test_a_function_from_r_does_not_hide_a_callers_constant():
    factor = 4.0
    table = {"x": [0, 1, 0, 1, 2], "g": [1, 1, 2, 2, 2], "y": [0, 2, 3, 5, 7]}
    fitted = mvrs_sim.fit_formula("y ~ I(x / factor) + factor(g)", table, "linear")
    assert_allclose(fitted.params, [0, 2 * factor, 3], atol=1e-9)
