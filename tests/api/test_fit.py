import os
import pickle
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression

import mvrs_sim
from mvrs_sim import InputError
from mvrs_sim.api.samplers import names_for_fit
from mvrs_sim.estimators import SubsampleRegressor

PAPER = {"n": 1000, "n0": 500, "refine": 0, "seed": 0}


@pytest.fixture(scope="module")
def large(table):
    X, y = table(N=300_000, d=14)
    return X.astype(np.float32).astype(float), y


def test_the_result_is_the_weighted_fit_of_its_subsample(table):
    X, y = table()
    fit = mvrs_sim.fit(X, y, "logistic", sampler="mvrs_o", k=10, **PAPER)
    again = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
    again.fit(X[fit.indices], y[fit.indices], sample_weight=fit.weights)
    assert len(fit.indices) == 1000
    assert_allclose(fit.params, np.append(again.intercept_, again.coef_), atol=1e-6)
    assert (fit.bse**2 > fit.cov_params("full").diagonal()).all()
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


@pytest.mark.parametrize("options", [PAPER, {"seed": 0}, {"sampler": "full"}])
def test_threads_layout_and_type_leave_the_bits_alone(options, large):
    X, y = large
    expected = mvrs_sim.fit(X, y, **options)
    read_only = X.view()
    read_only.flags.writeable = False
    strided = np.repeat(X, 2, axis=1)[:, ::2]
    for same in (read_only, np.asfortranarray(X), X.astype(np.float32), strided, pd.DataFrame(X)):
        fit = mvrs_sim.fit(same, y, threads=3, **options)
        assert_array_equal(fit.params, expected.params)
        assert_array_equal(fit.bse, expected.bse)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_X_is_not_copied(order, dtype, large):
    X, y = np.asarray(large[0], dtype, order), large[1]
    mvrs_sim.fit(X, y, **PAPER)
    tracemalloc.start()
    mvrs_sim.fit(X, y, **PAPER)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * len(y)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("refine", [0, "auto"])
@pytest.mark.parametrize("sampler", names_for_fit())
def test_a_value_that_is_not_finite_is_located(sampler, refine, value, table):
    X, y = table(N=10_000)
    X[9876, 2] = value
    with pytest.raises(InputError, match=r"row 9876, column 2 \('x3'\)"):
        mvrs_sim.fit(X, y, sampler=sampler, **PAPER | {"refine": refine})


def unit_weights(context, n, k, rng):
    return mvrs_sim.Subsample(rng.choice(context.N, n), np.ones(n))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, y: {"X": X[:, 0]}, "reshape"),
        (lambda X, y: {"X": X[:0], "y": y[:0]}, "no rows"),
        (lambda X, y: {"X": X[:3], "y": [0, 1, 0]}, "3 rows cannot determine 5"),
        (lambda X, y: {"X": X.astype(str)}, "real numbers"),
        (lambda X, y: {"X": X + 1j}, "real numbers"),
        (lambda X, y: {"X": np.ma.masked_less(X, 0)}, "masked"),
        (lambda X, y: {"X": pd.DataFrame(X).assign(g="a")}, "fit_formula"),
        (lambda X, y: {"X": pd.DataFrame(X), "y": pd.Series(y)[::-1]}, "different indexes"),
        (lambda X, y: {"y": y[1:]}, r"shape \(2000,\)"),
        (lambda X, y: {"y": y[:, None]}, r"not \(2000, 1\)"),
        (lambda X, y: {"y": np.append(y[1:], 2)}, "y is 2 in row 1999.*0 or 1"),
        (lambda X, y: {"y": np.append(y[1:], np.nan)}, "y is nan in row 1999"),
        (lambda X, y: {"y": 2 * y - 1}, "0 or 1"),
        (lambda X, y: {"y": np.where(y, "yes", "no")}, "fit_formula"),
        (lambda X, y: {"y": 0 * y}, "one class"),
        (lambda X, y: {"y": y - 1, "model": "poisson"}, "at least 0"),
        (lambda X, y: {"model": "gamma"}, "above 0"),
        (lambda X, y: {"y": X[:, 0], "model": "softmax"}, "not a class"),
        (lambda X, y: {"offset": np.where(y, np.inf, 0)}, "offset is inf"),
        (lambda X, y: {"probabilities": y, "refine": 0}, "never be drawn"),
        (lambda X, y: {"probabilities": y - 0.5}, "at least 0"),
        (lambda X, y: {"probabilities": "optimum"}, "'optimal'"),
        (lambda X, y: {"model": "logit"}, "Did you mean 'logistic'"),
        (lambda X, y: {"sampler": "MVRS-O"}, "Did you mean 'mvrs_o'"),
        (lambda X, y: {"sampler": "omvrs_o", "draw": "poisson"}, "one row a stratum"),
        (lambda X, y: {"n": 10, "k": 11}, "k = 11"),
        (lambda X, y: {"n": 5}, "5 coefficients"),
        (lambda X, y: {"n": 2001}, "2000 rows"),
        (lambda X, y: {"n": 100.5}, "whole number"),
        (lambda X, y: {"refine": -1}, "at least 0"),
        (lambda X, y: {"refine": "yes"}, "auto"),
        (lambda X, y: {"ridge": -1}, "ridge"),
        (lambda X, y: {"mixing": 1}, "mixing"),
        (lambda X, y: {"seed": -1}, "seed"),
        (lambda X, y: {"focus": "x9"}, "focus"),
        (lambda X, y: {"sampler": unit_weights, "n": 100}, "add up to about N = 2000"),
        (lambda X, y: {"focus": 1.5}, "whole number"),
        (lambda X, y: {"focus": 1, "sampler": "leverage"}, "focus needs"),
        (lambda X, y: {"model": "softmax", "offset": y}, "no offset"),
        (lambda X, y: {"focus": [5]}, "last coefficient is 4"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, message, table):
    X, y = table(N=2000)
    with pytest.raises(InputError, match=message):
        mvrs_sim.fit(**{"X": X, "y": y} | change(X, y))


def test_predict_refuses_what_it_would_get_wrong(table):
    X, y = table("poisson", N=500)
    frame = pd.DataFrame(X, columns=["x1", "x2", "x3", "x4"])
    fit = mvrs_sim.fit(frame, y, "poisson", offset=np.ones(500))
    with pytest.raises(InputError, match="offset"):
        fit.predict(X)
    with pytest.raises(InputError, match="has the columns"):
        fit.predict(frame.iloc[:, ::-1], np.ones(500))


def run_python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_fitting_loads_no_study_library():
    heavy = "{'hydra', 'matplotlib', 'pandas', 'sklearn'}"
    code = f"import sys, mvrs_sim; mvrs_sim.fit; print({heavy} & set(sys.modules))"
    assert run_python(code) == "set()"


def test_kernels_work_with_nowhere_to_cache_them(tmp_path):
    package = tmp_path / "mvrs_sim"
    shutil.copytree(Path(mvrs_sim.__file__).parent, package, ignore=shutil.ignore_patterns("__py*"))
    # A file where each cache folder would go stops root too, which permissions do not.
    blocked = tmp_path / "blocked"
    for path in (blocked, package / "models/kernels/__pycache__"):
        path.touch()
    caches = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    code = (
        "import numpy as np; from mvrs_sim.models.kernels import ranking as k; "
        "print(k.__file__, k.running_total(np.ones(2), None))"
    )
    printed = run_python(code, cwd=tmp_path, env=os.environ | caches)
    assert printed == f"{package / 'models/kernels/ranking.py'} [0. 1. 2.]"


def test_a_softmax_ridge_has_no_favourite_class(table):
    X, y = table("softmax", N=300)
    ours = mvrs_sim.fit(X, y, "softmax", ridge=0.1)
    theirs = LogisticRegression(C=1 / (0.1 * 300), solver="newton-cholesky", tol=1e-10).fit(X, y)
    np.testing.assert_allclose(ours.predict(X), theirs.predict_proba(X), atol=1e-6)
    assert "Ridge: 0.1" in ours.summary()
    assert "true coefficients" not in ours.summary()


def test_names_of_columns_reach_the_result(table):
    X, y = table("linear", N=300)
    frame = pd.DataFrame(X[:, :2], columns=["age", "income"])
    estimator = SubsampleRegressor().fit(frame, y)
    for fit in (mvrs_sim.fit(pa.table(frame), y, "linear"), estimator.result_):
        assert fit.names == ["Intercept", "age", "income"]


def test_a_result_refuses_what_it_would_misread(table):
    X, y = table("linear", N=300)
    frame, offset = pd.DataFrame(X), pd.Series(X[:, 0])
    fit = mvrs_sim.fit(frame, y, "linear", offset=offset, n=100, refine=0, seed=0)
    with pytest.raises(InputError, match="different indexes"):
        fit.predict(frame, offset[::-1])
    with pytest.raises(InputError, match="alpha must lie"):
        fit.conf_int("full")
    with pytest.raises(InputError, match="Dask collection"):
        fit.predict(dd.from_pandas(frame))
    fit.weights[:] = 0
    assert fit.weights.all()
