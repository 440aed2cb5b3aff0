"""Baselines, settings as columns, metrics, and what a study records of each method."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from mvrs_sim import Dataset, Estimate, InputError, run_study
from mvrs_sim.api.samplers import SAMPLERS
from mvrs_sim.inference.asymptotic import asymptotic_covariance
from mvrs_sim.models.losses import Linear
from mvrs_sim.study import configure, load_results
from mvrs_sim.study.case_data import CaseData, dataset
from mvrs_sim.study.grid import plan
from tests.helpers import uniform


def numbered():
    """A fixed table whose column tells its rows apart."""
    rng = np.random.default_rng(0)
    return Dataset(rng.permutation(2000)[:, None] / 2000, rng.integers(2, size=2000))


def test_a_method_with_its_own_estimate_and_no_errors(tiny):
    def halves(context, n, k, rng):
        return Estimate(np.mean([context.fit(rng.choice(context.N, n)).theta for _ in "12"], 0))

    results = run_study(**tiny, sampler=["unif", "mvrs_o", {"halves": halves}], timing=1)
    assert results.summary[["rows", "passes"]].to_numpy().tolist() == [[300, 0], [600, 1], [600, 0]]
    assert list(results.summary["coverage"].notna()) == [True, True, False]
    assert results.summary["mse"].notna().all()
    assert (results.timings["median"] > 0).all()


def test_every_method_is_paired_with_the_baseline_whatever_its_k(tiny):
    samplers = ["unif", "omvrs_u", "mvrs_u", "full"]
    summary = run_study(**tiny, sampler=samplers, k=[5, 10], baseline="MVRS-O").summary
    cells = summary.set_index("cell")
    others = summary[summary["sampler"] != "mvrs_o"]
    assert set(cells["sampler"][others["baseline_cell"]]) == {"mvrs_o"}
    assert list(cells["k"][others["baseline_cell"]]) == [5, 5, 5, 10, 5]
    assert list(summary["gain"].notna()) == [True] * 5 + [False] * 2


def test_a_list_is_a_column_and_gives_the_cells_of_single_runs(tiny, tmp_path):
    sampler = ["unif", {"mvrs_u": {"draw": ["replacement", "poisson"]}}]
    keys = tiny | {"sampler": sampler, "R": 3}
    listed = keys | {"n0": [200, 300], "case": {"mzNormal": {"rho": [0.9, 0]}}}
    results = run_study(**listed, out=tmp_path)
    assert results.settings == ["k", "n0", "case.rho", "sampler.mvrs_u.draw"]
    pd.testing.assert_frame_equal(load_results(tmp_path).summary, results.summary)
    alone = run_study(**keys, case={"mzNormal": {"rho": 0}}).summary
    part = results.summary.query("`case.rho` == 0 and n0 == 300")
    np.testing.assert_array_equal(part[["mse", "gain"]], alone[["mse", "gain"]])


def test_a_setting_that_is_itself_a_list_stays_one(tiny):
    def shifted(N, rng, means, spread=1.0, weights=(1, 1)):
        X = means + spread * rng.standard_normal((N, 2))
        return Dataset(X, X @ weights + rng.standard_normal(N))

    case = {"function": shifted, "model": "linear", "means": [1, 2], "weights": [2, 3]}
    results = run_study(**tiny, sampler="unif", case={"mine": case | {"spread": [1, 2, 3]}})
    assert list(results.summary["case.spread"]) == [1, 2, 3]
    assert results.settings == ["case.spread"]


def test_an_unsuited_method_is_refused_or_skipped(tiny):
    keys = tiny | {"case": ["mzNormal", "linear"], "sampler": ["unif", "lcc"]}
    with pytest.raises(InputError, match="lcc is for the logistic model, not linear"):
        run_study(**keys)
    assert list(run_study(**keys, unsuited="skip").summary["sampler"]) == ["unif", "lcc", "unif"]


@pytest.mark.parametrize("target", ["full", "population"])
def test_the_built_in_metrics_match_their_definitions(tiny, target):
    def by_hand(estimate, case):
        rows = case.held_out
        ours, full = (x[0] + rows.X @ x[1:] for x in (estimate.theta, case.full_theta))
        losses = [np.mean(np.logaddexp(0, eta) - rows.y * eta) for eta in (ours, full)]
        return losses[0] - losses[1] + np.mean((ours > 0) == rows.y)

    keys = tiny | {"sampler": ["opt", "full"], "target": target, "R": 3}
    results = run_study(**keys, metric=["excess_loss", "accuracy", {"both": by_hand}])
    x = results.replications
    np.testing.assert_allclose(x["excess_loss"] + x["accuracy"], x["both"])
    assert results.metrics == ["excess_loss", "accuracy", "both"]
    assert results.summary["excess_loss"][0] > results.summary["excess_loss"][1] == 0
    assert results.summary["accuracy_mcse"][0] == pytest.approx(x["accuracy"][:3].sem())
    assert list(results.summary["mse"]) == list(run_study(**keys).summary["mse"])


@pytest.mark.parametrize(("N", "studied"), [(None, 1600), (500, 500)])
def test_held_out_rows_of_a_real_table_are_not_in_the_study(tiny, N, studied):
    def distinct(estimate, case):
        assert len(case.data.y) + len(case.held_out.y) == 2000
        return len(np.union1d(case.data.X, case.held_out.X))

    keys = tiny | {"N": N, "case": {"mine": numbered}, "sampler": "unif"}
    (row,) = run_study(**keys, metric=["accuracy", {"distinct": distinct}]).summary.itertuples()
    assert (row.N, row.distinct) == (studied, 2000)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"case": {"mine": numbered}, "N": 2000, "metric": "accuracy"}, "give a smaller N"),
        ({"case": ["mzNormal", "linear"], "metric": "accuracy"}, "accuracy needs classes"),
        ({"metric": {"mse": max}}, "cannot be named mse"),
        ({"metric": {"mine": lambda estimate: 0}}, r"must take \(estimate, case\)"),
        ({"metric": {"mine": lambda estimate, case: 1 / 0}}, "mine failed: ZeroDivisionError"),
        ({"metric": {"mine": lambda estimate, case: estimate.se}}, "one number, not several"),
        ({"metric": {"mine": lambda estimate, case: None}}, "one number, not None"),
        ({"baseline": "mvrs_oo"}, "Did you mean 'mvrs_o'"),
        ({"case": {"mzNormal": {"rho": []}}}, "rho is an empty list"),
        ({"compute": False}, "no replication of this study is stored"),
    ],
)
def test_refusals_store_nothing(tiny, tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        run_study(**tiny | keys, store=tmp_path)
    assert not list(tmp_path.rglob("*.npz"))


def test_a_later_case_with_no_full_fit_stops_the_study_beforehand(tiny, tmp_path):
    def separated(N, rng):
        return Dataset(X := rng.normal(size=(N, 1)), X[:, 0] > 0)

    with pytest.raises(InputError, match="case mine has no full-data fit"):
        run_study(**tiny, case=["mzNormal", {"mine": separated}], store=tmp_path)
    assert not list(tmp_path.rglob("*.npz"))


def test_theorem_1_is_a_column_also_from_the_store(tiny, tmp_path):
    keys = tiny | {"sampler": ["opt", "mvrs_u", "omvrs_o", "l_opt"], "store": tmp_path}
    run_study(**keys)
    summary = run_study(**keys | {"R": 2}, compute=False).summary
    scenario = plan([configure(**keys)])[0][0].scenario
    data = CaseData(scenario, dataset(scenario))
    expected = [
        asymptotic_covariance(data.problem, data.reference, SAMPLERS[name], 300, 10).trace() / 300
        for name in keys["sampler"][:3]
    ]
    np.testing.assert_allclose(summary["mse_asymptotic"], [*expected, np.nan], rtol=1e-4)


def test_warnings_are_counted_and_kept(tiny, tmp_path):
    def uneasy(context, n, k, rng):
        if rng.random() < 0.5:
            warnings.warn("odd\npilot", stacklevel=1)
        return uniform(context, n, k, rng)

    with pytest.warns(UserWarning, match="sampler uneasy: UserWarning: odd pilot"):
        run_study(**tiny | {"R": 20}, sampler={"uneasy": uneasy}, out=tmp_path)
    results = load_results(tmp_path)
    assert 0 < results.summary["warned"][0] == (results.replications["warning"] != "").sum() < 20


@pytest.mark.parametrize(
    "source", [lambda rng: np.random.default_rng(), lambda rng: rng.random() and np.random]
)
def test_a_method_that_its_seed_does_not_decide_is_pointed_out(tiny, source):
    with pytest.warns(UserWarning, match="one seed gave two estimates"):
        run_study(**tiny, sampler={"mine": lambda c, n, k, rng: uniform(c, n, k, source(rng))})


def test_a_metric_cannot_change_what_others_see(tiny):
    def vandal(estimate, case, seen=None):
        seen.append(estimate.theta.copy())
        estimate.theta[:] = case.full_theta[:] = case.loss.mixing = 0.5
        for array in (case.reference, case.hessian, case.data.y, case.held_out.X):
            with pytest.raises(ValueError, match="read-only"):
                array[:] = 0
        with pytest.raises(AttributeError):
            case.reference = 0
        return len(seen)

    keys = tiny | {"sampler": ["opt", "full"], "R": 2}
    plain = run_study(**keys, metric="excess_loss").summary
    summary = run_study(**keys, metric=[{"v": {"function": vandal, "seen": []}}, "excess_loss"])
    assert summary.summary[["mse", "excess_loss"]].equals(plain[["mse", "excess_loss"]])
    assert list(summary.summary["v"]) == [1, 1]


@pytest.mark.parametrize(
    ("slope", "is_alike"),
    [
        (lambda N, rng: 1, True),
        (lambda N, rng: rng.choice([-1, 1], 4), False),
        (lambda N, rng: 60 / np.sqrt(N), False),
    ],
)
def test_held_out_rows_of_another_model_are_pointed_out(tiny, recwarn, slope, is_alike):
    def drawn(N, rng):
        slopes, X = slope(N, rng), rng.standard_t(2, size=(N, 4)) * [1, 1, 1, 0.01]
        return Dataset(X, rng.logistic(size=N) < (np.tanh(X) * slopes).sum(axis=1))

    run_study(**tiny, case={"drawn": drawn}, sampler="unif", metric="accuracy")
    assert any("unlike its table" in str(x.message) for x in recwarn) != is_alike


@pytest.mark.parametrize(
    "values", [np.array([1, 2]), range(1, 3), pd.Series([1, 2]), {1: 0, 2: 0}.keys()]
)
def test_any_sequence_of_settings_is_a_list(values):
    study = configure(case={"nzNormal": {"mean": values}})
    assert [case.data.settings["mean"] for case in study.case] == [1, 2]


def test_a_data_frame_is_a_case_like_its_file_and_formulas_can_vary(frame, tmp_path):
    keys = {"sampler": "unif", "n": 200, "R": 2, "n_jobs": 1, "out": tmp_path}
    frame.to_parquet(path := tmp_path / "table.parquet")
    formulas = {"formula": ["y ~ x", "y ~ x + town"], "model": "linear"}
    expected = run_study(**keys, case={"file": formulas | {"path": path}}).summary
    assert list(expected["case.formula"]) == formulas["formula"]
    given = run_study(**keys, case={"file": formulas | {"path": frame}}).summary
    assert list(given["mse"]) == list(expected["mse"])
    for table, reused in [(frame, 0), (frame.copy(), 4), (frame.assign(x=-frame["x"]), 0)]:
        results = run_study(**keys, case={"mine": formulas | {"data": table}})
        assert results.manifest["jobs"][0]["reused"] == reused
    assert "Ives" not in (tmp_path / "manifest.json").read_text()
    with pytest.raises(InputError, match="give a data frame as"):
        run_study(case=frame)


def test_each_model_of_one_file_gets_its_own_coding_of_y(frame, tmp_path):
    frame.to_parquet(path := tmp_path / "table.parquet")
    case = {"file": {"path": path, "formula": "month ~ x", "model": ["linear", "softmax"]}}
    metric = {"top": lambda estimate, case: case.data.y.max()}
    results = run_study(case=case, sampler="unif", n=300, R=1, n_jobs=1, metric=metric)
    assert list(results.summary["top"]) == [11, 3]


def test_a_metric_cannot_change_the_names_or_the_model_of_the_next(tiny):
    class Listed(Linear):
        def __init__(self):
            self.notes = [1]

    def named(N, rng):
        return Dataset(rng.normal(size=(N, 1)), rng.normal(size=N), ["x"])

    def vandal(estimate, case):
        lists = case.data.columns, case.held_out.columns, case.loss.notes
        return sum(len(x) for x in lists if not x.append(0))

    case = {"mine": {"function": named, "model": Listed}}
    assert run_study(**tiny, case=case, sampler="unif", metric={"v": vandal}).summary["v"][0] == 6


def test_a_pilot_is_judged_only_if_a_method_draws_one(tiny):
    keys = tiny | {"n0": 10, "R": 2}
    assert not run_study(**keys, sampler=["unif", {"mine": uniform}]).summary["failed"].any()
    for sampler in ("opt", {"mine": lambda context, n, k, rng: Estimate(context.pilot.theta)}):
        with pytest.raises(InputError, match="n0 = 10 must exceed the 15 coefficients"):
            run_study(**keys, sampler=sampler)


def test_a_metric_gets_the_methods_covariance(tiny):
    def trace(estimate, case):
        return np.nan if estimate.cov is None else estimate.cov.trace()

    def bare(context, n, k, rng):
        return Estimate(context.pilot.theta)

    keys = tiny | {"sampler": ["mvrs_o", "osmac", {"bare": bare}], "target": "population", "R": 2}
    rows = run_study(**keys, metric={"trace": trace}).replications
    assert list(rows["trace"].notna()) == [True] * 4 + [False] * 2
    np.testing.assert_allclose(rows["trace"], rows["mse_estimated"])


def test_paid_labels_are_counted_and_what_needs_them_all_is_refused(tiny, tmp_path):
    def first_rows(context, n, k, rng):
        context.label(np.arange(n + 50))
        return context.fit(np.arange(n))

    keys = tiny | {"case": {"mzNormal": {"labels": ["free", "paid"]}}, "R": 2, "out": tmp_path}
    run_study(**keys, sampler=["full", {"first_rows": first_rows}], unsuited="skip", timing=1)
    summary = load_results(tmp_path).summary
    assert list(summary["case.labels"]) == ["free", "free", "paid"]
    np.testing.assert_array_equal(summary["labels"], [np.nan, np.nan, 350])
    with pytest.raises(InputError, match="full needs the y of every row"):
        run_study(**keys, sampler="full")
    with pytest.raises(InputError, match="refine reads every y"):
        run_study(**keys, sampler="unif", refine=1)
    with pytest.raises(InputError, match="Did you mean 'paid'"):
        run_study(case={"mzNormal": {"labels": "payed"}})


def test_a_method_cannot_change_what_another_sees(tiny):
    def vandal(context, n, k, rng):
        shared = context.once(np.ones, 3)
        for array in (context.X, context.y, context.pilot.theta, context.pilot.indices, shared):
            with suppress(ValueError):
                array[:] = 0
        context.n0 = context.N = context.mixing = 0
        np.seterr(all="raise")
        return Estimate(np.zeros(15))

    def witness(context, n, k, rng):
        np.exp(-1000)
        return Estimate(context.pilot.theta * context.once(np.ones, 3).sum() + context.y.mean())

    others = [{"witness": witness, "mvrs": SAMPLERS["mvrs_o"], "theirs": SAMPLERS["osmac"]}]
    alone = run_study(**tiny, sampler=others).summary["mse"]
    beside = run_study(**tiny, sampler=[{"vandal": vandal}, *others]).summary
    assert not beside["failed"].any()
    assert list(beside["mse"][1:]) == list(alone)
