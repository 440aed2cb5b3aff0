"""Quantile regression: its time on the flights, and its coverage in groups on different scales.

    MVRS_SIM_DATA=FOLDER python benchmarks/quantiles.py [speed] [coverage]

Times are on one thread, with standard errors unless the column says otherwise. R's need Rscript
and its package quantreg.
"""

import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import statsmodels.api as sm
from accuracy import read_flights
from scipy import stats
from tables import print_table
from threadpoolctl import threadpool_limits

import mvrs_sim

TAUS = (0.5, 0.9)
COLUMNS = ["dep_delay", "distance", "hour", "month"]
FORMULA = f"y ~ {' + '.join(COLUMNS)}"
REPEATS = 3  # but one run of statsmodels, which is slow
IN_R = """
flights <- read.csv(file("stdin")); set.seed(1); options(warn = -1)
fit <- function() quantreg::rq({formula}, {tau}, flights, method = "pfn")
seconds <- function(call) median(replicate({repeats}, system.time(call())[["elapsed"]]))
times <- c(seconds(fit), seconds(function() summary(fit(), se = "nid")))
cat(format(c(coef(fit()), times), digits = 17))
"""
SCALES = np.array([1, 1, 10, 1000])
ERRORS = {"normal": stats.norm, "lognormal": stats.lognorm(1)}
# The errors, and the rows in each group.
DESIGNS = [
    ("normal", [1000] * 4),
    ("lognormal", [1000] * 4),
    ("lognormal", [1000, 1000, 10_000, 1000]),
]
TABLES = 500


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def in_r(flights, tau):
    """rq's coefficients, and its time without and with standard errors. NaN if R is missing."""
    script = IN_R.format(formula=FORMULA, tau=tau, repeats=REPEATS)
    table = flights[["y", *COLUMNS]].to_csv(index=False)
    try:
        printed = subprocess.check_output(["Rscript", "-e", script], input=table, text=True)
    except (OSError, subprocess.CalledProcessError):
        return np.full(len(COLUMNS) + 3, np.nan)
    return np.array(printed.split(), float)


def speed_row(flights, tau):
    def ours():
        return mvrs_sim.fit_formula(FORMULA, flights, mvrs_sim.Quantile(tau))

    def theirs():
        return sm.QuantReg(flights.y, sm.add_constant(flights[COLUMNS])).fit(tau)

    def loss(theta):
        residuals = flights.y - theta[0] - flights[COLUMNS] @ theta[1:]
        return residuals @ (tau - (residuals < 0))

    fit = ours()
    times = np.median([timed(ours)[1] for _ in range(REPEATS)]), timed(theirs)[1]
    *theta, bare, whole = in_r(flights, tau)
    seconds = (f"{t:.2f}" for t in (*times, bare, whole))
    excess = loss(fit.params.to_numpy()) / loss(theta) - 1
    return tau, fit.passes, *seconds, f"{times[1] / times[0]:.0f}", f"{excess:.0e}"


def coverage(errors, sizes, tau, rng):
    """How often each group's 95% interval holds its true quantile."""
    X = np.eye(len(sizes)).repeat(sizes, axis=0)
    truth, hits = SCALES * errors.ppf(tau), []
    for _ in range(TABLES):
        y = X @ SCALES * errors.rvs(size=len(X), random_state=rng)
        low, high = mvrs_sim.fit(X, y, mvrs_sim.Quantile(tau), intercept=False).conf_int().T
        hits.append((low <= truth) & (truth <= high))
    return " / ".join(f"{rate:.1f}" for rate in 100 * np.mean(hits, axis=0))


def main():
    warnings.simplefilter("ignore")
    parts = sys.argv[1:] or ["speed", "coverage"]
    if "speed" in parts:
        flights = read_flights(Path(os.environ["MVRS_SIM_DATA"]))
        header = ["τ", "Passes", "Ours (s)", "statsmodels (s)", "rq, no errors (s)", "rq (s)"]
        header += ["statsmodels ÷ ours", "Our loss ÷ rq's − 1"]
        with threadpool_limits(1):
            print_table(header, (speed_row(flights, tau) for tau in TAUS))
    if "coverage" in parts:
        rng = np.random.default_rng(0)
        rows = (
            (
                " / ".join(f"{size:,}" for size in sizes),
                name,
                *(coverage(ERRORS[name], sizes, tau, rng) for tau in TAUS),
            )
            for name, sizes in DESIGNS
        )
        print_table(["Rows in each group", "Errors", *(f"τ = {tau}" for tau in TAUS)], rows)


if __name__ == "__main__":
    main()
