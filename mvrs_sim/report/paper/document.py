"""The whole report: figures, tables, verdicts and a manifest, and one page that holds them all."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from mvrs_sim.report import style
from mvrs_sim.report.labels import case_label, listing
from mvrs_sim.report.page import Section, replacing, write_manifest, write_page
from mvrs_sim.report.paper.claims import CLAIMS
from mvrs_sim.report.paper.findings import Finding
from mvrs_sim.report.paper.items import ITEMS, Item
from mvrs_sim.report.paper.runs import cases_not_run, how_to_add
from mvrs_sim.report.tables import Table
from mvrs_sim.study.storage.results import Results

_TITLE = "Reproduction of “Maximum-Variance-Reduction Stratification for Improved Subsampling”"
_INTRODUCTION = (
    "This page computes the figures and tables of the paper by Wang, Wang and Hu again, and judges "
    "its claims. The rules, and the places where we had to interpret the paper, are in "
    "docs/reproduction.md."
)
_RULES = (
    "Each claim is checked on ratios of MSEs, which use a control variate (mse_cv) where there is "
    "one. It holds in a case if every ratio's 95% interval lies in the range that it needs."
)
_READING = (
    "Bars span two Monte Carlo standard errors each way, and a thick pale line is the asymptotic "
    "MSE of Theorem 1, which takes the full fit for the pilot. "
    "Published numbers are those of the paper's five tables; none is read off its "
    "figures.",
    "Covertype is by Blackard (1998), doi:10.24432/C50K5N, and SUSY by Whiteson (2014), "
    "doi:10.24432/C54606. Both are from the UCI Machine Learning Repository, CC BY 4.0.",
)
_BEYOND = (
    "Nothing below is a result or a claim of the paper.",
    "refine=P corrects an estimate with the full data's gradient in P further passes. Against "
    "time, a line joins one sampler at refine=0, 1 and 2, and horizontal bars span the quartiles "
    "of the time. UNIF(n0 + n) draws uniformly as many rows as the others use for pilot and "
    "subsample together. MVRS spends one pass on scoring the rows, so at refine=P it reads the "
    "data as often as uniform sampling does at P + 1.",
)


def is_complete(runs: Mapping[str, Results]) -> bool:
    """Whether every case of every preset was run, SUSY apart."""
    return all(set(cases_not_run(name, runs.get(name))) <= {"susy"} for name in ITEMS)


def write_report(runs: Mapping[str, Results], folder: Path, warning: str = "") -> Table:
    """Replace the report in `folder`, but only once the new one is whole. Gives the verdicts."""
    absent = {name: cases_not_run(name, runs.get(name)) for name in ITEMS}
    findings = [Finding(claim, claim.checks(runs)) for claim in CLAIMS]
    verdicts = _verdicts(findings, absent)
    with replacing(folder) as draft:
        verdicts.write(draft / "tables", warning)
        items = {
            name: _item_section(item, runs.get(name), absent[name], draft, warning)
            for name, item in ITEMS.items()
        }
        sections = [
            Section("Verdicts", link="Verdicts", paragraphs=[_INTRODUCTION], tables=[verdicts]),
            *(_claim_section(finding, draft, warning) for finding in findings if finding.checks),
            Section("The paper's figures and tables", paragraphs=_READING),
            *(section for name, section in items.items() if ITEMS[name].place),
            Section("Beyond the paper", link="Beyond the paper", paragraphs=_BEYOND),
            *(section for name, section in items.items() if not ITEMS[name].place),
        ]
        write_manifest(draft, runs)
        write_page(draft, _TITLE, sections, list(runs.values()), warning)
    return verdicts


def _item_section(
    item: Item, results: Results | None, not_run: Sequence[str], folder: Path, warning: str
) -> Section:
    section = item.heading
    if results is not None:
        section = item.write(results, folder / "figures", folder / "tables", warning, not_run)
    if not not_run:
        return section
    cases = ", ".join(map(case_label, not_run))
    return replace(section, notice=f"{cases}: not run. {how_to_add(not_run)}")


def _claim_section(finding: Finding, folder: Path, warning: str) -> Section:
    table = finding.table
    table.write(folder / "tables", warning)
    return Section(
        finding.claim.statement,
        level=3,
        verdict=finding.verdict_text,
        paragraphs=[f"The paper: “{finding.claim.quotation}.”", finding.evidence],
        figures=style.save(finding.figure(), folder / "figures", table.name, warning),
        tables=[table],
    )


def _verdicts(findings: Sequence[Finding], absent: Mapping[str, Sequence[str]]) -> Table:
    rows = []
    for finding in findings:
        cases = [case_label(case) for name in finding.claim.presets for case in absent[name]]
        note = f" Not run: {listing(cases)}." if cases and finding.checks else ""
        rows.append((finding.claim.statement, finding.verdict_text, finding.evidence + note))
    shown = pd.DataFrame(rows, columns=["Claim", "Verdict", "Evidence"])
    return Table("verdicts", _RULES, shown.rename(columns=str.lower), shown)
