"""Quantile regression: the minimum against SciPy's linear programme, and the standard errors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.optimize import linprog

import mvrs_sim
from mvrs_sim import InputError, Quantile
from mvrs_sim.inference import quantile


def least_loss(X, y, tau, weights=1.0):
    """The check loss's minimum, from the dual of its linear programme."""
    Z = sparse.hstack([np.ones((len(y), 1)), sparse.csr_array(X)])
    w = np.broadcast_to(weights, len(y))
    bounds = np.column_stack([(tau - 1) * w, tau * w])
    return -linprog(-y, A_eq=Z.T, b_eq=np.zeros(Z.shape[1]), bounds=bounds).fun


def loss(residuals, tau, weights=1.0):
    return np.sum(weights * residuals * (tau - (residuals < 0)))


def skewed(N, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 2, (N, 3))
    return X, X @ [1, -1, 0.5] + (1 + X[:, 0]) * rng.standard_exponential(N)


@pytest.fixture
def kept(monkeypatch):
    """The number of rows in each problem that the exact fit solves."""
    sizes, minimise = [], quantile.minimise_check_loss

    def spy(rows, *arguments):
        sizes.append(len(rows.y))
        return minimise(rows, *arguments)

    monkeypatch.setattr(quantile, "minimise_check_loss", spy)
    return sizes


@pytest.mark.parametrize("tau", [1e-9, 0.03, 0.5, 0.9])
@pytest.mark.parametrize(("N", "scale"), [(600, 1e-8), (5000, 1), (600, 1e9)])
def test_a_quantile_is_the_check_losss_own_minimum(tau, N, scale):
    X, y = skewed(N)
    residuals = y - mvrs_sim.fit(X, y * scale, Quantile(tau)).predict(X) / scale
    # Below 1/N no row is under the fit, so every such quantile has the same one.
    tau = max(tau, 1e-5)
    assert_allclose(loss(residuals, tau), least_loss(X, y, tau), rtol=1e-8)


@pytest.mark.parametrize("far", [9_999_999, -999_999_999])
def test_a_code_among_the_values_of_x_is_fitted(far):
    """It pins the slope near 0, and the median of a group of even size is then all but flat."""
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = np.column_stack([rng.normal(size=120), np.eye(3)[rng.integers(3, size=120), 1:]])
        y = X[:, 0] / 2 + rng.normal(size=120)
        X[0, 0] = far
        residuals = y - mvrs_sim.fit(X, y, Quantile(0.5)).predict(X)
        assert_allclose(loss(residuals, 0.5), least_loss(X / [1e4, 1, 1], y, 0.5), rtol=1e-8)


@pytest.mark.parametrize("digits", [0, 9])
@pytest.mark.parametrize("tau", [0.5, 0.995])
def test_too_few_rows_kept_cost_passes_and_not_accuracy(tau, digits, kept, monkeypatch):
    monkeypatch.setattr(quantile, "BAND_WIDTH", 0.7)
    monkeypatch.setattr(quantile, "MOST_ROWS", 0)
    for seed in range(3):
        X, y = skewed(4000, seed)
        y, w = np.round(y, digits), 1 + X[:, 1] ** 4
        fit = mvrs_sim.fit(X, y, Quantile(tau), sample_weight=w)
        assert_allclose(loss(y - fit.predict(X), tau, w), least_loss(X, y, tau, w), rtol=1e-9)
    assert len(kept) > 2 * 3


def test_the_last_pass_finds_rows_that_changed_sides_unseen(kept, monkeypatch):
    of_batch = quantile._RowFilter._of_batch

    def missing_half_of_the_first_band(row_filter, number, batch):
        rows, weights, total = of_batch(row_filter, number, batch)
        some = np.arange(0, len(rows), 2 if len(kept) == 1 else 1)
        return rows[some], weights[some], total

    monkeypatch.setattr(quantile._RowFilter, "_of_batch", missing_half_of_the_first_band)
    X, y = skewed(8000)
    fit = mvrs_sim.fit(X, y, "quantile")
    assert_allclose(loss(y - fit.predict(X), 0.5), least_loss(X, y, 0.5), rtol=1e-9)


def test_the_rows_kept_give_the_standard_errors_of_all_rows(monkeypatch):
    X, y = skewed(30_000)
    filtered = mvrs_sim.fit(X, y, Quantile(0.9))
    monkeypatch.setattr(quantile, "_sampling_rate", lambda *_: np.inf)
    assert_allclose(filtered.bse, mvrs_sim.fit(X, y, Quantile(0.9)).bse, rtol=0.02)


@pytest.mark.parametrize("zeros", [0, 0.3, 0.6, 0.95])
def test_a_large_table_takes_few_passes_and_rows_whatever_its_ties(zeros, kept):
    rng = np.random.default_rng(0)
    group = rng.integers(2, size=100_001)
    y = rng.poisson(3 + 4 * group) if zeros else rng.normal(size=len(group))
    y *= rng.random(len(y)) > zeros
    fit = mvrs_sim.fit(group[:, None], y, "quantile")
    least = sum(loss(y[group == g] - np.median(y[group == g]), 0.5) for g in (0, 1))
    assert_allclose(loss(y - fit.predict(group[:, None]), 0.5), least, rtol=1e-12)
    assert fit.passes <= 5
    assert max(kept) < len(y) / 4
    assert any("ties" in note for note in fit.notes) == bool(zeros)
    assert (fit.bse > 1e-3).all()


def test_each_level_gets_its_own_quantile_and_error_on_any_scale(tmp_path):
    rng = np.random.default_rng(0)
    sizes, scales = np.array([1001, 30_001, 2001]), np.array([1e-3, 1, 1e3])
    frame = pd.DataFrame({"g": np.repeat(list("abc"), sizes)})
    frame["y"] = np.repeat(scales, sizes) * rng.lognormal(size=len(frame))
    frame.to_parquet(tmp_path / "sorted.parquet", row_group_size=5000)
    fit = mvrs_sim.fit_formula("y ~ 0 + g", tmp_path / "sorted.parquet", Quantile(0.9))
    assert_allclose(fit.params, frame.groupby("g").y.quantile(0.9), rtol=1e-13)
    true = scales * np.sqrt(0.09 / sizes) / stats.lognorm.pdf(stats.lognorm.ppf(0.9, 1), 1)
    assert_allclose(fit.bse, true, rtol=3 / np.sqrt(60))  # the kernel holds 60 rows or more
    assert not fit.notes


def test_hundreds_of_levels_with_an_aliased_column_and_an_offset():
    rng = np.random.default_rng(0)
    g, (x, shift) = np.arange(3000) % 300, rng.normal(size=(2, 3000))
    y = x + shift + rng.normal(size=3000)
    frame = pd.DataFrame({"g": g, "x": x, "twice": 2 * x, "shift": shift, "y": y})
    fit = mvrs_sim.fit_formula("y ~ x + twice + C(g) + offset(shift)", frame, Quantile(0.25))
    X = np.column_stack([x, g[:, None] == np.arange(1, 300)])
    assert_allclose(loss(y - fit.predict(frame), 0.25), least_loss(X, y - shift, 0.25), rtol=1e-9)
    assert 0.5 < fit.bse.iloc[3:].median() / (1.36 * np.sqrt(2 / 10)) < 2


@pytest.mark.parametrize("N", [300, 8000])
def test_a_ridge_balances_the_slopes(N):
    X, y = skewed(N)
    fit = mvrs_sim.fit(X, y, Quantile(0.7), ridge=0.05)

    def objective(theta):
        return loss(y - theta[0] - X @ theta[1:], 0.7) / N + 0.025 * theta[1:] @ theta[1:]

    steps = 1e-6 * np.random.default_rng(0).normal(size=(200, 4))
    assert objective(fit.params) < min(objective(fit.params + step) for step in steps)


def test_how_far_an_outlier_lies_does_not_matter():
    X, y = skewed(300)
    near, far = (mvrs_sim.fit(X, np.append(out, y[1:]), "quantile") for out in (1e3, 1e18))
    assert_allclose(far.params, near.params, rtol=1e-9)


def test_a_row_with_a_sentinel_code_is_not_missed():
    X, y = skewed(12_000)
    X[7, 0] = 999_999_999
    fit = mvrs_sim.fit(X, y, "quantile")
    assert abs(fit.predict(X[7:8])[0] - y[7]) < 1e-6
    assert fit.passes <= 5
    X[9, 1] = np.nan
    with pytest.raises(InputError, match="row 9"):
        mvrs_sim.fit(X, y, "quantile")


def test_a_subsamples_quantile_minimises_its_weighted_check_loss():
    X, y = skewed(20_000)
    fit = mvrs_sim.fit(X, y, "quantile(0.9)", sampler="mvrs_o", n=1000, n0=500, refine=0, seed=0)
    X, y, w = X[fit.indices], y[fit.indices], fit.weights
    assert_allclose(loss(y - fit.predict(X), 0.9, w), least_loss(X, y, 0.9, w), rtol=1e-9)


def test_a_sampled_row_is_one_observation_of_the_density():
    X, y = skewed(50_000)
    fit = mvrs_sim.fit(X, y, "quantile", sampler="unif", n=400, refine=0, seed=0)
    alone = mvrs_sim.fit(X[fit.indices], y[fit.indices], "quantile")
    assert_allclose(fit.bse, alone.bse, rtol=0.02)


def test_intervals_cover_in_groups_on_different_scales():
    rng, R = np.random.default_rng(0), 100
    scales = np.array([1, 10, 100, 1000])
    X, hits = np.eye(4).repeat(500, axis=0), []
    for _ in range(R):
        fit = mvrs_sim.fit(
            X, X @ scales * rng.lognormal(size=2000), Quantile(0.75), intercept=False
        )
        hits.append(abs(fit.params - scales * stats.lognorm.ppf(0.75, 1)) < 1.96 * fit.bse)
    assert abs(np.mean(hits) - 0.95) < 3 * np.sqrt(0.95 * 0.05 / (4 * R))


def test_a_rare_level_is_named_and_gets_no_false_certainty():
    rng = np.random.default_rng(0)
    level = np.arange(5000)[:, None] < 5
    fits = [mvrs_sim.fit(level, rng.normal(size=5000), "quantile") for _ in range(9)]
    assert np.median([fit.bse[1] for fit in fits]) > 0.5 * np.sqrt(np.pi / 2 / 5)
    (note,) = fits[0].notes
    assert "Too few rows" in note
    assert "for 'x1'." in note


def test_a_quantile_between_two_values_of_y_is_noted():
    level = np.arange(4000) < 2000
    y = np.where(level, np.arange(4000) % 2, np.random.default_rng(0).normal(size=4000))
    fit = mvrs_sim.fit(np.column_stack([level, ~level]), y, "quantile", intercept=False)
    (note,) = fit.notes
    assert "a gap" in note
    assert "for 'x1'." in note


def test_a_perfect_fit_is_found():
    X, _ = skewed(500)
    assert_allclose(mvrs_sim.fit(X, 1 + X @ [1, 2, 3], "quantile").params, [1, 1, 2, 3], rtol=1e-12)


def test_frequencies_are_repeated_rows():
    X, y = skewed(200)
    counts = np.random.default_rng(1).integers(1, 4, 200)
    weighted = mvrs_sim.fit(X, y, Quantile(0.8), freq_weight=counts)
    repeated = mvrs_sim.fit(X.repeat(counts, axis=0), y.repeat(counts), Quantile(0.8))
    assert_allclose([weighted.params, weighted.bse], [repeated.params, repeated.bse], rtol=1e-3)
    tiny = mvrs_sim.fit(X, y, Quantile(0.8), freq_weight=counts / 1e4)
    assert_allclose(tiny.params, weighted.params)


@pytest.mark.parametrize("sampler", ["walk", "mvrs_o"])
def test_only_the_walk_is_doubted_for_a_quantile(sampler):
    fit = mvrs_sim.fit(*skewed(5000), "quantile", sampler=sampler, n=400, n0=200, refine=0, seed=0)
    assert any("walk" in note for note in fit.notes) == (sampler == "walk")


def test_a_quantile_refuses_refinement():
    with pytest.raises(InputError, match="cannot be refined"):
        mvrs_sim.fit(*skewed(3000), "quantile", n=500, n0=200, refine=1)
    with pytest.raises(InputError, match="cannot be refined"):
        mvrs_sim.run_study(case="quantile", N=3000, n=500, refine=1, R=2)
