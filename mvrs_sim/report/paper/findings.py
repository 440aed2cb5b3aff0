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
_LOOKS: list[dict[str, Any]] = [
    {"color": colour, "marker": marker}
    for colour, marker in zip(["#004488", "#BB5566", "#997700", "#225555"], "osD^", strict=True)
]


@dataclass(frozen=True)
class Finding:
    claim: Claim
    checks: Sequence[Check]

    @cached_property
    def cases(self) -> dict[str, Verdict]:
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
            if cases := [case for case, found in self.cases.items() if found is verdict]:
                few = len(cases) <= _MOST_CASES_NAMED
                counted = "all " * (len(cases) == len(self.cases)) + f"{len(cases)} cases"
                where = listing(map(short_case_label, cases)) if few else counted
                unresolved = verdict is Verdict.UNRESOLVED
                words = "is not resolved" if unresolved else self._verdict_in_words(verdict)
                clauses.append(f"{words} in {where}")
        span = " to ".join(dict.fromkeys(f"{x:.2f}" for x in (ratios.min(), ratios.max())))
        return f"{self.claim.finding.format(span)}; the claim {', and '.join(clauses)}."

    @property
    def table(self) -> Table:
        values = self._values
        shown = {
            "Case": values["case"].map(case_label),
            "Comparison": values["comparison"],
            **(
                {self._choice: values["variant"].map(_choice_text)}
                if values["variant"].any()
                else {}
            ),
            "Ratio": with_errors(values, "ratio"),
            "95% interval": ranges(values["lower"], values["upper"]),
            "Verdict": values["verdict"],
        }
        caption = f"{self._caption} ± is the Monte Carlo standard error."
        return Table(f"claim_{self.claim.name}", caption, values, pd.DataFrame(shown))

    @property
    def plot(self) -> Plot:
        caption = f"{self._caption} Bars are 95% intervals, and the claimed range is shaded."
        return Plot(f"claim_{self.claim.name}", caption, self._figure())

    @property
    def _caption(self) -> str:
        claim, R = self.claim, max(check.ratio.R for check in self.checks)
        caption = f"The claim “{claim.statement}”. {claim.rule}"
        if self._values["variant"].any():
            caption += f" A further study, at one n, varies the share of rows in {self._choice}."
        return f"{caption} Verdict, from up to R = {R} replications: {self.verdict_text}."

    def _figure(self) -> Figure:
        """Each ratio with its 95% interval, in a row for each case, over the range it needs."""
        values = self._values
        choices = values["variant"].map(lambda x: x and f", {self._choice} {_choice_text(x)}")
        names = values["case"].map(short_case_label) + choices
        cases, own = list(names.unique()), names.groupby(names)
        y = names.map(cases.index) + 0.8 * ((own.cumcount() + 0.5) / own.transform("size") - 0.5)
        with style.styled():
            figure = style.blank(1.1 + 0.08 * len(cases) + 0.08 * len(values))
            axes, legend = figure.add_subplot(), {}
            series = values.assign(y=y).groupby("comparison", sort=False)
            for (name, rows), look in zip(series, cycle(_LOOKS), strict=False):
                bars = np.abs(rows[["lower", "upper"]].to_numpy().T - rows["ratio"].to_numpy())
                drawn = axes.errorbar(rows["ratio"], rows["y"], xerr=bars, ls="", capsize=0, **look)
                legend[str(name)] = drawn.lines[0]
            axes.axvline(1, **style.REFERENCE)
            low, high = self.checks[0].low, self.checks[0].high
            # A very wide interval must not squeeze the others.
            centres = pd.Series([*values["ratio"], 1, low or 1, high if high < np.inf else 1])
            left = max(centres.min() / 1.5, min(centres.min(), values["lower"].min())) / 1.03
            right = min(centres.max() * 1.5, max(centres.max(), values["upper"].max())) * 1.03
            needed = axes.axvspan(max(low, left), min(high, right), color="#e3f0e3", zorder=0)
            axes.set(xlim=(left, right), ylim=(len(cases) - 0.5, -0.5), xlabel=self.claim.axis)
            axes.set_yticks(range(len(cases)), cases)
            axes.set_yticks(np.arange(len(cases)) + 0.5, minor=True)
            axes.grid(False, axis="y")
            axes.grid(True, "minor", "y", color="#cccccc")
            if right > 2 * left:
                style.log_axis(axes.xaxis, self.claim.axis)
            style.add_legend(figure, legend | {"Claimed range": needed})
        return figure

    @cached_property
    def _values(self) -> pd.DataFrame:
        rows = [
            (c.case, c.comparison, c.variant, c.ratio.value, c.ratio.mcse, *c.ratio.interval())
            for c in self.checks
        ]
        columns = ["case", "comparison", "variant", "ratio", "ratio_mcse", "lower", "upper"]
        verdicts = [str(check.verdict(len(self.checks))) for check in self.checks]
        values = pd.DataFrame(rows, columns=columns).assign(verdict=verdicts)
        return values.sort_values(
            "case", key=lambda x: x.map(list(self.cases).index), kind="stable"
        )

    @property
    def _choice(self) -> str:
        return self.claim.choice.name if self.claim.choice else ""

    def _verdict_in_words(self, verdict: Verdict) -> str:
        return f"{verdict} {self._choice}" if verdict is Verdict.DEPENDS else str(verdict)


def _choice_text(variant: str) -> str:
    return variant.partition("=")[2] or "main study"
