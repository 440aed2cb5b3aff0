"""The balancing walk beside its rivals, the time that raking adds, and the walk's bias and memory.

    python benchmarks/walk.py --only rivals -R 100

MVRS_SIM_DATA must name the folder of real tables. The samplers have a pilot of 500 rows and draw
1000 more. One-step gets 5,500 rows, as many as the walk holds. An entry is a method's MSE over the
walk's, with a Monte Carlo error that ignores their common pilots.
"""

import argparse
import os
import tempfile
import time
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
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
RIVALS = ["mvrs_o_pooled", "unif_raked", "opt_raked", "walk_raked"]


def from_file(path, formula, model):
    return {"case": {"file": {"path": str(path), "formula": formula, "model": model}}}


def line(title, keys, R):
    is_real = "file" in keys["case"] or keys["case"] == "covertype"
    keys = keys | {"R": R, "data_dir": FOLDER, "N": None if is_real else 100_000}
    run = partial(mvrs_sim.run_study, **keys)
    cells = run(sampler=["walk", *RIVALS], n=1000).summary.set_index("sampler")
    one_step = run(sampler="one_step", n=5500).summary.iloc[0]
    walk = cells.loc["walk"]

    def over_walk(cell):
        ratio = cell.mse / walk.mse
        error = ratio * np.hypot(cell.mse_mcse / cell.mse, walk.mse_mcse / walk.mse)
        return f"{ratio:.2g} ± {error:.1g}"

    ratios = [over_walk(cell) for cell in (*(cells.loc[name] for name in RIVALS), one_step)]
    coverage = " ".join(f"{100 * share:.1f}" for share in cells.coverage)
    return title, *ratios, coverage, " ".join(map(str, [*cells.failed, one_step.failed]))


def rivals(R):
    """Simulated and real tables, and then cases that are hard for the walk."""
    lines = {
        "Case 1": {"case": "mzNormal"},
        "Case 3": {"case": "ueNormal"},
        "Covertype": {"case": "covertype"},
        "flights, logistic": from_file(FLIGHTS, f"I(arr_delay > 15) ~ {DELAYS}", "logistic"),
        "freMTPL2, Poisson": from_file(CLAIMS, f"{RISKS} + offset(log(Exposure))", "poisson"),
        "60 covariates": {"case": {"mzNormal": {"d": 60, "coefficient": 1.4 / 60}}},
        "1% events": {"case": "rare"},
        "SVM": {"case": "svm1"},
        "quantile": {"case": "quantile"},
    }
    header = ["", *RIVALS, "one_step", "Coverage of the walk and the next four, %", "Failed"]
    print_table(header, (line(title, keys, R) for title, keys in lines.items()))


def raking_time(R):
    """A fit's time with raking over that without, on Case 1 and one thread. They take turns."""
    rows = []
    for N in (100_000, 500_000):
        data = simulated.normal(N, np.random.default_rng(0))
        names = ["opt_pooled", "opt_raked", "walk", "walk_raked"]
        seconds = np.empty((R, len(names)))
        for seed, (j, name) in product(range(R), enumerate(names)):
            start = time.perf_counter()
            mvrs_sim.fit(data.X, data.y, sampler=name, n0=500, n=1000, refine=0, seed=seed)
            seconds[seed, j] = time.perf_counter() - start
        opt, opt_raked, walk, walk_raked = np.median(seconds, axis=0)
        rows.append([f"{N:,}", f"{opt_raked / opt:.2f}", f"{walk_raked / walk:.2f}"])
    print_table(["Rows", "opt_raked ÷ opt_pooled", "walk_raked ÷ walk"], rows)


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


PARTS = {part.__name__: part for part in (rivals, raking_time, bias, memory)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", choices=PARTS, help="run just this part")
    parser.add_argument("-R", type=int, default=100, help="replications")
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else PARTS:
        print(f"\n{PARTS[name].__doc__}\n")
        PARTS[name](arguments.R)
