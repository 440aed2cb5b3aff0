"""Each method against its formulas in plain NumPy, and the property for which it is known."""

from functools import partial

import numpy as np
import pytest
from scipy.linalg import hadamard
from scipy.special import expit

import mvrs_sim
from mvrs_sim.api.samplers import SAMPLERS
from mvrs_sim.contract.context import Context
from mvrs_sim.data import simulated
from mvrs_sim.errors import InputError
from mvrs_sim.inference.exact import full_fit
from mvrs_sim.methods import two_step
from mvrs_sim.methods.interface import run_method
from mvrs_sim.methods.oss import corners, most_orthogonal
from mvrs_sim.models.problem import Problem


class Recording(Context):
    """Keeps the rows, the other arguments and the result of the latest fit."""

    def derive(self, **changes):
        # A method gets this very context, as the record would be lost on a copy.
        return super().derive(**changes) if changes else self

    def fit(self, rows, weights=None, offset=None, **options):
        self.rows, self.weights, self.offset, self.options = rows, weights, offset, options
        self.latest = super().fit(rows, weights, offset, **options)
        return self.latest


def context_for(X, y, model="logistic", n0=500, seed=0, target="full", **options):
    problem = Problem.from_arrays(X, y, model, **options)
    return Recording(problem, n0, np.random.default_rng([1, seed]), target=target)


def run(context, name, n=1000, seed=0, **settings):
    method = partial(SAMPLERS[name], **settings) if settings else SAMPLERS[name]
    return run_method(context, method, n, 10, 0, np.random.default_rng([2, seed]))


def with_ones(X):
    return np.column_stack([np.ones(len(X)), X])


@pytest.mark.parametrize(
    ("model", "names"),
    [
        ("logistic", "osmac osmac_l unweighted mscle lcc case_control negative one_step slev"),
        ("softmax", "mscle osmac"),
        ("linear", "iboss oss mvrs_o_pooled mvrs_u_pooled averaging"),
    ],
)
def test_estimates_are_unbiased_and_their_standard_errors_right(model, names):
    """On unbalanced classes and with an offset, so that a missing correction shows."""
    R, N, scores = 60, 6000, {name: [] for name in names.split()}
    for seed in range(R):
        rng = np.random.default_rng(seed)
        X, offset = rng.normal(1, 1, (N, 2)), None if model == "softmax" else rng.random(N)
        theta = np.array([-2, 0.5, -0.5, 1, -0.5, 0.3][: 6 if model == "softmax" else 3])
        eta = with_ones(X) @ theta.reshape(-1, 3).T + (0 if offset is None else offset[:, None])
        y = (np.column_stack([np.zeros(N), eta]) + rng.gumbel(size=(N, len(eta.T) + 1))).argmax(1)
        if model == "linear":
            y = eta[:, 0] + rng.standard_normal(N)
        context = context_for(X, y, model, 400, seed, "population", offset=offset)
        for name, z in scores.items():
            outcome = run(context, name, 300, seed, **{"blocks": 30} if name == "averaging" else {})
            z.append((outcome.theta - theta) / outcome.se)
    for name, z in scores.items():  # within 4 Monte Carlo errors
        assert (abs(np.mean(z, axis=0)) < 4 / np.sqrt(R)).all(), name
        assert (abs(np.log(np.std(z, axis=0))) < 4 / np.sqrt(2 * R)).all(), name


@pytest.mark.parametrize("criterion", ["A", "L"])
def test_osmac_weights_each_row_by_its_own_stage(table, criterion):
    X, y = table()
    context, Z = context_for(X, y), with_ones(X)
    run(context, "osmac", criterion=criterion)
    (first, second), pilot = np.split(context.rows, [500]), context.options["start"]
    by_class = 1 / (2 * np.where(y, y.sum(), len(y) - y.sum()))
    p = expit(Z @ pilot)
    np.testing.assert_allclose(((y - p) / by_class)[first] @ Z[first] / len(y), 0, atol=1e-4)
    H = (Z[first].T * (p * (1 - p) / by_class)[first]) @ Z[first]
    masses = abs(y - p) * np.linalg.norm(Z @ np.linalg.inv(H) if criterion == "A" else Z, axis=1)
    expected = np.append(by_class[first], masses[second] / masses.sum())
    # The solver's Hessian is from before its last, tiny step.
    np.testing.assert_allclose(1 / context.weights, expected, rtol=1e-3)


def test_osmac_can_draw_the_rows_outside_an_svms_margin(table):
    context = context_for(*table("svm"), "svm")
    run(context, "osmac")
    assert context.weights[500:].max() == pytest.approx(context.N / context.mixing)


def test_mscle_is_the_unweighted_fit_if_no_chance_is_capped(table):
    context = context_for(*table())
    run(context, "mscle")
    assert context.options["inclusion"].max() < 1
    pilot = context.options["start"]
    np.testing.assert_allclose(context.offset, -context.eta(pilot, context.rows), atol=1e-5)


@pytest.mark.parametrize("name", ["mscle", "negative"])
def test_offsets_beat_weighting_the_same_rows(name):
    data = simulated.normal(50_000, np.random.default_rng(0), -1.5, d=7, coefficient=0.5)
    context = context_for(data.X, data.y, n0=1000, target="population")
    run(context, name)
    with_offsets = context.latest
    weighted = context.fit(context.rows, 1 / context.options["inclusion"])
    assert with_offsets.cov.trace() < weighted.cov.trace()


def test_negative_sampling_keeps_the_rarer_class_whichever_it_is():
    data = simulated.normal(20_000, np.random.default_rng(0), -1.5, d=7, coefficient=0.5)
    for y in (data.y, 1 - data.y):
        context = context_for(data.X, y)
        run(context, "negative")
        assert data.y[context.rows].sum() == data.y.sum()
        assert abs(len(context.rows) - data.y.sum() - 1000) < 4 * np.sqrt(1000)


@pytest.mark.parametrize("c", [1, 4])
def test_lcc_has_1_plus_1_over_c_times_the_full_fits_variance(c):
    # Rare events. With commoner ones the factor is smaller if c > 1.
    data = simulated.normal(300_000, np.random.default_rng(0), -8, d=1, coefficient=0.6)
    context = context_for(data.X, data.y, n0=10_000, target="population")
    ratio = run(context, "lcc", c=c).se ** 2 / run(context, "full").se ** 2
    # Each variance is estimated from about as many rows as there are ones.
    np.testing.assert_allclose(ratio, 1 + 1 / c, rtol=4 * np.sqrt(2 / data.y.sum()))


def test_under_a_wrong_model_lcc_keeps_the_slope_and_case_control_reverses_it():
    cells, sizes = np.array([[0, 0], [0, 1], [1, 0], [1, 1.0]]), [450_000, 50_000] * 2
    ones = np.round(sizes * expit([-5, -4, -10, -1]))
    y = np.concatenate([np.arange(size) < count for size, count in zip(sizes, ones, strict=True)])
    context = context_for(np.repeat(cells, sizes, axis=0), y, n0=100_000)
    assert full_fit(context.problem).theta[1] == pytest.approx(1.388, abs=0.001)
    for name, slope in {"osmac": 1.388, "lcc": 1.388, "case_control": -0.825}.items():
        outcome = run(context, name, 20_000)
        assert abs(outcome.theta[1] - slope) < 4 * outcome.se[1] < (1.388 + 0.825) / 2, name


def test_one_step_is_a_newton_step_whose_error_falls_as_1_over_n(table):
    X, y = table(N=100_000)
    context, Z = context_for(X, y), with_ones(X)
    theta, first = run(context, "one_step").theta, context.latest.theta
    p, rows = expit(Z @ first), context.rows
    H = (Z[rows].T * (p * (1 - p))[rows]) @ Z[rows] / len(rows)
    np.testing.assert_allclose(theta, first + np.linalg.solve(H, (y - p) @ Z / len(y)), atol=1e-3)

    full = full_fit(context.problem).theta
    small, large = (
        np.log([np.linalg.norm(run(context, "one_step", n, r).theta - full) for r in range(40)])
        for n in (300, 4800)
    )
    gap = small - large  # a subsample alone gives log 4
    assert abs(gap.mean() - np.log(16)) < 4 * gap.std() / np.sqrt(40) < np.log(4)


def test_pooling_blocks_by_their_hessians_is_least_squares_and_averaging_is_near_it(table):
    X, y = table("linear")
    context, exact = context_for(X, y, "linear"), np.linalg.lstsq(with_ones(X), y)[0]
    blocks = [context.fit(rows) for rows in np.split(np.arange(len(y)), [50, 9000])]
    np.testing.assert_allclose(two_step.pooled(*blocks).theta, exact)
    outcome = run(context, "averaging", blocks=10)
    assert (abs(outcome.theta - exact) < context.fit(np.arange(len(y))).se / 2).all()
    assert outcome[2:4] == (len(y), 1)


def test_slev_mixes_leverage_with_uniform(table):
    X, y = table("linear")
    drawn = run(context_for(X, y, "linear"), "slev", plus_n0=True).result.subsample
    leverage = (np.linalg.qr(with_ones(X)).Q ** 2).sum(axis=1)
    probabilities = 0.9 * leverage / 5 + 0.1 / len(y)
    np.testing.assert_allclose(drawn.weights, 1 / (1500 * probabilities[drawn.indices]), rtol=1e-4)


@pytest.mark.parametrize(("N", "m"), [(1000, 5), (300, 70)])
def test_oss_follows_the_published_steps(N, m):
    X, n = np.random.default_rng(0).standard_normal((N, m)), 20
    Z = 2 * (X - X.min(axis=0)) / np.ptp(X, axis=0) - 1
    half, losses = (Z**2).sum(axis=1) / 2, np.zeros(N)
    chosen, left = [half.argmax()], set(range(N))
    for i in range(1, n):
        s = chosen[-1]
        losses += (m - half - half[s] + (np.sign(Z) == np.sign(Z[s])).sum(axis=1)) ** 2
        size = N / i if n**2 < N else N / i ** (np.log(N) / np.log(n) - 1)
        ranked = sorted(left - {s}, key=losses.__getitem__)[: int(size)]
        chosen, left = [*chosen, ranked[0]], set(ranked)
    assert most_orthogonal(*corners(X), n).tolist() == sorted(chosen)


def test_oss_comes_nearer_than_chance_to_the_bound_that_an_orthogonal_array_reaches():
    rng, n, m = np.random.default_rng(0), 8, 7
    X = np.vstack([hadamard(n)[:, 1:], rng.uniform(-1, 1, (500, m))])

    def loss(Z):
        half = (Z**2).sum(axis=1) / 2
        equal = (np.sign(Z)[:, None] == np.sign(Z)).sum(axis=2)
        return np.triu((m - half[:, None] - half + equal) ** 2, 1).sum()

    assert loss(X[:n]) == (n**2 * m * (m + 1) - 4 * n * m**2) / 8
    by_chance = min(loss(rng.permutation(X)[:n]) for _ in range(100))
    assert loss(X[:n]) <= loss(X[most_orthogonal(*corners(X), n)]) < by_chance


@pytest.mark.parametrize("name", ["iboss", "oss"])
def test_a_selection_has_more_information_than_any_of_many_uniform_samples(table, name):
    X, y = table("linear")
    Z, rng = with_ones(X), np.random.default_rng(0)
    rows = run(context_for(X, y, "linear"), name, 200, plus_n0=True).result.subsample.indices
    assert len(set(rows)) == 700
    samples = [rows, *rng.choice(len(y), (50, 700))]
    assert np.argmax([np.linalg.det(Z[sample].T @ Z[sample]) for sample in samples]) == 0


@pytest.mark.parametrize("name", ["mvrs_o", "mvrs_u"])
def test_pooling_adds_the_pilot_to_the_same_draw_and_lowers_the_variance(table, name):
    context = context_for(*table())
    alone, pooled = run(context, name), run(context, f"{name}_pooled")
    expected = np.append(alone.result.subsample.indices, context.pilot.indices)
    np.testing.assert_array_equal(pooled.result.subsample.indices, expected)
    assert pooled.se @ pooled.se < alone.se @ alone.se


def test_fit_takes_the_methods_that_give_rows_and_refuses_the_others(table):
    X, y = table("linear")
    for name in ("slev", "oss", "iboss", "mvrs_o_pooled"):
        fitted = mvrs_sim.fit(X, y, "linear", sampler=name, n=300, n0=200, refine=0, seed=0)
        assert len(fitted.indices) == (500 if "pooled" in name else 300)
    refined = mvrs_sim.fit(X, y, "linear", sampler="mvrs_o_pooled", n=300, n0=200, refine=1, seed=0)
    assert len(refined.indices) == 500
    with pytest.raises(InputError, match=r"osmac makes its own estimate.*only in a study"):
        mvrs_sim.fit(X, y, "linear", sampler="osmac")


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("osmac", {"criterion": "D"}, "unknown criterion"),
        ("lcc", {"c": 0}, "above 0"),
        ("slev", {"alpha": 1.5}, "from 0 to 1"),
        ("one_step", {"plus_n0": 500}, "true or false"),
        ("iboss", {"share": 30}, "at most 1"),
        ("averaging", {"blocks": 5000}, "5000 blocks of 4 rows"),
    ],
)
def test_a_bad_setting_is_named(table, name, settings, message):
    with pytest.raises(InputError, match=message):
        run(context_for(*table()), name, **settings)
