import numpy as np
import pytest
from scipy.special import expit

from mvrs_sim import Estimate, FitError, InputError, Sampler, Subsample
from mvrs_sim.api.samplers import SAMPLERS
from mvrs_sim.contract.context import Context
from mvrs_sim.contract.traits import check_suits, declare
from mvrs_sim.data.simulated import lifetimes
from mvrs_sim.inference.exact import full_fit
from mvrs_sim.methods.interface import run_method
from mvrs_sim.methods.labels import tuned_fit
from mvrs_sim.models.general.survival import Cox
from mvrs_sim.models.problem import Problem

N = 4000
WITH_A_SURROGATE = [
    "ppi",
    "ppi_tuned",
    "active",
    "recalibrated",
    "mvrs_surrogate",
    "walk_surrogate",
]


@pytest.fixture(scope="module")
def case():
    """The surrogate knows a covariate that the model lacks, and is biased."""
    rng = np.random.default_rng(0)
    X, hidden = rng.normal(1, [1, 0.3], (N, 2)), rng.normal(0, 3, N)
    eta = X @ [1, -1] + hidden
    return X, (rng.logistic(size=N) < eta).astype(float), expit(eta + 0.5)


def paid(case, seed=0, model="logistic", **options):
    X, y, surrogate = case
    problem, rng = Problem.from_arrays(X, y, model), np.random.default_rng(seed)
    return Context(problem, 100, rng, paid=True, surrogate=surrogate, **options)


def run(context, method, seed=0, n=300):
    return run_method(context, method, n, 5, 0, np.random.default_rng([1, seed]))


@pytest.mark.parametrize(
    "read",
    [
        lambda c: c.y,
        lambda c: c.gradient(np.zeros(3)),
        lambda c: full_fit(c.problem),
        lambda c: Sampler("optimal")(c, 100, 1, np.random.default_rng(0)),
        lambda c: c.problem.rows.whole().y == 1,
        lambda c: c.problem.rows.whole().y.mean(),
        lambda c: np.sum(c.problem.rows.whole().y[:5]),
        lambda c: list(c.problem.example_rows.y),
    ],
)
def test_no_route_reads_an_unpaid_label(case, read):
    with pytest.raises(InputError, match=r"context\.label"):
        read(paid(case))


def test_each_distinct_label_counts_once_for_each_method_that_sees_it(case):
    def shared(context):
        return context.label(np.arange(1000, 1010))

    def method(context, n, k, rng):
        np.testing.assert_array_equal(context.label([7, 7, 3]), case[1][[7, 7, 3]])
        context.once(shared, context)
        context.eta(context.pilot.theta, np.arange(2000))
        return context.fit(np.arange(5, 205))

    context = paid(case)
    expected = len({3, *range(5, 205), *range(1000, 1010), *context.pilot.indices})
    assert [run(context, method).labels for _ in "12"] == [expected] * 2
    assert run(context, lambda *_: Estimate(np.zeros(3))).labels == 0
    free = Context(Problem.from_arrays(*case[:2], "logistic"), 100, np.random.default_rng(0))
    assert np.isnan(run(free, method).labels)


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_built_in_method_runs_on_paid_labels_and_on_cox_unless_it_says_so(case, name):
    data, method = lifetimes(N, np.random.default_rng(0)), SAMPLERS[name]
    cox = Context(Problem.from_arrays(data.X[:, :2], data.y, "cox"), 100, np.random.default_rng(0))
    for context in paid(case), paid(case, model="linear"), cox:
        try:
            loss, is_paid = context.problem.loss, context.paid
            check_suits(name, method, loss, paid=is_paid, has_surrogate=is_paid)
        except InputError:
            assert name not in ("unif", "osumc", "leverage") or not is_paid
            assert name not in ("unif", "opt", "mvrs_u", "omvrs_o", "walk") or is_paid
            continue
        outcome = run(context, method)
        if is_paid:
            # Whatever the other labels are, the estimate is the same.
            y = 1 - case[1]
            seen = np.concatenate(context.problem.rows.bought)
            y[seen] = case[1][seen]
            again = run(paid((case[0], y, case[2]), model=loss), method)
            np.testing.assert_array_equal(again.theta, outcome.theta)
            assert 250 < outcome.labels == len(set(seen)) <= 400


def test_own_probabilities_can_be_pooled_with_paid_labels(case):
    sampler = Sampler(lambda context: context.surrogate, draw="poisson", pooled=True)
    outcome = run(paid(case), sampler)
    assert outcome.labels == len(set(outcome.result.subsample.indices))


def test_a_need_is_checked(case):
    with pytest.raises(InputError, match="needs a Loss of a linear predictor"):
        check_suits("leverage", SAMPLERS["leverage"], Cox())
    with pytest.raises(InputError, match="Did you mean 'surrogate'"):
        declare(needs="surogate")
    with pytest.raises(InputError, match="has a surrogate"):
        run(paid((*case[:2], None)), SAMPLERS["ppi"])
    with pytest.raises(InputError, match="the case has none"):
        _ = paid((*case[:2], None)).surrogate


@pytest.mark.parametrize("name", ["ppi", "active"])
def test_the_corrected_fit_solves_its_equation(case, name):
    X, y, f = case
    estimate, Z = run(paid(case), SAMPLERS[name]).result, np.insert(X, 0, 1, axis=1)
    rows, weights = estimate.subsample.indices, estimate.subsample.weights
    total = (expit(Z @ estimate.theta) - f) @ Z + (weights * (f - y)[rows]) @ Z[rows]
    np.testing.assert_allclose(total, 0, atol=1e-3)


def test_ppi_for_least_squares_adds_two_fits(case):
    X, y, f = case
    estimate, Z = run(paid(case, model="linear"), SAMPLERS["ppi"]).result, np.insert(X, 0, 1, 1)
    rows = estimate.subsample.indices
    theta = np.linalg.lstsq(Z, f)[0] + np.linalg.lstsq(Z[rows], (y - f)[rows])[0]
    np.testing.assert_allclose(estimate.theta, theta)


@pytest.mark.parametrize(
    ("name", "share"),
    [("osumc", None), ("active", 0), ("mvrs_surrogate", 1), ("walk_surrogate", 0.05)],
)
def test_rows_are_drawn_with_the_stated_probabilities(case, name, share):
    X, _, f = case
    context, Z = paid(case, mixing=0.2), np.insert(X, 0, 1, axis=1)
    sample = run_method(
        context, SAMPLERS[name], 300, 1, 0, np.random.default_rng(0)
    ).result.subsample
    if share is None:
        theta, rows = context.pilot.theta, context.pilot.indices
    else:
        theta, rows = full_fit(Problem.from_arrays(X, f, "logistic")).theta, np.arange(N)
    mu = expit(Z @ theta)
    variance = mu * (1 - mu) if share is None else f * (1 - f) + share * (mu - f) ** 2
    hessian = (Z.T * mu * (1 - mu))[:, rows] @ Z[rows]
    masses = np.sqrt(variance) * np.linalg.norm(Z @ np.linalg.inv(hessian), axis=1)
    rates = 300 * (0.8 * masses / masses.sum() + 0.2 / N) + 100 / N * (share is None)
    found = 1 / sample.weights if sample.inclusion is None or share is None else sample.inclusion
    np.testing.assert_allclose(found, rates[sample.indices], rtol=1e-3)


@pytest.mark.parametrize("name", ["osumc", *WITH_A_SURROGATE])
def test_errors_are_unbiased_and_as_large_as_stated(case, name):
    R, truth = 150, full_fit(Problem.from_arrays(*case[:2], "logistic")).theta
    contexts = [paid(case, seed) for seed in range(R)] if name == "osumc" else [paid(case)] * R
    outcomes = [run(context, SAMPLERS[name], seed) for seed, context in enumerate(contexts)]
    z = np.array([(x.theta - truth) / x.se for x in outcomes])
    assert np.abs(z.mean(axis=0)).max() < 4 / np.sqrt(R)
    assert np.abs(z.std(axis=0) - 1).max() < 4 / np.sqrt(2 * R)


@pytest.mark.parametrize("name", ["ppi_tuned", "walk_surrogate"])
def test_errors_are_as_large_as_stated_with_a_useless_surrogate(case, name):
    X, y, f = case
    context = paid((X, y, np.roll(f, 1)))
    truth = full_fit(Problem.from_arrays(X, y, "logistic")).theta
    outcomes = [run(context, SAMPLERS[name], seed) for seed in range(200)]
    squares = np.array([((x.theta - truth) / x.se) ** 2 for x in outcomes]).mean(axis=1)
    assert abs(squares.mean() - 1) < 3 * squares.std() / np.sqrt(len(squares))


@pytest.mark.parametrize(
    ("model", "theta"),
    [("logistic", [0.032241, 0.469254, -0.550601]), ("linear", [0.503256, 0.10644, -0.121941])],
)
def test_tuned_ppi_gives_the_estimates_of_ppi_python(case, model, theta):
    """These are from version 0.2.3, with every row as its unlabelled ones."""
    X, y, f = case
    first_rows = Subsample(np.arange(300), np.full(300, N / 300))
    estimate = tuned_fit(paid((X, y, f.round()), model=model), first_rows)
    np.testing.assert_allclose(estimate.theta, theta, atol=1e-5)


def test_a_surrogate_that_is_sure_of_every_label_still_gives_each_row_a_chance(case):
    X, y, f = case
    sure = np.where(np.arange(N) % 2, f, f.round())
    rows = run(paid((X, y, sure)), SAMPLERS["active"]).result.subsample.indices
    assert (rows % 2 == 0).any()


def test_a_surrogate_with_no_fit_is_named_as_the_cause(case):
    X, y, _ = case
    with pytest.raises(FitError, match="values of the surrogate"):
        run(paid((X, y, (X[:, 0] > 1).astype(float))), SAMPLERS["ppi"])


def test_ppi_adds_the_tables_own_variance_about_the_population(case):
    full, population = (
        run(paid(case, target=target), SAMPLERS["ppi"], n=N).se for target in ("full", "population")
    )
    exact = full_fit(Problem.from_arrays(*case[:2], "logistic")).cov_population
    np.testing.assert_allclose(population**2 - full**2, exact.diagonal(), rtol=1e-4)


def test_strata_and_the_walk_gain_from_a_surrogate_that_knows_y(case):
    """Strata can remove the largest of three directions of error, and the walk all of them."""
    X, y, _ = case
    context, rng = paid((X, y, y)), np.random.default_rng(0)
    plain, stratified, walked = (
        run_method(context, SAMPLERS[name], 1000, k, 0, rng).result.cov.trace()
        for name, k in [("mvrs_surrogate", 1), ("mvrs_surrogate", 20), ("walk_surrogate", 1)]
    )
    assert 10 * walked < stratified < 2 / 3 * plain
