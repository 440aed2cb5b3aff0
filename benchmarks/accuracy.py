"""The default fit against statsmodels, on real tables.

    MVRS_SIM_DATA=FOLDER python benchmarks/accuracy.py

An error is a coefficient's distance from statsmodels', in its robust standard errors. statsmodels
gets the reduced design: no aliased column, and no rows that we predict at a limit. As it is slow,
a large table is first cut to MOST_ROWS random rows, which keep their order.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from formulaic import model_matrix
from real_tables import real_tables
from tables import print_table

import mvrs_sim

MOST_ROWS = 100_000


def models(folder):
    """Yield a name, the model, the formula, the frame and any offset."""
    for table in real_tables(folder):
        # One has too many levels for statsmodels, and the other is Adult again.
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

    flights = read_flights(folder)
    late = flights.assign(y=1 * (flights.y > 15))
    yield "flights, delay and dest", "logistic", "y ~ dep_delay + dest", late, None
    yield "flights, carrier * origin", "linear", "y ~ carrier * origin", flights, None


def read_flights(folder):
    flights = pd.read_csv(folder / "nycflights13_flights.csv.gz").dropna(subset="arr_delay")
    return flights.assign(y=flights.arr_delay)


def reference(model, formula, frame, offset, ours):
    """statsmodels' coefficients and robust standard errors, for the terms that `ours` estimates."""
    terms = ours.params.dropna().index
    if model == "logistic":
        frame = frame[ours.predict(frame).between(0, 1, inclusive="neither")]
    y, X = model_matrix(formula, frame)
    y, X = y.to_numpy(float).ravel(), X[terms].to_numpy(float)
    if model == "linear":
        fit = sm.OLS(y, X).fit(cov_type="HC0")
    else:
        # Its undamped Newton steps can overflow from zero, so they start a tenth of a standard
        # error from ours.
        start = (ours.params + ours.bse / 10).dropna().to_numpy().T.ravel()
        family = {"logistic": sm.Logit, "softmax": sm.MNLogit, "poisson": sm.Poisson}[model]
        shift = {"offset": frame[offset].to_numpy()} if offset else {}
        fit = family(y, X, **shift).fit(start, disp=False, cov_type="HC0", tol=1e-6)
    return fit.params, fit.bse


def row(name, model, formula, frame, offset):
    frame = frame[np.random.default_rng(0).permutation(len(frame)) < MOST_ROWS]
    fit = mvrs_sim.fit_formula(formula, frame, model, offset=offset)
    params, bse = reference(model, formula, frame, offset, fit)
    return (
        name,
        model,
        f"{len(frame):,} × {fit.params.size}",
        fit.params.size - params.size,
        f"{np.abs((fit.params.dropna().to_numpy() - params) / bse).max():.3f}",
        f"{np.abs(fit.bse.dropna().to_numpy() / bse - 1).max():.1%}",
        fit.passes,
    )


def main():
    folder = Path(os.environ["MVRS_SIM_DATA"])
    warnings.simplefilter("ignore")
    header = ["Table", "Model", "N × P", "Not estimable", "Worst error", "Worst SE error", "Passes"]
    print_table(header, (row(*model) for model in models(folder)))


if __name__ == "__main__":
    main()
