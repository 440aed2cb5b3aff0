"""The survival models and the methods for paid labels, against other software and in studies.

The part "r" needs R with its package survival, and "ppi" the Python package ppi-python. The parts
"ppi" and "labels" need Adult and Covertype in $MVRS_SIM_DATA.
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

EXAMPLES = Path(__file__).parents[1] / "examples"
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
# From a separate implementation in plain NumPy, with Monte Carlo errors of about 5%.
COX_REFERENCE = {
    "unif": 0.0162,
    "mvrs_u": 0.0112,
    "opt": 0.0081,
    "mvrs_o": 0.0058,
    "mvrs_o_pooled": 0.0044,
    "walk": 0.00034,
}
WITH_A_SURROGATE = ("ppi", "active", "mvrs_surrogate", "walk_surrogate")


def against_r(_, tables=R_TABLES):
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


def against_ppi_python(_):
    """Its intervals also allow for an independent draw of the unlabelled rows, which ours are not.

    So it is given many copies of them, and we treat the labelled rows as drawn with replacement.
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


def models(R):
    samplers = [*COX_REFERENCE, "omvrs_o"]
    keys = {"sampler": samplers, "n": 1000, "R": R, "config_dir": EXAMPLES}
    summary = study(case=["cox", "weibull", "decay"], **keys)
    print_table(
        ["Case", "Sampler", "MSE", "Reference", "Coverage", "Failed"],
        (
            [
                x.case,
                x.sampler,
                mse(x),
                COX_REFERENCE.get(x.sampler, "") if x.case == "cox" else "",
                f"{x.coverage:.1%}",
                x.failed,
            ]
            for x in summary.itertuples()
        ),
    )


def labels(R):
    samplers = [
        "unif_n0_plus_n",
        "osumc",
        *({name: {"plus_n0": True}} for name in WITH_A_SURROGATE),
    ]
    summary = study(case=["adult_labels", "covertype_labels"], sampler=samplers, n0=300, n=700, R=R)
    uniform = summary[summary.sampler == "unif_n0_plus_n"].set_index("case").mse
    print_table(
        ["Case", "Method", "Labels", "MSE", "Gain", "Coverage", "Failed"],
        (
            [
                x.case,
                x.sampler,
                f"{x.labels:.0f}",
                mse(x),
                f"{uniform[x.case] / x.mse:.1f}",
                f"{x.coverage:.1%}",
                x.failed,
            ]
            for x in summary.itertuples()
        ),
    )


def study(**keys):
    return mvrs_sim.run_study(n_jobs=1, **keys).summary


def mse(row):
    return f"{row.mse:.3g} ± {row.mse_mcse:.2g}"


PARTS = {"r": against_r, "ppi": against_ppi_python, "models": models, "labels": labels}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("-R", type=int, default=500, help="replications")
    arguments = parser.parse_args()
    PARTS[arguments.part](arguments.R)
