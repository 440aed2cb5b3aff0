"""Writing a study's report, which is its figures, its tables and the page that has them all.

This module checks the options, and decides whether there is anything to draw. The drawing itself
is in study_page.py, which is imported only then, because Matplotlib is slow to load.
"""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from mvrs_sim.catalogue import PACKAGE, sampler_looks
from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.report.cells import settings
from mvrs_sim.report.measures import measure_names
from mvrs_sim.report.provenance import command_facts, environment_facts, published_config
from mvrs_sim.report.summaries import file_label
from mvrs_sim.report.typeset.labels import case_label, listing, method_label, renaming
from mvrs_sim.study.storage import report_files
from mvrs_sim.study.storage.results import Results
from mvrs_sim.study.storage.versions import digest, digest_file

log = logging.getLogger("mvrs_sim")

KEYS = ("x", "labels", "prefix", "measures", "theory", "item")


@dataclass(frozen=True)
class ReportOptions:
    """The keys under `report` in a study's config, and the arguments of `Results.report`.

    Attributes
    ----------
    x : The setting on the axis of each measure's figure.
    labels : The names to show for methods, cases, settings, measures and terms.
    theory : Whether to compare the MSEs with the paper's Theorem 1.
    item : The preset whose own figure and table come first.
    prefix : What begins each LaTeX label and each figure's file name.
    measures : Further figures and tables, each by its name, with the arguments of `choose_view`.
    """

    x: str | None
    labels: Mapping[str, str]
    theory: bool
    item: str | None
    prefix: str
    measures: Mapping[str, Mapping[str, Any]]


def check_report(report: Mapping[str, Any], columns: Sequence[str]) -> None:
    """Refuse a bad key under `report` before any work. `columns` are what x may name."""
    if not isinstance(report, Mapping):
        raise InputError(f"report takes the keys {listing(KEYS)}, as report.x=k")
    allowed: dict[str, Sequence[object]] = {"x": columns, "theory": [True, False]}
    if report.get("item") is not None:
        from mvrs_sim.report.study_page import PRESET_ITEMS

        allowed["item"] = list(PRESET_ITEMS)
    for key, choices in allowed.items():
        value = report.get(key)
        if value is not None and value not in choices:
            raise unknown_name(f"report.{key}", value, [str(choice) for choice in choices])
    _flat_labels(report.get("labels") or {})
    _checked_prefix(report.get("prefix"))
    _checked_measures(report.get("measures") or {})


def report_options(
    results: Results,
    labels: Mapping[str, str] | None = None,
    prefix: str | None = None,
    measures: Mapping[str, Mapping[str, Any]] | None = None,
) -> ReportOptions:
    """The options with which the study was run, overridden by those given here."""
    report = results.manifest["jobs"][-1]["config"].get("report")
    if not isinstance(report, dict):
        report = {}
    if report.get("x") not in settings(results.summary):  # A setting that is fixed has no column.
        report = report | {"x": None}
    check_report(report, settings(results.summary))
    for key in report.keys() - set(KEYS):  # Only a warning, since earlier versions ran with them.
        log.warning("report.%s has no effect: the keys are %s", key, listing(KEYS))
    return ReportOptions(
        x=report["x"],
        labels=_all_labels(results, report.get("labels") or {}, labels or {}),
        theory=bool(report.get("theory")),
        item=report.get("item"),
        prefix=_checked_prefix(report.get("prefix") if prefix is None else prefix),
        measures={**(report.get("measures") or {}), **_checked_measures(measures or {})},
    )


def write_figures(
    results: Results,
    out: Path,
    labels: Mapping[str, str] | None = None,
    prefix: str | None = None,
    measures: Mapping[str, Mapping[str, Any]] | None = None,
) -> list[Path]:
    """Replace the report in `out`, unless it would come out the same. Gives the paths of its files.

    `Results.report` describes the options.
    """
    options = report_options(results, labels, prefix, measures)
    inputs = _digest_of_inputs(results, options)
    old = report_files.read_record(out)
    if old.inputs != inputs or not old.is_intact(out):
        from mvrs_sim.report.study_page import write_study_page

        with report_files.drafting(out) as draft, renaming(options.labels):
            write_study_page(results, options, draft)
            report_files.write_record(draft, inputs, options.prefix)
            report_files.put_in_place(draft, out, outdated=old.files_in(out))
        _say_which_figures_went(old, report_files.read_record(out))
    return report_files.read_record(out).files_in(out)


def _say_which_figures_went(old: report_files.Record, new: report_files.Record) -> None:
    """Name any figure that only the previous report had, as a paper may still input it."""
    gone = [name for name in old.files if name.endswith(".pdf") and name not in new.files]
    if gone:
        log.warning(
            "the new report has no %s. To keep a figure of your own, list it in report.measures",
            listing(gone),
        )


def _digest_of_inputs(results: Results, options: ReportOptions) -> str:
    """A digest of all that decides what a report shows: results, options, and the drawing code."""
    tables = [table.to_csv() for table in (results.summary, results.coefficients, results.timings)]
    configs = [published_config(job) for job in results.manifest["jobs"]]
    sources = [*PACKAGE.glob("report/**/*.py"), *PACKAGE.glob("report/*.html")]
    sources += [PACKAGE / "report/paper/published.csv"]
    code = sorted(digest_file(path) for path in sources)
    facts = command_facts(results) | environment_facts([results])
    looks = list(sampler_looks().items())
    matplotlib = metadata.version("matplotlib")
    return digest(tables, configs, results.complete, facts, repr(options), code, looks, matplotlib)


def _checked_prefix(prefix: object) -> str:
    text = "" if prefix is None else str(prefix)
    if not re.fullmatch(r"[A-Za-z0-9_-]*", text):
        raise InputError(f"a report's prefix may have only A-Z, a-z, 0-9, _ and -, not {prefix!r}")
    return text


def _checked_measures(measures: object) -> Mapping[str, Mapping[str, Any]]:
    if isinstance(measures, Mapping) and all(isinstance(x, Mapping) for x in measures.values()):
        return measures
    raise InputError(
        "measures maps each name to the arguments of plot, as in "
        "{'coverage': {}, 'power': {'term': 'x1', 'x': 'n'}}"
    )


def _all_labels(
    results: Results, configured: Mapping[str, Any], given: Mapping[str, Any]
) -> dict[str, str]:
    """The labels of the study's config and then those given, each of which must name something."""
    cells = results.summary
    given = _flat_labels(given)
    known = [*cells["case"], *cells["sampler"], *settings(cells), *measure_names(results)]
    known += list(results.coefficients["term"])
    for name in given:
        if name not in known:
            raise unknown_name("label", name, list(dict.fromkeys(known)))

    labels = file_label(results) | _flat_labels(configured) | given
    with renaming(labels):
        for column, label_of in [("case", case_label), ("sampler", method_label)]:
            names = cells[column].drop_duplicates()
            alike = names[names.map(label_of).duplicated(keep=False)]
            if alike.isin(labels).any():
                raise InputError(f"the labels would not tell {listing(alike)} apart")
    return labels


def _flat_labels(labels: Any, path: tuple[str, ...] = ()) -> dict[str, str]:
    """Join nested keys with dots, since the command line reads case.rho as rho within case."""
    if isinstance(labels, Mapping):
        flat: dict[str, str] = {}
        for name, inner in labels.items():
            flat |= _flat_labels(inner, (*path, str(name)))
        return flat
    if not path or not isinstance(labels, str | int | float) or labels == "":
        raise InputError(f"a report's labels map a name to its text, not to {labels!r}")
    return {".".join(path): str(labels)}
