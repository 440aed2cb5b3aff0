"""Condensed tables in other programs, beside all rows: the figures of docs/condense.md.

    MVRS_SIM_DATA=FOLDER python benchmarks/condense.py [PART ...] [--python PATH]

FOLDER is that of real_tables.py. The recipes are read from the manual and run as they stand, so
`glm` and `mixed` need R with glmmTMB, and `bayes` needs NumPyro in the Python that is given.
Times are processor seconds on one thread, and do not count reading the file.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import chdir
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from real_tables import real_tables
from streaming import FORMULA, alone, peak_megabytes, write_parquet
from tables import print_table
from threadpoolctl import threadpool_limits

import mvrs_sim

PAGE = Path(__file__).parents[1] / "docs" / "condense.md"
SEEDS = range(10)
FAMILIES = {
    "logistic": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "linear": sm.families.Gaussian(),
}


@cache
def tables():
    """The real tables by name. Of two with one name, the first is the logistic model."""
    return {t.name: t for t in reversed(list(real_tables(Path(os.environ["MVRS_SIM_DATA"]))))}


def narrow_models():
    """Models with at most 20 coefficients."""
    forest = replace(tables()["Covertype, 10 numbers"], name="Covertype")
    flights = replace(tables()["flights"], categories=["origin", "month"])
    adult = tables()["Adult, repeated"]
    yield tables()["Fertility"]
    yield replace(tables()["freMTPL2"], categories=["VehGas", "Area"])
    yield forest
    yield replace(forest, model="probit")
    yield flights
    yield replace(flights, model="linear", frame=flights.frame.assign(y=flights.frame.arr_delay))
    yield replace(flights, model="gamma", frame=flights.frame.assign(y=flights.frame.air_time))
    yield replace(adult, name="Adult", frame=adult.frame[:30162], categories=["x5", "x8", "x9"])


def formula_of(table, without=None):
    return "y ~ " + " + ".join(t for t in table.numbers + table.categories if t != without)


def condensed(table, n, seed):
    formula = formula_of(table)
    return mvrs_sim.condense(formula, table.frame, table.model, n, seed=seed, offset=table.offset)


def worst_errors(table, n):
    """statsmodels on the small table against the exact fit: errors and likelihood ratios."""

    @cache
    def on_all(without=None):
        options = {"offset": table.offset, "cov_type": "nonrobust"}
        return mvrs_sim.fit_formula(formula_of(table, without), table.frame, table.model, **options)

    def on_small(small, without=None):
        options = {"freq_weights": small.mvrs_weight, "offset": small.get(table.offset)}
        family = FAMILIES[table.model]
        model = smf.glm(formula_of(table, without), small, family=family, **options)
        # Its steps are not damped, and from its own start they diverge for one seed on flights.
        return model.fit(start_params=on_all(without).params[model.exog_names].to_numpy())

    full = on_all()
    terms = table.numbers + table.categories
    ratios = np.array([on_all(term).deviance - full.deviance for term in terms])
    se_errors = []
    ratio_errors = []
    for seed in SEEDS:
        small = condensed(table, n, seed)
        fit = on_small(small)
        se_errors.append((fit.bse / full.bse - 1).abs().max(skipna=False))
        own = np.array([on_small(small, term).deviance - fit.deviance for term in terms])
        ratio_errors.append(abs(own / ratios - 1).max())
    errors = f"{np.max(se_errors):.3%}", f"{np.max(ratio_errors):.3%}"
    return f"{table.name}, {table.model}", len(full.params), n, *errors


def accuracy(_):
    """The worst coefficient and the worst term, in the worst of ten seeds."""
    cases = [(table, 1000) for table in narrow_models()]
    cases += [(tables()[name], 2000) for name in ("mortgages", "flights")]
    header = ["Table", "Coefficients", "n", "Standard errors", "Likelihood ratios"]
    print_table(header, (worst_errors(*case) for case in cases))


def times(_):
    """At the default n. Run it on two versions of the package to compare them."""

    def seconds(table):
        condensed(replace(table, frame=table.frame[::20]), 2000, 0)  # to load the kernels
        start = time.process_time()
        condensed(table, 2000, 0)
        return table.name, f"{time.process_time() - start:.1f}"

    names = ["Fertility", "Covertype, 10 numbers", "mortgages", "freMTPL2", "flights"]
    print_table(["Table", "Seconds"], (seconds(tables()[name]) for name in names))


def peak_of_condensing(path, n):
    start = time.process_time()
    mvrs_sim.condense(FORMULA, path, n=n, seed=0)
    return f"{peak_megabytes():.0f}", f"{time.process_time() - start:.0f}"


def memory(_):
    """On Parquet files with 18 coefficients, each in a new process."""

    def measure(rows, n):
        with tempfile.TemporaryDirectory() as folder:
            write_parquet(path := Path(folder, "table"), rows)
            return f"{rows:,}", f"{n:,}", *alone(peak_of_condensing, path, n)

    cases = [(2_000_000, 2000), (8_000_000, 2000), (2_000_000, 50_000)]
    print_table(["Rows", "n", "Peak MB", "Seconds"], (measure(*case) for case in cases))


def blocks(language):
    """The manual's blocks of code in this language."""
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE.read_text("utf-8"), re.S | re.M)


def run_on(table, command):
    """What a command prints last, in a folder where the table is small.csv."""
    if "mvrs_weight" not in table:
        table = table.assign(mvrs_weight=1.0)
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "small.csv"), index=False)
        done = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True, check=True)
    return f"{len(table):,}", *done.stdout.splitlines()[-1].split()


def in_r(recipe, results):
    """The command that times a recipe, after its first line has read the file."""
    reading, fitting = recipe.split("\n", 1)
    timed = f"seconds <- sum(system.time(suppressWarnings({{{fitting}}}))[1:2])"
    return ["Rscript", "-e", f"{reading}\n{timed}\ncat(signif(c({results}, seconds), 8))"]


def glm(_):
    example = {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        exec(blocks("python")[0], example)
    command = in_r(blocks("r")[0], 'coef(summary(fit))["a", 1:2], deviance(fit)')
    rows = (run_on(example[name], command) for name in ("table", "small"))
    print_table(["Rows", "a", "Its error", "Deviance", "Seconds"], rows)


def mixed(_):
    """All rows, and then ten seeds."""
    men = tables()["mortgages"]
    recipe = 'invisible(loadNamespace("glmmTMB")); ' + blocks("r")[1]
    command = in_r(recipe, "sqrt(glmmTMB::VarCorr(fit)$cond$bpl[1]), logLik(fit)")
    frames = [men.frame, *(condensed(men, 2000, seed) for seed in SEEDS)]
    rows = (run_on(frame, command) for frame in frames)
    print_table(["Rows", "SD of the intercepts", "Log-likelihood", "Seconds"], rows)


def bayes(python):
    """The posterior of the intercepts' SD, from one chain. The time includes compiling."""
    men = tables()["mortgages"]
    setting_up, sampling = blocks("py")[0].split("mcmc = ")
    program = f"""{setting_up}
import time
start = time.process_time()
mcmc = {sampling}
sd = mcmc.get_samples()["sd"]
error = sd.std() / numpyro.diagnostics.effective_sample_size(sd[None]) ** 0.5
print(f"{{sd.mean():.4f}} {{error:.4f}} {{sd.std():.4f}} {{time.process_time() - start:.0f}}")
"""
    frames = [condensed(men, 2000, 0), men.frame]
    rows = (run_on(frame, [python, "-c", program]) for frame in frames)
    print_table(["Rows", "Mean", "Its Monte Carlo error", "SD", "Seconds"], rows)


PARTS = {part.__name__: part for part in (accuracy, times, memory, glm, mixed, bayes)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--python", default=sys.executable, help="one that has NumPyro")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        for name in arguments.parts or PARTS:
            PARTS[name](arguments.python)
            print()
