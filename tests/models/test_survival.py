"""Cox's and Weibull's models on arrays. Cox's is checked against its definition, time by time."""

import pickle

import numpy as np
import pytest
from statsmodels.duration.hazard_regression import PHReg

import mvrs_sim
from mvrs_sim import FitError, InputError
from mvrs_sim.contract.context import Context
from mvrs_sim.data.simulated import stratified_lifetimes
from mvrs_sim.models.general.survival import Cox
from mvrs_sim.models.problem import Problem

RULES = ["breslow", "efron"]
MODELS = ["cox", "weibull"]


def cohort(N=120, columns=4, seed=0):
    """X, and a y with many ties. With more than two columns, half of its rows enter late."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, 2)) + 3
    stop = np.ceil(200 * rng.exponential(np.exp(-X @ [0.7, 0.3])))
    event = rng.random(N) < 0.7
    start = np.where(rng.random(N) < 0.5, -np.inf, np.floor(stop * rng.random(N)))
    y = np.column_stack([start, stop, event, 7 * rng.integers(3, size=N)])
    return X, y[:, 1:3] if columns == 2 else y[:, :columns]


def steps(X, y, weights, theta, ties):
    """For each event, its row, its share of its time's weight, and log Σ w·exp η at risk."""
    if y.shape[1] == 2:
        y = np.insert(y, 0, -np.inf, axis=1)
    start, stop, event = y.T[:3]
    stratum = y[:, 3] if y.shape[1] == 4 else 0 * stop
    eta = X @ theta
    for i in np.flatnonzero(event):
        at_risk = (stratum == stratum[i]) & (start < stop[i]) & (stop[i] <= stop)
        tied = at_risk & (stop == stop[i]) & (event == 1)
        gone = tied[:i].sum() / tied.sum() if ties == "efron" else 0
        shift = eta.real[at_risk].max()
        total = (weights * (1 - gone * tied))[at_risk] @ np.exp(eta[at_risk] - shift)
        yield i, weights[tied].mean(), np.log(total) + shift


def defined_loss(X, y, weights, theta, ties):
    terms = steps(X, y, weights, theta, ties)
    return sum(share * log_total - weights[i] * X[i] @ theta for i, share, log_total in terms)


def defined_gradient(X, y, weights, theta, ties):
    """By a complex step, which is exact to rounding."""
    moves = 1e-30j * np.eye(len(theta))
    return np.array([defined_loss(X, y, weights, theta + h, ties).imag for h in moves]) / 1e-30


def slope(function, h=1e-5):
    return (function(h) - function(-h)) / (2 * h)


@pytest.mark.parametrize("ties", RULES)
@pytest.mark.parametrize("columns", [2, 3, 4])
@pytest.mark.parametrize("theta", [[0.5, -0.2], [300, 100]], ids=["plain", "vast risks"])
def test_cox_has_the_loss_and_derivatives_of_its_definition(ties, columns, theta):
    X, y = cohort(60, columns)
    weights, change = np.random.default_rng(1).uniform(0.5, 2, (2, len(y)))
    rows = Problem.from_arrays(X, y, Cox(ties)).on(np.arange(len(y)), weights)
    theta = np.array(theta, float)

    def gradient(weights=weights, theta=theta):
        return defined_gradient(X, y, weights, theta, ties)

    assert rows.value(theta) == pytest.approx(defined_loss(X, y, weights, theta, ties), rel=1e-12)
    np.testing.assert_allclose(rows.total_gradient(theta), gradient(), rtol=1e-10)
    by_weights = slope(lambda h: gradient(weights=weights + h * change))
    np.testing.assert_allclose(change @ rows.gradients(theta), by_weights, rtol=1e-7)
    by_theta = [slope(lambda h, axis=axis: gradient(theta=theta + h * axis)) for axis in np.eye(2)]
    np.testing.assert_allclose(rows.hessian(theta), by_theta, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("ties", RULES)
def test_cox_with_strata_and_late_entry_is_that_of_statsmodels(ties):
    X, y = cohort()
    entry = np.maximum(y[:, 0], 0) + 0.5  # statsmodels has a row at risk at its entry too
    theirs = PHReg(y[:, 1], X, y[:, 2], entry=entry, strata=y[:, 3], ties=ties).fit()
    ours = mvrs_sim.fit(X, y, Cox(ties), cov_type="nonrobust")
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-6)
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=1e-6)
    assert ours.llf == pytest.approx(theirs.llf)
    assert ours.aic == pytest.approx(4 - 2 * theirs.llf)


@pytest.mark.parametrize("model", [Cox("efron"), "weibull"])
def test_frequencies_give_the_fit_of_repeated_rows(model):
    X, y = cohort(columns=2)
    counts = 1 + np.arange(len(y)) % 3
    counted = mvrs_sim.fit(X, y, model, freq_weight=counts)
    repeated = mvrs_sim.fit(X.repeat(counts, 0), y.repeat(counts, 0), model)
    for name in "params", "bse", "llf":
        np.testing.assert_allclose(getattr(counted, name), getattr(repeated, name), rtol=1e-6)


def test_times_that_differ_by_rounding_are_tied_but_seconds_since_1970_are_not():
    X, y = cohort(columns=3)
    right = mvrs_sim.fit(X, y, "cox").params
    origin = np.random.default_rng(0).integers(400, 800, (len(y), 1))
    for times in (origin + y[:, :2]) / 10 - origin / 10, y[:, :2] + 1.7e9:
        fit = mvrs_sim.fit(X, np.column_stack([times, y[:, 2]]), "cox")
        np.testing.assert_allclose(fit.params, right, rtol=1e-6)


def test_heavy_ties_have_a_note_that_says_how_much_they_matter():
    X, y = cohort(2000, columns=2)
    breslow, efron = (mvrs_sim.fit(X, y, Cox(ties)) for ties in RULES)
    distance = np.max(np.abs(breslow.params - efron.params) / breslow.bse)
    assert f"about {distance:.1f} standard errors" in breslow.notes[0]
    y[:, 0] += np.random.default_rng(0).random(len(y)).round(3)
    assert efron.notes == mvrs_sim.fit(X, y, "cox").notes == ()


@pytest.mark.parametrize("ties", RULES)
def test_survival_curves_add_up_the_hazards_of_each_stratum(ties):
    X, y = cohort()
    fit = pickle.loads(pickle.dumps(mvrs_sim.fit(X, y, Cox(ties))))
    times = np.array([0, 1, 2.5, 10, 1e6])
    hazards = np.zeros((len(y), len(times)))
    for i, _, log_total in steps(X, y, np.ones(len(y)), fit.params, ties):
        hazards += np.outer(y[:, 3] == y[i, 3], y[i, 1] <= times) * np.exp(-log_total)
    expected = np.exp(-hazards * np.exp(X @ fit.params)[:, None])
    np.testing.assert_allclose(fit.predict_survival(X, times, y[:, 3]), expected, rtol=1e-8)
    assert np.isnan(fit.predict_survival(X[:2], times, [1, 99])).all()
    with pytest.raises(InputError, match="stratum"):
        fit.predict_survival(X, times)


def test_weibulls_curves_and_likelihood_are_those_of_its_distribution():
    from scipy.stats import weibull_min

    X, y = cohort(columns=2)
    fit = mvrs_sim.fit(X, y, "weibull")
    intercept, *slopes, log_scale = fit.params
    lives = weibull_min(np.exp(-log_scale), scale=np.exp(intercept + X @ slopes))
    np.testing.assert_allclose(fit.predict_survival(X, [0, 5]).T, [lives.sf(0), lives.sf(5)])
    time, event = y.T
    assert fit.llf == pytest.approx(np.where(event, lives.logpdf(time), lives.logsf(time)).sum())


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("column", ["no events", "reference has no events", "sum", "constant"])
def test_an_undetermined_coefficient_is_nan_and_the_rest_are_fitted(model, column):
    X, y = cohort(columns=2)
    quiet = (y[:, 1] == 0) & (np.arange(len(y)) < 50)
    columns = {"no events": quiet, "reference has no events": ~quiet, "sum": X.sum(axis=1)}
    wide = np.column_stack([X, columns.get(column, np.ones(len(y)))])
    kept = ~quiet if "events" in column else np.ones(len(y), bool)
    fit = mvrs_sim.fit(wide, y, model, cluster=np.arange(len(y)))
    right = mvrs_sim.fit(X[kept], y[kept], model)
    is_fitted = np.array(fit.names) != "x3"
    assert np.isnan(fit.params[~is_fitted]).all()
    np.testing.assert_allclose(fit.params[is_fitted], right.params, rtol=1e-6)
    np.testing.assert_allclose(fit.bse[is_fitted], right.bse, rtol=1e-6)
    assert fit.llf == pytest.approx(right.llf)
    assert ("no event occurs" if "events" in column else "'x3'") in " ".join(fit.notes)
    curves = np.where(kept, right.predict_survival(X, 5)[:, 0], 1)
    np.testing.assert_allclose(fit.predict_survival(wide, 5)[:, 0], curves, rtol=1e-5)


@pytest.mark.parametrize("share_of_x1", [0, 0.3])
def test_a_column_that_the_strata_determine_is_nan(share_of_x1):
    X, y = cohort()
    fit = mvrs_sim.fit(np.column_stack([X, 0.1 * y[:, 3] + share_of_x1 * X[:, 0]]), y, "cox")
    np.testing.assert_allclose(fit.params, [*mvrs_sim.fit(X, y, "cox").params, np.nan], rtol=1e-6)
    assert "the stratum or the time determines" in fit.notes[0]


@pytest.mark.parametrize("model", MODELS)
def test_a_column_with_no_finite_coefficient_is_named(model):
    X, y = cohort(columns=2)
    with pytest.raises(FitError, match="'x3'"):
        mvrs_sim.fit(np.column_stack([X, (1 - y[:, 1]) * X[:, 0] ** 2]), y, model)
    with pytest.raises(FitError, match="every time is censored"):
        mvrs_sim.fit(X, y * [1, 0], model)


@pytest.mark.parametrize("model", MODELS)
def test_a_date_as_a_number_changes_no_slope(model):
    X, y = cohort(columns=2)
    plain, dated = (mvrs_sim.fit(X + np.array([shift, 0]), y, model) for shift in (0, 20240301))
    slopes = np.array(plain.names) != "Intercept"
    np.testing.assert_allclose(dated.params[slopes], plain.params[slopes], rtol=1e-6)
    np.testing.assert_allclose(dated.bse[slopes], plain.bse[slopes], rtol=1e-6)


@pytest.mark.parametrize("far_row", [[-1, 0.5, 0], [-1, 0.5, 1], [3.2, 3.5, 1]])
def test_a_far_row_that_is_fitted_perfectly_changes_nothing(far_row):
    X, y = cohort(columns=3)
    fit = mvrs_sim.fit(np.vstack([X, [9999, 0]]), np.vstack([y, far_row]), "cox")
    np.testing.assert_allclose(fit.params, mvrs_sim.fit(X, y, "cox").params, rtol=1e-5)


@pytest.mark.parametrize("model", MODELS)
def test_a_coefficient_that_rests_on_one_row_has_a_note(model):
    X, y = cohort(300, columns=2)
    y[:, 0] += np.random.default_rng(0).random(len(y))
    assert mvrs_sim.fit(X, y, model).notes == ()
    lone = np.arange(len(y)) == np.argmax((y[:, 1] == 1) & (y[:, 0] > 3))
    assert "'x3'" in mvrs_sim.fit(np.column_stack([X, lone]), y, model).notes[0]


def test_rows_outside_the_pilots_times_and_strata_have_finite_gradients():
    X, y = cohort(400)
    pilot = Context(Problem.from_arrays(X, y, Cox("efron")), 60, np.random.default_rng(0)).pilot
    others = np.array([[-9, -8, 1, 0], [1e5, 1e6, 1, 7], [0, 5, 1, 3], [0, 5, 0, 99], [0, 5, 1, 0]])
    table = Problem.from_arrays(np.vstack([X[:4], [9999, 0]]), others, "cox").rows.whole()
    assert np.isfinite(pilot.model.on(table).residuals(pilot.solution.beta)).all()


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("events", [0, 1])
def test_a_weak_prior_gives_a_fit_to_a_sample_that_has_none(model, events):
    X, y = cohort(columns=2)
    y[:, 1] *= events
    unseen, quiet = np.arange(len(y)) >= 100, y[:, 1] == 0
    problem = Problem.from_arrays(np.column_stack([X, unseen, quiet]), y, model)
    rows = problem.on(np.arange(100), np.full(100, 1.2))
    with pytest.raises(FitError):
        problem.model.solve(rows)
    solution = problem.family.solve_with_weak_prior(problem.model, rows)
    assert np.abs(solution.beta).max() < 10
    assert np.linalg.eigvalsh(solution.hessian).min() > 0.01


def test_the_note_on_a_reference_level_with_no_events_names_no_intercept():
    X, y = cohort(columns=2)
    level = np.where(y[:, 1] == 0, np.arange(len(y)) % 3, 1 + np.arange(len(y)) % 2)
    fit = mvrs_sim.fit(np.column_stack([X, level == 1, level == 2]), y, "cox")
    assert "a cell with no events that 'x3', 'x4' single out" in fit.notes[0]


def test_the_stratified_case_follows_its_model_and_small_sampled_strata_have_a_note():
    data = stratified_lifetimes(5000, np.random.default_rng(0), strata=200)
    fit = mvrs_sim.fit(data.X, data.y, "cox")
    assert fit.wald_test(np.eye(5), data.theta).pvalue > 0.001
    assert fit.notes == ()
    sampled = mvrs_sim.fit(data.X, data.y, "cox", sampler="unif", n=1000, refine=0, seed=0)
    assert "strata with fewer than" in " ".join(sampled.notes)
