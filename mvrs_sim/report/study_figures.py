"""What every study writes in its `out` folder for people to read: figures, tables and a page."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.report import style
from mvrs_sim.report.cells import settings
from mvrs_sim.report.figures import measure_figure
from mvrs_sim.report.labels import case_label, listing
from mvrs_sim.report.page import Section, failure_text, write_page
from mvrs_sim.report.paper.adult import ADULT_ITEMS
from mvrs_sim.report.paper.items import ITEMS
from mvrs_sim.report.paper.preset_diff import differences
from mvrs_sim.report.summaries import metric_table, summary_table
from mvrs_sim.study.storage.results import Results

_ITEMS = ITEMS | ADULT_ITEMS
_UNFINISHED = "The study is not finished: these are the replications that were stored."


def check_report(report: Mapping[str, Any], columns: Sequence[str]) -> None:
    """Refuse a bad `report.item` or `report.x` before any work. `columns` are what x may name."""
    if not isinstance(report, Mapping):
        raise InputError("report takes the keys report.x and report.item")
    for key, known in [("item", list(_ITEMS)), ("x", columns)]:
        if (name := report.get(key)) is not None and name not in known:
            raise unknown_name(f"report.{key}", name, known)


def write_figures(results: Results, out: Path) -> list[Path]:
    """Write a figure and a table for each measure, a preset's own, and the page that has them all.

    Gives the paths of the figures and of the page.
    """
    report = results.manifest["jobs"][-1]["config"].get("report")
    report = report if isinstance(report, dict) else {}
    # A setting that was not varied has no column.
    x = report.get("x") if report.get("x") in settings(results.summary) else None
    check_report(report | {"x": x}, settings(results.summary))
    item = _ITEMS.get(report.get("item", ""))
    changed = differences(item.preset, results) if item else ""
    warning = (changed if results.complete else f"{_UNFINISHED} {changed}").strip()

    table = summary_table(results)
    table.write(out / "tables", warning)
    sections = [Section("All cells", link="All cells", text=failure_text(results), tables=[table])]
    for y in ["mse", *results.metrics]:
        table, title = metric_table(results, y), "MSE" if y == "mse" else y
        table.write(out / "tables", warning)
        figures = style.save(measure_figure(results.summary, y, x), out, y, warning)
        sections.insert(-1, Section(title, link=title, figures=figures, tables=[table]))
    if item:
        if changed:  # Its title names what the preset runs.
            item = replace(item, title="Results", place="")
        sections.insert(0, replace(item.write(results, out, out, warning), level=2))

    title = f"A study of {listing(map(case_label, results.summary['case'].unique()))}"
    page = write_page(out, title, sections, [results], warning)
    return [*(path for section in sections for path in section.figures), page]
