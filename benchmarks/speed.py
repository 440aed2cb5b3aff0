"""Time fits side by side, on one thread, and print the ratios that matter.

Contenders take turns, so that a machine's slow spell falls on all of them. Figures are medians.
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial

import numpy as np
from glum import GeneralizedLinearRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC
from tables import print_table
from threadpoolctl import threadpool_limits

import mvrs_sim
from mvrs_sim.api.samplers import SAMPLERS
from mvrs_sim.contract.context import Context
from mvrs_sim.data import simulated
from mvrs_sim.models.problem import Problem
from mvrs_sim.sampling.algorithm import fit_subsample
from mvrs_sim.sampling.plain import plain_mvrs
from mvrs_sim.study.storage.manifest import environment

N = 500_000
PAPER = {"n": 2500, "n0": 500, "k": 10, "refine": 0, "seed": 0}
SIX = ["unif", "opt", "mvrs_u", "mvrs_o", "omvrs_u", "omvrs_o"]


def race(contenders, rounds, warm=True):
    """Median seconds. Each timed call follows an untimed one, so caches are as warm as can be."""
    seconds = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, call in contenders.items():
            if warm:
                call()
            start = time.perf_counter()
            call()
            seconds[name].append(time.perf_counter() - start)
    return {name: np.median(times) for name, times in seconds.items()}


def newton_cholesky(X, y, **options):
    return LogisticRegression(C=np.inf, solver="newton-cholesky", **options).fit(X, y)


def replication(problem):
    rng, samplers = np.random.default_rng(0), [SAMPLERS[name] for name in SIX]
    context = Context(problem, 500, rng, plan=samplers)
    sizes = (1000, 1500, 2000, 2500)
    return [fit_subsample(context, s(context, n, 10, rng)) for s in samplers for n in sizes]


def case_1(X, y):
    fit, theta = partial(mvrs_sim.fit, X, y), np.ones(X.shape[1])
    fortran, single = np.asfortranarray(X), X.astype(np.float32)
    contenders = {
        "floor": lambda: X @ theta,
        **{name: partial(fit, sampler=name, **PAPER) for name in [*SIX, "walk"]},
        **{f"mvrs_o, k = {k}": partial(fit, **PAPER | {"k": k}) for k in (5, 100)},
        "mvrs_o, Fortran order": partial(mvrs_sim.fit, fortran, y, **PAPER),
        "mvrs_o, float32": partial(mvrs_sim.fit, single, y, **PAPER),
        "mvrs_o, refine=1": partial(fit, **PAPER | {"refine": 1}),
        "6 samplers × 4 n": partial(replication, Problem.from_arrays(X, y, "logistic")),
        "default": partial(fit, seed=0),
        "plain NumPy mvrs_o": partial(
            plain_mvrs, X, y, 500, 2500, 10, np.random.default_rng(0), True
        ),
        "newton-cholesky": partial(newton_cholesky, X, y),
        "newton-cholesky, tol=1e-8": partial(newton_cholesky, X, y, tol=1e-8),
        "glum": lambda: GeneralizedLinearRegressor(family="binomial", alpha=0).fit(X, y),
    }
    return race(contenders, rounds=9)


def full_fit_errors(X, y):
    """The largest error in a coefficient, against scikit-learn at its tightest."""
    exact, *theirs = (
        np.append(fit.intercept_, fit.coef_)
        for fit in (newton_cholesky(X, y, tol=tol) for tol in (1e-14, 1e-4, 1e-8))
    )
    ours = mvrs_sim.fit(X, y, sampler="full").params
    return [np.abs(theta - exact).max() for theta in (ours, *theirs)]


def wide(rng):
    X = (rng.standard_normal((N, 100)) + rng.standard_normal((N, 1))) / np.sqrt(2)
    y = (rng.logistic(size=N) < 0.1 + 0.1 * X.sum(axis=1)).astype(float)
    contenders = {
        "floor": lambda: X @ np.ones(100),
        "default": partial(mvrs_sim.fit, X, y, seed=0),
        "newton-cholesky": partial(newton_cholesky, X, y),
    }
    return race(contenders, rounds=3, warm=False)


def boundary_1(rng):
    data = simulated.svm(N, rng, boundary=1)
    fit = partial(mvrs_sim.fit, data.X, data.y, "svm")
    ours = {"mvrs_o": partial(fit, **PAPER), "default": fit}
    theirs = {"LinearSVC": lambda: LinearSVC(C=1 / (0.2 * N), dual=False).fit(data.X, data.y)}
    return race(ours, rounds=5) | race(theirs, rounds=1, warm=False)


def growth(X, y):
    """Time for ten times the rows, and the most bytes a row that any kind of X needs."""
    tall, labels = np.tile(X, (10, 1)), np.tile(y, 10)
    fits = {"N": (X, y), "10 N": (tall, labels)}
    seconds = race({name: partial(mvrs_sim.fit, *xy, **PAPER) for name, xy in fits.items()}, 3)
    peaks = []
    for order, dtype in [("C", float), ("F", float), ("C", np.float32), ("F", np.float32)]:
        table = np.array(tall, dtype, order=order)
        table.flags.writeable = False
        tracemalloc.start()
        mvrs_sim.fit(table, labels, **PAPER)
        peaks.append(tracemalloc.get_traced_memory()[1] / len(labels))
        tracemalloc.stop()
    return seconds, max(peaks)


def commands():
    def python(*arguments, **variables):
        with tempfile.TemporaryDirectory() as folder:
            env = os.environ | dict.fromkeys(variables, folder)
            subprocess.run([sys.executable, *arguments], cwd=folder, env=env, capture_output=True)

    first_fit = (
        "import numpy as np, mvrs_sim; X = np.random.default_rng(0).random((9999, 4)); "
        "mvrs_sim.fit(X[:, 1:], X[:, 0] > 0.5, n=999, refine=1)"
    )
    study = partial(python, "-m", "mvrs_sim")
    quick = {
        "--help": partial(study, "--help"),
        "a config error": partial(study, "case=nope"),
        "import and first fit": partial(python, "-c", first_fit),
    }
    workers = {f"{jobs} worker(s)": partial(study, f"n_jobs={jobs}") for jobs in (1, 2)}
    compiling = {"the same, compiling": partial(python, "-c", first_fit, NUMBA_CACHE_DIR=True)}
    return race(quick, 3, warm=False) | race(compiling | workers, 1, warm=False)


def main():
    rng = np.random.default_rng(0)
    data = simulated.normal(N, rng)
    with threadpool_limits(1):
        one, hundred, svm = case_1(data.X, data.y), wide(rng), boundary_1(rng)
        errors, (sizes, bytes_a_row) = full_fit_errors(data.X, data.y), growth(data.X, data.y)
    shell = commands()
    groups = {"Case 1": one, "100 covariates": hundred, "SVM": svm, "Rows": sizes, "Shell": shell}
    print(environment(), end="\n\n")
    print_table(
        ["Work", "", "ms"],
        [(group, name, f"{1e3 * t:,.1f}") for group in groups for name, t in groups[group].items()],
    )
    tight = one["newton-cholesky, tol=1e-8"]
    ratios = [
        ("mvrs_u ÷ floor", one["mvrs_u"] / one["floor"]),
        ("mvrs_o ÷ floor", one["mvrs_o"] / one["floor"]),
        ("newton-cholesky ÷ mvrs_o", one["newton-cholesky"] / one["mvrs_o"]),
        ("mvrs_o ÷ opt", one["mvrs_o"] / one["opt"]),
        ("walk ÷ mvrs_o", one["walk"] / one["mvrs_o"]),
        ("k = 100 ÷ k = 5", one["mvrs_o, k = 100"] / one["mvrs_o, k = 5"]),
        ("newton-cholesky, tol=1e-8 ÷ default", tight / one["default"]),
        ("LinearSVC ÷ mvrs_o", svm["LinearSVC"] / svm["mvrs_o"]),
        ("6 samplers × 4 n ÷ mvrs_o", one["6 samplers × 4 n"] / one["mvrs_o"]),
        ("1 worker ÷ 2 workers", shell["1 worker(s)"] / shell["2 worker(s)"]),
        ("10 N ÷ N", sizes["10 N"] / sizes["N"]),
        ("bytes a row beyond X", bytes_a_row),
        ("newton-cholesky ÷ default", one["newton-cholesky"] / one["default"]),
        ("the same, 100 covariates", hundred["newton-cholesky"] / hundred["default"]),
    ]
    print()
    print_table(["Ratio", "Measured"], [(name, f"{x:.2f}") for name, x in ratios])
    print("\nLargest error in a coefficient of the full fit")
    print("ours: {:.0e}; newton-cholesky: {:.0e}, and {:.0e} at tol=1e-8".format(*errors))


if __name__ == "__main__":
    main()
