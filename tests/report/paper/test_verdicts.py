import math
from itertools import product

import numpy as np
import pandas as pd
import pytest

from mvrs_sim.report.paper.claims import CLAIMS
from mvrs_sim.report.paper.verdicts import Check, Verdict, claim_verdict
from mvrs_sim.study.metrics import Ratio, paired_ratio
from mvrs_sim.study.storage.results import Results


def test_the_standard_error_is_the_spread_of_the_ratio_over_studies():
    rng, studies, R = np.random.default_rng(0), 300, 200

    def study():
        # The shared factor is most of the variance, so an error that ignored pairing would fail.
        errors = rng.gamma(3, size=(R, 1)) * rng.gamma(20, size=(R, 4)) * [0.8, 0.4, 1, 0.5]
        errors[rng.random(errors.shape) < 0.02] = np.nan
        return paired_ratio(pd.DataFrame(errors[:, :2]), pd.DataFrame(errors[:, 2:]))

    ratios = [study() for _ in range(studies)]
    z = np.array([math.log(ratio.value / 0.8) / ratio.relative_error for ratio in ratios])
    assert abs(z.mean()) < 4 / math.sqrt(studies)
    assert abs(z.std() - 1) < 4 / math.sqrt(2 * studies)


@pytest.mark.parametrize("top", [[1.0], [np.nan, np.nan, 1.0], [0.0, 0.0]])
def test_too_few_fits_resolve_nothing(top):
    ratio = paired_ratio(pd.DataFrame(top), pd.DataFrame(np.arange(len(top)) + 5.0))
    assert Check("case", "", ratio, high=1).verdict() is Verdict.UNRESOLVED


def below_one(value):
    return Check("case", "", Ratio(value, 0.01, 1000), high=1)


@pytest.mark.parametrize(
    ("values", "verdict"),
    [
        ([0.9, 0.97], Verdict.HOLDS),
        ([0.9, 0.99], Verdict.UNRESOLVED),
        ([0.9, 0.99, 1.1], Verdict.FAILS),
        ([1.025], Verdict.FAILS),
        ([1.025] + [0.9] * 19, Verdict.UNRESOLVED),  # One of twenty may stray so far by chance.
        ([], Verdict.NOT_RUN),
    ],
)
def test_a_claim_is_as_good_as_its_worst_check(values, verdict):
    assert claim_verdict([below_one(value) for value in values]) is verdict


def made_up_results(mse, R):
    """Results in which each cell's mean squared error is mse(cell) and its estimate is 1."""
    samplers = ["unif", "opt", "mvrs_u", "mvrs_o", "omvrs_u", "omvrs_o", "iboss"]
    grid = product(["EXP"], samplers, [10, 100], [0, 0.1])
    summary = pd.DataFrame(grid, columns=["case", "sampler", "k", "outliers"])
    summary["cell"], summary["mse"] = summary.index, [mse(x) for x in summary.itertuples()]
    rows = summary.merge(pd.DataFrame({"replication": range(R)}), how="cross")
    noise = np.random.default_rng(0).gamma(4, 1 / 4, len(rows))
    rows = rows.assign(squared_error=rows["mse"] * noise, mse_estimated=1.0)
    return Results(summary, pd.DataFrame(), rows, pd.DataFrame(), {})


# For each claim, the factor on a cell's MSE and its values where the claim is true and false.
WORLDS = {
    "stratifying": (lambda cell: cell.sampler.startswith("mvrs"), 0.8, 1.2),
    "strata": (lambda cell: cell.k == 100, 1, 0.7),
    "omvrs": (lambda cell: cell.sampler == "omvrs_o", 1, 0.7),
    "variance": (lambda cell: cell.sampler == "opt", 1, 1.3),
    "iboss_clean": (lambda cell: cell.sampler == "iboss" and not cell.outliers, 0.8, 1.2),
    "iboss_outliers": (lambda cell: cell.sampler == "iboss" and cell.outliers, 1.2, 0.8),
}


@pytest.mark.parametrize("claim", CLAIMS, ids=lambda claim: claim.name)
def test_each_claim_follows_the_results(claim):
    affected, true, false = WORLDS[claim.name]

    def verdict(factor, R):
        results = made_up_results(lambda cell: factor if affected(cell) else 1, R)
        return claim.judge({claim.presets[0]: results}).verdict

    assert verdict(true, 1000) is Verdict.HOLDS
    assert verdict(false, 1000) is Verdict.FAILS
    assert verdict(true, 3) is Verdict.UNRESOLVED
    assert claim.judge({}).verdict is Verdict.NOT_RUN
