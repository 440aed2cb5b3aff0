"""The default may stop before the solver does, but only where that changes nothing that matters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import mvrs_sim
from mvrs_sim.inference.far_rows import GROWTH, FarRows
from mvrs_sim.inference.screening import Start
from mvrs_sim.models.coded import CodedMatrix
from mvrs_sim.models.rows import Batch


def assert_as_full(fit, full):
    assert (np.abs(fit.params - full.params) < 0.2 * full.bse).all()
    assert_allclose(fit.bse, full.bse, rtol=0.02)


def test_an_outlier_that_the_start_fits_perfectly_is_not_overlooked(tmp_path):
    """Without row 0, z's slope is two standard errors above 0. That row forbids a positive one.

    About a third of all samples give a negative slope, at which the row leaves no trace in a pass.
    """
    rng, N = np.random.default_rng(0), 400_000
    frame = pd.DataFrame({"x": rng.normal(size=N), "z": rng.normal(size=N)})
    frame["y"] = rng.logistic(size=N) < frame.x / 2
    plain = mvrs_sim.fit_formula("y ~ x + z", frame)
    frame["z"] += (frame.y - plain.predict(frame)) * (2 * plain.bse["z"] - plain.params["z"])
    frame.loc[0, ["y", "z"]] = False, 99_999
    frame.to_parquet(path := tmp_path / "table.parquet")
    full = mvrs_sim.fit_formula("y ~ x + z", frame, sampler="full")
    assert full.params["z"] < 0
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mvrs_sim.api.fit_formula.MAX_HELD_FILE_BYTES", 0)  # as for a large file
        for seed in range(8):
            assert_as_full(mvrs_sim.fit_formula("y ~ x + z", path, seed=seed), full)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["logistic", "poisson"])
def test_heavy_tails_leave_the_standard_errors_right(name, seed):
    rng, N = np.random.default_rng(seed), 150_000
    X = rng.standard_t(3, (N, 4))
    mean = np.exp(np.clip(X @ [0.2, -0.2, 0.1, 0] - 1, -5, 3))
    y = rng.poisson(mean) if name == "poisson" else rng.random(N) < mean / (1 + mean)
    assert_as_full(mvrs_sim.fit(X, y, name), mvrs_sim.fit(X, y, name, sampler="full"))


def hidden_by(disguise, X):
    """Make the last row an outlier that something else in the table could hide."""
    X[-1, 0] = 999
    if disguise == "a larger and more common one":
        X[::1500, 0] = 1e9
    elif disguise == "one that overflows":
        X[0, 0] = 1e200
    elif disguise == "a larger column in the same slot":
        X[::3, 1:], X[1::3, ::2], X[2::3, :2] = 0, 0, 0
        return CodedMatrix.from_sparse(sparse.csr_array(X * [1, 1e5, 1]))
    return X


@np.errstate(over="ignore", invalid="ignore")  # as in the solver
@pytest.mark.parametrize(
    "disguise",
    ["a larger and more common one", "one that overflows", "a larger column in the same slot"],
)
def test_an_outlier_cannot_hide_behind(disguise):
    N, n = 60_001, 5000
    X = hidden_by(disguise, np.random.default_rng(0).normal(size=(N, 3)))
    table = Batch(X, np.arange(N, dtype=float))
    found = FarRows.beyond(Start(table[:n], np.full(n, N / n)), np.ones(n))(table)
    assert N - 1 in found.y
    assert len(found) < n / 2


@pytest.mark.parametrize("scale", [1e-45, 1e45])
def test_the_default_does_not_stop_early_where_it_cannot_find_far_rows(scale, table):
    X, y = table(N=60_000)
    X[:, 1] *= scale
    assert_allclose(mvrs_sim.fit(X, y).params, mvrs_sim.fit(X, y, sampler="full").params, rtol=1e-9)


def test_nor_where_a_common_code_would_hide_a_lone_outlier(table):
    X, y = table(N=60_000)
    X[:, 1] *= -1
    X[np.flatnonzero(y == 0)[::15], 1] = 99_999
    assert_allclose(mvrs_sim.fit(X, y).params, mvrs_sim.fit(X, y, sampler="full").params, rtol=1e-9)


def test_far_rows_join_the_sample_without_biasing_it():
    rng, N, n = np.random.default_rng(0), 200_000, 8000
    x = rng.normal(size=N)
    X = np.column_stack([1e6 + x, x + rng.normal(0, 0.01, N), np.zeros(N)])
    X[-1, 1] += 1  # ordinary in each column, but far from the line on which the others lie
    X[-2, 2] = 1  # in a column that the sample takes for a constant
    table = Batch(X, np.arange(N, dtype=float))
    sample = Start(table[:n], np.full(n, N / n))
    far_rows = FarRows.beyond(sample, np.ones(n))
    found = far_rows(table)
    assert {N - 1, N - 2} <= set(found.y)
    # The limit is an order statistic of the sample, so its rank sets the Monte Carlo error.
    error = 1 / np.sqrt(GROWTH * n * n / N)
    assert len(found) == pytest.approx(GROWTH * n, rel=4 * error)
    batch, weights = far_rows.joined(sample, [found])
    is_found = np.isin(batch.y, found.y)
    assert weights[is_found].sum() == len(found)
    assert (weights[~is_found] == N / n).all()
