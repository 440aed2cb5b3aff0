"""The field's methods against figures from elsewhere, and the coverage of their intervals.

Each of our figures comes with its Monte Carlo standard error. z is its distance from the other
figure, in the errors of both combined. Simulated reference figures come from other tables than
ours, and z does not allow for that. The part "adult" needs Adult in $MVRS_SIM_DATA.
"""

import argparse
import os
from functools import partial
from pathlib import Path

import numpy as np
from tables import print_table

from mvrs_sim.api.samplers import SAMPLERS
from mvrs_sim.contract.context import Context
from mvrs_sim.data import published, simulated
from mvrs_sim.errors import FitError
from mvrs_sim.inference.exact import full_fit
from mvrs_sim.methods.interface import run_method
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.threads import one_blas_thread

VARIANTS = {
    **{
        name: partial(SAMPLERS[name], plus_n0=True) for name in ("case_control", "slev", "one_step")
    },
    "lcc, c=1": partial(SAMPLERS["lcc"], c=1),
}
CASE_1, CASE_2 = simulated.normal, partial(simulated.normal, mean=1.5)

# MSE and its Monte Carlo error in Cases 1 and 2, from a separate implementation in plain NumPy:
# N = 100,000, n0 = 500, n = 1000, R = 200. Methods with no pilot draw 1500 rows.
REFERENCE = {
    "unif_n0_plus_n": ((0.0881, 0.0023), (0.2124, 0.0057)),
    "opt": ((0.1188, 0.0031), (0.1425, 0.0046)),
    "osmac": ((0.0847, 0.0024), (0.0962, 0.0028)),
    "osmac_l": ((0.0785, 0.0021), (0.1027, 0.0029)),
    "unweighted": ((0.0758, 0.0021), (0.0819, 0.0022)),
    "unweighted_l": ((0.0742, 0.0019), (0.0932, 0.0027)),
    "mscle": ((0.0765, 0.0021), (0.0821, 0.0021)),
    "lcc": ((0.1156, 0.0032), (0.1244, 0.0034)),
    "case_control": ((0.0900, 0.0024), (0.1057, 0.0029)),
    "slev": ((0.0922, 0.0027), (0.1992, 0.0057)),
    "one_step": ((0.00132, 0.00007), (0.0049, 0.0004)),
    "lcc, c=1": ((0.00147, 0.00004), (0.00289, 0.00008)),
    "negative": ((0.0257, 0.0007), (0.0281, 0.0008)),
    "averaging": ((0.000071, 0.000001), (0.000244, 0.000005)),
    # These two at N = 50,000, with errors of about 3%.
    "mvrs_o": ((0.108, 0.003), (0.134, 0.004)),
    "mvrs_o_pooled": ((0.069, 0.002), (0.081, 0.002)),
}
# Wang, Zhu and Ma (2018), Table 4: the SD of the intercept.
WANG_ZHU_MA = {"unif_n0_plus_n": 0.629, "osmac": 0.430, "osmac_l": 0.513}
# Yao and Wang (2021), Table 1: the MSE.
YAO_WANG = {
    "unif_n0_plus_n": 0.317,
    "osmac": 0.170,
    "osmac_l": 0.271,
    "unweighted": 0.127,
    "unweighted_l": 0.271,
    "lcc, c=1": 0.0176,
}

# Wang, Zhu and Ma (2018), Figure 2: MSEs read off its curves, for the methods of their Table 4.
OSMAC_NORMAL = partial(simulated.normal, d=7, coefficient=0.5, intercept=False)
RARE = partial(OSMAC_NORMAL, mean=-2.14)
FIGURE_2 = {
    "mzNormal": (OSMAC_NORMAL, (0.093, 0.057, 0.057)),
    "ueNormal": (partial(OSMAC_NORMAL, unequal=True), (1.14, 0.92, 1.11)),
    "T3": (simulated.student, (2.11, 1.57, 1.68)),
    "mixNormal": (simulated.mixture, (0.89, 0.38, 0.41)),
}


def replicate(tables, names, n0=500, targets=("full",)):
    """For each name and target, the errors and the standard errors of the runs that did not fail.

    `tables` gives a problem, its full fit and the true θ for each replication.
    """
    runs = {(name, target): [] for name in names for target in targets}
    for number, (problem, exact, theta) in enumerate(tables):
        for target in targets:
            rng = np.random.default_rng([1, number])
            context = Context(problem, n0, rng, target=target, full_fit=exact)
            truth = exact.theta if target == "full" else theta
            for name in names:
                method, rng = (
                    VARIANTS.get(name) or SAMPLERS[name],
                    np.random.default_rng([2, number]),
                )
                try:
                    outcome = run_method(context, method, 1000, 10, 0, rng)
                except FitError:
                    continue
                runs[name, target].append((outcome.theta - truth, outcome.se))
    return {key: np.swapaxes(pairs, 0, 1) for key, pairs in runs.items()}


def fitted(data, model="logistic"):
    problem = Problem.from_arrays(data.X, data.y, model, intercept=data.intercept)
    return problem, full_fit(problem), data.theta


def mean_and_error(values):
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def mse(errors):
    return mean_and_error((errors**2).sum(axis=1))


def beside(ours, theirs):
    z = (ours[0] - theirs[0]) / np.hypot(ours[1], theirs[1])
    return f"{ours[0]:.3g} ± {ours[1]:.2g}", f"{theirs[0]:.3g}", f"{z:+.1f}"


def coverage(errors, se):
    if np.isnan(se).all():
        return "none"
    return "{:.1f} ± {:.1f}".format(*mean_and_error(100 * (abs(errors) <= 1.96 * se).mean(axis=1)))


def reference(R):
    """MSE about the full fit of one table, and how often 95% intervals cover that fit."""
    for number, case in enumerate([CASE_1, CASE_2]):
        runs = replicate([fitted(case(100_000, np.random.default_rng(0)))] * R, REFERENCE)
        print_table(
            [f"Case {number + 1}", "MSE", "Reference", "z", "Coverage, %", "Failed"],
            (
                [
                    name,
                    *beside(mse(run[0]), REFERENCE[name][number]),
                    coverage(*run),
                    R - len(run[0]),
                ]
                for (name, _), run in runs.items()
            ),
        )
        print()


def intervals(R):
    """Coverage in % under a correct model, with a new table in every replication."""
    logistic = [name for name in REFERENCE if name not in ("unif_n0_plus_n", "opt", "mvrs_o")]
    cases = {
        "Case 2": (CASE_2, "logistic", [*logistic, "mvrs_u_pooled", "iboss"]),
        "rare": (
            RARE,
            "logistic",
            ["osmac", "unweighted", "mscle", "lcc", "case_control", "negative", "one_step"],
        ),
        "T3": (simulated.student, "logistic", ["negative", "one_step"]),
        "softmax": (simulated.softmax, "softmax", ["osmac", "mscle"]),
        "linear": (simulated.linear, "linear", ["osmac", "slev", "iboss", "oss", "one_step"]),
    }
    targets = "population", "full"
    for title, (case, model, names) in cases.items():
        tables = (fitted(case(100_000, np.random.default_rng([0, r])), model) for r in range(R))
        runs = replicate(tables, names, targets=targets)
        print_table(
            [title, "True θ", "Full fit"],
            ([name, *(coverage(*runs[name, target]) for target in targets)] for name in names),
        )
        print()


def adult(R):
    """Two published tables. Each is taken to have the error of 1000 runs like ours."""
    folder = Path(os.environ["MVRS_SIM_DATA"])

    def sd_of_intercept(errors):
        variance, error = mean_and_error((errors[:, 0] - errors[:, 0].mean()) ** 2)
        return np.sqrt(variance), error / (2 * np.sqrt(variance))

    tables = [
        ("SD of the intercept", {"rows": "train"}, 200, WANG_ZHU_MA, sd_of_intercept),
        ("MSE", {"scaled": False}, 500, YAO_WANG, mse),
    ]
    for title, settings, n0, figures, measure in tables:
        runs = replicate([fitted(published.adult(folder, **settings))] * (5 * R), figures, n0)
        rows = []
        for (name, _), (errors, _) in runs.items():
            ours = measure(errors)
            theirs = figures[name], ours[1] * np.sqrt(len(errors) / 1000)
            rows.append([name, *beside(ours, theirs), 5 * R - len(errors)])
        print_table(["Adult", title, "Published", "z", "Failed"], rows)
        print()


def osmac_cases(R):
    """MSE in Wang, Zhu and Ma's cases, over many tables. Theirs, in brackets, is for one table."""
    rows = []
    for name, (case, figures) in FIGURE_2.items():
        tables = (fitted(case(10_000, np.random.default_rng([0, r]))) for r in range(R))
        ours = [mse(errors) for errors, _ in replicate(tables, WANG_ZHU_MA, n0=200).values()]
        cells = [
            f"{x:.3g} ± {e:.2g} ({theirs})" for (x, e), theirs in zip(ours, figures, strict=True)
        ]
        rows.append([name, *cells])
    print_table(["Case", *WANG_ZHU_MA], rows)


PARTS = {part.__name__: part for part in (reference, intervals, adult, osmac_cases)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, help="run just this part")
    parser.add_argument(
        "-R", type=int, default=200, help="replications; Adult gets 5 times as many"
    )
    arguments = parser.parse_args()
    with one_blas_thread():
        for name in [arguments.only] if arguments.only else PARTS:
            print(f"{PARTS[name].__doc__}\n")
            PARTS[name](arguments.R)
