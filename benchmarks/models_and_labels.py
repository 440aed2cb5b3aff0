"""The survival models and prediction-powered inference, against other software.

The part "r" needs R with its package survival, and "ppi" the Python package ppi-python, and Adult
in $MVRS_SIM_DATA.
"""

import argparse
import os
import subprocess
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from tables import print_table

import mvrs_sim
from mvrs_sim.contract.context import Context
from mvrs_sim.data.published import adult_labels
from mvrs_sim.methods.labels import corrected_fit
from mvrs_sim.models.problem import Problem

R_TABLES = {
    "lung": "Surv(time, status) ~ age + sex + ph.ecog + wt.loss",
    "rotterdam": "Surv(dtime, death) ~ year + age + size + grade + nodes + pgr + hormon",
    "flchain": "Surv(futime + 1, death) ~ age + sex + kappa + lambda + creatinine",
}
R_SCRIPT = """
library(survival)
save <- function(x, name) write.table(format(x, digits = 17), name, quote = FALSE,
                                      row.names = FALSE, col.names = FALSE)
cox <- coxph({formula}, {table}, ties = "breslow", robust = TRUE, x = TRUE,
             control = coxph.control(eps = 1e-11))
weibull <- survreg({formula}, {table}, robust = TRUE, control = list(rel.tolerance = 1e-13))
save(cbind(unclass(cox$y), cox$x), "table")
save(cbind(coef(cox), sqrt(diag(vcov(cox)))), "cox")
save(cbind(c(coef(weibull), log(weibull$scale)), sqrt(diag(vcov(weibull)))), "weibull")
"""


def against_r(tables=R_TABLES):
    def rows():
        for table in tables:
            with TemporaryDirectory() as folder:
                script = R_SCRIPT.format(formula=R_TABLES[table], table=table)
                Path(folder, "fit.R").write_text(script)
                subprocess.run(["Rscript", "fit.R"], cwd=folder, check=True)
                y, X = np.split(np.loadtxt(Path(folder, "table")), [2], axis=1)
                events = y[y[:, 1] == 1, 0]
                for model in ("cox", "weibull"):
                    theta, se = np.loadtxt(Path(folder, model)).T
                    fit = mvrs_sim.fit(X, y, model)
                    ties = len(events) - len(set(events))
                    yield table, len(y), ties, model, *gaps(fit.params, fit.bse, theta, se)

    print_table(["Table", "Rows", "Tied events", "Model", *GAPS], rows())


GAPS = ["Largest gap in θ, in standard errors", "Largest relative gap in standard errors"]


def gaps(theta, se, their_theta, their_se):
    return (f"{np.abs(x).max():.0e}" for x in ((theta - their_theta) / se, se / their_se - 1))


def against_ppi_python():
    """Its intervals also allow for an independent draw of the unlabelled rows, which ours are not.

    So it is given many copies of them, and we treat the labelled rows as drawn with replacement.
    For least squares its errors take the Hessian of all rows, and ours that of the labelled rows,
    which is the one in the estimate.
    """
    import ppi_py

    data, n = adult_labels(Path(os.environ["MVRS_SIM_DATA"])), 1000
    N, rng = len(data.y), np.random.default_rng(0)
    rows, Z = rng.choice(N, n, replace=False), np.column_stack([np.ones(N), data.X])
    labelled, every_row = (Z[rows], data.y[rows], data.surrogate[rows]), np.tile(np.arange(N), 20)
    precise = {"optimizer_options": {"ftol": 1e-16, "gtol": 1e-11}}

    def compare(model, interval):
        problem = Problem.from_arrays(data.X, data.y, model)
        context = Context(problem, 500, rng, paid=True, surrogate=data.surrogate)
        ours = corrected_fit(context, mvrs_sim.Subsample(rows, np.full(n, N / n)))
        low, high = interval(*labelled, Z[every_row], data.surrogate[every_row], alpha=0.05, lam=1)
        return model, *gaps(ours.theta, ours.se, (low + high) / 2, (high - low) / 2 / 1.959964)

    intervals = {
        "logistic": partial(ppi_py.ppi_logistic_ci, **precise),
        "poisson": partial(ppi_py.ppi_poisson_ci, **precise),
        "linear": ppi_py.ppi_ols_ci,
    }
    print_table(["Model", *GAPS], (compare(*pair) for pair in intervals.items()))


PARTS = {"r": against_r, "ppi": against_ppi_python}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    PARTS[parser.parse_args().part]()
