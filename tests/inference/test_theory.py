"""The estimators against the paper's theorems. Tolerances are four Monte Carlo errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mvrs_sim
from mvrs_sim.api.samplers import SAMPLERS
from mvrs_sim.contract.context import Context
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.contract.variance import variance_of_total
from mvrs_sim.inference.asymptotic import asymptotic_covariance, stratified_covariance
from mvrs_sim.inference.exact import full_fit
from mvrs_sim.inference.refine import prepare
from mvrs_sim.models.problem import Problem
from mvrs_sim.sampling.algorithm import fit_subsample
from mvrs_sim.sampling.sampler import Sampler
from tests.helpers import assert_mean

PAPER = ["unif", "opt", "mvrs_u", "mvrs_o", "omvrs_u", "omvrs_o"]


@pytest.fixture(scope="module")
def problem(table):
    """One coefficient dominates, so strata cut the variance by far more than the tolerance."""
    X, y = table(N=40_000, d=3)
    return Problem.from_arrays(X * [1, 1, 0.2], y, "logistic")


@pytest.mark.parametrize("seed", range(20))
def test_finer_strata_never_add_variance(seed):
    rng = np.random.default_rng(seed)
    phi, pi = rng.standard_t(3, (3, 60)), rng.dirichlet(np.ones(60))
    phi -= phi.mean(axis=1, keepdims=True)
    fine = np.concatenate([[0], np.sort(rng.random(7)), [1]])
    none, some, many = (stratified_covariance(phi, pi, fine[::step]) for step in (8, 2, 1))
    assert_allclose(none, (phi / pi) @ phi.T / 60**2)  # Proposition 1
    for coarse, refined in [(none, some), (some, many)]:
        gain = np.linalg.eigvalsh(coarse - refined)
        assert gain.min() > -1e-12
        assert gain.max() > 1e-9


def test_theorem_1_is_the_mean_of_the_variances_within_strata():
    rng = np.random.default_rng(0)
    phi, pi = rng.normal(size=(2, 12)), rng.dirichlet(np.ones(12))
    strata = np.split(np.arange(12), 3)
    within = [
        pi[j].sum() * np.cov(phi[:, j] / (12 * pi[j]), aweights=pi[j], ddof=0) for j in strata
    ]
    edges = np.append(0, np.cumsum(pi)[3::4])
    assert_allclose(stratified_covariance(phi, pi, edges), sum(within))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("plain", "stratified"), [("unif", "mvrs_u"), ("opt", "mvrs_o")])
def test_one_stratum_is_no_strata(plain, stratified, seed, table):
    X, y = table(seed=seed)
    a, b = (
        mvrs_sim.fit(X, y, sampler=s, n=500, k=1, refine=0, seed=seed) for s in (plain, stratified)
    )
    assert_array_equal(a.params, b.params)
    assert_array_equal(a.cov_params("full"), b.cov_params("full"))


@pytest.mark.parametrize("name", PAPER)
def test_empirical_estimated_and_asymptotic_variances_agree(name, problem):
    theta, sampler, n = full_fit(problem).theta, SAMPLERS[name], 2000
    # Theorem 1 has a perfect pilot, so this one is as large as the table.
    context = Context(problem, problem.N, np.random.default_rng(0))
    drawn = (sampler(context, n, 10, np.random.default_rng([1, r])) for r in range(600))
    fits = [fit_subsample(context, subsample) for subsample in drawn]
    # Summed over coefficients. Strata remove so much of the dominant one's O(1/n) variance that
    # what is left of it is mostly O(1/n²), on which the theorem is silent.
    errors = np.array([np.sum((fit.theta - theta) ** 2) for fit in fits])
    estimated = np.array([fit.cov_full.trace() for fit in fits])
    assert_mean(errors, asymptotic_covariance(problem, theta, sampler, n, 10).trace() / n)
    assert_mean(errors - estimated, 0)
    if sampler.strata != "none":
        unstratified = asymptotic_covariance(problem, theta, Sampler(sampler.probabilities), n, 1)
        assert errors.mean() < unstratified.trace() / n / 2


@pytest.mark.parametrize("strata", ["none", "count"])
@pytest.mark.parametrize("n", [300, 3000])
def test_poisson_sampling_is_unbiased_and_knows_its_variance(strata, n, table):
    X, y = table(N=5000)
    context = Context(Problem.from_arrays(X, y, "logistic"), 500, np.random.default_rng(0))
    sampler, f = Sampler("optimal", strata, "poisson"), (y - 0.5) * X[:, 3] + 1
    totals, variances = [], []
    for r in range(600):
        s = sampler(context, n, 5, np.random.default_rng([1, r]))
        assert len(set(s.indices)) == len(s.indices)
        totals.append(s.weights @ f[s.indices])
        variances.append(variance_of_total((s.weights * f[s.indices])[:, None], s).item())
    assert_array_equal(s.weights[s.inclusion == 1], 1)
    assert (s.inclusion == 1).any() == (n == 3000)
    assert_mean(totals, f.sum())
    assert_mean((totals - f.sum()) ** 2 - variances, 0)


@pytest.mark.parametrize("name", ["mvrs_u", "mvrs_o", "balanced"])
def test_reusing_the_pilot_keeps_the_weights_unbiased(name, problem):
    X, totals = problem.rows.data.X, []
    for r in range(100):
        context = Context(problem, 1000, np.random.default_rng([0, r]), mixing=0.3)
        s = SAMPLERS[name](context, 1000, 10, np.random.default_rng([1, r]))
        s = prepare(context, s).subsample
        totals.append(s.weights @ X[s.indices] ** 2)
    assert_mean(totals, (X**2).sum(axis=0))


def test_the_variance_formula_by_hand():
    terms, strata = np.array([[1.0, 10, 3, 14, 12, 20]]).T.copy(), np.array([0, 1, 0, 1, 1, 2])
    subsample = Subsample(np.arange(6), np.full(6, 10.0), strata)
    within, alone = (
        2 * np.var([1, 3], ddof=1) + 3 * np.var([10, 14, 12], ddof=1),
        (20 - 12) ** 2 / 2,
    )
    assert variance_of_total(terms, subsample).item() == pytest.approx((within + alone) * 6 / 5)


def test_focus_lowers_the_variance_where_it_aims(problem):
    X, y = problem.rows.data.X, problem.rows.data.y
    spread, aimed = (
        mvrs_sim.fit(X, y, n=2000, refine=0, focus=focus, seed=0).cov_params("full").diagonal()
        for focus in (None, "x1")
    )
    assert aimed[1] < spread[1] / 5
    assert aimed[3] > spread[3]
