"""What the results say of a claim: its verdict, one sentence, a plot and a table of its checks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mvrs_sim.report import style
from mvrs_sim.report.page import Plot
from mvrs_sim.report.paper.claims import Claim
from mvrs_sim.report.paper.verdicts import Check, Verdict, case_verdicts, claim_verdict
from mvrs_sim.report.typeset.labels import case_label, listing, short_case_label
from mvrs_sim.report.typeset.numerals import ranges, with_errors
from mvrs_sim.report.typeset.tables import Table

_MOST_CASES_NAMED = 3
_COMPARISON_LOOKS: list[dict[str, Any]] = [
    {"color": "#004488", "marker": "o"},
    {"color": "#BB5566", "marker": "s"},
    {"color": "#997700", "marker": "D"},
    {"color": "#225555", "marker": "^"},
]


@dataclass(frozen=True)
class Finding:
    """A claim together with the checks that the results gave for it."""

    claim: Claim
    checks: Sequence[Check]

    @cached_property
    def cases(self) -> dict[str, Verdict]:
        """The verdict in each case."""
        return case_verdicts(self.checks)

    @property
    def verdict(self) -> Verdict:
        return claim_verdict(self.cases.values(), self.claim.everywhere)

    @property
    def verdict_text(self) -> str:
        """The verdict with its count of cases, or with the choice on which it depends."""
        if self.verdict is Verdict.MOSTLY:
            holding = list(self.cases.values()).count(Verdict.HOLDS)
            return f"{self.verdict} ({holding} of {len(self.cases)})"
        return self._verdict_in_words(self.verdict)

    @property
    def evidence(self) -> str:
        """One sentence: the range of the ratios, and the cases that stand under each verdict."""
        ratios = self._values.loc[self._values["variant"] == "", "ratio"].dropna()
        if ratios.empty:
            return "No results."
        clauses = []
        for verdict in (Verdict.HOLDS, Verdict.DEPENDS, Verdict.FAILS, Verdict.UNRESOLVED):
            cases = [case for case, found in self.cases.items() if found is verdict]
            if not cases:
                continue
            is_unresolved = verdict is Verdict.UNRESOLVED
            words = "is not resolved" if is_unresolved else self._verdict_in_words(verdict)
            clauses.append(f"{words} in {self._cases_phrase(cases)}")
        least = f"{ratios.min():.2f}"
        most = f"{ratios.max():.2f}"
        span = least if least == most else f"{least} to {most}"
        return f"{self.claim.finding.format(span)}; the claim {', and '.join(clauses)}."

    def _cases_phrase(self, cases: Sequence[str]) -> str:
        """Name these cases if they are few, and otherwise count them."""
        if len(cases) <= _MOST_CASES_NAMED:
            return listing(map(short_case_label, cases))
        if len(cases) == len(self.cases):
            return f"all {len(cases)} cases"
        return f"{len(cases)} cases"

    @property
    def table(self) -> Table:
        """A row for each check."""
        values = self._values
        shown = pd.DataFrame({"Case": values["case"].map(case_label)})
        shown["Comparison"] = values["comparison"]
        if values["variant"].any():
            shown[self._choice] = values["variant"].map(_choice_text)
        shown["Ratio"] = with_errors(values, "ratio")
        shown["95% interval"] = ranges(values["lower"], values["upper"])
        shown["Verdict"] = values["verdict"]
        caption = f"{self._caption} ± is the Monte Carlo standard error."
        return Table(f"claim_{self.claim.name}", caption, values, shown)

    @property
    def plot(self) -> Plot:
        caption = f"{self._caption} Bars are 95% intervals, and the claimed range is shaded."
        return Plot(f"claim_{self.claim.name}", caption, self._figure())

    @property
    def _caption(self) -> str:
        R = max(check.ratio.R for check in self.checks)
        caption = f"The claim “{self.claim.statement}”. {self.claim.rule}"
        if self._values["variant"].any():
            caption += f" A further study, at one n, varies the share of rows in {self._choice}."
        return f"{caption} Verdict, from up to R = {R} replications: {self.verdict_text}."

    def _figure(self) -> Figure:
        """Each ratio with its 95% interval, in a row for each case, over the range it needs."""
        values = self._values
        names = pd.Series(map(self._row_name, values["case"], values["variant"]), values.index)
        rows = list(names.unique())
        # The checks in one row are spread evenly over most of its height.
        in_row = names.groupby(names)
        offsets = 0.8 * ((in_row.cumcount() + 0.5) / in_row.transform("size") - 0.5)
        values = values.assign(y=names.map(rows.index) + offsets)

        with style.styled():
            figure = style.blank(1.1 + 0.08 * len(rows) + 0.08 * len(values))
            axes = figure.add_subplot()
            legend: dict[str, Any] = {}
            comparisons = values.groupby("comparison", sort=False)
            for (name, own), look in zip(comparisons, cycle(_COMPARISON_LOOKS), strict=False):
                bars = np.abs([own["ratio"] - own["lower"], own["upper"] - own["ratio"]])
                drawn = axes.errorbar(own["ratio"], own["y"], xerr=bars, ls="", capsize=0, **look)
                legend[str(name)] = drawn.lines[0]
            axes.axvline(1, **style.REFERENCE)

            left, right = self._axis_limits()
            low = max(self.checks[0].low, left)
            high = min(self.checks[0].high, right)
            legend["Claimed range"] = axes.axvspan(low, high, color="#e3f0e3", zorder=0)
            axes.set(xlim=(left, right), ylim=(len(rows) - 0.5, -0.5), xlabel=self.claim.axis)
            axes.set_yticks(range(len(rows)), rows)
            axes.set_yticks(np.arange(len(rows)) + 0.5, minor=True)
            axes.grid(False, axis="y")
            axes.grid(True, "minor", "y", color="#cccccc")  # lines between the rows
            if right > 2 * left:
                style.log_axis(axes.xaxis, self.claim.axis)
            style.add_legend(figure, legend)
        return figure

    def _row_name(self, case: str, variant: str) -> str:
        name = short_case_label(case)
        return f"{name}, {self._choice} {_choice_text(variant)}" if variant else name

    def _axis_limits(self) -> tuple[float, float]:
        """Limits that take in 1, every ratio and the ends of the claimed range.

        They take in the intervals too, unless a very wide one would squeeze the others.
        """
        values = self._values
        claimed = [end for end in (self.checks[0].low, self.checks[0].high) if 0 < end < np.inf]
        points = pd.Series([*values["ratio"], 1, *claimed])
        left = max(points.min() / 1.5, min(points.min(), values["lower"].min()))
        right = min(points.max() * 1.5, max(points.max(), values["upper"].max()))
        return left / 1.03, right * 1.03

    @cached_property
    def _values(self) -> pd.DataFrame:
        """The numbers and the verdict of each check, with those of a case together."""
        case_order = list(self.cases)
        rows = []
        for check in sorted(self.checks, key=lambda check: case_order.index(check.case)):
            ratio = check.ratio
            numbers = (ratio.value, ratio.mcse, *ratio.interval())
            verdict = str(check.verdict(len(self.checks)))
            rows.append((check.case, check.comparison, check.variant, *numbers, verdict))
        number_columns = ["ratio", "ratio_mcse", "lower", "upper"]
        return pd.DataFrame(
            rows, columns=["case", "comparison", "variant", *number_columns, "verdict"]
        )

    @property
    def _choice(self) -> str:
        """The name of the setting that the paper leaves open, if the claim has one."""
        return self.claim.choice.name if self.claim.choice else ""

    def _verdict_in_words(self, verdict: Verdict) -> str:
        return f"{verdict} {self._choice}" if verdict is Verdict.DEPENDS else str(verdict)


def _choice_text(variant: str) -> str:
    """The value in a variant such as "sampler.iboss.share=0.5"."""
    return variant.partition("=")[2] or "main study"
