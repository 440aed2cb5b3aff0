"""The exact fits of Cox's model and of a user's `Model`, beside R's coxph and lifelines.

Each time is the least processor time of a few runs, and is also given as a multiple of our Poisson
fit of the same table. Our fits have robust errors. Those of R and lifelines do not, as coxph then
takes many minutes at this size. Either is left out if it is not installed.
"""

import argparse
import shutil
import subprocess
import time
import tracemalloc
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from tables import print_table
from threadpoolctl import threadpool_limits

import mvrs_sim

R_SCRIPT = """
library(survival)
table <- matrix(readBin("table", "double", {size}), ncol = {columns}, byrow = TRUE)
y <- Surv(table[, 1], table[, 2])
X <- table[, -(1:2)]
report <- function(fit) {{
  seconds <- system.time(theta <- fit$coefficients)
  cat(seconds[[1]] + seconds[[2]], format(theta, digits = 17), "\\n")
}}
report(coxph.fit(X, y, NULL, NULL, NULL, coxph.control(), NULL, "breslow", NULL, resid = FALSE))
report(coxph(y ~ X, ties = "breslow"))
"""


class PoissonModel(mvrs_sim.Model):
    """A user's model with no Hessian. It counts the rows that it is asked to evaluate."""

    evaluations = 0

    def names(self, columns):
        return columns

    def start(self, X, y):
        return np.zeros(X.shape[1])

    def value(self, theta, X, y):
        self.evaluations += len(y)
        eta = X @ theta
        return np.exp(eta) - y * eta

    def gradient(self, theta, X, y):
        self.evaluations += len(y)
        return (np.exp(X @ theta) - y)[:, None] * X


def make_table(N, d=14):
    """X, survival times of which about 40% are censored, and counts."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((N, d))
    risk = np.exp(X @ np.linspace(-0.4, 0.4, d))
    event = rng.exponential(1 / risk)
    leaving = rng.uniform(0, 3, N)
    return X, np.column_stack([np.minimum(event, leaving), event <= leaving]), rng.poisson(risk)


def timed(function, runs=3):
    """The least processor time of some runs, and the result."""
    seconds = []
    for _ in range(runs):
        start = time.process_time()
        result = function()
        seconds.append(time.process_time() - start)
    return min(seconds), result


def rivals(X, y):
    """For each other program, its name, its time and its coefficients."""
    if shutil.which("Rscript"):
        with TemporaryDirectory() as folder:
            table = np.column_stack([y, X])
            table.tofile(Path(folder, "table"))
            script = R_SCRIPT.format(size=table.size, columns=table.shape[1])
            Path(folder, "fit.R").write_text(script)
            output = subprocess.check_output(["Rscript", "fit.R"], cwd=folder, text=True)
        names = "R's coxph.fit", "R's coxph"
        for name, line in zip(names, output.splitlines(), strict=True):
            seconds, *theta = map(float, line.split())
            yield name, seconds, theta
    if find_spec("lifelines"):
        from lifelines import CoxPHFitter

        frame = pd.DataFrame(X).add_prefix("x").assign(time=y[:, 0], event=y[:, 1])
        seconds, fit = timed(lambda: CoxPHFitter().fit(frame, "time", "event"), runs=1)
        yield "lifelines", seconds, fit.params_.to_numpy()


def speed(N, with_rivals):
    X, y, counts = make_table(N)
    poisson, _ = timed(lambda: mvrs_sim.fit(X, counts, "poisson"), runs=7)
    rng = np.random.default_rng(1)
    late = np.column_stack([y[:, 0] * rng.random(N), y, rng.integers(10, size=N)])
    days = np.ceil(y * [365, 1])

    def line(name, seconds, gap=""):
        return name, f"{seconds:.3f}", f"{seconds / poisson:.1f}", gap

    def lines():
        yield line("Poisson", poisson)
        seconds, cox = timed(lambda: mvrs_sim.fit(X, y, "cox"))
        yield line("Cox", seconds)
        others = {
            "Cox, times in days, Efron's rule": (days, mvrs_sim.Cox(ties="efron")),
            "Cox, late entry and 10 strata": (late, "cox"),
            "Weibull": (y, "weibull"),
        }
        for name, arguments in others.items():
            yield line(name, timed(lambda arguments=arguments: mvrs_sim.fit(X, *arguments))[0])
        for name, seconds, theta in rivals(X, y) if with_rivals else ():
            yield line(name, seconds, f"{np.abs((theta - cox.params) / cox.bse).max():.0e}")

    print_table(["Fit", "Seconds", "Poisson fits", "Gap from ours, in standard errors"], lines())


def growth(N):
    """How a Cox fit's memory and a `Model`'s work grow with the table."""

    def line(rows):
        X, y, counts = make_table(rows)
        tracemalloc.start()
        mvrs_sim.fit(X, y, "cox")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        model = PoissonModel()
        mvrs_sim.fit(X, counts, model)
        return f"{rows:,}", f"{peak / rows:.0f}", f"{model.evaluations / rows:.1f}"

    header = ["Rows", "Cox's peak bytes for each row", "A Model's evaluations of each row"]
    print_table(header, map(line, [N // 4, N // 2, N]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--N", type=float, default=5e5, help="rows, with 14 covariates")
    parser.add_argument("--no-rivals", action="store_true", help="leave out R and lifelines")
    options = parser.parse_args()
    with threadpool_limits(1):
        speed(int(options.N), not options.no_rivals)
        growth(int(options.N))
