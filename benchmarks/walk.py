"""The balancing walk beside pooled MVRS-O, its limits, its bias and memory, and `condense`.

    MVRS_SIM_DATA=FOLDER python benchmarks/walk.py [--only PART] [-R 200]

Both samplers have a pilot of 500 rows and draw 1000 more, unless a line says otherwise. A gain is
MVRS-O's error over the walk's, with a Monte Carlo error that ignores their common pilots.
"""

import argparse
import os
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from formulaic import model_matrix
from streaming import alone, peak_megabytes, write_parquet
from tables import print_table

import mvrs_sim
from mvrs_sim.api.samplers import SAMPLERS
from mvrs_sim.contract.context import Context
from mvrs_sim.data import simulated
from mvrs_sim.models.problem import Problem

FOLDER = Path(os.environ.get("MVRS_SIM_DATA", "."))
FLIGHTS, CLAIMS = FOLDER / "nycflights13_flights.csv.gz", FOLDER / "freMTPL2freq.parquet"
DELAYS = "dep_delay + distance + hour + month + origin"
RISKS = "ClaimNb ~ VehPower + VehAge + DrivAge + BonusMalus + log(Density) + VehGas"
CASES = "mzNormal nzNormal ueNormal EXP heterogeneous misspecified T3 adult covertype"


def from_file(path, formula, model):
    return {"case": {"file": {"path": str(path), "formula": formula, "model": model}}}


def sorted_rows(N, rng):
    data = simulated.normal(N, rng)
    order = np.lexsort([data.X[:, 0], data.y])
    return replace(data, X=data.X[order], y=data.y[order])


def compare(lines, R):
    def row(title, keys):
        is_real = isinstance(case := keys["case"], dict) and "file" in case
        sizes = {} if is_real or case in ("adult", "covertype") else {"N": 100_000}
        usual = {"sampler": ["mvrs_o_pooled", "walk"], "n": 1000, "R": R, "metric": "mahalanobis"}
        keys = usual | sizes | keys
        summary = mvrs_sim.run_study(**keys, n_jobs=1).summary.set_index("sampler")
        mvrs, walk = (summary.loc[name] for name in keys["sampler"])
        gains = []
        for error in ("mse", "mahalanobis"):
            gain = mvrs[error] / walk[error]
            spread = np.hypot(*(x[f"{error}_mcse"] / x[error] for x in (mvrs, walk)))
            gains.append(f"{gain:.1f} ± {gain * spread:.1f}")
        covered = f"{100 * walk.coverage:.1f} ± {100 * walk.coverage_mcse:.1f}"
        return title, *gains, covered, f"{walk.rows:.0f}", f"{walk.failed} and {mvrs.failed}"

    header = ["", "Gain in MSE", "In Mahalanobis error", "Coverage, %", "Rows", "Failed"]
    print_table(header, (row(*line) for line in lines.items()))


def cases(R):
    """The league's logistic cases, and three more real tables."""
    real = {
        "flights, logistic": from_file(FLIGHTS, f"I(arr_delay > 15) ~ {DELAYS}", "logistic"),
        "flights, linear": from_file(FLIGHTS, f"arr_delay ~ {DELAYS}", "linear"),
        "freMTPL2, Poisson": from_file(CLAIMS, f"{RISKS} + offset(log(Exposure))", "poisson"),
    }
    compare({name: {"case": name} for name in CASES.split()} | real, R)


def limits(R):
    """Case 1 made harder, and other models."""
    by_class = ["mvrs_o_by_class", "walk_by_class"]
    lines = {
        f"{d} covariates": {"case": {"mzNormal": {"d": d, "coefficient": 1.4 / d}}}
        for d in (5, 30, 60, 120)
    }
    lines |= {f"pilot of {n0}": {"case": "mzNormal", "n0": n0} for n0 in (100, 200)}
    lines |= {
        "rows sorted by y": {"case": {"sorted": {"function": sorted_rows, "model": "logistic"}}},
        "table of 10,000 rows": {"case": "mzNormal", "N": 10_000},
        "1% events": {"case": "rare"},
        "1% events, pilot by class": {"case": "rare", "sampler": by_class},
        **{name: {"case": name} for name in ("svm1", "softmax", "quantile")},
    }
    compare(lines, R)


def bias(R):
    """The mean total weight ÷ the rows, in each fifth of Case 2 by the gradient's length."""
    rng = np.random.default_rng(0)
    data = simulated.normal(20_000, rng, mean=1.5)
    problem = Problem.from_arrays(data.X, data.y, "logistic")
    fitted = mvrs_sim.fit(data.X, data.y).predict(data.X)
    lengths = abs(data.y - fitted) * np.linalg.norm(data.X - 1.5, axis=1)
    fifths, ratios = lengths.argsort().argsort() // 4000, []
    for _ in range(20 * R):
        drawn = SAMPLERS["walk"](Context(problem, 500, rng), 1000, 1, rng)
        ratios.append(np.bincount(fifths[drawn.indices], drawn.weights) / 4000)
    means, errors = np.mean(ratios, axis=0), np.std(ratios, axis=0) / np.sqrt(len(ratios))
    print_table(range(1, 6), [[f"{x:.4f} ± {e:.4f}" for x, e in zip(means, errors, strict=True)]])


def peak_of_walk(path):
    mvrs_sim.fit_formula("y ~ .", path, sampler="walk", refine=0, n0=500, n=1000, seed=0)
    return peak_megabytes()


def memory(R):
    """The peak memory of a process that runs the walk on Parquet files of 18 columns."""
    rows = []
    for N in (2_000_000, 8_000_000):
        with tempfile.TemporaryDirectory() as folder:
            write_parquet(path := Path(folder, "set"), N)
            rows.append([f"{N:,}", f"{alone(peak_of_walk, path):.0f}"])
    print_table(["Rows", "Peak (MB)"], rows)


def glm(formula, table, family):
    """statsmodels' fit, with any `mvrs_weight`."""
    y, X = model_matrix(formula, table)
    offset = np.log(table.Exposure) if "Exposure" in table else None
    weights = table.get("mvrs_weight")
    return sm.GLM(y.iloc[:, 0], X, family, offset, var_weights=weights).fit(tol=1e-10)


def condense(R):
    """statsmodels on 2000 condensed rows and on all. Then other models, against uniform rows."""
    flights = pd.read_csv(FLIGHTS).dropna(subset="arr_delay").eval("y = 1 * (arr_delay > 15)")
    forest = pd.read_csv(FOLDER / "covtype.data.gz", header=None).add_prefix("x")
    forest = forest.assign(y=1 * (forest.x54 == 2))
    ten = f"y ~ {' + '.join(forest.columns[:10])}"
    logit, probit = sm.families.Binomial(), sm.families.Binomial(sm.families.links.Probit())
    tables = {
        "flights": (f"y ~ {DELAYS} + carrier", flights, "logistic"),
        "freMTPL2": (f"{RISKS} + VehBrand + Area + Region", pd.read_parquet(CLAIMS), "poisson"),
        "Covertype": (f"{ten} + x10 + x11 + x12", forest, "logistic"),
    }
    rows = []
    for name, (formula, table, model) in tables.items():
        offset, family = None, logit
        if model == "poisson":
            offset, family = "log(Exposure)", sm.families.Poisson()
        small = mvrs_sim.condense(formula, table, model, seed=0, offset=offset)
        full, ours = glm(formula, table, family), glm(formula, small, family)
        error, ratio = abs(ours.params - full.params) / full.bse, ours.bse / full.bse
        rows.append(
            [name, len(error), f"{error.max():.0e}", f"{ratio.min():.2f} to {ratio.max():.2f}"]
        )
    print_table(
        ["", "Coefficients", "Largest error, in SEs", "Model-based SEs ÷ the full fit's"], rows
    )

    forest, rows = forest[::6], []
    condensed = [mvrs_sim.condense(ten, forest, seed=seed) for seed in range(R // 10)]
    uniform = [forest.sample(2000, random_state=seed) for seed in range(R // 10)]
    others = {
        "probit": (ten, probit),
        "half of the covariates": (f"y ~ {' + '.join(forest.columns[:5])}", logit),
        "three squares added": (f"{ten} + I(x0**2) + I(x2**2) + I(x5**2)", logit),
    }
    for name, (formula, family) in others.items():
        full, errors = glm(formula, forest, family), []
        for samples in (uniform, condensed):
            gaps = np.array([glm(formula, x, family).params - full.params for x in samples])
            errors.append(np.sum(gaps.T * np.linalg.solve(full.cov_params(), gaps.T)))
        rows.append([name, f"{errors[0] / errors[1]:.3g}"])
    print()
    print_table(["Another model on a sixth of Covertype", "Gain in Mahalanobis error"], rows)


PARTS = {part.__name__: part for part in (cases, limits, bias, memory, condense)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", choices=PARTS, help="run just this part")
    parser.add_argument("-R", type=int, default=200, help="replications")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", module="statsmodels")
    for name in [arguments.only] if arguments.only else PARTS:
        print(f"\n{PARTS[name].__doc__}\n")
        PARTS[name](arguments.R)
