"""The paper's claims, each as ratios of MSEs that must lie in a stated range."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from mvrs_sim.report import tables
from mvrs_sim.report.labels import case_label, method_label
from mvrs_sim.report.pairing import estimated_ratio, mse_ratio, select
from mvrs_sim.report.paper.verdicts import Check, Verdict, check_verdicts, claim_verdict
from mvrs_sim.study.storage.results import Results

# The paper puts no number on "near", "flat" or "accurate". One margin serves for all three.
MARGIN = 0.1
_NEAR = {"low": 1 - MARGIN, "high": 1 + MARGIN}
_RANDOM = ["unif", "opt", "mvrs_u", "mvrs_o"]

Checker = Callable[[Results, str, pd.DataFrame], Iterator[Check]]


@dataclass(frozen=True)
class Claim:
    name: str
    statement: str
    rule: str
    presets: tuple[str, ...]
    checker: Checker  # Gives the checks on one case's cells.

    def judge(self, runs: Mapping[str, Results]) -> "Finding":
        checks = [
            check
            for preset in self.presets
            if preset in runs
            for case, cells in runs[preset].summary.groupby("case", sort=False)
            for check in self.checker(runs[preset], str(case), cells)
        ]
        return Finding(self, checks)


@dataclass(frozen=True)
class Finding:
    claim: Claim
    checks: Sequence[Check]

    @property
    def verdict(self) -> Verdict:
        return claim_verdict(self.checks)

    @property
    def evidence(self) -> str:
        """Count the checks by their verdicts, and say where those lie that do not hold."""
        if not self.checks:
            return "No results."
        judged = list(zip(self.checks, check_verdicts(self.checks), strict=True))
        holding = sum(verdict is Verdict.HOLDS for _, verdict in judged)
        sentences = [f"{holding} of {len(judged)} checks hold."]
        doubtful = {check.case for check, verdict in judged if verdict is not Verdict.HOLDS}
        if doubtful and (clear := {c.case: None for c in self.checks if c.case not in doubtful}):
            sentences.append(f"All hold on {', '.join(map(case_label, clear))}.")
        for kind, word in [(Verdict.FAILS, "Failing"), (Verdict.UNRESOLVED, "Not resolved")]:
            if cases := [case_label(check.case) for check, verdict in judged if verdict is kind]:
                sentences.append(f"{word}: {len(cases)}, on {', '.join(dict.fromkeys(cases))}.")
        ratios = pd.Series([check.ratio.value for check in self.checks]).dropna()
        if len(ratios):
            low, high = tables.number(ratios.min()), tables.number(ratios.max())
            sentences.append(f"Ratios run from {low} to {high}.")
        return " ".join(sentences)

    @property
    def table(self) -> tables.Table:
        values = pd.DataFrame(
            [
                (c.case, c.what, c.ratio.value, c.ratio.mcse, *c.ratio.interval(), str(verdict))
                for c, verdict in zip(self.checks, check_verdicts(self.checks), strict=True)
            ],
            columns=["case", "comparison", "ratio", "ratio_mcse", "lower", "upper", "verdict"],
        )
        shown = {
            "Case": values["case"].map(case_label),
            "Comparison": values["comparison"],
            "Ratio": tables.with_errors(values, "ratio"),
            "95% interval": tables.ranges(values["lower"], values["upper"]),
            "Verdict": values["verdict"],
        }
        caption = f"{self.claim.statement}: {self.verdict}. {self.claim.rule}"
        return tables.Table(f"claim_{self.claim.name}", caption, values, pd.DataFrame(shown))


def _versus(
    results: Results,
    case: str,
    cells: pd.DataFrame,
    pairs: list[tuple[str, str]],
    suffix: str = "",
    **bounds: float,
) -> Iterator[Check]:
    for top, bottom in pairs:
        if {top, bottom} <= set(cells["sampler"]):
            ratio = mse_ratio(results, select(cells, sampler=top), select(cells, sampler=bottom))
            what = f"{method_label(top)} ÷ {method_label(bottom)}{suffix}"
            yield Check(case, what, ratio, **bounds)


def _strata_help(results: Results, case: str, cells: pd.DataFrame) -> Iterator[Check]:
    return _versus(results, case, cells, [("mvrs_u", "unif"), ("mvrs_o", "opt")], high=1)


def _gains_flatten(results: Results, case: str, cells: pd.DataFrame) -> Iterator[Check]:
    for sampler, own in cells.groupby("sampler", sort=False):
        many, ten = own[own["k"] > 10], select(own, k=10)
        if len(many) and len(ten):
            what = f"{method_label(str(sampler))}, k > 10 ÷ k = 10"
            yield Check(case, what, mse_ratio(results, many, ten), **_NEAR)


def _near_omvrs(results: Results, case: str, cells: pd.DataFrame) -> Iterator[Check]:
    pairs = [("mvrs_u", "omvrs_u"), ("mvrs_o", "omvrs_o")]
    return _versus(results, case, cells, pairs, "", **_NEAR)


def _variance_accurate(results: Results, case: str, cells: pd.DataFrame) -> Iterator[Check]:
    for sampler, own in cells.groupby("sampler", sort=False):
        what = f"{method_label(str(sampler))}, estimated ÷ empirical"
        yield Check(case, what, estimated_ratio(results, own), **_NEAR)


def _iboss_wins(results: Results, case: str, cells: pd.DataFrame) -> Iterator[Check]:
    pairs = [("iboss", rival) for rival in _RANDOM]
    return _versus(results, case, select(cells, outliers=0), pairs, high=1)


def _iboss_loses(results: Results, case: str, cells: pd.DataFrame) -> Iterator[Check]:
    pairs = [("iboss", rival) for rival in _RANDOM]
    for share, own in cells[cells["outliers"] > 0].groupby("outliers"):
        yield from _versus(results, case, own, pairs, f", {share:.0%} outliers", low=1)


CLAIMS = (
    Claim(
        "stratifying",
        "Stratifying helps in every case",
        "In each case, MVRS-U has a lower MSE than UNIF, and MVRS-O than OPT, over the four n.",
        ("mse_logistic", "mse_robustness", "mse_svm", "real_data"),
        _strata_help,
    ),
    Claim(
        "strata",
        "Gains flatten past k = 10",
        f"In Cases 1–4, the MSE over k = 50 and 100 is within {MARGIN:.0%} of that at k = 10.",
        ("strata",),
        _gains_flatten,
    ),
    Claim(
        "omvrs",
        "MVRS is near OMVRS",
        f"In Case 1, the MSE of MVRS is within {MARGIN:.0%} of that of OMVRS, over the four n.",
        ("omvrs",),
        _near_omvrs,
    ),
    Claim(
        "variance",
        "The variance estimate is accurate",
        f"In Cases 1–4, each method's mean estimated MSE is within {MARGIN:.0%} of its empirical "
        "MSE, over the four n.",
        ("variance",),
        _variance_accurate,
    ),
    Claim(
        "iboss_clean",
        "IBOSS wins on clean data",
        "In Cases 1–4, IBOSS has a lower MSE than each random sampler, over the four n.",
        ("iboss",),
        _iboss_wins,
    ),
    Claim(
        "iboss_outliers",
        "IBOSS loses with outliers",
        "In Cases 1–4, at each share of outliers, IBOSS has a higher MSE than each random sampler.",
        ("iboss_outliers",),
        _iboss_loses,
    ),
)
