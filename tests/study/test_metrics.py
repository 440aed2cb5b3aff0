from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from mvrs_sim import Dataset, Estimate, InputError, run_study
from mvrs_sim.study import metrics
from mvrs_sim.study.storage.outcomes import Outcomes


def outcomes(theta, se):
    blank = Outcomes.blank(range(len(theta)), ["a", "b"])
    return replace(blank, theta=np.array(theta), se=np.array(se), reference=np.ones((len(se), 2)))


def test_a_summary_worked_by_hand():
    x = outcomes([[2, 1], [1, 4], [np.nan] * 2], [[1, 1], [1, 1.5], [np.nan] * 2])
    x.failure[2] = "no fit"
    expected = (
        {"R": 3, "failed": 1, "mse": 5, "mse_mcse": 4, "failure": "no fit"}
        | {"mse_estimated": 2.625, "mse_estimated_mcse": 0.625}
        | {"coverage": 0.75, "coverage_mcse": 0.25}
    )
    row = metrics.summarise(x)
    assert {name: row[name] for name in expected} == pytest.approx(expected)
    terms = metrics.per_coefficient(x)
    np.testing.assert_allclose(terms["bias"], [0.5, 1.5])
    np.testing.assert_allclose(terms["rmse"] ** 2, [0.5, 4.5])
    np.testing.assert_allclose(terms["coverage"], [1, 0.5])
    np.testing.assert_allclose(terms["sd"] ** 2, [0.5, 4.5])
    np.testing.assert_allclose(terms["mean_se"], [1, 1.25])
    np.testing.assert_allclose(terms["length"], [3.92, 4.9], rtol=1e-4)
    np.testing.assert_allclose(terms["reject"], [0.5, 0.5])


def test_the_reference_of_changing_coefficients_is_their_mean():
    x = outcomes([[2, 1], [1, 4]], [[1, 1]] * 2)
    x.reference[1] = 3, 1
    np.testing.assert_array_equal(metrics.per_coefficient(x)["reference"], [2, 1])


@pytest.mark.parametrize("se", [0, np.nan])
def test_without_intervals_there_is_no_coverage(se):
    assert np.isnan(metrics.summarise(outcomes([[1, 1]] * 3, [[se, se]] * 3))["coverage"])


def test_a_few_fits_without_errors_leave_the_others_their_coverage():
    row = metrics.summarise(outcomes([[1, 1], [1, 9], [1, 1]], [[1, 1], [1, 1], [np.nan] * 2]))
    assert (row["coverage"], row["mse_estimated"], row["failed"]) == (0.75, 2, 0)


@pytest.mark.parametrize(("slope", "is_used"), [(1, True), (-1, False)])
def test_a_control_variate_that_adds_noise_is_left_out(slope, is_used):
    x = outcomes(1 + np.random.default_rng(0).standard_normal((30, 2)), np.ones((30, 2)))
    x.measures["control"] = slope * (((x.theta - 1) ** 2).sum(axis=1) - 2)
    assert np.isfinite(metrics.summarise(x)["mse_cv"]) == is_used


def test_monte_carlo_errors_match_the_spread_over_whole_studies():
    rng, studies, R = np.random.default_rng(0), 800, 400
    found = {name: [] for name in ("bias", "mse", "rmse", "sd", "coverage", "gain")}
    for _ in range(studies):
        errors = rng.standard_normal((R, 2))
        terms = metrics.per_coefficient(outcomes(1 + errors, np.ones((R, 2))))
        for name in ("bias", "mse", "rmse", "sd", "coverage"):
            found[name].append((terms[name][0], terms[f"{name}_mcse"][0]))
        better = errors @ [0.7, 0.2]  # So close to its baseline that ignoring the pairs would show.
        found["gain"].append(
            metrics.paired_gain(pd.Series(better**2), pd.Series(errors[:, 0] ** 2))
        )
    for name, pairs in found.items():
        values, mcse = np.transpose(pairs)
        assert values.std() / mcse.mean() == pytest.approx(1, abs=4 / np.sqrt(2 * studies)), name


def test_the_gain_uses_only_replications_that_both_fitted():
    gain, _ = metrics.paired_gain(pd.Series([1, np.nan, 3, 50]), pd.Series([2, 90, 6]))
    assert gain == pytest.approx(0.5)


def test_the_median_has_the_error_of_its_spread_over_studies_whatever_the_tail():
    rng, studies = np.random.default_rng(0), 1000
    found = [metrics.median_and_mcse(rng.standard_cauchy(400) ** 2) for _ in range(studies)]
    medians, mcse = np.transpose(found)
    assert medians.std() / mcse.mean() == pytest.approx(1, abs=4 / np.sqrt(2 * studies))
    row = metrics.summarise(outcomes([[2, 1], [1, 4], [1, 99], [np.nan] * 2], np.ones((4, 2))))
    assert row["median_squared_error"] == 9


@pytest.mark.parametrize("wild", [1, 400, 1e30])
def test_errors_of_gains_and_ratios_are_those_of_leaving_out_each_replication(wild):
    ours, theirs = np.random.default_rng(0).chisquare(5, (2, 30))
    theirs[7] *= wild
    ratios = np.array([np.delete(ours, i).sum() / np.delete(theirs, i).sum() for i in range(30)])
    _, mcse = metrics.paired_gain(pd.Series(ours), pd.Series(theirs))
    assert mcse == pytest.approx(np.sqrt(29) * ratios.std())
    ratio = metrics.paired_ratio(pd.DataFrame(ours), pd.DataFrame(theirs))
    assert ratio.relative_error == pytest.approx(np.sqrt(29) * np.log(ratios).std())


@pytest.mark.parametrize("R", [20, 60, 1000])
def test_normal_errors_are_seldom_taken_for_a_heavy_tail(R):
    """One coefficient is the worst case. At R = 20 the exact rate is 0.7%."""
    studies = np.random.default_rng(0).standard_normal((1000, R)) ** 2
    assert sum(metrics.few_that_dominate(errors) is not None for errors in studies) < 20


def test_an_mse_that_rests_on_a_few_replications_is_pointed_out(tiny):
    sizes = iter([1] * 38 + [10, 10])  # Squared, the last two make 200 of 238.

    def wild(context, n, k, rng):
        rng.random()
        return Estimate(np.array([next(sizes), 0]))

    def flat(N, rng):
        return Dataset(rng.normal(size=(N, 1)), rng.normal(size=N), theta=np.zeros(2))

    keys = tiny | {"N": 300, "R": 40, "case": {"flat": {"function": flat, "model": "linear"}}}
    with pytest.warns(UserWarning, match="heavy tail"):
        results = run_study(**keys, sampler=["unif", {"wild": wild}], target="population")
    (caution,) = results.cautions
    assert "of wild on flat" in caution
    assert "2 of 40 replications make 84% of the MSE" in caution


@pytest.mark.parametrize("target", ["full", "population"])
def test_the_mahalanobis_error_of_a_line_is_the_mean_square_of_its_fitted_errors(tiny, target):
    def line(N, rng):
        X = rng.normal([5, -300], [1, 100], (N, 2))
        return Dataset(X, rng.normal(size=N), theta=np.zeros(3))

    def by_hand(estimate, case):
        error = estimate.theta - case.reference
        return np.mean((error[0] + case.data.X @ error[1:]) ** 2)

    case = {"line": {"function": line, "model": "linear"}}
    metric = ["mahalanobis", {"by_hand": by_hand}]
    rows = run_study(**tiny, case=case, sampler="unif", target=target, metric=metric).replications
    np.testing.assert_allclose(rows["mahalanobis"], rows["by_hand"])


def test_total_holds_the_pilot_and_subsample_to_one_sum(tiny):
    keys = {**tiny, "sampler": "opt", "n0": [200, 300], "total": 700}
    with pytest.raises(InputError, match="give no n"):
        run_study(**keys)
    del keys["n"]
    results = run_study(**keys)
    assert results.summary[["n0", "n"]].values.tolist() == [[200, 500], [300, 400]]
    assert run_study(**results.manifest["jobs"][0]["config"]).summary.equals(results.summary)
    with pytest.raises(InputError, match="leaves no rows after n0 = 300"):
        run_study(**keys | {"total": 300})
