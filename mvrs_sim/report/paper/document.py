"""The report on the paper: a verdict on each claim, then each figure and table, on one page.

It is made from `runs`, which maps the name of each preset that was run to its results. An *item*
is one figure or table, and its `place` is its number in the paper, if it has one.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from mvrs_sim.report.page import Section, replacing, write_manifest, write_page
from mvrs_sim.report.paper.claims import CLAIMS
from mvrs_sim.report.paper.findings import Finding
from mvrs_sim.report.paper.items import ITEMS, Item
from mvrs_sim.report.paper.runs import cases_not_run, how_to_add
from mvrs_sim.report.plots import theory_section
from mvrs_sim.report.typeset.labels import case_label, listing
from mvrs_sim.report.typeset.tables import Table
from mvrs_sim.study.storage.results import Results

_TITLE = "Reproduction of “Maximum-Variance-Reduction Stratification for Improved Subsampling”"
_INTRODUCTION = (
    "This page computes the figures and tables of the paper by Wang, Wang and Hu again, and judges "
    "its claims. The rules, and the places where we had to interpret the paper, are in "
    "docs/reproduction.md."
)
_RULES = (
    "Verdicts on the paper's claims. Each is checked on ratios of MSEs, and holds in a case if "
    "every ratio's 95% interval lies in the range that it needs."
)
_SOURCES = (
    "Published numbers are those of the paper's five tables; none is read off its figures.",
    "Covertype is by Blackard (1998), doi:10.24432/C50K5N, and SUSY by Whiteson (2014), "
    "doi:10.24432/C54606. Both are from the UCI Machine Learning Repository, CC BY 4.0.",
)
_BEYOND = (
    "Nothing below is a result or a claim of the paper.",
    "A refinement corrects an estimate with the full data's gradient, in one further pass. "
    "UNIF(n₀ + n) draws uniformly as many rows as the others use for pilot and subsample together. "
    "MVRS spends one pass on scoring the rows, so it reads the data as often as uniform sampling "
    "does with one more refinement.",
)


def is_complete(runs: Mapping[str, Results]) -> bool:
    """Whether every case of every preset was run, SUSY apart."""
    return all(set(cases_not_run(name, runs.get(name))) <= {"susy"} for name in ITEMS)


def write_report(
    runs: Mapping[str, Results], folder: Path, warning: str, show: Callable[[Table], None]
) -> None:
    """Replace the report in `folder` once the new one is whole. First `show` the verdicts."""
    absent = {name: cases_not_run(name, runs.get(name)) for name in ITEMS}
    findings = [Finding(claim, claim.checks(runs)) for claim in CLAIMS]
    verdicts = _verdict_table(findings, absent)
    of_paper = []
    beyond_paper = []
    if "mse_logistic" in runs:
        beyond_paper.append(replace(theory_section(runs["mse_logistic"]), level=3))
    for name, item in ITEMS.items():
        section = _item_section(item, runs.get(name), absent[name])
        if item.place:
            of_paper.append(section)
        else:
            beyond_paper.append(section)

    sections = [
        Section("Verdicts", link="Verdicts", paragraphs=[_INTRODUCTION], tables=[verdicts]),
        *(_claim_section(finding) for finding in findings if finding.checks),
        Section("The paper's figures and tables", paragraphs=_SOURCES),
        *of_paper,
        Section("Beyond the paper", link="Beyond the paper", paragraphs=_BEYOND),
        *beyond_paper,
    ]
    show(verdicts)
    with replacing(folder) as draft:
        write_manifest(draft, runs)
        write_page(draft, _TITLE, sections, list(runs.values()), warning)


def _item_section(item: Item, results: Results | None, not_run: Sequence[str]) -> Section:
    """The section for one figure or table, with a notice of any cases that were not run."""
    section = item.heading if results is None else item.section(results)
    if not not_run:
        return section
    cases = ", ".join(map(case_label, not_run))
    return replace(section, notice=f"{cases}: not run. {how_to_add(not_run)}")


def _claim_section(finding: Finding) -> Section:
    """The section for one claim: its verdict, its evidence, and the checks behind them."""
    return Section(
        finding.claim.statement,
        level=3,
        verdict=finding.verdict_text,
        paragraphs=[f"The paper: “{finding.claim.quotation}.”", finding.evidence],
        plots=[finding.plot],
        tables=[finding.table],
    )


def _verdict_table(findings: Sequence[Finding], absent: Mapping[str, Sequence[str]]) -> Table:
    """A row for each claim. `absent` has the cases that were not run, by preset."""
    rows = []
    for finding in findings:
        cases = [case_label(case) for name in finding.claim.presets for case in absent[name]]
        note = f" Not run: {listing(cases)}." if cases and finding.checks else ""
        rows.append((finding.claim.statement, finding.verdict_text, finding.evidence + note))
    shown = pd.DataFrame(rows, columns=["Claim", "Verdict", "Evidence"])
    return Table("verdicts", _RULES, shown.rename(columns=str.lower), shown)
