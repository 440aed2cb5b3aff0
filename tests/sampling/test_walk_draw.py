import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mvrs_sim
from mvrs_sim import Sampler
from mvrs_sim.api.samplers import SAMPLERS
from mvrs_sim.contract.context import Context
from mvrs_sim.inference.exact import full_fit
from mvrs_sim.methods import two_step
from mvrs_sim.methods.interface import run_method
from mvrs_sim.models import rows
from mvrs_sim.models.problem import Problem
from mvrs_sim.sampling.plain import plain_walk
from mvrs_sim.sampling.walk_draw import nearer_root

SMALL = {"n": 300, "n0": 300, "refine": 0, "seed": 0}


def outcomes(problem, method, R, n0=300, n=300):
    contexts = (Context(problem, n0, np.random.default_rng([0, r])) for r in range(R))
    rng = np.random.default_rng(1)
    return [run_method(context, method, n, 10, 0, rng) for context in contexts]


def test_the_fast_code_gives_the_plain_codes_estimate(table):
    (X, y), rng = table(N=3000), np.random.default_rng(7)
    context = Context(Problem.from_arrays(X, y, "logistic"), 300, rng)
    fast = run_method(context, Sampler("optimal", draw="walk"), 200, 1, 0, rng).theta
    assert_allclose(fast, plain_walk(X, y, 300, 200, np.random.default_rng(7)), atol=1e-5)


@pytest.mark.parametrize(
    ("model", "N", "name"),
    [
        ("logistic", 20_000, "walk_by_class"),
        ("svm", 20_000, "walk"),
        ("softmax", 20_000, "walk"),
        ("poisson", 1200, "walk"),  # nearly every row is a candidate, so the walk's end counts most
    ],
)
def test_it_has_a_tenth_of_mvrs_error_and_knows_how_much(table, model, N, name):
    problem, R = Problem.from_arrays(*table(model, N), model), 100
    theta, walks = full_fit(problem).theta, outcomes(problem, SAMPLERS[name], R)
    squares = np.array([np.sum((x.theta - theta) ** 2) for x in walks])
    mvrs = [x.se @ x.se for x in outcomes(problem, SAMPLERS["mvrs_o_pooled"], 5)]
    assert squares.mean() < np.mean(mvrs) / 10
    excess = squares - [x.se @ x.se for x in walks]
    assert abs(excess.mean()) < 4 * excess.std() / np.sqrt(R)
    assert {x.passes for x in walks} == {1}


@pytest.mark.parametrize("sampler", ["walk", Sampler("uniform", draw="walk")], ids=str)
def test_the_weights_are_unbiased(sampler):
    mvrs_sim.check_sampler(sampler, case="nzNormal", draws=200)


def test_outliers_do_not_use_up_the_rows(table):
    X, y = table("linear")
    y[:5] = 1e6
    problem = Problem.from_arrays(X, y, "linear")
    walks = outcomes(problem, Sampler("optimal", draw="walk"), 20, n0=100)
    sizes = [len(x.result.subsample.indices) for x in walks]
    assert abs(np.mean(sizes) - 300) < 4 * np.sqrt(300 / 20)


def test_steps_towards_the_root_survive_a_hessian_that_is_far_too_small():
    root = nearer_root(lambda beta: np.exp(beta) - [1, 50], np.zeros(2), 100 * np.eye(2))
    assert_allclose(root, np.log([1, 50]), atol=0.1)


def test_any_threads_and_any_storage_give_the_same_rows(table, tmp_path, small_chunks, monkeypatch):
    monkeypatch.setattr(rows, "BATCH_ROWS", 64)
    X, y = table(N=1280, d=2)
    frame = pd.DataFrame({"y": y, "a": X[:, 0], "b": X[:, 1]})
    frame.to_parquet(tmp_path / "table.parquet", row_group_size=64)
    options = SMALL | {"sampler": "walk_by_class", "n": 100}
    expected = mvrs_sim.fit(X, y, **options).indices
    assert_array_equal(mvrs_sim.fit(X, y, threads=3, **options).indices, expected)
    monkeypatch.setattr("mvrs_sim.formula.rows.FormulaRows.load", None)  # it must stream
    spread = pytest.importorskip("dask.dataframe").from_pandas(frame, 2)
    for data in (tmp_path / "table.parquet", spread):
        found = mvrs_sim.fit_formula("y ~ a + b", data, threads=2, **options)
        assert_array_equal(found.indices, expected)


def test_it_can_be_added_to_a_users_probabilities_and_be_refined(table):
    X, y = table()
    options = SMALL | {"probabilities": 1 + y, "draw": "walk"}
    rough, refined = (mvrs_sim.fit(X, y, **options | {"refine": r}) for r in (0, 2))
    assert_allclose(
        1 / rough.weights, 300 * (0.6 * (1 + y) / (1 + y).sum() + 0.4 / len(y))[rough.indices]
    )
    full = mvrs_sim.fit(X, y, sampler="full")
    assert (abs(refined.params - full.params) < 0.2 * full.bse).all()
    assert (np.diag(refined.cov_params("full")) < np.diag(rough.cov_params("full")) / 10).all()


def test_pooled_osmac_has_osmacs_pilot_and_weights_by_both_stages(table):
    X, y = table()
    y[np.flatnonzero(y)[200:]] = 0
    context = Context(Problem.from_arrays(X, y, "logistic"), 100, np.random.default_rng(0))
    uniform = SAMPLERS["opt_pooled"](context, 300, 1, np.random.default_rng(1))
    drawn = SAMPLERS["osmac_pooled"](context, 300, 1, np.random.default_rng(1))
    pilot = two_step.weighted_pilot(context)
    assert_array_equal(np.sort(drawn.indices[300:]), np.sort(pilot.draws.rows))
    assert_array_equal(uniform.indices[300:], context.pilot.indices)
    first = 0.5 / np.where(y == 1, 200, len(y) - 200)
    second = two_step.optimal_probabilities(context, pilot, "A")
    assert_allclose(1 / drawn.weights, (100 * first + 300 * second)[drawn.indices], rtol=1e-4)


def test_samplers_that_share_a_context_draw_what_they_would_alone(table):
    problem = Problem.from_arrays(*table(N=3000), "logistic")
    plan = [SAMPLERS[x] for x in ("opt", "osmac_pooled", "walk", "walk_by_class", "mvrs_o")]
    shared = Context(problem, 300, np.random.default_rng(0), plan=plan)
    for sampler in plan:
        together, alone = (
            run_method(context, sampler, 200, 5, 0, np.random.default_rng(1))
            for context in (shared, Context(problem, 300, np.random.default_rng(0)))
        )
        assert_array_equal(together.theta, alone.theta)
