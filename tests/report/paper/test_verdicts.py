import math
from itertools import product

import numpy as np
import pandas as pd
import pytest

from mvrs_sim.report.paper.claims import CLAIMS
from mvrs_sim.report.paper.findings import Finding
from mvrs_sim.report.paper.verdicts import Check, Verdict, case_verdicts, claim_verdict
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


def below_one(value, case="case", variant=""):
    return Check(case, "", Ratio(value, 0.01, 1000), high=1, variant=variant)


@pytest.mark.parametrize(
    ("values", "verdict"),
    [
        ([0.9, 0.97], Verdict.HOLDS),
        ([0.9, 0.99], Verdict.UNRESOLVED),
        ([0.9, 0.99, 1.1], Verdict.FAILS),
        ([1.025], Verdict.FAILS),
        ([1.025] + [0.9] * 19, Verdict.UNRESOLVED),  # One of twenty may stray so far by chance.
    ],
)
def test_a_case_is_as_good_as_its_worst_check(values, verdict):
    assert case_verdicts([below_one(value) for value in values]) == {"case": verdict}


@pytest.mark.parametrize(
    ("ours", "others", "verdict"),
    [
        (1.2, [1.2, 0.8], Verdict.DEPENDS),
        (0.8, [1.2, 0.8], Verdict.DEPENDS),
        (1.2, [1.2, 1.0], Verdict.UNRESOLVED),
        (1.2, [1.2, 1.3], Verdict.FAILS),
        (0.8, [0.8, 1.0], Verdict.HOLDS),
    ],
)
def test_an_open_choice_alone_cannot_decide_a_case(ours, others, verdict):
    checks = [below_one(ours), *(below_one(x, variant=str(i)) for i, x in enumerate(others))]
    assert case_verdicts(checks) == {"case": verdict}


@pytest.mark.parametrize(
    ("cases", "everywhere", "verdict"),
    [
        ("HHHH", True, Verdict.HOLDS),
        ("HHHF", True, Verdict.FAILS),
        ("HHHU", True, Verdict.MOSTLY),
        ("HHHF", False, Verdict.MOSTLY),
        ("HHFF", False, Verdict.FAILS),
        ("HHDF", False, Verdict.DEPENDS),
        ("HHUF", False, Verdict.UNRESOLVED),
        ("", False, Verdict.NOT_RUN),
    ],
)
def test_a_claim_goes_by_its_cases_and_its_wording(cases, everywhere, verdict):
    names = {"H": "HOLDS", "F": "FAILS", "U": "UNRESOLVED", "D": "DEPENDS"}
    assert claim_verdict([Verdict[names[x]] for x in cases], everywhere) is verdict


def test_the_evidence_counts_the_cases_and_names_the_exception():
    claim = next(claim for claim in CLAIMS if claim.name == "iboss_clean")
    checks = [below_one(0.8, case) for case in "abcd"]
    finding = Finding(claim, [*checks, below_one(1.5, "EXP"), below_one(0.5, "EXP", "share=1")])
    assert finding.verdict_text == "holds in most cases (4 of 5)"
    assert finding.evidence == (
        "IBOSS has 0.80 to 1.50 times the MSE of a random sampler; the claim holds in 4 cases, "
        "and depends on IBOSS's shortlist in Case 4."
    )


def made_up_results(mse, R):
    """Results in which each cell's mean squared error is mse(cell) and its estimate is 1."""
    samplers = ["unif", "opt", "mvrs_u", "mvrs_o", "omvrs_u", "omvrs_o", "iboss"]
    grid = product(["EXP"], samplers, [10, 100], [0, 0.1])
    summary = pd.DataFrame(grid, columns=["case", "sampler", "k", "outliers"])
    summary["cell"], summary["mse"] = summary.index, [mse(x) for x in summary.itertuples()]
    rows = summary.merge(pd.DataFrame({"replication": range(R)}), how="cross")
    noise = np.random.default_rng(0).gamma(4, 1 / 4, len(rows))
    rows = rows.assign(
        squared_error=rows["mse"] * noise, squared_error_cv=np.nan, mse_estimated=1.0
    )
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
        return Finding(claim, claim.checks({claim.presets[0]: results})).verdict

    assert verdict(true, 1000) is Verdict.HOLDS
    assert verdict(false, 1000) is Verdict.FAILS
    assert verdict(true, 3) is Verdict.UNRESOLVED
    assert Finding(claim, claim.checks({})).verdict is Verdict.NOT_RUN


def test_robustness_is_about_growth_and_not_about_who_wins():
    (claim,) = (claim for claim in CLAIMS if claim.name == "iboss_outliers")
    results = made_up_results(lambda x: 0.1 + x.outliers if x.sampler == "iboss" else 1, 1000)
    for check in claim.checks({"iboss_outliers": results}):
        assert abs(check.ratio.value - 2) < 4 * check.ratio.mcse < 0.3
