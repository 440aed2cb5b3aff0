from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest

from mvrs_sim import Dataset, Subsample, run_study
from mvrs_sim.inference.control_variate import SLOPE_REPLICATIONS, ControlVariate, adjusted
from mvrs_sim.models.problem import Problem
from mvrs_sim.study import configure
from mvrs_sim.study.grid import plan
from mvrs_sim.study.metrics import mean_and_mcse
from mvrs_sim.study.replication import compute


def line(N, rng):
    X = rng.standard_normal((N, 2)) + 1
    return Dataset(X, X.sum(axis=1) + rng.standard_normal(N), theta=np.array([0, 1, 1]))


LINE = {"case": {"line": {"function": line, "model": "linear"}}, "N": 1000, "n0": 60, "n": 60}


@pytest.mark.parametrize("sizes", [(2, 2, 2), (3, 1, 2), (1, 1, 2)])
def test_its_mean_over_every_possible_subsample_is_zero(sizes):
    """With a ridge, away from the full fit, and with strata of one row."""
    data = line(6, np.random.default_rng(0))
    problem = Problem.from_arrays(data.X, data.y, "linear", ridge=0.3)
    variate = ControlVariate.at(problem, data.theta)
    within, strata = np.array([0.2, 0.8, 0.5, 0.5, 0.7, 0.3]), np.repeat(range(3), sizes)
    values, chances = [], []
    for picks in product([0, 1], repeat=len(strata)):
        rows = 2 * strata + picks
        weights = 1 / (np.array(sizes)[strata] * within[rows])
        fitted = SimpleNamespace(
            weighted_loss=problem.weighted_loss(problem.rows.take(rows), weights),
            subsample=Subsample(rows, weights, strata),
        )
        values.append(variate(fitted))
        chances.append(within[rows].prod())
    assert abs(np.dot(chances, values)) < 1e-12 * np.dot(chances, np.abs(values))


@pytest.mark.parametrize("target", ["full", "population"])
def test_the_samplers_give_it_mean_zero_and_it_follows_their_error(target):
    """At k = 25 many strata of MVRS-O have one row."""
    keys = {"sampler": ["unif", "mvrs_o"], "k": [4, 25], "target": target}
    (cells,) = plan([configure(**LINE, **keys)])
    for x in compute(cells, range(300)).values():
        mean, mcse = mean_and_mcse(x.measure("control"))
        assert abs(mean) < 4 * mcse
        errors = ((x.theta - x.reference) ** 2).sum(axis=1)
        assert np.corrcoef(errors, x.measure("control"))[0, 1] > 0.5


def test_only_designs_that_are_proven_have_it(tiny):
    own = {"own": {"probabilities": lambda context: np.ones(context.N)}}
    samplers = ["unif", "mvrs_o", "leverage", "omvrs_o", "balanced", "iboss", "osmac", "full", own]
    summary = run_study(**tiny, sampler=samplers, refine=[0, 1]).summary
    sharpened = summary.dropna(subset="mse_cv")
    assert list(sharpened["sampler"]) == samplers[:3]
    assert not sharpened["refine"].any()


def test_a_flat_loss_needs_mixing(tiny):
    """Without it, rows beyond the pilot's margin can never be drawn."""
    case = {"mzNormal": {"model": "svm", "mean": 2.0, "ridge": 0.01, "mixing": [0, 0.1]}}
    summary = run_study(**tiny, case=case, sampler=["unif", "opt"]).summary
    assert not summary["failed"].any()
    assert list(summary["mse_cv"].notna()) == [True, False, True, True]


def test_pilots_may_fail_but_subsamples_may_not(tiny):
    keys = tiny | {"R": 20, "sampler": "mvrs_u", "k": 2}
    (pilots,) = run_study(**keys | {"n0": 40}).summary.itertuples()
    (subsamples,) = run_study(**keys | {"n": 40}).summary.itertuples()
    assert min(pilots.failed, subsamples.failed) > 0
    assert pilots.mse_cv > 0
    assert np.isnan(subsamples.mse_cv)


def test_each_slope_comes_from_the_other_replications():
    errors, controls = np.random.default_rng(0).standard_normal((2, SLOPE_REPLICATIONS))
    slope = np.polyfit(controls[1:], errors[1:], 1)[0]
    assert adjusted(errors, controls)[0] == pytest.approx(errors[0] - slope * controls[0])
    np.testing.assert_array_equal(adjusted(errors[1:], controls[1:]), (errors - controls)[1:])


def test_the_gain_uses_it_only_if_both_cells_have_it(tiny):
    cells = run_study(**tiny, sampler=["unif", "mvrs_u", "omvrs_u"]).summary.set_index("sampler")
    for name, mse in (("mvrs_u", cells["mse_cv"]), ("omvrs_u", cells["mse"])):
        assert cells["gain"][name] == pytest.approx(1 - mse[name] / mse["unif"])
