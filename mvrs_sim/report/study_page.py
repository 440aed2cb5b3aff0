"""The sections of a study's page: a figure and a table for each measure, and two long tables."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from inspect import signature
from pathlib import Path
from typing import Any

from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.report.captions import sentences
from mvrs_sim.report.measures import is_timed
from mvrs_sim.report.page import Section, caution_text, failure_text, fragment, write_page
from mvrs_sim.report.paper.adult import ADULT_ITEMS
from mvrs_sim.report.paper.items import ITEMS
from mvrs_sim.report.paper.preset_diff import differences
from mvrs_sim.report.plots import error_plot, theory_section
from mvrs_sim.report.provenance import command_facts
from mvrs_sim.report.study_figures import ReportOptions
from mvrs_sim.report.summaries import coefficient_table, summary_table
from mvrs_sim.report.typeset.labels import case_label, listing
from mvrs_sim.report.views import View, choose_view
from mvrs_sim.study.storage.results import Results

PRESET_ITEMS = ITEMS | ADULT_ITEMS
_UNFINISHED = "The study is not finished: these are the replications that were stored."


def write_study_page(results: Results, options: ReportOptions, folder: Path) -> None:
    """Write the page with all its figures and tables. Those of a preset come first."""
    warning = "" if results.complete else _UNFINISHED
    sections = list(_sections(results, options))
    if options.item:
        item = PRESET_ITEMS[options.item]
        changes = differences(item.preset, results)
        if changes:
            warning = sentences(warning, changes)
            item = replace(item, title="Results", place="")  # Its title names what the preset runs.
        sections.insert(0, replace(item.section(results), level=2))
    else:
        sections[0] = replace(sections[0], text=caution_text(results))
    if options.prefix:
        sections = [_with_prefix(section, f"{options.prefix}_") for section in sections]
    if options.item:
        sections[0].tables[0].write(folder, warning)  # beside the figures too, to be easily found
    title = f"A study of {listing(map(case_label, results.summary['case'].unique()))}"
    write_page(
        folder, title, sections, [results], warning, figures=".", commands=command_facts(results)
    )


def notebook_html(results: Results, options: ReportOptions) -> str:
    """What a notebook shows of a study: the table of all cells, and the figure of the MSE."""
    return fragment(summary_table(results), choose_view(results, "mse", options.x).plot())


def _sections(results: Results, options: ReportOptions) -> Iterator[Section]:
    """The sections that every study has, and those that the options ask for."""
    # The names that the user chose are kept as they are, so they are taken before any other.
    taken = {"summary", options.item or ""}
    chosen = {}
    for name, choices in options.measures.items():
        if _take_file_name(str(name), taken) != name:
            raise InputError(
                f"measures cannot have the name {name!r}: a name may have only letters, digits, "
                "_ and -, and must differ from the others and from summary"
            )
        view = _chosen_view(results, name, choices)
        chosen[name] = _view_section(name, view.measure.label, view, view)

    for measure in ["mse", *results.metrics, *results.extras]:
        if measure in chosen:
            yield chosen.pop(measure)
            continue
        view = choose_view(results, measure, options.x)
        name = _take_file_name(measure, taken)
        yield _view_section(name, view.measure.label, view, table_view=replace(view, x=None))
    yield from chosen.values()
    if is_timed(results):
        view = choose_view(results, "mse", "time")
        yield _view_section(_take_file_name("time", taken), "Error against time", view, view)
    if options.theory:
        yield theory_section(results, options.x, _take_file_name("theory", taken))
    yield Section(
        "Each coefficient",
        link="Each coefficient",
        plots=[replace(error_plot(results), name=_take_file_name("errors", taken))],
        tables=[replace(coefficient_table(results), name=_take_file_name("coefficients", taken))],
    )
    table = summary_table(results)
    yield Section("All cells", link="All cells", text=failure_text(results), tables=[table])


def _chosen_view(results: Results, name: str, choices: Mapping[str, Any]) -> View:
    """The view of one entry of `measures`. Its measure is by default that of the entry's name."""
    allowed = list(signature(choose_view).parameters)[1:]
    for key in choices:
        if key not in allowed:
            raise unknown_name(f"key of measures[{name!r}]:", key, allowed)
    return choose_view(results, **{"measure": name, **choices})


def _view_section(name: str, title: str, plot_view: View, table_view: View) -> Section:
    """A section with one figure and one table, whose files have this name."""
    plot = replace(plot_view.plot(), name=name)
    table = replace(table_view.table(), name=name)
    return Section(title, link=title, plots=[plot], tables=[table])


def _with_prefix(section: Section, prefix: str) -> Section:
    """Put a prefix in the names of the section's figures, and in the labels of its tables."""
    return replace(
        section,
        plots=[replace(plot, name=prefix + plot.name) for plot in section.plots],
        tables=[replace(table, label_prefix=prefix) for table in section.tables],
    )


def _take_file_name(name: str, taken: set[str]) -> str:
    """Make a name safe for a file, number it if it is taken, and add it to those taken.

    Names are compared without case, as some file systems do.
    """
    safe = re.sub(r"[^\w-]", "_", name)
    candidate = safe
    number = 1
    while candidate.casefold() in taken:
        number += 1
        candidate = f"{safe}_{number}"
    taken.add(candidate.casefold())
    return candidate
