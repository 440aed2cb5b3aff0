"""The tables of any study: all its cells, one measure, the times, and each coefficient.

A table's text is built as a dict of columns by their headings. Helpers such as `naming` and `costs`
give some of those columns for any rows of a summary, which are called cells.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import PureWindowsPath

import pandas as pd

from mvrs_sim.report.captions import gain_note, measure_note, sentences, sizes_note, target_phrase
from mvrs_sim.report.cells import (
    has_several_sizes,
    ignores_setting,
    in_order,
    setting_phrases,
    setting_text,
    split_method,
    varying_settings,
    with_most_precise_mse,
)
from mvrs_sim.report.measures import Measure, column_measure, with_time_ms
from mvrs_sim.report.typeset.labels import (
    case_label,
    label,
    listing,
    measure_label,
    method_label,
    setting_heads,
    setting_label,
)
from mvrs_sim.report.typeset.numerals import MISSING, formatted, numbers, ranges, with_errors
from mvrs_sim.report.typeset.tables import Table, ValuesAndText
from mvrs_sim.study.storage.results import Results

_MOST_METHOD_COLUMNS = 5  # More do not fit across a page.


def file_label(results: Results) -> dict[str, str]:
    """The label that calls the case "file" by its file's name, if the study has just one."""
    names = set()
    for job in results.manifest["jobs"]:
        path = job["config"]["case"].get("file", {}).get("path")
        if isinstance(path, str):
            names.add(PureWindowsPath(path).name)  # It splits at both kinds of slash.
    return {"file": names.pop()} if len(names) == 1 else {}


def summary_table(results: Results) -> Table:
    """Every cell with its error, gain, coverage, metrics, extras and costs.

    What all cells have in common is left to the caption.
    """
    cells = _sorted_by_setting(results.summary)
    shown = naming(cells)
    shown["MSE"] = with_errors(with_most_precise_mse(cells), "mse")
    if results.cautions and cells["median_squared_error"].notna().any():
        shown["Median squared error"] = with_errors(cells, "median_squared_error")
    if cells["gain"].notna().any():
        shown["Gain (%)"] = with_errors(cells, "gain", scale=100)
    shown["Coverage (%)"] = formatted(100 * cells["coverage"], ".1f")
    last_columns = costs(cells) | failed_fits(cells)
    own_names = [*results.metrics, *results.extras]
    own = [(measure_label(name), with_errors(cells, name)) for name in own_names]
    shown |= with_unique_heads(own, taken=[*shown, *last_columns])
    shown |= last_columns

    caption = sentences(
        measure_note(cells),
        gain_note(cells),
        "Coverage is that of 95% intervals.",
        _means_note(own_names),
        cost_note(cells),
        sizes_note(results),
    )
    return Table("summary", caption, cells.drop(columns="cell"), pd.DataFrame(shown))


def _means_note(names: Sequence[str]) -> str:
    if not names:
        return ""
    return f"The entries for {listing(map(measure_label, names))} are means over the replications."


def with_unique_heads(
    columns: Sequence[tuple[str, list[str]]], taken: Sequence[str]
) -> dict[str, list[str]]:
    """Columns by their headings, with a prime added to a user's heading that is already taken."""
    unique = {}
    for head, texts in columns:
        while head in taken or head in unique:
            head += "'"
        unique[head] = texts
    return unique


def measure_table(results: Results, measure: Measure, x: str | None = None) -> Table:
    """One measure, with a column for each method, or for each value of the setting x.

    A method that has no such measure, as a baseline has no gain, is left out.
    """
    cells = results.summary
    has_entry = cells[measure.column].notna() | (cells["failed"] > 0)
    if has_entry.any():
        kept = has_entry.groupby(cells["sampler"]).transform("any")
        results = replace(results, summary=cells[kept])
    caption = sentences(measure_note(results.summary, measure), sizes_note(results))
    frames = by_method(results, measure) if x is None else _across_setting(results, measure, x)
    return Table(measure.column, caption, *frames)


def time_table(results: Results, measure: Measure) -> Table:
    """Each cell's time of one fit, beside a measure."""
    cells = _sorted_by_setting(with_time_ms(results))
    shown = {
        **naming(cells),
        measure.label: _measure_texts(cells, measure),
        "Time (ms)\nMedian": numbers(cells["time_ms"]),
        "Time (ms)\nQuartiles": ranges(cells["time_ms_q1"], cells["time_ms_q3"]),
        **failed_fits(cells),
    }
    caption = sentences(
        "The time of one fit alone on one thread, from the table in memory to the standard errors.",
        measure_note(cells, measure),
        sizes_note(results),
    )
    return Table("time", caption, cells.drop(columns="cell"), pd.DataFrame(shown))


def coefficient_table(results: Results) -> Table:
    """A block for each cell, with a row for each coefficient."""
    cells = _sorted_by_setting(results.summary)
    keys = _settings_to_show(cells)
    has_several_cases = cells["case"].nunique() > 1
    titles = {}
    for _, cell in cells.iterrows():
        parts = [method_label(cell["sampler"]), *setting_phrases(cell, keys)]
        if has_several_cases:
            parts.insert(0, case_label(cell["case"]))
        titles[cell["cell"]] = ", ".join(parts)

    terms = cells[["cell"]].merge(results.coefficients)
    shown = {
        "Setting": terms["cell"].map(titles),
        "Coefficient": terms["term"].map(label),
        "Target": numbers(terms["reference"]),
        "Bias": with_errors(terms, "bias"),
        "SD": numbers(terms["sd"]),
        "Mean SE": numbers(terms["mean_se"]),
        "Coverage (%)": formatted(100 * terms["coverage"], ".1f"),
        "Length": numbers(terms["length"]),
        "Rejects 0 (%)": formatted(100 * terms["reject"], ".1f"),
    }
    caption = (
        f"Each coefficient's estimates {target_phrase(cells)}: the target, bias ± its Monte Carlo "
        "standard error, standard deviation (SD), mean standard error (SE), the coverage and mean "
        f"length of the 95% interval, and how often it excludes 0. {sizes_note(results)}"
    )
    return Table("coefficients", caption, terms.drop(columns="cell"), pd.DataFrame(shown))


def _sorted_by_setting(summary: pd.DataFrame) -> pd.DataFrame:
    """Sort the cells so that the methods stand together at each setting that they share."""
    keys = varying_settings(summary, ["case"])
    shared = [key for key in keys if key != "k" and not key.startswith("sampler.")]
    return in_order(summary, *shared)


def by_method(results: Results, measure: Measure | None = None) -> ValuesAndText:
    """One measure, by default the MSE, with a column for each method and a row for each setting.

    If the methods are too many or do not share their settings, each cell gets a row.
    """
    measure = measure or column_measure("mse")
    cells = in_order(results.summary)
    texts = pd.Series(_measure_texts(cells, measure))
    keys = varying_settings(cells, ["case"])
    if _fit_side_by_side(cells, keys):
        shown = _side_by_side(in_order(cells.assign(_text=texts), *keys), keys)
    else:
        shown = pd.DataFrame(naming(cells) | {measure.label: texts} | failed_fits(cells))
    return cells.drop(columns="cell"), shown


def _fit_side_by_side(cells: pd.DataFrame, keys: Sequence[str]) -> bool:
    """Whether the methods are few, all have these settings, and share n at each value of them."""
    if cells["sampler"].nunique() > _MOST_METHOD_COLUMNS or cells[keys].isna().any(axis=None):
        return False
    return cells.groupby(["case", *keys])["n"].nunique().max() == 1


def _side_by_side(cells: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """The cells' `_text`, with a row for each case and value of `keys`, and a column per method."""
    row_numbers = cells.groupby(["case", *keys], sort=False).ngroup()
    rows = cells.groupby(row_numbers).first()
    columns = []
    if cells["case"].nunique() > 1:
        columns.append(rows["case"].map(case_label).rename("Case"))
    for key, head in setting_heads(keys).items():
        columns.append(rows[key].map(setting_text).rename(head))
    for sampler in in_order(cells)["sampler"].unique():
        is_own = cells["sampler"] == sampler
        texts = cells.loc[is_own, "_text"].set_axis(row_numbers[is_own])
        columns.append(texts.rename(method_label(sampler)))
    for head, counts in failed_fits(cells).items():
        columns.append(counts.groupby(row_numbers).sum().rename(head))
    return pd.concat(columns, axis=1).fillna(MISSING)


def _across_setting(results: Results, measure: Measure, x: str) -> ValuesAndText:
    """A row for each case and method, and a column for each value of the setting x.

    A method that does not depend on x has the same entry in every column. If none depends on it,
    the table is that of `by_method`.
    """
    cells = in_order(results.summary)
    with_texts = cells.assign(_text=_measure_texts(cells, measure))
    lines = []  # the name and the cells of each row
    for _, of_method in with_texts.groupby(["case", "sampler"], sort=False):
        lines += split_method(of_method, along=x)
    dependent = [line for _, line in lines if not ignores_setting(line, x)]
    if not dependent:
        return by_method(results, measure)
    values = sorted(set(pd.concat(dependent)[x].dropna()))

    rows = []
    for name, line in lines:
        row = {"Case": case_label(line["case"].iloc[0])} if cells["case"].nunique() > 1 else {}
        row["Method"] = name
        if ignores_setting(line, x):
            texts = dict.fromkeys(values, line["_text"].iloc[0])
        else:
            texts = dict(zip(line[x], line["_text"], strict=True))
        for value in values:
            row[f"{setting_label(x)} = {setting_text(value)}"] = texts.get(value, MISSING)
        if cells["failed"].any():
            row["Failed fits"] = str(line["failed"].sum())
        rows.append(row)
    return cells.drop(columns="cell"), pd.DataFrame(rows)


def _measure_texts(cells: pd.DataFrame, measure: Measure) -> list[str]:
    return with_errors(with_most_precise_mse(cells), measure.column)


def naming(cells: pd.DataFrame, *left_out: str) -> dict[str, Sequence[object] | pd.Series]:
    """The columns that tell a table's cells apart: the method, and whatever else varies.

    `left_out` names settings for which the caller has its own columns.
    """
    columns: dict[str, Sequence[object] | pd.Series] = {}
    if cells["case"].nunique() > 1:
        columns["Case"] = cells["case"].map(case_label)
    columns["Method"] = cells["sampler"].map(method_label)
    for name, head in setting_heads(_settings_to_show(cells, *left_out)).items():
        texts = cells[name].map(setting_text).replace("", MISSING)
        columns[head] = texts.replace("0", "auto") if name == "n" else texts
    return columns


def _settings_to_show(cells: pd.DataFrame, *left_out: str) -> list[str]:
    """The settings that vary within a method, and n even if it varies only between methods."""
    keys = varying_settings(cells, ["case", *left_out])
    if "n" not in (*keys, *left_out) and has_several_sizes(cells):
        keys.append("n")
    return keys


def costs(cells: pd.DataFrame) -> dict[str, list[str]]:
    """The mean rows fitted and held, passes made and labels bought, as far as they are known."""
    columns = {}
    if _is_known(cells, "rows"):
        columns["Rows"] = formatted(cells["rows"], ".0f")
    if _rows_held_differ(cells):
        columns["Rows held"] = formatted(cells["rows_held"], ".0f")
    if _is_known(cells, "passes"):
        are_whole = (cells["passes"].dropna() % 1 == 0).all()
        columns["Passes"] = formatted(cells["passes"], ".0f" if are_whole else ".1f")
    if _is_known(cells, "labels"):
        columns["Labels"] = formatted(cells["labels"], ".0f")
    return columns


def _is_known(cells: pd.DataFrame, column: str) -> bool:
    return column in cells and bool(cells[column].notna().any())


def _rows_held_differ(cells: pd.DataFrame) -> bool:
    if "rows_held" not in cells:
        return False
    difference = cells["rows_held"] - cells["rows"]
    return bool((difference.abs() >= 1).any())


def failed_fits(cells: pd.DataFrame) -> dict[str, pd.Series]:
    """A column of the numbers of failed fits, unless there are none."""
    return {"Failed fits": cells["failed"]} if cells["failed"].any() else {}


def cost_note(cells: pd.DataFrame) -> str:
    """What a caption must say of the columns from `costs`."""
    if not costs(cells):
        return ""
    note = (
        "Rows are those fitted, pilot included, over all of a method's fits, and passes are "
        "readings of the whole table."
    )
    if _rows_held_differ(cells):
        note += " Rows held are all that a method kept, including candidates that it did not fit."
    return note
