"""The fast path (16-bit keys, batches, float32 masses) against plain NumPy."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mvrs_sim.contract.context import Context
from mvrs_sim.inference.asymptotic import stratified_covariance
from mvrs_sim.models import rows
from mvrs_sim.models.kernels import ranking
from mvrs_sim.models.problem import Problem
from mvrs_sim.sampling.cdf import BatchCDF, SortedCDF, rank
from mvrs_sim.sampling.draws import with_replacement
from mvrs_sim.sampling.influence import influence_map, leading_eigenvector, probability_rules
from mvrs_sim.sampling.scores import Scorer
from mvrs_sim.sampling.strata import Strata, allocate


def keys_of(S):
    keys = np.empty(len(S), np.uint16)
    ranking.write_keys(np.ones(len(S)), np.asarray(S, float), keys)
    return keys


def cdf_of(S, masses, mixing=0.0):
    def batch_cdf(number, batch):
        part = None if masses is None else batch.importance
        return BatchCDF.of(rank(keys_of(batch.y), len(batch)), part)

    batch = rows.Batch(np.zeros((len(S), 1)), np.asarray(S, float), None, masses)
    return SortedCDF(rows.ArrayRows(batch, ["x"]), batch_cdf, mixing)


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(rows, "BATCH_ROWS", 3)


SCORES = {
    "distinct": lambda rng: rng.permutation(200) - 99.5,
    "mostly tied": lambda rng: rng.normal(size=200) * (rng.random(200) < 0.1),
    "all tied": lambda rng: np.zeros(200),
    "extreme": lambda rng: rng.choice([-1e300, -1e30, -1e-300, -0.0, 0, 1e-42, 1e38, np.inf], 200),
}


@pytest.mark.parametrize("scores", SCORES)
def test_keys_sort_as_their_scores_do(scores):
    keys = keys_of(np.sort(SCORES[scores](np.random.default_rng(0))))
    assert (np.diff(keys.astype(int)) >= 0).all()
    assert keys_of([-0.0]) == keys_of([0.0])
    assert len(set(keys_of([-1.01, -1, 1, 1.01]))) == 4


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("mixing", [0, 0.1])
@pytest.mark.parametrize("uniform", [False, True])
@pytest.mark.parametrize("scores", SCORES)
def test_the_line_is_a_stable_sort_and_a_cumulative_sum(scores, uniform, mixing):
    rng = np.random.default_rng(0)
    S = SCORES[scores](rng)
    masses = np.ones(200) if uniform else rng.pareto(1, 200) * (rng.random(200) < 0.7)
    pi = (1 - mixing) * masses / masses.sum() + mixing / 200
    order = np.argsort(keys_of(S), kind="stable")
    points = np.concatenate([[0], np.sort(rng.random(2000)), [1 - 1e-13]])
    expected = order[np.searchsorted(np.cumsum(pi[order]), points, side="right")]
    drawn = cdf_of(S, None if uniform else masses, mixing).rows_at(points)
    assert_array_equal(drawn.indices, expected)
    assert_array_equal(drawn.batch.y, S[expected])
    assert_allclose(drawn.probabilities, pi[expected])


@pytest.mark.usefixtures("small_batches")
def test_the_very_end_of_the_line_is_never_a_row_of_probability_zero():
    drawn = cdf_of(np.arange(7), np.array([0, 0.1, 0.2, 0, 0.3, 0, 0])).rows_at(np.array([0, 1.0]))
    assert_array_equal(drawn.indices, [1, 4])


@pytest.mark.usefixtures("small_batches")
def test_strata_have_equal_counts():
    rng = np.random.default_rng(0)
    S, masses = SCORES["distinct"](rng), rng.random(200)
    shares = masses[np.argsort(S)].reshape(8, 25).sum(axis=1) / masses.sum()
    assert_allclose(np.diff(cdf_of(S, masses).equal_count_edges(8)), shares)
    assert_allclose(cdf_of(np.zeros(200), None).equal_count_edges(8), np.arange(9) / 8)


def test_allocation_is_exact_and_leaves_no_stratum_out():
    rng = np.random.default_rng(0)
    for _ in range(300):
        k = rng.integers(2, 30)
        shares = rng.dirichlet(np.full(k, 0.2)) * (np.arange(k) != 1)
        shares, n = shares / shares.sum(), rng.integers(k, 4 * k)
        sizes = allocate(shares, n)
        assert sizes.sum() == n
        assert_array_equal(sizes > 0, shares > 0)
    assert_array_equal(allocate(np.array([0.26, 0.33, 0.41]), 10), [3, 3, 4])


class Chosen:
    """Stands in for a generator, to give the uniforms that a test chooses."""

    def __init__(self, values):
        self.values = np.array(values)

    def random(self, n):
        return self.values


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("edges", [[0, 1], [0, 1 / 12, 1], [0, 1 / 3, 2 / 3, 1], [0, 1 / 2, 1]])
def test_weights_are_unbiased_by_enumeration(edges):
    """Every row and edge falls on twelfths, so this grid of uniforms is the exact distribution."""
    cdf, edges = cdf_of([3, -1, 0, 0, 2], np.array([1.0, 2, 3, 1, 5])), np.array(edges, float)
    twelfths = np.repeat(np.rint(12 * np.diff(edges)), allocate(np.diff(edges), 3))
    outcomes = list(itertools.product(*[(np.arange(t) + 0.5) / t for t in twelfths]))
    expected = np.zeros(5)
    for uniforms in outcomes:
        subsample = with_replacement(
            cdf, Strata(edges, allocate(np.diff(edges), 3)), Chosen(uniforms)
        ).subsample
        np.add.at(expected, subsample.indices, subsample.weights / len(outcomes))
    assert_allclose(expected, 1)


def test_scores_follow_their_definitions(model, table):
    X, y = table(model, N=3000)
    problem = Problem.from_arrays(X, y, model)
    context = Context(problem, 400, np.random.default_rng(0), keep_gradient=True)
    needs = frozenset(["keys", "optimal", "l_optimal", "leverage"])
    pilot = context.pilot
    rules, influence = probability_rules(pilot, needs, None), influence_map(pilot, None)
    u = leading_eigenvector(influence, pilot.meat)
    scores = Scorer(pilot.model, pilot.solution.beta, u @ influence, rules, True)(problem.rows.data)

    Z = np.column_stack([np.ones(len(y)), X])
    eta = (pilot.theta.reshape(-1, 5) @ Z.T).squeeze()
    gradients = np.einsum("ci,ij->icj", np.atleast_2d(problem.loss.gradient(eta, y)), Z)
    gradients = gradients.reshape(len(y), -1)
    to_beta = np.linalg.inv(problem.model.uncentre)
    phi = gradients @ np.linalg.inv(to_beta.T @ pilot.solution.hessian @ to_beta)
    u = np.linalg.svd(phi[pilot.indices], full_matrices=False)[2][0]
    S = phi @ u * np.sign(u[np.abs(u).argmax()])
    leverage = np.sum(Z @ np.linalg.inv(Z[pilot.indices].T @ Z[pilot.indices]) * Z, axis=1)
    plain = np.linalg.norm(phi, axis=1), np.linalg.norm(gradients, axis=1), leverage
    for name, mass in zip(["optimal", "l_optimal", "leverage"], plain, strict=True):
        assert_allclose(
            scores.masses[name] / scores.masses[name].sum(), mass / mass.sum(), rtol=1e-4
        )
    order, distinct, ends = scores.ranking
    keys = np.empty(len(S), int)
    keys[order] = np.repeat(distinct, np.diff(ends, prepend=0))
    assert (np.diff(keys[np.argsort(S)]) >= 0).all()
    assert len(distinct) > 500
    assert_allclose(to_beta.T @ scores.gradient, gradients.sum(axis=0), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("k", [10, 2500])
def test_rounding_S_to_16_bits_costs_nothing_that_matters(k):
    rng = np.random.default_rng(0)
    phi = rng.standard_t(5, (2, 200_000)) * [[10], [1]]  # so that strata remove nearly everything
    pi = np.linalg.norm(phi, axis=0) / np.linalg.norm(phi, axis=0).sum()
    exact, rounded = (
        stratified_covariance(phi[:, order], pi[order], np.arange(k + 1) / k).trace()
        for order in (np.argsort(phi[0]), np.argsort(keys_of(phi[0]), kind="stable"))
    )
    assert rounded == pytest.approx(exact, rel=0.002)
