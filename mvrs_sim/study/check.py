"""`check_sampler`, a statistical test that users can run on their own sampler.

It draws many subsamples of a small table, and tests whether their weights are unbiased.
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.errors import InputError, whole_number
from mvrs_sim.models.threads import one_blas_thread
from mvrs_sim.study.case_data import CaseData, dataset
from mvrs_sim.study.config.compose import configure
from mvrs_sim.study.grid import Cell, plan
from mvrs_sim.study.metrics import mean_and_mcse
from mvrs_sim.study.seeds import stream

SMALL_STUDY: dict[str, Any] = {"N": 2000, "n": 200, "n0": 400, "k": 5}
FALSE_ALARM = 1e-4  # the chance that a sound sampler fails
ROUNDING = 1e-6  # the least standard deviation, so that rounding error is not taken for bias


def check_sampler(
    sampler: str | Callable[..., Subsample], *, draws: int = 500, **keys: Any
) -> pd.DataFrame:
    """Raise AssertionError unless the sampler follows its seed and has unbiased weights.

    Within each of many groups of rows, unbiased weights add up on average to the number of rows in
    the group.

    Parameters
    ----------
    sampler : function or str
        A sampler that returns a `Subsample`, or its name.
    draws : int
        How many subsamples to draw. More can show a smaller bias.
    **keys
        Those of `run_study`, with a small N and n by default.

    Returns
    -------
    DataFrame
        For each group, the mean sum of weights as a ratio to its rows, with its z-score.

    Examples
    --------
    >>> check_sampler("unif", draws=100).loc["all rows", "ratio"].round(6).item()
    1.0
    """
    chosen = sampler if isinstance(sampler, str) else {"sampler": sampler}
    draws = whole_number("draws", draws, minimum=100)
    with one_blas_thread():
        (cells,) = plan([configure(**(SMALL_STUDY | keys), sampler=chosen)])
        if len(cells) > 1:
            raise InputError("check_sampler takes one case, one sampler, one n and one k")
        case = CaseData(cells[0].scenario, dataset(cells[0].scenario))
        _check_seed(cells[0], case)
        groups = _groups(case)
        members = np.column_stack(list(groups.values()))
        subsamples = (_draw(cells[0], case, i, i) for i in range(draws))
        totals = np.array([x.weights @ members[x.indices] for x in subsamples])
    ratio, mcse = mean_and_mcse(totals / members.sum(axis=0))
    z = (ratio - 1) / np.maximum(mcse, ROUNDING)
    table = pd.DataFrame({"ratio": ratio, "mcse": mcse, "z": z}, index=list(groups))
    worst = np.abs(z).argmax()
    critical = NormalDist().inv_cdf(1 - FALSE_ALARM / (2 * len(groups)))  # Bonferroni's
    if abs(z[worst]) > critical:
        raise AssertionError(
            f"the weights are biased: over {table.index[worst]} they add up to "
            f"{ratio[worst]:.3f} ± {mcse[worst]:.3f} times the number of rows"
        )
    return table


def _draw(cell: Cell, case: CaseData, pilot: int, draw: int) -> Subsample:
    """One checked subsample. `pilot` and `draw` choose the seeds of the pilot and the sampler."""
    scenario = cell.scenario
    sampler = cell.method.build()
    pilot_rng = stream(scenario.seed, scenario.case.name, pilot, "pilot")
    context = case._context(pilot_rng, [sampler])
    rng = stream(scenario.seed, scenario.case.name, draw, "draw")
    subsample = sampler(context, cell.n, cell.k, rng)
    try:
        return context.recall(subsample).subsample
    except InputError as error:
        raise AssertionError(str(error)) from None


def _check_seed(cell: Cell, case: CaseData) -> None:
    """Raise unless one seed gives one subsample, and another seed gives another."""

    def same(a: Subsample, b: Subsample) -> bool:
        return np.array_equal(a.indices, b.indices) and np.array_equal(a.weights, b.weights)

    first, other, again = (_draw(cell, case, 0, draw) for draw in (0, 1, 0))
    if not same(first, again):
        raise AssertionError("one seed gave two subsamples: draw only from the `rng` given")
    if first.random and len(first.indices) < cell.scenario.N and same(first, other):
        raise AssertionError(
            "two seeds gave one subsample: draw from the `rng` given, or return random=False"
        )


def _groups(case: CaseData) -> dict[str, np.ndarray]:
    """Masks for all rows, and for the low and high quarters of whatever a sampler might favour."""
    X = np.asarray(case.data.X)
    y = case.data.y
    problem = case.problem
    standardised = (X - X.mean(axis=0)) / np.maximum(X.std(axis=0), ROUNDING)
    responses = {"y": y} if y.ndim == 1 else {f"y[{j}]": column for j, column in enumerate(y.T)}
    measures = {
        **responses,
        "row number": np.arange(len(y)),
        "distance from the centre": (standardised**2).sum(axis=1),
        **dict(zip(problem.rows.columns, X.T, strict=True)),
    }
    if problem.family.has_linear_predictor:
        slopes = case.full_theta[problem.intercept :][: X.shape[1]]  # with softmax, of one class
        measures["linear predictor"] = X @ slopes
    groups = {"all rows": np.ones(len(y), bool)}
    for name, values in measures.items():
        groups[f"rows with low {name}"] = values <= np.quantile(values, 0.25)
        groups[f"rows with high {name}"] = values >= np.quantile(values, 0.75)
    return groups
