"""The rules that turn ratios of MSEs into a verdict on each case, and then on a claim.

A check is judged by its confidence interval, a case by its checks, and a claim by its cases.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum

from mvrs_sim.study.metrics import ALPHA, Ratio


class Verdict(StrEnum):
    HOLDS = "holds"
    MOSTLY = "holds in most cases"
    DEPENDS = "depends on"
    UNRESOLVED = "not resolved at this R"
    FAILS = "fails"
    NOT_RUN = "not run"


_WORST_FIRST = [Verdict.FAILS, Verdict.UNRESOLVED, Verdict.HOLDS]


@dataclass(frozen=True)
class Check:
    """One ratio that a claim needs to lie between `low` and `high`.

    `variant` is empty for our own reading of the paper. Otherwise it names another value of a
    choice that the paper leaves open.
    """

    case: str
    comparison: str
    ratio: Ratio
    low: float = 0
    high: float = math.inf
    variant: str = ""

    def verdict(self, checks: int = 1) -> Verdict:
        """Judge the ratio as one of so many checks.

        One failed check sinks a case, so failing takes a Bonferroni interval. A case holds only
        if all its checks do, so holding needs no such correction.
        """
        lower, upper = self.ratio.interval()
        if self.low <= lower and upper <= self.high:
            return Verdict.HOLDS
        lower, upper = self.ratio.interval(ALPHA / checks)
        return Verdict.FAILS if upper < self.low or lower > self.high else Verdict.UNRESOLVED


def case_verdicts(checks: Sequence[Check]) -> dict[str, Verdict]:
    """Judge each case by its worst check, under each variant, and then over the variants."""
    worst: dict[str, dict[str, Verdict]] = defaultdict(dict)  # by case, and then by variant
    for check in checks:
        so_far = worst[check.case].get(check.variant, Verdict.HOLDS)
        verdict = check.verdict(len(checks))
        worst[check.case][check.variant] = min(so_far, verdict, key=_WORST_FIRST.index)
    return {case: _over_variants(variants) for case, variants in worst.items()}


def claim_verdict(cases: Iterable[Verdict], everywhere: bool) -> Verdict:
    """Judge a claim by its cases. `everywhere` is whether the paper claims it for every one."""
    count = Counter(cases)
    total = count.total()
    holding = count[Verdict.HOLDS]
    if not total:
        return Verdict.NOT_RUN
    if count[Verdict.FAILS] >= (1 if everywhere else total / 2):
        return Verdict.FAILS
    if holding > total / 2:
        return Verdict.HOLDS if holding == total else Verdict.MOSTLY
    if holding + count[Verdict.DEPENDS] > total / 2:
        return Verdict.DEPENDS
    return Verdict.UNRESOLVED


def _over_variants(variants: dict[str, Verdict]) -> Verdict:
    """Judge a case from its verdict under each value of a setting that the paper leaves open.

    If it holds under one value and fails under another, it depends on the setting. Otherwise our
    own value decides, but it cannot fail the case unless all the other values do so too.
    """
    found = set(variants.values())
    if {Verdict.HOLDS, Verdict.FAILS} <= found:
        return Verdict.DEPENDS
    ours = variants.get("", Verdict.UNRESOLVED)
    if ours is Verdict.FAILS and len(found) > 1:
        return Verdict.UNRESOLVED
    return ours
