import numpy as np
import pytest
from scipy.optimize import least_squares
from statsmodels.duration.hazard_regression import PHReg

import mvrs_sim
from mvrs_sim import FitError, InputError, Loss, Model, Sampler
from mvrs_sim.contract.context import Context
from mvrs_sim.data.simulated import lifetimes
from mvrs_sim.inference.exact import full_fit
from mvrs_sim.methods.interface import run_method
from mvrs_sim.models.general.survival import Cox, Weibull
from mvrs_sim.models.problem import Problem


class Decay(Model):
    names = ("height", "rate")

    def __init__(self, first=(1, 1)):
        self.first = first

    def start(self, X, y):
        return self.first

    def value(self, theta, X, y):
        return (theta[0] * np.exp(-theta[1] * X[:, 0]) - y) ** 2 / 2

    def gradient(self, theta, X, y):
        curve = np.exp(-theta[1] * X)
        return (theta[0] * curve - y[:, None]) * np.hstack([curve, -theta[0] * X * curve])


class Squares(Model):
    """The linear model, to be compared with the built-in one."""

    def names(self, columns):
        return ["Intercept", *columns]

    def start(self, X, y):
        return np.zeros(X.shape[1] + 1)

    def value(self, theta, X, y):
        return (theta[0] + X @ theta[1:] - y) ** 2 / 2

    def gradient(self, theta, X, y):
        return (theta[0] + X @ theta[1:] - y)[:, None] * np.insert(X, 0, 1, axis=1)


class OwnCox(Model):
    """A coupled model as a user might write it: slow, and with a solver from elsewhere."""

    names, coupled = ("a", "b"), True

    def gradient(self, theta, X, y):
        rows, (times, events), w = self.sample[0], self.sample[1].T, self.sample[2]

        def risk_sets(at):
            risks = (times >= np.minimum(at, times.max())[:, None]) * w * np.exp(rows @ theta)
            return risks.sum(axis=1), risks @ rows / risks.sum(axis=1)[:, None]

        risk, mean = risk_sets(times)
        hazards = (times <= y[:, :1]) * w * events / risk * np.exp(X @ theta)[:, None]
        expected = hazards.sum(axis=1)[:, None] * X - hazards @ mean
        event_times = np.unique(times[events == 1])
        latest = np.maximum(np.searchsorted(event_times, y[:, 0], "right") - 1, 0)
        return expected - y[:, 1:] * (X - risk_sets(event_times[latest])[1])

    def fit(self, X, y, weights):
        return least_squares(lambda theta: weights @ self.gradient(theta, X, y), [0, 0]).x


def changed(model, **methods):
    return type(model.__name__, (model,), methods)()


@pytest.fixture(scope="module")
def readings():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 5, (2000, 1))
    return X, 2 * np.exp(-0.7 * X[:, 0]) + rng.normal(0, 0.3, len(X))


@pytest.fixture(scope="module")
def tied():
    data = lifetimes(200, np.random.default_rng(0))
    return data.X[:, :2] + 3, np.ceil(data.y * [10, 1])


@pytest.mark.parametrize("first", [(1, 1), (0, 0), (100, 5), (-3, 2), (1, -1)])
@pytest.mark.parametrize(("x_unit", "y_unit"), [(1, 1), (1e6, 1e-6)])
def test_a_loss_that_is_not_convex_is_minimised_from_afar(readings, first, x_unit, y_unit):
    X, y = readings
    theta = least_squares(lambda t: t[0] * np.exp(-t[1] * X[:, 0]) - y, [2, 1], ftol=1e-14).x
    units = np.array([y_unit, 1 / x_unit])
    fit = mvrs_sim.fit(X * x_unit, y * y_unit, Decay(first * units))
    np.testing.assert_allclose(fit.params / units, theta, rtol=1e-6)
    np.testing.assert_allclose(fit.bse / units, mvrs_sim.fit(X, y, Decay()).bse, rtol=1e-5)


def test_a_perfect_fit_is_reached(readings):
    X = readings[0]
    np.testing.assert_allclose(mvrs_sim.fit(X, 2 * np.exp(-X[:, 0]), Decay()).params, [2, 1])


def test_a_maximum_is_not_taken_for_a_minimum():
    hill = changed(
        Decay,
        names=["t"],
        start=lambda *_: [0],
        value=lambda _, t, X, y: np.cos(t) + 0 * y,
        gradient=lambda _, t, X, y: -np.sin(t) + 0 * X,
    )
    with pytest.raises(FitError, match="does not curve upwards along 't'"):
        mvrs_sim.fit(np.ones((50, 1)), np.ones(50), hill)


@pytest.mark.parametrize("d", [0, 3])
@pytest.mark.parametrize("weights", ["sample_weight", "freq_weight"])
@pytest.mark.parametrize("sampler", ["full", "opt"])
def test_a_model_is_fitted_as_the_same_loss_is(table, d, weights, sampler):
    X, y = table("linear", N=3000, d=3)
    options = {weights: 1 + np.arange(3000) % 3, "n": 300, "n0": 100, "refine": 0, "mixing": 0.1}
    ours, built_in = (
        mvrs_sim.fit(X[:, :d], y, model, sampler=sampler, seed=0, **options)
        for model in (Squares(), "linear")
    )
    np.testing.assert_array_equal(ours.indices, built_in.indices)
    np.testing.assert_allclose(ours.params, built_in.params, rtol=1e-4)
    np.testing.assert_allclose(ours.cov_params(), built_in.cov_params(), rtol=1e-4)


def test_cox_with_ties_is_that_of_statsmodels(tied):
    X, y = tied
    theirs = PHReg(y[:, 0], X, y[:, 1], ties="breslow").fit()
    np.testing.assert_allclose(mvrs_sim.fit(X, y, "cox").params, theirs.params, rtol=1e-6)


@pytest.mark.parametrize("model", [Cox, Weibull])
def test_the_built_in_models_pass_the_check_that_a_users_must(tied, model):
    Problem.from_arrays(*tied, changed(model, __module__=__name__)).check_loss()


@pytest.mark.parametrize("sampler", ["full", "mvrs_o"])
def test_a_users_coupled_model_is_fitted_as_cox_is(tied, sampler):
    options = {"sampler": sampler, "n": 100, "n0": 50, "k": 2, "refine": 0, "seed": 0}
    own, built_in = (mvrs_sim.fit(*tied, model, **options) for model in (OwnCox(), "cox"))
    np.testing.assert_allclose(own.params, built_in.params, rtol=1e-5)
    np.testing.assert_allclose(own.bse, built_in.bse, rtol=1e-5)


def test_rows_are_judged_against_the_pilot_or_else_the_table():
    data = lifetimes(300, np.random.default_rng(1))
    X, y = data.X[:, :2], data.y
    context = Context(Problem.from_arrays(X, y, "cox"), 30, np.random.default_rng(0))
    pilot, table, own = context.pilot, context.problem.rows.whole(), OwnCox()
    for model, rows in (pilot.model, pilot.indices), (context.problem.model, np.arange(300)):
        own.sample = X[rows], y[rows], np.ones(len(rows))
        for theta in pilot.theta, np.zeros(2):
            found = model.on(table[100:]).residuals(theta).T
            np.testing.assert_allclose(found, own.gradient(theta, X[100:], y[100:]), atol=1e-10)


def test_the_walks_variance_is_right_for_coupled_rows():
    """Counted row by row, what the walk leaves would seem twice as large as it is."""
    data, walk = lifetimes(3000, np.random.default_rng(0)), Sampler(draw="walk")
    problem = Problem.from_arrays(data.X, data.y, "cox")
    theta, excess = full_fit(problem).theta, []
    for rng in np.random.default_rng(1).spawn(100):
        outcome = run_method(Context(problem, 1000, rng), walk, 400, 1, 0, rng)
        excess.append(np.sum(outcome.se**2 - (outcome.theta - theta) ** 2))
    assert abs(np.mean(excess)) < 3 * np.std(excess) / np.sqrt(len(excess))


def test_a_row_of_no_weight_is_in_no_risk_set(tied):
    X, y = tied
    context = Context(Problem.from_arrays(X, y, "cox"), 30, np.random.default_rng(0))
    early = y[:, 0] < 10
    np.testing.assert_allclose(context.fit(np.arange(200), early).theta, context.fit(early).theta)


def test_differences_do_not_hide_collinear_columns(table):
    X, y = table("linear", N=500, d=2)
    with pytest.raises(FitError, match="'x1', 'x2', 'x3'"):
        mvrs_sim.fit(np.column_stack([X, X @ [0.3, 0.7]]), y, Squares())


def wrong_hessian(self, theta, X, y):
    """Gauss and Newton's, which leaves out the residuals."""
    slopes = np.hstack([np.exp(-theta[1] * X), -theta[0] * X * np.exp(-theta[1] * X)])
    return slopes[:, :, None] * slopes[:, None]


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"names": ()}, "needs `names`"),
        ({"start": lambda *_: [1]}, r"start of model decay must have shape \(2,\)"),
        ({"start": Model.start}, "has no method `start`"),
        ({"value": lambda *x: Decay.value(*x).sum()}, "value of model decay must have shape"),
        ({"gradient": lambda *x: Decay.gradient(*x) * [1, 1.01]}, "its value in 'rate'"),
        # Right at the start, where the height is 1.
        ({"gradient": lambda *x: Decay.gradient(*x) / [1, x[1][0] ** 0.01]}, "its value in 'rate'"),
        ({"hessian": wrong_hessian}, "hessian of model decay is not the derivative"),
        ({"gradient": lambda *x: Decay.gradient(*x[:3], x[3] - x[3].mean())}, "coupled = True"),
    ],
)
def test_a_faulty_model_is_refused(readings, methods, message):
    with pytest.raises(InputError, match=message):
        mvrs_sim.fit(*readings, changed(Decay, **methods))


def test_a_right_hessian_is_used(table):
    def hessian(self, theta, X, y):
        Z = np.insert(X, 0, 1, axis=1)
        return Z[:, :, None] * Z[:, None]

    X, y = table("linear", N=500)
    options = {"sample_weight": 1 + np.arange(500) % 3}
    given, found = (
        mvrs_sim.fit(X, y, m, **options) for m in (changed(Squares, hessian=hessian), Squares())
    )
    np.testing.assert_allclose(given.bse, found.bse)
    assert given.passes < found.passes


def test_a_coupled_gradient_must_hold_the_effect_on_other_rows(tied):
    def schoenfeld(self, theta, X, y):
        """These add up to the right gradient, but give the wrong variance."""
        sets, rows = self._judged(theta, X, y)
        return y[:, 1:] * (sets._means[rows.places.event_time] - X)

    with pytest.raises(InputError, match="its effect on the other rows"):
        mvrs_sim.fit(*tied, changed(Cox, gradient=schoenfeld, __module__=__name__))


def test_an_own_fit_must_use_the_weights(tied):
    def unweighted(self, X, y, weights):
        return mvrs_sim.fit(X, y, "cox").params

    with pytest.raises(FitError, match="does not use the weights"):
        mvrs_sim.fit(*tied, changed(OwnCox, fit=unweighted), sample_weight=1 + 9 * tied[1][:, 1])


@pytest.mark.parametrize("coupled", ["value", "gradient", "hessian"])
def test_a_loss_whose_rows_depend_on_each_other_is_refused(table, coupled):
    methods = {
        "value": lambda _, eta, y: (eta - y) ** 2 / 2,
        "gradient": lambda _, eta, y: eta - y,
        "hessian": lambda *_: 1.0,
    }
    plain = methods[coupled]
    methods[coupled] = lambda self, eta, y: plain(self, eta, y) / y.std()
    with pytest.raises(InputError, match=r"depends on other rows.*mvrs_sim\.Model"):
        mvrs_sim.fit(*table("linear", N=500), changed(Loss, **methods))


@pytest.mark.parametrize(
    ("model", "change", "options", "message"),
    [
        ("cox", lambda y: y[:, 0], {}, "needs y with two columns"),
        ("cox", lambda y: y + 1, {}, "an event of 0 or 1"),
        ("cox", lambda y: np.ma.masked_equal(y, 1), {}, "nan"),
        ("weibull", lambda y: y - [1, 0], {}, "a time above 0"),
        ("weibull", np.array, {"intercept": False}, "always has an intercept"),
        ("cox", np.array, {"ridge": 1}, "neither a ridge nor an offset"),
        ("cox", np.array, {"offset": np.ones(200)}, "neither a ridge nor an offset"),
        ("cox", lambda y: y[:, [0, 0, 1]], {}, "after any start"),
        ("weibull", lambda y: y[:, [0, 0, 1]], {}, "Only cox takes late entry"),
        ("cox", np.array, {"sampler": "leverage"}, "needs a Loss"),
    ],
)
def test_what_does_not_suit_is_refused(tied, model, change, options, message):
    with pytest.raises(InputError, match=message):
        mvrs_sim.fit(tied[0], change(tied[1]), model, **options)


def test_a_context_has_no_linear_predictor_for_a_model(tied):
    context = Context(Problem.from_arrays(*tied, "cox"), 30, np.random.default_rng(0))
    for attempt in lambda: context.eta([0, 0]), lambda: context.fit(np.arange(50), offset=1):
        with pytest.raises(InputError, match="a Loss of a linear predictor, not cox"):
            attempt()


def test_a_models_own_helper_named_events_is_left_alone():
    class WithHelper(Decay):
        def _events(self, theta, X):
            return theta[0] * np.exp(-theta[1] * X[:, 0])

    rng = np.random.default_rng(0)
    X = rng.uniform(0, 5, (30_000, 1))
    y = 2 * np.exp(-0.7 * X[:, 0]) + rng.normal(0, 0.3, len(X))
    expected = mvrs_sim.fit(X, y, Decay()).params
    np.testing.assert_array_equal(mvrs_sim.fit(X, y, WithHelper()).params, expected)
