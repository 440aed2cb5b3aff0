"""Raked samplers, and the standard errors of a user's calibrated or partly complete design."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mvrs_sim
from mvrs_sim import InputError, Sampler, Subsample
from mvrs_sim.contract.context import Context
from mvrs_sim.contract.variance import variance_of_total
from mvrs_sim.models.problem import Problem
from mvrs_sim.sampling.candidates import Candidates, favouring_rare_rows
from mvrs_sim.sampling.raking import raked_weights

SIZES = {"n0": 300, "n": 600, "refine": 0}


def assert_estimates_its_error(X, y, sampler, R=100):
    """The estimated MSE matches the MSE within four Monte Carlo errors. Give the MSE."""
    full = mvrs_sim.fit(X, y).params
    fits = [mvrs_sim.fit(X, y, sampler=sampler, seed=seed, **SIZES) for seed in range(R)]
    errors = np.array([np.sum((fit.params - full) ** 2) for fit in fits])
    gaps = errors - [fit.cov_params("full").trace() for fit in fits]
    assert abs(gaps.mean()) < 4 * gaps.std() / np.sqrt(R)
    assert 4 * gaps.std() / np.sqrt(R) < errors.mean()  # so that twice the variance would fail
    return errors.mean()


@pytest.mark.parametrize(
    "sampler",
    [
        Sampler(rake=True),
        Sampler("optimal", "count", pooled=True, rake=True),
        Sampler("leverage", draw="poisson", rake=True),
    ],
)
def test_a_raked_sample_has_the_tables_total_gradient_at_the_pilots_estimate(table, sampler):
    X, y = table()
    context = Context(Problem.from_arrays(X, y, "logistic"), 300, np.random.default_rng(0))
    drawn = sampler(context, 600, 5, np.random.default_rng(1))
    Z = np.column_stack([np.ones(len(y)), X])
    gradients = (1 / (1 + np.exp(-Z @ context.pilot.theta)) - y)[:, None] * Z
    assert_allclose(drawn.weights @ gradients[drawn.indices], gradients.sum(axis=0), atol=1e-5)
    assert_allclose(drawn.weights.sum(), len(y))


@pytest.mark.parametrize("name", ["opt_raked", "walk_raked"])
def test_raked_samplers_estimate_their_own_error(table, name):
    assert_estimates_its_error(*table(N=10_000), name)


def test_a_users_calibration_is_allowed_for(table):
    X, y = table(N=10_000)
    values = np.column_stack([np.ones(len(y)), X, y, X * y[:, None], X**2])

    def calibrated(context, n, k, rng):
        rows = rng.integers(context.N, size=n)
        weights = raked_weights(np.full(n, context.N / n), values[rows], values.sum(axis=0))
        return Subsample(rows, weights, calibrated_on=values[rows])

    def undeclared(*arguments):
        return replace(calibrated(*arguments), calibrated_on=None)

    mse = assert_estimates_its_error(X, y, calibrated)
    unaware = mvrs_sim.fit(X, y, sampler=undeclared, seed=0, **SIZES)
    assert unaware.cov_params("full").trace() > 3 * mse


@pytest.mark.parametrize("values", [np.ones((49, 1)), np.ones((50, 50)), np.full(50, np.nan)])
def test_values_that_cannot_have_been_calibrated_are_refused(table, values):
    def sampler(context, n, k, rng):
        return Subsample(np.arange(50), np.full(50, context.N / 50), calibrated_on=values)

    with pytest.raises(InputError, match="calibrated_on"):
        mvrs_sim.fit(*table(N=1000), sampler=sampler, n=50, refine=0)


@pytest.mark.parametrize("strata", [None, np.array(list("aaabbbb"))])
def test_rows_taken_whole_add_no_variance(strata):
    terms = np.array([[100.0, -50, 7, 1, 2, 3, 6]]).T
    weights = np.array([1, 1, 1, 5, 5, 5, 5.0])
    variance = variance_of_total(terms.copy(), Subsample(np.arange(7), weights, strata))
    assert_allclose(variance, 7 / 6 * 4 * terms[3:].var(ddof=1))
    # With a repeat they were drawn with replacement, and do vary.
    repeated = Subsample(np.array([0, 0, 2, 3, 4, 5, 6]), weights, strata)
    assert variance_of_total(terms.copy(), repeated) > 100 * variance


def test_totals_that_no_positive_weights_give_are_left_and_noted(table):
    X, y = table("linear")
    y[7] = 1e7  # the uniform sample lacks it
    raked = mvrs_sim.fit(X, y, "linear", sampler="unif_raked", seed=0, **SIZES)
    plain = mvrs_sim.fit(X, y, "linear", sampler=Sampler(pooled=True), seed=0, **SIZES)
    assert 7 not in raked.indices
    assert_allclose(raked.weights, plain.weights)
    assert any("not raked" in note for note in raked.notes)


def test_a_total_in_a_direction_that_the_sample_lacks_is_not_claimed():
    values = np.column_stack([np.ones(10), np.zeros(10)])
    assert_allclose(raked_weights(np.ones(10), values, np.array([20.0, 0])), 2)
    assert raked_weights(np.ones(10), values, np.array([20.0, 1])) is None


def test_a_calibrated_total_of_few_rows_has_no_smaller_an_estimated_variance_than_it_should():
    """With 10 totals and 30 rows, raw residuals would give about two thirds of the variance."""
    rng = np.random.default_rng(0)
    n, R = 30, 400
    estimates = []
    for _ in range(R):
        values = np.column_stack([np.ones(n), rng.normal(size=(n, 9))])
        noise = rng.normal(size=(n, 1))
        sample = Subsample(np.arange(n), np.full(n, 2.0), calibrated_on=values)
        estimates.append(variance_of_total(values[:, [1]] + noise, sample).item())
    expected = n * n / (n - 1)  # n terms of variance 1, and the allowance for one coefficient
    assert abs(np.mean(estimates) - expected) < 4 * np.std(estimates) / np.sqrt(R)


def test_favouring_rare_rows_keeps_the_final_chances_true():
    gradients = np.zeros((500, 2))
    gradients[:10, 0] = gradients[10:, 1] = 1  # ten rows alone speak of the first coefficient
    drawn, kept = np.full(500, 0.05), np.full(500, 0.2)
    before = Candidates(np.arange(500), None, drawn, kept, drawn * kept)
    after = favouring_rare_rows(before, gradients)
    assert (after.kept_if_drawn[:10] > 0.9).all()
    assert_allclose(after.kept_if_drawn.sum(), kept.sum())
    assert_allclose(after.final, drawn * after.kept_if_drawn)
