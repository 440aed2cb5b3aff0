"""One fit in memory, streamed from a file, and on a cluster of local processes."""

import os
import pickle
import threading
from functools import partial

import cloudpickle
import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from distributed import Client, LocalCluster
from formulaic import model_matrix

from mvrs_sim import InputError, fit_formula
from mvrs_sim.io.frames import DaskSource

pytestmark = pytest.mark.filterwarnings("ignore:Sending large graph")
REAL = {
    "freMTPL2": (
        "freMTPL2freq.parquet",
        "ClaimNb ~ DrivAge + BonusMalus + log(Density) + Region + VehBrand",
        {"model": "poisson", "offset": "log(Exposure)"},
    ),
    "flights": (
        "nycflights13_flights.csv.gz",
        "arr_delay ~ dep_delay + distance + carrier + origin",
        {"model": "linear"},
    ),
}


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        yield client


def test_passes_run_on_the_workers_and_little_comes_back(client, monkeypatch):
    rng, N, here = np.random.default_rng(0), 400_000, os.getpid()
    frame = pd.DataFrame(rng.normal(size=(N, 8))).add_prefix("x")
    frame["g"] = np.where(np.arange(N) < 0.9 * N, "early", "at the end")
    frame["y"] = frame.x0 + rng.logistic(size=N) > 0
    frame.loc[: N // 4 + 100, "x1"] = np.nan  # the whole first partition
    received, run = [], DaskSource.map

    def measured(source, task, *arguments):
        def on_a_worker(key, chunk):
            assert os.getpid() != here
            return task(key, chunk)

        results = list(run(source, on_a_worker, *arguments))
        received.append(len(pickle.dumps(results)))
        return iter(results)

    monkeypatch.setattr(DaskSource, "map", measured)
    partitioned = dd.from_pandas(frame, npartitions=4).persist()
    fit, again = (fit_formula("y ~ .", partitioned, sampler="balanced", seed=1) for _ in range(2))

    assert sum(received) / 2 < frame.memory_usage().sum() / 10
    pd.testing.assert_series_equal(fit.params, again.params, check_exact=True)
    assert fit.sampler != "full"
    assert fit.n_dropped == frame.x1.isna().sum()
    assert frame.x1.iloc[fit.indices].notna().all()
    full = fit_formula("y ~ .", frame, sampler="full")
    assert np.sqrt(np.mean(((fit.params - full.params) / full.bse) ** 2)) <= 0.5


def test_a_task_that_changes_as_it_runs_can_still_be_sent_on(frame):
    def remember(seen, key, chunk):
        seen.append(threading.Lock())  # which cannot be pickled

    def as_a_worker(graph, keys, **_):
        graph = cloudpickle.loads(cloudpickle.dumps(graph))
        results = dask.get(graph, keys)
        cloudpickle.dumps(graph)
        return results

    source = DaskSource(dd.from_pandas(frame, npartitions=2))
    source.prepare({"x": "term"})
    with dask.config.set(scheduler=as_a_worker):
        assert list(source.map(partial(remember, []), ["x"])) == [None, None]


def test_transforms_predictions_and_errors_on_a_cluster(client, frame):
    frame = frame.sort_values("x", ignore_index=True)
    formula = "y ~ bs(x, df=4) + center(exposure) + town"
    partitioned = dd.from_pandas(frame, npartitions=5).astype({"town": "category"})
    fit, expected = fit_formula(formula, partitioned), fit_formula(formula, frame)
    pd.testing.assert_series_equal(fit.params, expected.params, atol=1e-6)
    pd.testing.assert_series_equal(fit.predict(partitioned), expected.predict(frame), atol=1e-6)
    frame.loc[333, "exposure"] = 0
    with pytest.raises(InputError, match=r"row 333: log\(exposure\) is -inf"):
        fit_formula("y ~ log(exposure)", dd.from_pandas(frame, npartitions=5))


@pytest.mark.parametrize("name", REAL)
def test_real_data_is_fitted_exactly_anywhere(name, client, real_file):
    file, formula, options = REAL[name]
    path = real_file(file)
    frame = pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)
    y, X = model_matrix(formula, frame)
    if name == "flights":
        reference = sm.OLS(y, X).fit(cov_type="HC0")
    else:
        start = fit_formula(formula, frame, seed=9, **options).params  # saves most iterations
        model = sm.GLM(y, X, sm.families.Poisson(), exposure=frame.Exposure)
        reference = model.fit(start.to_numpy(), method="newton", cov_type="HC0")
    for data in (frame, path, dd.from_pandas(frame, npartitions=3).persist()):
        fit = fit_formula(formula, data, seed=0, **options)
        errors = (fit.params - reference.params) / reference.bse
        assert errors.abs().max(skipna=False) < 0.01
        assert fit.n_dropped == len(frame) - len(X)
