"""The errors, coverage and speed of `choose_labels` and `fit_labels`.

It needs Adult and Covertype in $MVRS_SIM_DATA. The part "accuracy" takes each for a population,
from which every replication draws a new table, so that the true coefficients are known. The
part "ppi" needs the package ppi-python.
"""

import argparse
import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from tables import print_table

import mvrs_sim
from mvrs_sim.contract.context import Context
from mvrs_sim.data.published import adult_labels, covertype_labels
from mvrs_sim.inference.exact import full_fit
from mvrs_sim.methods.labels import corrected_fit, ppi_tuned
from mvrs_sim.methods.recalibrated import draw_distinct, label_probabilities, recalibrated_fit
from mvrs_sim.models.problem import Problem

N = 20_000
LABELS = 1000
TABLES = {"Adult": adult_labels, "Covertype": covertype_labels}
# How each changes the case's surrogate, and the share of labels that never arrive.
SURROGATES = {
    "Good": (lambda f: f, 0),
    "Good, a tenth of labels missing": (lambda f: f, 0.1),
    "Reversed": (lambda f: 1 - f, 0),
    "0 or 1": (np.round, 0),
    "Useless": (lambda f: np.roll(f, 1), 0),
}


def loaded():
    for name, read in TABLES.items():
        yield name, read(Path(os.environ["MVRS_SIM_DATA"]))


def replication(problem, exact, truth, f, missing, rng):
    """The Mahalanobis errors of our fit, tuned PPI and uniform sampling, and our two coverages."""
    y = problem.rows.whole().y
    chosen = draw_distinct(label_probabilities(problem, f), LABELS, rng)
    count = round((1 - missing) * LABELS)
    arrived = rng.choice(LABELS, count, replace=False)
    weights = chosen.weights[arrived]
    sample = mvrs_sim.Subsample(chosen.indices[arrived], weights * N / weights.sum())
    ours, _, _ = recalibrated_fit(problem, f, sample, y[sample.indices], "full")

    context = Context(problem, 500, rng, paid=True, surrogate=f)
    tuned = ppi_tuned(context, count, 1, rng)
    uniform = context.fit(tuned.subsample.indices)

    hessian = np.linalg.inv(exact.covariance.inverse_of(exact.covariance.solution.factor))
    gaps = [estimate.theta - exact.theta for estimate in (ours, tuned, uniform)]
    covers_full = np.abs(gaps[0]) < 1.96 * ours.se
    covers_truth = np.abs(ours.theta - truth) < 1.96 * np.sqrt(ours.cov_population.diagonal())
    return *(gap @ hessian @ gap for gap in gaps), covers_full.mean(), covers_truth.mean()


def ratio(top, bottom):
    value = top.mean() / bottom.mean()
    error = (top / top.mean() - bottom / bottom.mean()).std() / np.sqrt(len(top))
    return f"{value:.2f} ± {value * error:.2f}"


def accuracy(R=300):
    def rows():
        for name, data in loaded():
            truth = full_fit(Problem.from_arrays(data.X, data.y, "logistic")).theta
            rng = np.random.default_rng(0)
            results = {surrogate: [] for surrogate in SURROGATES}
            for _ in range(R):
                drawn = rng.integers(len(data.y), size=N)
                problem = Problem.from_arrays(data.X[drawn], data.y[drawn], "logistic")
                exact = full_fit(problem)
                for surrogate, (change, missing) in SURROGATES.items():
                    f = change(data.surrogate[drawn])
                    results[surrogate].append(replication(problem, exact, truth, f, missing, rng))
            for surrogate, found in results.items():
                ours, tuned, uniform, *covers = np.transpose(found)
                coverages = [f"{100 * share.mean():.1f}%" for share in covers]
                yield name, surrogate, ratio(ours, uniform), ratio(tuned, uniform), *coverages

    errors = ["Error / uniform's", "Tuned PPI's / uniform's"]
    print_table(["Table", "Surrogate", *errors, "Covers the full fit", "Covers the truth"], rows())


def speed(repeats=7, clock=time.perf_counter):
    def times(data):
        """The median seconds of the exact fit and of the two steps, which take turns."""
        table = pd.DataFrame(data.X, columns=data.columns).assign(p=data.surrogate, y=data.y)
        formula = "y ~ " + " + ".join(data.columns)
        chosen = mvrs_sim.choose_labels(formula, table, surrogate="p", n=LABELS, seed=0)
        steps = [
            lambda: mvrs_sim.fit_formula(formula, table),
            lambda: mvrs_sim.choose_labels(formula, table, surrogate="p", n=LABELS),
            lambda: mvrs_sim.fit_labels(formula, table, chosen, surrogate="p"),
        ]
        seconds = np.zeros((repeats, len(steps)))
        for repeat, step in np.ndindex(seconds.shape):
            start = clock()
            steps[step]()
            seconds[repeat, step] = clock() - start
        return np.median(seconds, axis=0)

    def rows():
        for name, data in loaded():
            exact, *steps = times(data)
            yield name, f"{1000 * exact:.0f} ms", *(f"{step / exact:.1f}" for step in steps)

    print_table(["Table", "Exact fit", "choose_labels / exact", "fit_labels / exact"], rows())


def against_ppi_python():
    """Compare `ppi` with the package's intervals at λ = 1.

    Those also allow for an independent draw of the unlabelled rows, which ours are not. So it is
    given many copies of them, and we treat the labelled rows as drawn with replacement. For least
    squares its errors take the Hessian of all rows, and ours that of the labelled rows, which is
    the one in the estimate.
    """
    import ppi_py

    data = adult_labels(Path(os.environ["MVRS_SIM_DATA"]))
    size = len(data.y)
    rng = np.random.default_rng(0)
    rows = rng.choice(size, LABELS, replace=False)
    Z = np.column_stack([np.ones(size), data.X])
    copies = np.tile(np.arange(size), 20)
    given = Z[rows], data.y[rows], data.surrogate[rows], Z[copies], data.surrogate[copies]

    def compare(model, interval):
        problem = Problem.from_arrays(data.X, data.y, model)
        context = Context(problem, 500, rng, paid=True, surrogate=data.surrogate)
        ours = corrected_fit(context, mvrs_sim.Subsample(rows, np.full(LABELS, size / LABELS)))
        low, high = interval(*given, alpha=0.05, lam=1)
        in_theta = (ours.theta - (low + high) / 2) / ours.se
        in_se = ours.se / ((high - low) / 2 / 1.959964) - 1
        return model, f"{np.abs(in_theta).max():.0e}", f"{np.abs(in_se).max():.0e}"

    precise = {"optimizer_options": {"ftol": 1e-16, "gtol": 1e-11}}
    intervals = {
        "logistic": partial(ppi_py.ppi_logistic_ci, **precise),
        "poisson": partial(ppi_py.ppi_poisson_ci, **precise),
        "linear": ppi_py.ppi_ols_ci,
    }
    gaps = ["Largest gap in θ, in standard errors", "Largest relative gap in standard errors"]
    print_table(["Model", *gaps], (compare(*pair) for pair in intervals.items()))


PARTS = {"accuracy": accuracy, "speed": speed, "ppi": against_ppi_python}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    PARTS[parser.parse_args().part]()
