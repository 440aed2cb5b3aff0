"""The exact fit ends at the minimum of all rows, whatever the table hides from a sample."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

import mvrs_sim
from mvrs_sim.errors import SeparationError
from mvrs_sim.inference.finish import Ranges, StoppingRule
from mvrs_sim.io import source
from mvrs_sim.models.coded import CodedMatrix, Layout, Term
from mvrs_sim.models.general import get_model
from mvrs_sim.models.newton import descend, objective_on
from mvrs_sim.models.problem import Problem

N = 60_000  # enough for the fit to start from a sample, and to save a pass where it can
Huber = runpy.run_path(str(Path(__file__).parents[2] / "examples/huber.py"))["Huber"]

RESPONSES = {
    "logistic": lambda eta, rng: rng.logistic(size=N) < eta,
    "probit": lambda eta, rng: rng.normal(size=N) < eta,
    "poisson": lambda eta, rng: rng.poisson(np.exp(eta)),
    "gamma": lambda eta, rng: rng.gamma(2, np.exp(eta) / 2),
    "tweedie(1.5)": lambda eta, rng: rng.gamma(rng.poisson(np.exp(eta)), 1),
    "softmax": lambda eta, rng: (np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(N, 3))).argmax(1),
    "linear": lambda eta, rng: eta + rng.standard_t(3, N),
    Huber(): lambda eta, rng: (eta + rng.standard_t(3, N)) * rng.choice([1, 100]),
}


@np.errstate(over="ignore", invalid="ignore")
def polished(model, X, y, weight, theta):
    """Plain Newton steps from θ, each to the line's minimum, until no row's η moves. θ and its se.

    The loss is convex, so starting from the answer under test hides nothing.
    """
    loss, centre = get_model(model), np.median(X, axis=0)
    Q, R = np.linalg.qr(np.c_[np.ones(len(X)), X - centre])
    R[:, 1:] += np.outer(R[:, 0], centre)
    b = (R @ theta.reshape(len(R), -1)).T
    m, p = b.shape

    def derivative(which, b):
        return weight * which((b @ Q.T).squeeze(), y)

    def gradient(b):
        return derivative(loss.gradient, b).reshape(m, -1) @ Q

    def slope(length):
        return np.nan_to_num(np.vdot(gradient(b + length * step), step), nan=1e300)

    for _ in range(100):
        curvature = derivative(loss.hessian, b).reshape(m, m, -1)
        inverse = np.linalg.inv(np.block([[Q.T * c @ Q for c in row] for row in curvature]))
        step = -(inverse @ gradient(b).ravel()).reshape(m, p)
        if (np.abs(step @ Q.T) < 1e-5 * (1 + np.abs(b @ Q.T))).all():
            break
        b = b + step * (1 if slope(1) <= 0 else optimize.brentq(slope, 0, 1, rtol=1e-3))
    else:
        raise AssertionError("the reference did not converge")
    rows = np.hstack([Q * g[:, None] for g in derivative(loss.gradient, b).reshape(m, -1)])
    back = np.kron(np.eye(m), np.linalg.inv(R))
    return back @ b.ravel(), np.linalg.norm(rows @ (back @ inverse).T, axis=0)


def assert_exact(fit, model, X, y, weight=1.0):
    """The test that ends the fit promises 2% in H and in the root of the meat."""
    params, bse = np.asarray(fit.params), np.asarray(fit.bse)
    theta, se = polished(model, X, y, weight, params)
    assert np.abs((params.T.ravel() - theta) / se).max() < 0.01
    assert_allclose(bse.T.ravel(), se, rtol=0.04)


def awkward_table(seed):
    """Up to three codes for "missing" in a column with no effect, and perhaps more trouble."""
    rng = np.random.default_rng(seed)
    model = list(RESPONSES)[seed % len(RESPONSES)]
    X = rng.normal(size=(N, rng.choice([3, 14])))
    if rng.random() < 0.3:
        X[:, 1] = rng.random(N) < 0.002
    y = 1.0 * RESPONSES[model](X[:, 1] / 2 - X[:, 2] / 3 - rng.choice([0, 2]), rng)
    if rng.random() < 0.3:
        X[:, 2] *= np.exp(rng.normal(size=N))
    X[rng.choice(N, rng.integers(1, 4)), 0] = rng.choice([99, -9999, 99_999, -999_999_999])
    return model, X, y, np.exp(rng.normal(size=N) * rng.choice([0, 2]))


@pytest.fixture
def streamed(tmp_path, monkeypatch):
    """Fit as if the table were a file too large to hold, and count how often it is read."""
    monkeypatch.setattr("mvrs_sim.api.fit_formula.MAX_HELD_FILE_BYTES", 0)
    monkeypatch.setattr(source, "BATCH_ROWS", 16_384)

    def fit(X, y, model, weight=None):
        frame = pd.DataFrame(X).add_prefix("x")
        formula = "y ~ " + " + ".join(frame)
        frame.assign(y=y, w=weight).to_parquet(path := tmp_path / "table.parquet")
        return mvrs_sim.fit_formula(
            formula, path, model, sample_weight=None if weight is None else "w"
        )

    return fit


@pytest.mark.parametrize("seed", range(24))
def test_random_awkward_tables(seed, streamed):
    model, X, y, weight = awkward_table(seed)
    if (way := seed // len(RESPONSES)) == 2:
        fit = streamed(X, y, model, weight)
    else:
        sampler = {"sampler": "mvrs_o", "n": 2000, "seed": seed} if way == 1 else {}
        fit = mvrs_sim.fit(X, y, model, sample_weight=weight, **sampler)
    assert_exact(fit, model, X, y, weight)


@pytest.mark.parametrize("code", [99_999, 999_999_999])
@pytest.mark.parametrize("sign", [-1, 1])
def test_one_far_row_is_neither_overlooked_nor_left_in_charge(code, sign, streamed):
    """The other rows put the slope 3 standard errors from 0. The far row forbids a positive one.

    If it is to be let go, it dominates H for many steps, and each has a small decrement.
    """
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(N, 2)), rng.integers(2, size=N) * 1.0
    plain = mvrs_sim.fit(X, y)
    X[:, 1] += (y - 0.5) * (sign * 3 * plain.bse[2] - plain.params[2])
    X[0, 1], y[0] = code, 0
    for fit in (mvrs_sim.fit(X, y), streamed(X, y, "logistic")):
        assert np.asarray(fit.params)[2] < (0 if sign > 0 else -2 * plain.bse[2])
        assert_exact(fit, "logistic", X, y)


def test_an_ordinary_file_takes_two_passes_after_its_scan(table, streamed):
    X, y = table(N=400_000)
    fit = streamed(X, y, "logistic")
    assert fit.passes == 2
    assert_exact(fit, "logistic", X, y)


def test_the_meat_is_summed_at_the_fit_and_not_at_its_start():
    """One large amount drags the mean, so that the residuals at a sample's fit are far off."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, 2))
    y = rng.gamma(2, np.exp(X[:, 0] / 2))
    y[-1] = 1e6
    for model in ("linear", "gamma"):
        assert_exact(mvrs_sim.fit(X, y, model), model, X, y)


def test_the_last_step_is_short_for_the_most_precise_coefficient_too():
    """Half a standard error in a quiet group is nothing beside the noise of the whole table."""
    rng, groups = np.random.default_rng(0), np.eye(2).repeat(5000, axis=0)
    y = rng.normal(size=10_000) * (groups @ [1, 1e-3])
    fit = mvrs_sim.fit(groups, y, "linear", intercept=False)
    problem = Problem.from_arrays(groups, y, "linear", intercept=False)
    rows, visited = problem.model.on(problem.rows.whole()), []

    def sums(beta):
        visited.append(beta)
        return rows.sums(beta, with_meat=True)

    objective = replace(objective_on(problem.model, rows), sums=sums)
    start = fit.params + fit.bse * [0, 0.5]
    StoppingRule(problem, problem.model, to_last_digit=False)(descend(objective, start, 0))
    assert_allclose(visited, [start, fit.params])


def test_a_far_row_that_makes_two_columns_alike_is_no_reason_to_refuse():
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=N), np.arange(N) % 2
    y = x + g + rng.normal(size=N)
    x[1] = 999_999_999
    (b0, a0), (b1, a1) = (np.polyfit(x[g == level], y[g == level], 1) for level in (0, 1))
    fit = mvrs_sim.fit(np.c_[x, g, x * g], y, "linear")
    assert_allclose(fit.params, [a0, b0, a1 - a0, b1 - b0], atol=0.01 / np.sqrt(N))


def test_a_number_that_separates_some_rows_is_not_taken_for_a_cell(table):
    X, y = table(N=2000)
    X[:, 1] = np.where(np.arange(2000) < 100, (2 * y - 1) * np.linspace(1, 200, 2000), 0)
    with pytest.raises(SeparationError, match="'x2'"):
        mvrs_sim.fit(X, y)


def test_amounts_in_millions_meet_no_step_limit():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 4))
    y = 1e6 * (X.sum(axis=1) + rng.standard_t(3, 3000))
    assert_exact(mvrs_sim.fit(X, y, Huber()), Huber(), X, y)


@pytest.mark.parametrize("values", [(False, True), (1, 2), (-0.5, 7.25), ("a", "b")])
@pytest.mark.parametrize("cell", [(0, 0), (0, 1), (1, 1)])
def test_a_cell_with_no_events_is_set_aside_however_it_is_coded(values, cell):
    rng = np.random.default_rng(0)
    a, b = rng.integers(2, size=(2, 2000))
    frame = pd.DataFrame({"a": np.take(values, a), "b": np.take(values, b)})
    is_empty = (a == cell[0]) & (b == cell[1])
    frame["y"] = (rng.random(2000) < 0.4) & ~is_empty
    fit = mvrs_sim.fit_formula("y ~ a * b", frame)
    assert any(note.startswith("Rows set aside") for note in fit.notes)
    assert_allclose(fit.predict(frame), frame.groupby(["a", "b"]).y.transform("mean"), atol=1e-6)


def test_a_named_sampler_keeps_its_rows_and_ends_exactly(table):
    X, y = table(N=N)
    fit = mvrs_sim.fit(X, y, sampler="mvrs_o", n=1000, n0=500, seed=0)
    assert len(fit.indices) == len(fit.weights) == 1500
    assert_array_equal(fit.cov_params("full"), 0)
    assert_exact(fit, "logistic", X, y)


def surprise(context, n, k, rng):
    """The tutorial's method."""
    residuals = np.abs(context.y - special.expit(context.eta(context.pilot.theta)))
    pi = residuals / residuals.sum()
    rows = rng.choice(context.N, n, p=pi)
    return mvrs_sim.Subsample(rows, weights=1 / (n * pi[rows]))


def test_a_method_written_for_a_study_works_in_a_fit(table):
    X, y = table()
    options = {"sampler": surprise, "n": 1000, "n0": 500, "seed": 0}
    assert_exact(mvrs_sim.fit(X, y, **options), "logistic", X, y)
    fit = mvrs_sim.fit(X, y, refine=0, **options)
    again = mvrs_sim.fit(X[fit.indices], y[fit.indices], sample_weight=fit.weights)
    assert_allclose(fit.params, again.params, atol=1e-6)
    frame = pd.DataFrame(X).add_prefix("x").assign(y=y)
    by_formula = mvrs_sim.fit_formula("y ~ .", frame, "logistic", refine=0, **options)
    assert_allclose(by_formula.params, fit.params)


def test_the_columns_ranges_bound_every_rows_move():
    """Two numbers, a category, and a number times another category."""
    rng = np.random.default_rng(0)
    terms = [Term("abc", np.array([-1, 2, 3])), Term("de", np.array([4, 5]), scaled=True)]
    X = CodedMatrix.empty(1000, Layout(np.arange(2), terms))
    X.numbers[:] = rng.uniform(-1, 1, (1000, 2))
    X.write(0, rng.integers(3, size=1000))
    X.write(1, rng.integers(2, size=1000), rng.uniform(0, 1, 1000))
    X.numbers[999, 1], X.values[0, 1] = -50, 20
    ranges = Ranges.of(X[:500]) + Ranges.of(X[500:])
    for move in [*np.eye(7), *rng.normal(size=(20, 7))]:
        largest = np.abs(move[0] + np.asarray(X) @ move[1:]).max()
        assert largest <= ranges.largest_change(move) <= 50 * np.abs(move).sum()
