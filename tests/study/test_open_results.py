"""A method's own intervals and numbers, what a metric sees, and metrics from the store."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mvrs_sim import Dataset, Estimate, InputError, Subsample, run_study
from mvrs_sim.contract.usage import Usage
from mvrs_sim.study import configure, load_results, run_studies
from tests.helpers import uniform

METHOD = """
from pathlib import Path

import numpy as np

from mvrs_sim import Estimate, Subsample


def counted(context, n, k, rng):
    with Path(__file__).with_name("calls").open("a") as calls:
        calls.write(".")
    if rng.random() < 0.3:
        raise RuntimeError("no fit")
    rows = rng.choice(context.N, n)
    fit = context.fit(rows)
    interval = (fit.theta - 3 * fit.se, fit.theta + fit.se)
    subsample = Subsample(rows, np.full(n, context.N / n))
    extra = {"penalty": rng.random(), "unknown": np.nan}
    return Estimate(fit.theta, cov=fit.cov, interval=interval, extra=extra, subsample=subsample)
"""


def line(N, rng):
    X = rng.standard_normal((N, 1))
    return Dataset(X, rng.standard_normal(N), theta=np.zeros(2))


@pytest.fixture
def keys():
    case = {"line": {"function": line, "model": "linear"}}
    return {"case": case, "N": 300, "n": 100, "R": 5, "n_jobs": 1, "target": "population"}


def test_a_t_interval_covers_as_it_should_where_the_normal_one_does_not(keys):
    def thirds(context, n, k, rng, own=True):
        blocks = np.split(rng.permutation(context.N), 3)
        fits = np.array([context.fit(rows).theta for rows in blocks])
        theta, se = fits.mean(axis=0), stats.sem(fits)
        return Estimate(theta, se, interval=stats.t.interval(0.95, 2, theta, se) if own else None)

    sampler = {"thirds": {"function": thirds, "own": [True, False]}}
    results = run_study(**keys | {"R": 200}, sampler=sampler)
    t, normal = results.summary.itertuples()
    assert t.coverage == pytest.approx(0.95, abs=4 * t.coverage_mcse)
    assert normal.coverage == pytest.approx(0.811, abs=4 * normal.coverage_mcse)
    terms = results.coefficients
    np.testing.assert_allclose(terms["reject"], 1 - terms["coverage"])  # as the truth is 0
    factors = terms["length"] / terms["mean_se"] / 2
    np.testing.assert_allclose(factors, [4.303, 4.303, 1.96, 1.96], rtol=1e-3)


def test_an_interval_may_be_one_sided_or_for_some_coefficients_and_needs_no_se(keys, tmp_path):
    def bound(context, n, k, rng):
        return Estimate(np.ones(2), interval=([np.nan, 0.5], [np.nan, np.inf]))

    run_study(**keys, sampler=["unif", {"bound": bound}], out=tmp_path)
    results = load_results(tmp_path)
    assert results.summary["coverage"][1] == 0
    np.testing.assert_array_equal(results.coefficients["reject"][2:], [np.nan, 1])
    assert results.replications["interval_upper"].iloc[-1][1] == np.inf


@pytest.mark.parametrize(
    ("interval", "message"),
    [(1.0, "must be a pair"), ((0, 1), r"shape \(2,\)"), (([1, 1], [0, 2]), "lower end above")],
)
def test_a_faulty_interval_is_named(keys, interval, message):
    method = {"mine": lambda context, n, k, rng: Estimate(np.ones(2), interval=interval)}
    assert run_study(**keys, sampler=method).summary["failure"].str.contains(message).all()


def test_extras_and_a_metrics_named_numbers_become_columns(keys, tmp_path):
    def tuned(context, n, k, rng):
        return replace(context.fit(np.arange(n)), extra={"penalty": rng.random(), "ok": np.True_})

    def several(estimate, case):
        return {"twice": 2 * estimate.extra.get("penalty", 1), "fitted": estimate.rows}

    run_study(**keys, sampler=["unif", {"tuned": tuned}], metric={"m": several}, out=tmp_path)
    results = load_results(tmp_path)
    assert (results.metrics, results.extras) == (["twice", "fitted"], ["penalty", "ok"])
    penalties = results.replications["penalty"][5:]
    expected = {
        "penalty": [np.nan, penalties.mean()],
        "penalty_mcse": [np.nan, penalties.sem()],
        "twice": [2, 2 * penalties.mean()],
        "ok": [np.nan, 1],
        "fitted": [100, 100],
    }
    pd.testing.assert_frame_equal(
        results.summary[list(expected)], pd.DataFrame(expected), check_dtype=False
    )


@pytest.mark.parametrize(
    ("extra", "values", "message"),
    [
        ({"mse": 1}, 0, "cannot be named mse"),
        ({"a.b": 1}, 0, "only letters"),
        ({"path": [1, 2]}, 0, "'path' in the extra of sampler mine must be one number"),
        ([0.1], 0, "must be a dict of numbers"),
        ({}, {"gain": 1}, "metric m cannot be named gain"),
        ({"penalty": 1}, {"penalty": 2}, "both give a column penalty"),
    ],
)
def test_a_number_that_cannot_be_a_column_is_refused(keys, extra, values, message):
    sampler = {"mine": lambda context, n, k, rng: Estimate(np.ones(2), extra=extra)}
    with pytest.raises(InputError, match=message):
        run_study(**keys, sampler=sampler, metric={"m": lambda estimate, case: values})


def of_stored(estimate, case):
    assert np.isnan(estimate.extra["unknown"])
    error = np.abs(estimate.theta - case.reference).sum()
    return error + estimate.se[0] + estimate.interval[0][1] + estimate.extra["penalty"]


def of_subsample(estimate, case):
    return case.data.y[estimate.subsample.indices].sum() + estimate.cov[0, 1]


@pytest.mark.parametrize(("metric", "runs_again"), [(of_stored, False), (of_subsample, True)])
def test_a_new_metric_runs_a_method_again_only_for_what_is_not_stored(
    tiny, tmp_path, metric, runs_again
):
    (tmp_path / "method.py").write_text(METHOD)
    keys = tiny | {"sampler": {"mine": "method.py:counted"}, "config_dir": tmp_path, "R": 8}
    keys |= {"target": "population"}
    fitted = 8 - run_study(**keys, store=tmp_path / "store").summary["failed"][0]
    assert 0 < fitted < 8
    (tmp_path / "calls").write_text("")
    later = run_study(**keys, store=tmp_path / "store", metric={"a": metric, "b": metric})
    calls = len((tmp_path / "calls").read_text())
    assert calls == later.manifest["jobs"][0]["computed"] == (fitted if runs_again else 0)
    at_once = run_study(**keys, metric={"a": metric, "b": metric})
    assert at_once.replications["a"].count() == fitted
    pd.testing.assert_frame_equal(
        later.summary.drop(columns="cell"), at_once.summary.drop(columns="cell"), check_exact=True
    )


def test_a_metric_is_not_given_the_subsample_of_another_estimate(tiny, tmp_path):
    (tmp_path / "method.py").write_text(METHOD.replace("rng.choice", "np.random.choice"))
    keys = tiny | {"sampler": {"mine": "method.py:counted"}, "config_dir": tmp_path}
    with pytest.warns(UserWarning, match="one seed gave two estimates"):
        run_study(**keys, store=tmp_path)
    with pytest.warns(UserWarning, match="one seed gave two estimates"):
        results = run_study(**keys, store=tmp_path, metric={"m": of_subsample})
    assert results.replications["m"].isna().all()


def test_metrics_come_and_go_and_grow_without_the_methods(tiny, tmp_path):
    keys = tiny | {"sampler": "opt", "out": tmp_path}

    def computed(**changes):
        results = run_study(**keys | changes)
        assert results.summary[results.metrics].notna().all(axis=None)
        return results.manifest["jobs"][0]["computed"]

    assert computed(metric="mahalanobis") == 6
    assert computed() == 0
    assert computed(metric=["excess_loss", "mahalanobis"], R=9) == 3
    assert computed(metric="excess_loss", R=9, compute=False) == 0


def test_studies_run_together_get_their_own_metrics_of_one_cell(tiny):
    asked = ["mahalanobis", "accuracy"]
    together = run_studies([configure(**tiny, sampler="opt", metric=name) for name in asked])
    for name, results in zip(asked, together, strict=True):
        alone = run_study(**tiny, sampler="opt", metric=name)
        pd.testing.assert_frame_equal(results.summary, alone.summary)


def test_a_metric_sees_the_rows_that_a_built_in_sampler_drew(tiny):
    def drawn(estimate, case):
        return {"size": len(estimate.subsample.indices), "total": estimate.subsample.weights.sum()}

    summary = run_study(**tiny, sampler=["unif", "mvrs_u"], metric={"drawn": drawn}).summary
    np.testing.assert_allclose(summary[["size", "total"]], [[300, 4000]] * 2)


def test_a_method_with_its_own_solver_may_have_more_coefficients_than_rows(keys):
    def wide(N, rng):
        return Dataset(rng.standard_normal((N, 120)), rng.standard_normal(N), theta=np.zeros(121))

    def ridge(context, n, k, rng):
        X, y = context.X[:n], context.y[:n]
        return Estimate(np.append(0, X.T @ np.linalg.solve(X @ X.T + np.eye(n), y)), rows=n)

    keys |= {"case": {"wide": {"function": wide, "model": "linear"}}, "n0": 50, "R": 2}
    assert not run_study(**keys | {"N": 110}, sampler={"ridge": ridge}).summary["failed"].any()
    (failure,) = run_study(**keys, sampler={"rows": uniform}).summary["failure"]
    assert "100 rows are too few for 121 coefficients" in failure
    keys |= {"n": [100, 200], "sampler": ["unif", {"ridge": ridge}]}
    with pytest.raises(InputError, match="n = 100 must exceed the 121 coefficients"):
        run_study(**keys)
    cells = run_study(**keys, unsuited="skip").summary[["sampler", "n"]]
    assert cells.to_numpy().tolist() == [["unif", 200], ["ridge", 100], ["ridge", 200]]


def test_a_function_of_probabilities_takes_settings_that_can_be_swept(tiny):
    powers = []

    def tempered(context, power=1.0):
        powers.append(power)
        return np.linalg.norm(context.X, axis=1) ** power

    def study(**settings):
        sampler = {"mine": {"probabilities": tempered, "strata": "count"} | settings}
        return run_study(**tiny | {"R": 1, "n": [300, 400]}, sampler=sampler).summary

    swept = study(power=[0, 2])
    assert list(swept["sampler.mine.power"]) == [0, 0, 2, 2]
    assert powers == [0, 2]  # Both sizes share them.
    assert list(swept["mse"][2:]) == list(study(power=2)["mse"]) != list(swept["mse"][:2])
    with pytest.raises(InputError, match="Did you mean 'power'"):
        study(powr=2)


def test_a_sampler_that_chooses_its_own_size_has_n_0(tiny):
    def hundred(context, n, k, rng):
        return Subsample(rng.integers(context.N, size=100), np.full(100, context.N / 100))

    summary = run_study(
        **tiny, sampler=["full", {"own": {"function": hundred, "uses": []}}]
    ).summary
    assert summary[["n", "rows"]].to_numpy().tolist() == [[4000, 4000], [0, 100]]


def test_rows_held_counts_candidates_and_gradients_count_calls(tiny, tmp_path):
    def two_steps(context, n, k, rng):
        fit = context.fit(rng.choice(context.N, n), context.N / n)
        theta = fit.theta
        for _ in range(2):
            theta = theta - np.linalg.solve(fit.hessian, context.gradient(theta))
        return Estimate(theta)

    samplers = ["mvrs_o", "walk", {"two_steps": two_steps}]
    run_study(**tiny | {"R": 2}, sampler=samplers, out=tmp_path)
    mvrs, walk, own = load_results(tmp_path).summary.itertuples()
    assert mvrs.rows_held == mvrs.rows == 600
    assert walk.rows_held > 2 * walk.rows
    assert (mvrs.gradients, own.gradients, own.rows_held) == (0, 2, 300)


def test_a_candidate_that_is_then_fitted_is_held_once():
    usage = Usage(
        samples={0: np.array([1, 2])}, draws={1: SimpleNamespace(candidates=np.arange(6))}
    )
    assert usage.count_rows_not_fitted(N=10, final=np.array([2, 3, 9])) == 3  # rows 0, 4 and 5


def test_a_metric_keeps_a_name_that_a_later_release_gave_to_a_column(tiny):
    metric = dict.fromkeys(["gradients", "median_squared_error"], lambda estimate, case: 7)
    summary = run_study(**tiny, sampler="unif", metric=metric).summary
    assert summary[list(metric)].to_numpy().tolist() == [[7, 7]]
