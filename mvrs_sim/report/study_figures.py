"""What every study writes in its `out` folder for people to read: figures, tables and a page."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.report.cells import settings
from mvrs_sim.report.page import Section, failure_text, fragment, write_page
from mvrs_sim.report.paper.adult import ADULT_ITEMS
from mvrs_sim.report.paper.items import ITEMS
from mvrs_sim.report.paper.preset_diff import differences
from mvrs_sim.report.plots import error_plot, measure_plot, theory_section
from mvrs_sim.report.summaries import coefficient_table, file_label, metric_table, summary_table
from mvrs_sim.report.typeset.labels import (
    case_label,
    listing,
    measure_label,
    method_label,
    renaming,
)
from mvrs_sim.study.storage.results import Results

_ITEMS = ITEMS | ADULT_ITEMS
_UNFINISHED = "The study is not finished: these are the replications that were stored."


def check_report(report: Mapping[str, Any], columns: Sequence[str]) -> None:
    """Refuse a bad key under `report` before any work. `columns` are what x may name."""
    if not isinstance(report, Mapping):
        raise InputError("report takes the keys x, labels, theory and item, as in report.x=k")
    for key, known in [("item", list(_ITEMS)), ("x", columns), ("theory", [True, False])]:
        if (name := report.get(key)) is not None and name not in known:
            raise unknown_name(f"report.{key}", name, list(map(str, known)))
    _flat(report.get("labels") or {})


def write_figures(
    results: Results, out: Path, labels: Mapping[str, str] | None = None
) -> list[Path]:
    """Write a figure and a table for each measure, a preset's own, and the page that has them all.

    `labels` renames methods, cases, settings, metrics and terms. Gives the paths of the figures and
    of the page.
    """
    report = _report(results)
    item = _ITEMS.get(report.get("item", ""))
    changed = differences(item.preset, results) if item else ""
    warning = (changed if results.complete else f"{_UNFINISHED} {changed}").strip()
    with renaming(_labels(results, labels or {})):
        sections = list(_sections(results, report))
        if item:
            if changed:  # Its title names what the preset runs.
                item = replace(item, title="Results", place="")
            sections.insert(0, replace(item.section(results), level=2))
            sections[0].tables[0].write(out, warning)
        title = f"A study of {listing(map(case_label, results.summary['case'].unique()))}"
    return write_page(out, title, sections, [results], warning, figures=".")


def notebook_html(results: Results) -> str:
    with renaming(_labels(results, {})):
        return fragment(summary_table(results), measure_plot(results, x=_report(results)["x"]))


def _sections(results: Results, report: Mapping[str, Any]) -> Iterator[Section]:
    taken = {"summary", report.get("item") or ""}
    for y in ["mse", *results.metrics]:
        name, title = _file_name(y, taken), measure_label(y)
        plot = replace(measure_plot(results, y, report["x"]), name=name)
        table = replace(metric_table(results, y), name=name)
        yield Section(title, link=title, plots=[plot], tables=[table])
    if report.get("theory"):
        yield theory_section(results, report["x"], _file_name("theory", taken))
    yield Section(
        "Each coefficient",
        link="Each coefficient",
        plots=[replace(error_plot(results), name=_file_name("errors", taken))],
        tables=[replace(coefficient_table(results), name=_file_name("coefficients", taken))],
    )
    table = summary_table(results)
    yield Section("All cells", link="All cells", text=failure_text(results), tables=[table])


def _file_name(name: str, taken: set[str]) -> str:
    """Take a safe name that differs from those taken even where files' case is ignored."""
    safe = re.sub(r"[^\w-]", "_", name)
    offered = (f"{safe}_{number}" if number > 1 else safe for number in count(1))
    chosen = next(x for x in offered if x.casefold() not in taken)
    taken.add(chosen.casefold())
    return chosen


def _report(results: Results) -> dict[str, Any]:
    report = results.manifest["jobs"][-1]["config"].get("report")
    report = report if isinstance(report, dict) else {}
    # A setting that was not varied has no column.
    report = report | {"x": report["x"] if report.get("x") in settings(results.summary) else None}
    check_report(report, settings(results.summary))
    return report


def _labels(results: Results, given: Mapping[str, Any]) -> dict[str, str]:
    """The study's own labels and then those given, each of which must name something."""
    cells, given = results.summary, _flat(given)
    known = [*cells["case"], *cells["sampler"], *settings(cells), "mse", *results.metrics]
    known += list(results.coefficients["term"])
    for name in given.keys() - known:
        raise unknown_name("label", name, list(dict.fromkeys(known)))
    labels = file_label(results) | _flat(_report(results).get("labels") or {}) | given
    with renaming(labels):
        for column, labelled in [("case", case_label), ("sampler", method_label)]:
            names = cells[column].drop_duplicates()
            alike = names[names.map(labelled).duplicated(keep=False)]
            if alike.isin(labels).any():
                raise InputError(f"the labels would not tell {listing(alike)} apart")
    return labels


def _flat(labels: Any, prefix: str = "") -> dict[str, str]:
    """Join nested keys with dots, since the command line reads case.rho as rho within case."""
    if not isinstance(labels, Mapping):
        if not prefix or not isinstance(labels, str | int | float) or labels == "":
            raise InputError(f"a report's labels map a name to its text, not to {labels!r}")
        return {prefix[:-1]: str(labels)}
    return {k: x for name, own in labels.items() for k, x in _flat(own, f"{prefix}{name}.").items()}
