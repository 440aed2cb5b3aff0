"""Deciding a claim from replications: ratios of means, their Monte Carlo errors, and verdicts."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from mvrs_sim.study.metrics import ALPHA, Ratio


class Verdict(StrEnum):
    HOLDS = "holds"
    UNRESOLVED = "not resolved at this R"
    FAILS = "fails"
    NOT_RUN = "not run"


@dataclass(frozen=True)
class Check:
    """One ratio that a claim needs to lie between `low` and `high`."""

    case: str
    what: str
    ratio: Ratio
    low: float = 0
    high: float = math.inf

    def verdict(self, checks: int = 1) -> Verdict:
        """Judge the ratio as one of so many checks.

        One failed check sinks a claim, so failing takes a Bonferroni interval. A claim holds only
        if all its checks do, so holding needs no such correction.
        """
        lower, upper = self.ratio.interval()
        if self.low <= lower and upper <= self.high:
            return Verdict.HOLDS
        lower, upper = self.ratio.interval(ALPHA / checks)
        return Verdict.FAILS if upper < self.low or lower > self.high else Verdict.UNRESOLVED


def check_verdicts(checks: Sequence[Check]) -> list[Verdict]:
    return [check.verdict(len(checks)) for check in checks]


def claim_verdict(checks: Sequence[Check]) -> Verdict:
    found = Counter(check_verdicts(checks))
    worst_first = [Verdict.FAILS, Verdict.UNRESOLVED, Verdict.HOLDS]
    return next((verdict for verdict in worst_first if found[verdict]), Verdict.NOT_RUN)
