"""The rules that turn ratios of MSEs into a verdict on each case, and then on a claim."""

import math
from collections import Counter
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
    found: dict[str, dict[str, list[Verdict]]] = {}
    for check in checks:
        variants = found.setdefault(check.case, {})
        variants.setdefault(check.variant, []).append(check.verdict(len(checks)))
    return {
        case: _over_variants({name: _worst(verdicts) for name, verdicts in variants.items()})
        for case, variants in found.items()
    }


def claim_verdict(cases: Iterable[Verdict], everywhere: bool) -> Verdict:
    """Judge a claim by its cases. `everywhere` is whether the paper claims it for every one."""
    count = Counter(cases)
    total, holding = count.total(), count[Verdict.HOLDS]
    if not total:
        return Verdict.NOT_RUN
    if count[Verdict.FAILS] >= (1 if everywhere else total / 2):
        return Verdict.FAILS
    if holding > total / 2:
        return Verdict.HOLDS if holding == total else Verdict.MOSTLY
    return Verdict.DEPENDS if holding + count[Verdict.DEPENDS] > total / 2 else Verdict.UNRESOLVED


def _worst(verdicts: Sequence[Verdict]) -> Verdict:
    return min(verdicts, key=[Verdict.FAILS, Verdict.UNRESOLVED, Verdict.HOLDS].index)


def _over_variants(variants: dict[str, Verdict]) -> Verdict:
    """A choice of ours can neither make a case fail nor, if another choice fails, make it hold."""
    found, ours = set(variants.values()), variants.get("", Verdict.UNRESOLVED)
    if {Verdict.HOLDS, Verdict.FAILS} <= found:
        return Verdict.DEPENDS
    return Verdict.UNRESOLVED if ours is Verdict.FAILS and len(found) > 1 else ours
