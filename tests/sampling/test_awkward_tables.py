"""Samplers on tables with rare levels, rare events and far rows."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import mvrs_sim
from mvrs_sim import FitError, InputError, Sampler
from mvrs_sim.sampling import walk_draw

SIZES = {"n0": 300, "n": 600, "refine": 0}


def with_rare_level(N, rng, share=0.001):
    X = np.column_stack([rng.normal(size=N), np.arange(N) < share * N])
    return mvrs_sim.Dataset(X, 1.0 * (rng.logistic(size=N) < X[:, 0]))


def test_a_fit_repairs_its_pilot_with_a_note_unless_told_not_to():
    data = with_rare_level(30_000, np.random.default_rng(0))
    fit = mvrs_sim.fit(data.X, data.y, sampler="walk", seed=0, **SIZES)
    assert any("weak prior" in note for note in fit.notes)
    unrepaired = Sampler("optimal", draw="walk", repair=False)
    with pytest.raises(FitError, match="pilot"):
        mvrs_sim.fit(data.X, data.y, sampler=unrepaired, seed=0, **SIZES)


def test_a_study_repairs_only_the_pilots_of_samplers_that_ask():
    samplers = ["opt", "walk", {"mended": {"probabilities": "optimal", "repair": True}}]
    case = {"rare_level": {"function": with_rare_level}}
    results = mvrs_sim.run_study(
        case=case, sampler=samplers, N=30_000, n0=300, n=2000, R=8, n_jobs=1
    )
    failed = results.summary.set_index("sampler").failed
    assert failed["walk"] == 0
    assert failed["mended"] < failed["opt"]


def test_the_walk_finds_enough_rows_of_levels_that_its_pilot_lacks():
    """The weights stay unbiased, although the chances are raised after the candidates are seen."""
    rng = np.random.default_rng(0)
    level = np.minimum(np.arange(40_000), 40 + np.arange(40_000) % 20 * 40) // 40
    X = np.eye(21)[level][:, :-1]
    y = rng.normal(size=len(X))
    fits = [mvrs_sim.fit(X, y, "linear", sampler="walk", seed=s, **SIZES) for s in range(40)]
    fits = [fit for fit in fits if any("weak prior" in note for note in fit.notes)]
    assert np.mean([np.sum(fit.indices < 40) for fit in fits]) > 4
    totals = np.array([fit.weights[fit.indices < 40].sum() for fit in fits])
    assert abs(totals.mean() - 40) < 4 * totals.std() / np.sqrt(len(fits))


def with_far_row(model, far):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(5000, 2))
    eta = X @ [0.5, 0.5]
    time = rng.exponential(np.exp(-eta))
    responses = {"poisson": rng.poisson(np.exp(eta)), "linear": eta + time}
    X[7, 0] = far
    return X, responses.get(model, np.column_stack([np.minimum(time, 1), time < 1]))


@pytest.mark.parametrize("far", [60, 9999])
@pytest.mark.parametrize("model", ["poisson", "linear", "weibull", "cox"])
@pytest.mark.parametrize("sampler", ["walk", "walk_raked"])
def test_a_far_row_leaves_the_walk_near_the_full_fit_with_fair_errors(sampler, model, far):
    X, y = with_far_row(model, far)
    full = mvrs_sim.fit(X, y, model)
    fit = mvrs_sim.fit(X, y, model, sampler=sampler, seed=0, **SIZES)
    se = np.sqrt(fit.cov_params("full").diagonal())
    assert (np.abs(fit.params - full.params) < 5 * se).all()
    assert (se < 0.1).all()


def test_a_far_row_that_uniform_candidates_miss_is_not_passed_over():
    sampler = Sampler(draw="walk")
    with pytest.raises(FitError, match="far rows"):
        mvrs_sim.fit(
            *with_far_row("poisson", 9999),
            "poisson",
            sampler=sampler,
            n=100,
            n0=100,
            refine=0,
            seed=0,
        )


def test_a_walk_too_large_for_memory_is_refused_with_a_size_that_fits(table, monkeypatch):
    monkeypatch.setattr(walk_draw, "NEVER_TOO_LARGE", 0)
    monkeypatch.setattr(walk_draw, "available", lambda: 400_000)
    with pytest.raises(InputError, match="Set n to 250 or less"):
        mvrs_sim.fit(*table(), sampler="walk", **SIZES)
    assert len(mvrs_sim.fit(*table(), sampler="walk", n=250, n0=300, refine=0).params) == 5


def test_a_pilot_by_class_draws_a_survival_models_events():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 1))
    time = rng.exponential(100, len(X))
    y = np.column_stack([np.minimum(time, 1), time < 1])
    events = []

    def sampler(context, n, k, rng):
        events.append(context.derive(by_class=True).pilot.batch.y[:, 1].mean())
        return Sampler("optimal", pilot="by_class")(context, n, k, rng)

    mvrs_sim.fit(X, y, "cox", sampler=sampler, seed=0, **SIZES)
    assert abs(events[0] - 0.5) < 4 * 0.5 / np.sqrt(300)


def test_a_pilot_by_class_is_refused_where_y_has_none(table):
    X, y = table("linear")
    with pytest.raises(InputError, match="no classes or events"):
        mvrs_sim.fit(X, y, "linear", sampler="walk_by_class", **SIZES)
    osmac, opt = (
        mvrs_sim.fit(X, y, "linear", sampler=name, seed=0, **SIZES)
        for name in ("osmac_pooled", "opt_pooled")
    )
    assert_array_equal(osmac.indices, opt.indices)


def test_large_frequencies_do_not_make_ordinary_rows_look_far(table):
    X, y = table("poisson", N=8000)
    fit = mvrs_sim.fit(
        X, y, "poisson", sampler="walk", seed=0, freq_weight=np.full(len(y), 1e7), **SIZES
    )
    assert fit.passes == 1
    assert not any("far rows" in note for note in fit.notes)
