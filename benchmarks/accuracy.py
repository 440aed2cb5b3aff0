"""The default fit against statsmodels on all rows, on real tables.

    MVRS_SIM_DATA=FOLDER python benchmarks/accuracy.py [--quantiles]

An error is a coefficient's distance from statsmodels', in its robust standard errors. statsmodels
gets the reduced design: no aliased column, and no rows that we predict at a limit.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from formulaic import model_matrix
from real_tables import real_tables
from tables import print_table
from threadpoolctl import threadpool_limits

import mvrs_sim

SEEDS = 20


def models(folder):
    """Yield a name, the model, the formula, the frame and any offset."""
    for table in real_tables(folder):
        # statsmodels would need several minutes and gigabytes for these two.
        if "tailnum" not in table.name and "repeated" not in table.name:
            formula = f"y ~ {' + '.join(table.numbers + table.categories)}"
            yield table.name, table.model, formula, table.frame, table.offset

    adult = pd.read_csv(folder / "adult.data.gz", header=None, skipinitialspace=True)
    adult = adult.iloc[:, :14].add_prefix("x").assign(y=1 * (adult[14] == ">50K"))
    yield "Adult, all columns", "logistic", f"y ~ {' + '.join(adult.columns[:14])}", adult, None

    forest = pd.read_csv(folder / "covtype.data.gz", header=None).add_prefix("x")
    ten, all_54 = (f"y ~ {' + '.join(forest.columns[:d])}" for d in (10, 54))
    is_pine = forest.assign(y=1 * (forest.x54 == 2))
    yield "Covertype, 54 columns", "logistic", all_54, is_pine, None
    rare = is_pine[(is_pine.y == 0) | (is_pine.y.cumsum() % 950 == 0)].sort_values("y")
    yield "Covertype, 0.1% positives, sorted by y", "logistic", ten, rare, None
    yield "Covertype, 7 classes", "softmax", ten, forest.assign(y=forest.x54), None
    # Wide and dense, so that the default refines a subsample.
    scaled = (forest.iloc[:, :10] - forest.iloc[:, :10].mean()) / forest.iloc[:, :10].std()
    pairs = f"y ~ ({' + '.join(scaled.columns)}) ** 2"
    yield (
        "Covertype, 10 numbers and their pairs",
        "logistic",
        pairs,
        scaled.assign(y=is_pine.y),
        None,
    )

    flights = read_flights(folder)
    late = flights.assign(y=1 * (flights.y > 15))
    yield "flights, delay and dest", "logistic", "y ~ dep_delay + dest", late, None
    yield "flights, carrier * origin", "linear", "y ~ carrier * origin", flights, None


def read_flights(folder):
    flights = pd.read_csv(folder / "nycflights13_flights.csv.gz").dropna(subset="arr_delay")
    return flights.assign(y=flights.arr_delay)


def reference(model, formula, frame, offset, full):
    """statsmodels' coefficients and robust standard errors, for the terms that `full` estimates."""
    terms = full.params.dropna().index
    if model == "logistic":
        frame = frame[full.predict(frame).between(0, 1, inclusive="neither")]
    y, X = model_matrix(formula, frame)
    y, X = y.to_numpy(float).ravel(), X[terms].to_numpy(float)
    if model == "linear":
        fit = sm.OLS(y, X).fit(cov_type="HC0")
    else:
        # Its undamped Newton steps can overflow from zero, so they start a tenth of a standard
        # error from ours.
        start = (full.params + full.bse / 10).dropna().to_numpy().T.ravel()
        family = {"logistic": sm.Logit, "softmax": sm.MNLogit, "poisson": sm.Poisson}[model]
        shift = {"offset": frame[offset].to_numpy()} if offset else {}
        fit = family(y, X, **shift).fit(start, disp=False, cov_type="HC0", tol=1e-6)
    return fit.params, fit.bse


def row(name, model, formula, frame, offset):
    def fit(**options):
        return mvrs_sim.fit_formula(formula, frame, model, offset=offset, **options)

    full = fit(sampler="full")
    params, bse = reference(model, formula, frame, offset, full)
    fits = [fit(seed=seed) for seed in range(2)]
    if not fits[0].params.equals(fits[1].params):  # the exact route takes no notice of the seed
        fits += [fit(seed=seed) for seed in range(2, SEEDS)]
    return (
        name,
        model,
        f"{len(frame):,} × {full.params.size}",
        full.params.size - params.size,
        f"{max(np.abs((x.params.dropna().to_numpy() - params) / bse).max() for x in fits):.3f}",
        f"{max(np.abs(x.bse.dropna().to_numpy() / bse - 1).max() for x in fits):.1%}",
        f"{sum(x.sampler == 'full' for x in fits)} of {len(fits)}",
        f"{np.median([x.passes for x in fits]):g}",
    )


def quantile_row(flights, tau):
    columns = ["dep_delay", "distance", "hour", "month"]

    def ours():
        return mvrs_sim.fit_formula(f"y ~ {' + '.join(columns)}", flights, mvrs_sim.Quantile(tau))

    def theirs():
        return sm.QuantReg(flights.y, sm.add_constant(flights[columns])).fit(tau)

    def seconds(call):
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    fit, exact = ours(), theirs()
    times = np.median([[seconds(ours), seconds(theirs)] for _ in range(2)], axis=0)
    error = np.abs((fit.params.to_numpy() - exact.params) / exact.bse).max()
    return tau, f"{error:.3f}", *(f"{t:.2f}" for t in times), f"{times[1] / times[0]:.1f}"


def main():
    folder = Path(os.environ["MVRS_SIM_DATA"])
    warnings.simplefilter("ignore")
    header = ["Table", "Model", "N × P", "Not estimable", "Worst error", "Worst SE error"]
    if "--quantiles" not in sys.argv:
        print_table([*header, "All rows", "Passes"], (row(*model) for model in models(folder)))
        return
    flights = read_flights(folder)
    with threadpool_limits(1):
        print_table(
            ["Quantile", "Worst error", "Ours (s)", "statsmodels (s)", "Ratio"],
            (quantile_row(flights, tau) for tau in (0.5, 0.9)),
        )


if __name__ == "__main__":
    main()
