"""Coverage of 95% intervals for each kind of loss, by default and from subsamples.

Each replication draws a new table. "full" asks whether the interval holds that table's full fit,
and "population" whether it holds the true θ, taken as the mean of all the full fits.
"""

import argparse
import runpy
from functools import cache
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from tables import print_table

import mvrs_sim

N, D = 20_000, 9
PAPER = {"refine": 0, "n": 2000, "n0": 500}
SAMPLERS = ["unif", "opt", "mvrs_u", "mvrs_o", "omvrs_u", "omvrs_o", "mvrs_l", "leverage", "walk"]
OPTIONS = {
    "default": {},
    "default, sample weights": {"sample_weight": True},
    "default, ridge": {"ridge": 0.05},
    **{name: PAPER | {"sampler": name} for name in SAMPLERS},
    "balanced": PAPER | {"sampler": "balanced"},
    "own probabilities": PAPER | {"probabilities": lambda context: 1 + np.abs(context.X[:, 0])},
    "Poisson draw": PAPER | {"draw": "poisson"},
    "focus": PAPER | {"focus": [1, 2]},
    "sample weights": PAPER | {"sample_weight": True},
    "ridge": PAPER | {"ridge": 0.05},
    "unif, refine=1": PAPER | {"sampler": "unif", "refine": 1},
    **{f"mvrs_o, refine={passes}": PAPER | {"refine": passes} for passes in (1, 2, 3)},
}
# The rest take several times as long, and are run with --all.
MAIN = ["default", "default, sample weights", "unif", "mvrs_o", "mvrs_o, refine=1"]

Huber = runpy.run_path(str(Path(__file__).parents[1] / "examples/huber.py"))["Huber"]


def three_classes(eta, rng):
    return (np.stack([0 * eta, eta, -eta / 2]) + rng.gumbel(size=(3, len(eta)))).argmax(axis=0)


RESPONSES = {
    "logistic": lambda eta, rng: rng.logistic(size=N) < eta,
    "linear": lambda eta, rng: eta + rng.standard_normal(N) * np.exp(eta / 4),
    "poisson": lambda eta, rng: rng.poisson(np.exp(eta)),
    "gamma": lambda eta, rng: rng.gamma(2, np.exp(eta) / 2),
    "softmax": three_classes,
    "svm": lambda eta, rng: rng.logistic(size=N) < 4 * eta,
    "huber": lambda eta, rng: eta + rng.standard_t(3, N),
    "probit": lambda eta, rng: rng.standard_normal(N) < eta,
    "tweedie(1.5)": lambda eta, rng: rng.gamma(rng.poisson(np.exp(eta / 2)), np.exp(eta / 2)),
    "quantile(0.9)": lambda eta, rng: eta + rng.standard_t(5, N),
}


def replicate(model, replication, names):
    """For each option: θ̂, the full fit, both standard errors, and whether the fit warned."""
    rng = np.random.default_rng([list(RESPONSES).index(model), replication])
    X = (rng.standard_normal((N, D)) + rng.standard_normal((N, 1))) / np.sqrt(2)
    offset = np.log(rng.uniform(0.2, 1, N)) if model in ("poisson", "gamma") else None
    y = RESPONSES[model](0.1 + 0.1 * X.sum(axis=1) + (0 if offset is None else offset), rng)

    weights = rng.gamma(2, size=N)

    def fit(sample_weight=False, **options):
        loss = Huber() if model == "huber" else model
        options["sample_weight"] = weights if sample_weight else None
        return mvrs_sim.fit(X, y, loss, offset=offset, seed=replication, **options)

    @cache
    def full(ridge, sample_weight):
        return fit(sample_weight, ridge=ridge)

    found = []
    for options in map(OPTIONS.get, names):
        whole = full(options.get("ridge"), options.get("sample_weight"))
        exact = whole.params.T.ravel()
        if "quantile" in model and options.get("refine"):
            found.append(np.full((5, len(exact)), np.nan))  # a quantile cannot be refined
            continue
        result = fit(**options) if "refine" in options else whole
        errors = [np.sqrt(result.cov_params(t).diagonal()) for t in ("full", "population")]
        warned = np.full_like(errors[0], any("interval" in note for note in result.notes))
        found.append([result.params.T.ravel(), exact, *errors, warned])
    return found


def cell(rates, has_interval, warned):
    shown = [f"{rate:.1f}" if has else "–" for rate, has in zip(rates, has_interval, strict=True)]
    return " / ".join(shown) + "\\*" * int(warned > 0.5)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--R", type=int, default=100, help="replications")
    parser.add_argument("--models", nargs="+", default=list(RESPONSES), choices=RESPONSES)
    parser.add_argument("--all", action="store_true", help="every sampler and option")
    arguments = parser.parse_args()
    names = list(OPTIONS) if arguments.all else MAIN
    cells, worst_mcse = {}, 0
    for model in arguments.models:
        runs = Parallel(n_jobs=-1)(delayed(replicate)(model, r, names) for r in range(arguments.R))
        theta, full, se_full, se_population, warned = np.transpose(runs, (2, 1, 0, 3))
        truth = full.mean(axis=1, keepdims=True)
        hits = [abs(theta - full) <= 1.96 * se_full, abs(theta - truth) <= 1.96 * se_population]
        rates = 100 * np.mean(hits, axis=3)  # (target, option, replication)
        has_intervals = np.array([se_full, se_population]).min(axis=(2, 3)) > 0
        errors = rates.std(axis=2)[has_intervals] / np.sqrt(arguments.R)
        worst_mcse = max(worst_mcse, errors.max())
        cells[model] = list(
            map(cell, rates.mean(axis=2).T, has_intervals.T, warned.mean(axis=(1, 2)))
        )
    print_table(["Model", *names], ([model, *row] for model, row in cells.items()))
    print(f"\nR = {arguments.R}; Monte Carlo errors are at most {worst_mcse:.1f}.")
    print("* The result carries a note on its coverage.")


if __name__ == "__main__":
    main()
