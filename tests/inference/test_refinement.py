import numpy as np
import pytest
from numpy.testing import assert_allclose

import mvrs_sim
from mvrs_sim.errors import ConvergenceError, FitError


def distance(fit, full):
    """The root mean square difference, in the full fit's standard errors."""
    return np.sqrt(np.mean(((fit.params - full.params) / full.bse) ** 2))


def mean_square(X, y, full, model="logistic", **options):
    fits = (mvrs_sim.fit(X, y, model, n=1000, n0=500, seed=seed, **options) for seed in range(10))
    return np.mean([distance(fit, full) ** 2 for fit in fits])


def test_each_pass_cuts_the_error(model, table):
    X, y = table(model)
    full = mvrs_sim.fit(X, y, model, sampler="full")
    none, one, two = (mean_square(X, y, full, model, refine=passes) for passes in range(3))
    assert one < none / 100
    assert two < one / 5


@pytest.mark.parametrize(
    "options",
    [
        *({"sampler": name} for name in ("unif", "mvrs_u", "omvrs_o", "leverage", "iboss")),
        {"draw": "poisson"},
        {"probabilities": np.linspace(1, 2, 20_000)},
        {"probabilities": np.linspace(1, 2, 20_000), "sampler": "unif"},
        {
            "sampler": lambda c, n, k, rng: mvrs_sim.Subsample(
                rng.choice(c.N, n), np.full(n, c.N / n)
            )
        },
    ],
)
def test_any_sampler_can_be_refined(options, table):
    X, y = table()
    full = mvrs_sim.fit(X, y, sampler="full")
    assert (
        mean_square(X, y, full, refine=2, **options)
        < mean_square(X, y, full, refine=0, **options) / 100
    )


@pytest.mark.parametrize("passes", [1, 2])
def test_a_refined_fit_knows_what_is_left(passes, table):
    X, y = table(N=10_000, d=10)
    full = mvrs_sim.fit(X, y, sampler="full")
    fits = [mvrs_sim.fit(X, y, n=1500, n0=1000, refine=passes, seed=s) for s in range(200)]
    covered = [
        np.mean(
            np.abs(fit.params - full.params) < 1.96 * np.sqrt(fit.cov_params("full").diagonal())
        )
        for fit in fits
    ]
    assert abs(np.mean(covered) - 0.95) < 4 * np.std(covered) / np.sqrt(len(covered))


def test_refinement_that_diverges_is_an_error(table):
    X, y = table("linear")
    X[7, 0] = 1e4  # a uniform sample misses this row, and so nearly all of the curvature
    with pytest.raises(ConvergenceError, match="diverges"):
        mvrs_sim.fit(X, y, "linear", sampler="unif", n=200, refine=2, seed=0)


def test_a_named_sampler_keeps_its_rows_and_ends_exactly(model, table):
    X, y = table(model, N=100_000)
    full, fit = (mvrs_sim.fit(X, y, model, sampler=s, seed=0) for s in ("full", "balanced"))
    assert fit.sampler == "balanced"
    assert len(fit.indices) < 15_000
    assert fit.weights.sum() == pytest.approx(100_000, rel=0.05)
    assert distance(fit, full) < 0.002
    assert_allclose(fit.bse, full.bse, rtol=0.002)
    assert not fit.cov_params("full").any()


def rare_level(X, y):
    X[:, 1] = np.arange(len(y)) % 5000 == 0
    return X, y


def rare_class(X, y):
    return X, y * (np.arange(len(y)) % 500 == 0)


def sorted_by_response(X, y):
    return X[np.argsort(y)], np.sort(y)


def outlier(X, y):
    X[7, 0] = 1e5
    return X, y


@pytest.mark.parametrize("name", ["logistic", "linear", "poisson"])
@pytest.mark.parametrize("spoil", [rare_level, rare_class, sorted_by_response, outlier])
@pytest.mark.parametrize("sampler", ["balanced", "mvrs_o", "unif"])
def test_a_named_sampler_survives_awkward_tables(name, spoil, sampler, table):
    X, y = spoil(*table(name, N=100_000))
    full = mvrs_sim.fit(X, y, name, sampler="full")
    fit = mvrs_sim.fit(X, y, name, sampler=sampler, seed=0)
    assert distance(fit, full) < 0.01
    assert_allclose(fit.bse, full.bse, rtol=0.02)


def test_repairs_are_reported_and_can_be_turned_off(table):
    X, y = table(N=100_000)
    X[:, 1] = np.arange(len(y)) < 6
    y[:6] = [0, 1] * 3
    fit = mvrs_sim.fit(X, y, sampler="balanced", seed=0)
    assert "pilot" in fit.notes[0]
    assert "'x2'" in fit.notes[0]
    assert fit.notes[0][:30] in fit.summary()
    unrepaired = mvrs_sim.Sampler("optimal", "count", repair=False)
    with pytest.raises(FitError, match=r"pilot: .*'x2'.*auto"):
        mvrs_sim.fit(X, y, sampler=unrepaired, n=1000, n0=500, refine=0, seed=0)


def test_a_small_table_is_fitted_whole(table):
    fit = mvrs_sim.fit(*table(N=3000), sampler="balanced")
    assert fit.sampler == "full"
    assert "too small" in fit.notes[0]
    assert len(fit.indices) == fit.weights.sum() == 3000


@pytest.mark.parametrize(
    ("spoil", "options", "note"),
    [
        (rare_class, {"n": 9000, "sampler": "unif"}, "Few sampled rows"),
        (None, {"n": 90}, "fewer than 25"),
        (None, {"sampler": "unif", "refine": 1}, "single correction"),
        (None, {"sampler": "iboss"}, "selected"),
        (None, {"refine": 3}, "this many corrections"),
        (None, {"sampler": "iboss", "refine": 2}, "cannot be refined"),
    ],
)
def test_doubtful_intervals_say_so(spoil, options, note, table):
    X, y = table(N=100_000)
    plain = {"n": 1000, "refine": 0, "seed": 0}
    assert mvrs_sim.fit(X, y, **plain).notes == ()
    assert note in " ".join(
        mvrs_sim.fit(*(spoil(X, y) if spoil else (X, y)), **plain | options).notes
    )


def test_a_levels_only_row_is_flagged(table):
    X, y = table("linear", N=30_000)
    X[:, 1] = np.arange(len(y)) == 5
    assert "'x2' are fitted far more closely" in mvrs_sim.fit(X, y, "linear").notes[-1]
