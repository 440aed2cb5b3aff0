"""The tables of any study: all its cells, one measure method by method, and each coefficient."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import PureWindowsPath

import pandas as pd

from mvrs_sim.report.cells import (
    control_variate_note,
    has_several_sizes,
    ignores_setting,
    in_order,
    setting_phrases,
    setting_text,
    split_method,
    takes_no_n,
    varying_settings,
    with_most_precise_mse,
)
from mvrs_sim.report.measures import WEIGHTED, Measure, column_measure, with_times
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
_MEASURED_AGAINST = {
    "full": "against the full fit",
    "population": "against the true coefficients (new data in each replication)",
}


def file_label(results: Results) -> dict[str, str]:
    """The label that calls the case "file" by its file's name, if the study has just one."""
    paths = [x["config"]["case"].get("file", {}).get("path") for x in results.manifest["jobs"]]
    names = {PureWindowsPath(x).name for x in paths if isinstance(x, str)}  # / or \
    return {"file": names.pop()} if len(names) == 1 else {}


def summary_table(results: Results) -> Table:
    """Every cell with its error, gain, coverage, extras and costs.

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
    extras = [(measure_label(name), with_errors(cells, name)) for name in results.extras]
    shown |= with_unique_heads(extras, taken=[*shown, *last_columns])
    shown |= last_columns

    caption = sentences(
        measure_note(cells),
        gain_note(cells),
        "Coverage is that of 95% intervals.",
        _extras_note(results.extras),
        cost_note(cells),
        sizes_note(results),
    )
    return Table("summary", caption, cells.drop(columns="cell"), pd.DataFrame(shown))


def _extras_note(extras: Sequence[str]) -> str:
    if not extras:
        return ""
    return f"Under {listing(map(measure_label, extras))} is the mean of what a method reports."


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
    cells = _sorted_by_setting(with_times(results))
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
    keys, several = _settings_to_show(cells), cells["case"].nunique() > 1
    titles = {
        x["cell"]: ", ".join(
            [
                *[case_label(x["case"])] * several,
                method_label(x["sampler"]),
                *setting_phrases(x, keys),
            ]
        )
        for _, x in cells.iterrows()
    }
    terms = cells[["cell"]].merge(results.coefficients)
    known = terms.reindex(columns=["sd", "mean_se", "length", "coverage", "reject"])
    shown = {
        "Setting": terms["cell"].map(titles),
        "Coefficient": terms["term"].map(label),
        "Target": numbers(terms["reference"]),
        "Bias": with_errors(terms, "bias"),
        "SD": numbers(known["sd"]),
        "Mean SE": numbers(known["mean_se"]),
        "Coverage (%)": formatted(100 * known["coverage"], ".1f"),
        "Length": numbers(known["length"]),
        "Rejects 0 (%)": formatted(100 * known["reject"], ".1f"),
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
    return in_order(summary, *(x for x in keys if x != "k" and "sampler." not in x))


def by_method(results: Results, measure: Measure | None = None) -> ValuesAndText:
    """A row for each case and setting, and a column for each method if there are few of them."""
    measure = measure or column_measure("mse")
    cells = in_order(results.summary)
    texts = pd.Series(_measure_texts(cells, measure))
    keys = varying_settings(cells, ["case"])
    rows = in_order(cells.assign(text=texts), *keys)
    # The columns of a row must be alike in n, and have every setting that the row names.
    aligned = rows.groupby(["case", *keys], dropna=False)["n"].nunique().max() == 1
    aligned &= not rows[keys].isna().any(axis=None)
    if not aligned or cells["sampler"].nunique() > _MOST_METHOD_COLUMNS:
        shown = naming(cells) | {measure.label: texts}
        return cells.drop(columns="cell"), pd.DataFrame(shown | failed_fits(cells))
    place = rows.groupby(["case", *keys], sort=False).ngroup()
    first = rows.groupby(place).first()
    columns = [first["case"].map(case_label).rename("Case")] if cells["case"].nunique() > 1 else []
    columns += [first[key].map(setting_text).rename(x) for key, x in setting_heads(keys).items()]
    for sampler in cells["sampler"].unique():
        own = rows["sampler"] == sampler
        columns.append(rows["text"][own].set_axis(place[own]).rename(method_label(sampler)))
    columns += [x.groupby(place).sum().rename(name) for name, x in failed_fits(rows).items()]
    return cells.drop(columns="cell"), pd.concat(columns, axis=1).fillna(MISSING)


def _across_setting(results: Results, measure: Measure, x: str) -> ValuesAndText:
    """A row for each case and method, and a column for each value of the setting x.

    A method that does not depend on x has the same entry in every column.
    """
    cells = in_order(results.summary)
    with_texts = cells.assign(_text=_measure_texts(cells, measure))
    lines = []
    for _, of_method in with_texts.groupby(["case", "sampler"], sort=False):
        lines += split_method(of_method, along=x)
    dependent = [line for _, line in lines if not ignores_setting(line, x)]
    values = sorted(set(pd.concat(dependent or [cells])[x].dropna()))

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


def naming(cells: pd.DataFrame, *shown_anyway: str) -> dict[str, Sequence[object] | pd.Series]:
    """The columns that tell a table's cells apart: the method, and whatever else varies."""
    columns = {"Case": cells["case"].map(case_label)} if cells["case"].nunique() > 1 else {}
    columns["Method"] = cells["sampler"].map(method_label)
    for name, head in setting_heads(_settings_to_show(cells, *shown_anyway)).items():
        texts = cells[name].map(setting_text).replace("", MISSING)
        columns[head] = texts.replace("0", "auto") if name == "n" else texts
    return dict(columns)


def _settings_to_show(cells: pd.DataFrame, *but: str) -> list[str]:
    keys = varying_settings(cells, ["case", *but])
    if "n" not in (*keys, *but) and has_several_sizes(cells):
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
    return "rows_held" in cells and bool(((cells["rows_held"] - cells["rows"]).abs() >= 1).any())


def failed_fits(cells: pd.DataFrame) -> dict[str, pd.Series]:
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


def target_phrase(cells: pd.DataFrame) -> str:
    targets = cells["target"].unique()
    return _MEASURED_AGAINST[targets[0]] if len(targets) == 1 else "against each case's target"


def measure_note(
    cells: pd.DataFrame, measure: Measure | None = None, errors: str | None = None
) -> str:
    """Say what a measure is, by default the MSE. `errors` is a clause about its errors."""
    measure = measure or column_measure("mse")
    if errors is None:
        has_errors = cells[f"{measure.column}_mcse"].notna().any()
        errors = ", ± its Monte Carlo standard error" if has_errors else ""
    if measure.column == "mse":
        return sentences(
            f"{measure.label} {target_phrase(cells)}{errors}.", control_variate_note(cells)
        )
    note = f"{measure.label}: {measure.meaning}{errors}."
    if measure.column == "mahalanobis":
        return sentences(note, WEIGHTED)
    if measure.column == "gain":
        return sentences(note, gain_note(cells))
    return note


def sentences(*parts: str) -> str:
    """Join the parts of a caption, leaving out those that are empty."""
    return " ".join(part for part in parts if part)


def gain_note(cells: pd.DataFrame) -> str:
    compared = cells.dropna(subset="gain")
    pairs = compared[["sampler", "baseline"]].drop_duplicates().map(method_label)
    if pairs.empty:
        return ""
    if len(pairs) > 1 and pairs["baseline"].nunique() == 1:
        note = f"Gain is the fall in MSE from that of {pairs['baseline'].iloc[0]}."
    else:
        note = f"Gain is the fall in MSE: {', '.join(map(' against '.join, pairs.values))}."
    controlled = cells.loc[cells["mse_cv"].notna(), "cell"]
    mixed = compared["cell"].isin(controlled) != compared["baseline_cell"].isin(controlled)
    if mixed.any():
        note += (
            " Where only one of the two has a control variate, the gain compares their plain means,"
            " so it can differ from the ratio of the MSEs shown."
        )
    return note


def sizes_note(results: Results) -> str:
    return sizes(results.summary, results.timings["repeats"])


def sizes(cells: pd.DataFrame, repeats: Iterable[int] = ()) -> str:
    """State the sizes, the numbers of timed fits if any, and the case if there is only one."""

    def listed(values: Iterable[float]) -> str:
        found = [f"{x:.0f}" if x < 1e4 else f"{x:,.0f}" for x in sorted(set(values))]
        return " or ".join(found) if len(found) < 3 else f"{found[0]} to {found[-1]}"

    timed = [x for x in repeats if x]
    facts = [case_label(cells["case"].iloc[0])] if cells["case"].nunique() == 1 else []
    facts += [f"N = {listed(cells['N'])}", f"n₀ = {listed(cells['n0'])}"]
    sized = cells[~takes_no_n(cells)]
    for name, size in [("n", sized["n"]), ("n₀ + n", sized["n0"] + sized["n"])]:
        if size.nunique() == 1:
            facts.append(f"{name} = {listed(size)}")
            break
    strata = cells["k"][(cells["k"] > 1) & (cells["k"] < cells["n"])]
    facts += [f"k = {listed(strata)}"] if strata.nunique() == 1 else []
    for name in ("refine", "outliers"):
        if cells[name].nunique() == 1 and cells[name].any():
            facts += setting_phrases(cells.iloc[0], [name])
    if not timed or cells["R"].max() > 1:
        facts.append(f"R = {listed(cells['R'])} replications")
    if timed:
        facts.append(f"{listed(timed)} timed fits each")
    return "; ".join(facts) + "."
