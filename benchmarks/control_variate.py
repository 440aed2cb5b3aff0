"""What the control variate saves, what it costs, and whether its intervals cover.

A *saving* is how many times more replications the plain mean needs for the same Monte Carlo error.
An argument below 1, such as 0.2, shortens the first two parts by that factor.
"""

import sys
from time import perf_counter
from unittest.mock import patch

import numpy as np
from tables import print_table

from mvrs_sim import run_study
from mvrs_sim.inference.control_variate import adjusted
from mvrs_sim.models.threads import one_blas_thread
from mvrs_sim.study import metrics, replication
from mvrs_sim.study.config.compose import configure
from mvrs_sim.study.grid import plan

SCALE = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0
CASES = ["mzNormal", "nzNormal", "ueNormal", "EXP"]


def outcomes(R, **keys):
    """Each cell's replications, computed in this process."""
    (cells,) = plan([configure(**keys)])
    computed = replication.compute(cells, range(round(R * SCALE)))
    return {cell: computed[cell.key] for cell in cells}


def saving_and_cost(case):
    """At the paper's sizes. The variate's time is taken inside the same replications."""
    spent, control = [], replication._control_variate

    def timed(*arguments):
        start = perf_counter()
        value = control(*arguments)
        spent.append(perf_counter() - start)
        return value

    outcomes(2 / SCALE, case=case)  # makes the table, and all that is worked out once
    with patch.object(replication, "_control_variate", timed):
        start = perf_counter()
        rows = [metrics.summarise(x) for x in outcomes(100, case=case).values()]
        seconds = perf_counter() - start
    return [(x["mse_mcse"] / x["mse_cv_mcse"]) ** 2 for x in rows], sum(spent), seconds


def print_savings():
    found = {case: saving_and_cost(case) for case in CASES}
    savings, spent, seconds = zip(*found.values(), strict=True)
    found["all"] = np.concatenate(savings), sum(spent), sum(seconds)
    print_table(
        ["Case", "Median saving", "Least", "Most", "Extra time"],
        [
            [case, *(f"{f(x):.1f}" for f in (np.median, min, max)), f"{own / (total - own):.1%}"]
            for case, (x, own, total) in found.items()
        ],
    )


def coverage(errors, controls, R):
    """Cut a long run into studies of R, and see how many of them cover its plain mean."""
    studies = np.arange(len(errors) // R * R).reshape(-1, R)
    values = [adjusted(errors[rows], controls[rows]) for rows in studies]
    estimates, mcse = metrics.mean_and_mcse(np.transpose(values))
    sharp = adjusted(errors, controls)
    return [np.abs(estimates - x.mean()) <= 2 * mcse for x in (errors, sharp)]


def print_coverage():
    """The long run's plain mean has an error of its own, which lowers the coverage a little.

    At this length its variance is about an eighth of that of one study of 200.
    """
    covered, z = {50: [], 200: []}, []
    for x in outcomes(20_000, sampler=["unif", "mvrs_o"], N=10_000, n=1000).values():
        fitted = x.failure == ""
        errors = metrics.per_replication(x)["squared_error"][fitted]
        controls = x.measure("control")[fitted]
        z.append(np.divide(*metrics.mean_and_mcse(controls)))
        for R, found in covered.items():
            found.append(coverage(errors, controls, R))
    pooled = {R: np.concatenate(found, axis=1) for R, found in covered.items()}
    print_table(
        ["R", "Studies", "Cover the long run's mse", "Cover its mse_cv"],
        [[R, x.shape[1], *(f"{share:.1%}" for share in x.mean(axis=1))] for R, x in pooled.items()],
    )
    print("\nThe mean of C in each long run, in standard errors:", *(f"{x:.1f}" for x in z))


def print_gain():
    summary = run_study(case="mzNormal", N=100_000, R=200, n=1000, n_jobs=1).summary
    print_table(
        ["Sampler", "Gain at n = 1000, R = 200", "Errors from zero"],
        [
            [x.sampler, f"{x.gain:.1%} ± {x.gain_mcse:.1%}", f"{x.gain / x.gain_mcse:.1f}"]
            for x in summary.dropna(subset="gain").itertuples()
        ],
    )


if __name__ == "__main__":
    with one_blas_thread():
        for section in (print_savings, print_coverage, print_gain):
            section()
            print()
