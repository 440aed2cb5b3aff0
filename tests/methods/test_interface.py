import gc
import weakref
from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm

import mvrs_sim
from mvrs_sim.api.samplers import SAMPLERS
from mvrs_sim.contract.context import Context
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.errors import FitError, InputError
from mvrs_sim.inference.exact import full_fit
from mvrs_sim.methods.interface import run_method
from tests import helpers

N, N0 = 5000, 300


context_for = partial(helpers.context_for, n0=N0)


@pytest.fixture
def context(table):
    return context_for(*table(N=N))


def run(context, method, refine=0):
    method = SAMPLERS[method] if isinstance(method, str) else method
    return run_method(context, method, 400, 5, refine, np.random.default_rng(2))


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
def test_fit_agrees_with_statsmodels_and_the_sandwich(table):
    (X, y), rng = table(N=N), np.random.default_rng(0)
    own, rows = rng.normal(size=N) / 4, rng.choice(N, 500, replace=False)
    w, offset, q = rng.uniform(1, 9, 500), rng.normal(size=500) / 4, rng.random(500)
    Z, total = sm.add_constant(X[rows]), own[rows] + offset
    expected = sm.GLM(y[rows], Z, sm.families.Binomial(), total, var_weights=w).fit()
    p = expected.fittedvalues
    H = (Z.T * w * p * (1 - p)) @ Z
    influences = (Z * (w * (y[rows] - p))[:, None]) @ np.linalg.inv(H)
    for target, unsampled in (("full", 1 - q), ("population", 1)):
        found = context_for(X, y, target=target, offset=own).fit(rows, w, offset, inclusion=q)
        np.testing.assert_allclose(found.theta, expected.params, atol=1e-6)
        np.testing.assert_allclose(found.hessian, H, rtol=1e-3)
        cov = (influences.T * unsampled) @ influences * 500 / 495
        np.testing.assert_allclose(found.se, np.sqrt(cov.diagonal()), rtol=1e-3)


def test_repeating_rows_tells_nothing_more_about_the_true_theta(table):
    context, rows = context_for(*table(N=N), target="population"), np.arange(2000)
    np.testing.assert_allclose(context.fit(np.tile(rows, 4)).se, context.fit(rows).se, rtol=2e-3)


def test_a_fit_of_every_row_is_the_full_fit_with_its_ridge(table, model):
    X, y = table(model, N=1000)
    context = context_for(X, y, model, ridge=0.05)
    theta = context.fit(np.ones(1000, bool), weights=7).theta
    np.testing.assert_allclose(theta, full_fit(context.problem).theta, atol=1e-5)
    np.testing.assert_allclose(context.gradient(theta), 0, atol=1e-3)


def test_under_a_heavy_ridge_standard_errors_match_the_spread_of_the_fits(table):
    X, y = table("linear", N=N, d=1)
    context, rng = context_for(X, y + 5 * X[:, 0], "linear", ridge=5), np.random.default_rng(0)
    fits = [context.fit(rng.choice(N, 500)) for _ in range(400)]
    spread = np.std([fit.theta for fit in fits], axis=0)
    stated = np.mean([fit.se for fit in fits], axis=0)
    np.testing.assert_allclose(stated, spread, rtol=4 / np.sqrt(2 * 400))


def test_eta_and_gradient_are_in_the_users_coordinates(table):
    (X, y), theta, offset = table(N=N), np.linspace(-1, 1, 5), np.linspace(0, 1, N)
    context, Z = context_for(X, y, offset=offset), sm.add_constant(X)
    eta = Z @ theta + offset
    np.testing.assert_allclose(context.eta(theta), eta, atol=1e-12)
    np.testing.assert_allclose(context.eta(theta, [7, 3]), eta[[7, 3]])
    np.testing.assert_allclose(context.gradient(theta), (1 / (1 + np.exp(-eta)) - y) @ Z)


def thirds(context, n, k, rng):
    parts = [context.fit(rng.choice(context.N, n)).theta for _ in range(3)]
    return Estimate(np.mean(parts, axis=0))


def pools_its_pilot(context, n, k, rng):
    rows = np.append(context.pilot.indices, rng.choice(context.N, n))
    return mvrs_sim.Subsample(rows, np.full(len(rows), context.N / len(rows)))


def leaves_out_its_pilot(context, n, k, rng):
    rows = rng.choice(context.N, n)
    return context.fit(rows, offset=0 * context.eta(context.pilot.theta)[rows])


def test_rows_and_passes_are_each_methods_own_though_steps_are_shared(context):
    expected = {
        "unif": (400, 0),
        "opt": (700, 1),
        "mvrs_o_pooled": (700, 1),
        "iboss": (700, 1),
        "osmac": (700, 1),
        "unweighted": (700, 1),
        "slev": (400, 2),
        thirds: (1200, 0),
        pools_its_pilot: (700, 0),
        leaves_out_its_pilot: (700, 1),
        mvrs_sim.Sampler(lambda context: 1 + context.X[:, 0] ** 2): (700, 1),
        lambda context, *_: Estimate(context.pilot.theta, rows=999, passes=3): (999, 3),
    }
    for _ in range(2):
        assert {method: run(context, method)[2:4] for method in expected} == expected
    assert run(context, "opt", refine=2)[2:4] == (700, 3)


def test_a_kept_full_fit_still_counts_its_passes(context):
    kept = full_fit(context.problem)
    sharing = Context(context.problem, N0, np.random.default_rng(0), full_fit=kept)
    assert run(sharing, "full")[2:4] == run(context, "full")[2:4] == (N, kept.passes)
    assert kept.passes > 1


def test_what_a_method_does_not_tell_is_unknown(context):
    outcome = run(context, lambda context, *_: Estimate(context.pilot.theta))
    assert np.isnan([outcome.rows, *outcome.se]).all()


def test_a_result_does_not_depend_on_the_methods_run_before(table):
    names = ["osmac", "mvrs_o", "lcc", "mscle", "negative", "unweighted_l", "mvrs_u_pooled"]
    shared = context_for(*table(N=N))
    for name in names:
        alone = run(context_for(*table(N=N)), name)
        np.testing.assert_array_equal(run(shared, name).theta, alone.theta)


def test_a_context_is_freed_without_the_cycle_collector(table):
    context = context_for(*table(N=N))
    for name in ("mvrs_o", "osmac", "mscle", "lcc", "slev"):
        run(context, name)
    gc.disable()
    try:
        alive = weakref.ref(context)
        del context
        assert alive() is None
    finally:
        gc.enable()


ROWS, THETA = np.arange(50), np.zeros(5)


@pytest.mark.parametrize(
    ("method", "error", "message"),
    [
        (lambda c: THETA, InputError, "Subsample or an Estimate, not ndarray"),
        (lambda c: Estimate(THETA[1:]), InputError, r"theta must have shape \(5,\)"),
        (lambda c: Estimate(THETA, se=1.0), InputError, r"se must have shape \(5,\)"),
        (lambda c: Estimate(THETA, se=THETA - 1), InputError, "negative"),
        (lambda c: Estimate(THETA, rows=ROWS), InputError, "rows must be a whole number"),
        (lambda c: Estimate(THETA + np.nan), FitError, "not finite"),
        (lambda c: c.fit(ROWS - 1), InputError, "between 0 and 4999"),
        (lambda c: c.fit(ROWS > 3), InputError, "mask of 5000 rows"),
        (lambda c: c.fit(ROWS, np.ones(N)), InputError, r"weights must have shape \(50,\)"),
        (lambda c: c.fit(ROWS, ROWS - 1), InputError, "weights must be at least 0"),
        (lambda c: c.fit(ROWS, offset=np.inf), InputError, "offset must be finite"),
        (lambda c: c.fit(np.zeros(N, bool)), FitError, "0 rows are too few"),
    ],
)
def test_a_slip_is_named(context, method, error, message):
    with pytest.raises(error, match=message):
        run(context, lambda context, *_: method(context))


def test_what_a_method_does_not_suit_is_refused(table, context):
    with pytest.raises(InputError, match="for the logistic or softmax model, not poisson"):
        run(context_for(*table("poisson"), "poisson"), "mscle")
    with pytest.raises(InputError, match="no ridge"):
        run(context_for(*table(), ridge=0.1), "lcc")
    with pytest.raises(InputError, match="cannot be refined"):
        run(context, thirds, refine=1)
