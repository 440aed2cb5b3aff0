"""The tables that any study has: all its cells, and one measure method by method."""

from collections.abc import Sequence

import pandas as pd

from mvrs_sim.report.cells import (
    control_note,
    further_keys,
    in_order,
    setting_text,
    sharpest,
    takes_no_n,
)
from mvrs_sim.report.labels import case_label, method_label
from mvrs_sim.report.tables import MISSING, Frames, Table, number, with_errors
from mvrs_sim.study.storage.results import Results

_MOST_METHOD_COLUMNS = 5  # More do not fit across a page.
_MEASURED_AGAINST = {
    "full": "against the full fit",
    "population": "against the true coefficients, with new data in each replication,",
}


def summary_table(results: Results) -> Table:
    """Every cell with its gain. What all cells have in common is left to the caption."""
    keys = further_keys(results.summary, ["case"])
    cells = in_order(results.summary, *(x for x in keys if x != "k" and "sampler." not in x))
    shown = naming(cells) | {"MSE": with_errors(sharpest(cells), "mse")}
    if cells["gain"].notna().any():
        shown["Gain %"] = with_errors(cells, "gain", scale=100)
    shown["Coverage %"] = (100 * cells["coverage"]).map(number)
    shown |= costs(cells) | _failed(cells)
    notes = [mse_note(cells), gain_note(cells), "Coverage is that of 95% intervals."]
    notes += [cost_note(cells), sizes_note(results)]
    caption = " ".join(filter(None, notes))
    return Table("summary", caption, cells.drop(columns="cell"), pd.DataFrame(shown))


def metric_table(results: Results, metric: str) -> Table:
    note = f"Mean {metric} ± its Monte Carlo standard error."
    caption = f"{mse_note(results.summary) if metric == 'mse' else note} {sizes_note(results)}"
    return Table(metric, caption, *by_method(results, metric))


def by_method(results: Results, measure: str = "mse") -> Frames:
    """A row for each case and setting, and a column for each method if there are few of them."""
    cells = in_order(results.summary)
    texts = pd.Series(with_errors(sharpest(cells), measure))
    keys = further_keys(cells, ["case"])
    rows = in_order(cells.assign(text=texts), *keys)
    # The columns of a row must be alike in n, and have every setting that the row names.
    aligned = rows.groupby(["case", *keys], dropna=False)["n"].nunique().max() == 1
    aligned &= not rows[keys].isna().any(axis=None)
    if not aligned or cells["sampler"].nunique() > _MOST_METHOD_COLUMNS:
        shown = naming(cells) | {"MSE" if measure == "mse" else f"Mean {measure}": texts}
        return cells.drop(columns="cell"), pd.DataFrame(shown | _failed(cells))
    place = rows.groupby(["case", *keys], sort=False).ngroup()
    first = rows.groupby(place).first()
    columns = [first["case"].map(case_label).rename("Case")] if cells["case"].nunique() > 1 else []
    columns += [first[key].map(setting_text) for key in keys]
    for sampler in cells["sampler"].unique():
        own = rows["sampler"] == sampler
        columns.append(rows["text"][own].set_axis(place[own]).rename(method_label(sampler)))
    columns += [x.groupby(place).sum().rename(name) for name, x in _failed(rows).items()]
    return cells.drop(columns="cell"), pd.concat(columns, axis=1).fillna(MISSING)


def naming(cells: pd.DataFrame, *shown_anyway: str) -> dict[str, Sequence[object] | pd.Series]:
    """The columns that tell a table's cells apart: the method, and whatever else varies."""
    keys = further_keys(cells, ["case", *shown_anyway])
    if "n" not in (*keys, *shown_anyway) and cells["n"][~takes_no_n(cells)].nunique() > 1:
        keys.append("n")
    columns = {"Case": cells["case"].map(case_label)} if cells["case"].nunique() > 1 else {}
    texts = {name: cells[name].map(setting_text) for name in keys}
    if "n" in texts:
        texts["n"] = texts["n"].replace("0", "auto")
    return {**columns, "Method": cells["sampler"].map(method_label), **texts}


def costs(cells: pd.DataFrame) -> dict[str, pd.Series]:
    """The mean rows fitted and passes made. Results of format 1 have neither."""
    formats = {"rows": "{:.0f}".format, "passes": "{:.2g}".format}
    return {
        name.title(): cells[name].map(text, na_action="ignore").fillna(MISSING)
        for name, text in formats.items()
        if cells[name].notna().any()
    }


def _failed(cells: pd.DataFrame) -> dict[str, pd.Series]:
    return {"Failed fits": cells["failed"]} if cells["failed"].any() else {}


def cost_note(cells: pd.DataFrame) -> str:
    note = "Rows are those fitted, pilot included, and passes are readings of the whole table."
    return note if costs(cells) else ""


def mse_note(cells: pd.DataFrame) -> str:
    targets = cells["target"].unique()
    against = _MEASURED_AGAINST[targets[0]] if len(targets) == 1 else "against each row's target"
    return f"MSE {against} ± its Monte Carlo standard error. {control_note(cells)}".strip()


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
            " Where only one of the two is sharpened, the gain compares their plain means, so it"
            " can differ from the ratio of the MSEs shown."
        )
    return note


def sizes_note(results: Results) -> str:
    """State the sizes, and the case if there is only one."""

    def listed(values: Sequence[float]) -> str:
        found = [f"{value:,.0f}" for value in sorted(set(values))]
        return " or ".join(found) if len(found) < 4 else f"{found[0]} to {found[-1]}"

    cells, repeats = results.summary, results.timings["repeats"]
    facts = [case_label(cells["case"].iloc[0])] if cells["case"].nunique() == 1 else []
    facts += [f"N = {listed(cells['N'])}", f"n0 = {listed(cells['n0'])}"]
    if len(sizes := set(cells["n"][~takes_no_n(cells)])) == 1:
        facts.append(f"n = {sizes.pop():,}")
    strata = cells["k"][(cells["k"] > 1) & (cells["k"] < cells["n"])]
    facts += [f"k = {listed(strata)}"] if strata.nunique() == 1 else []
    for name in ("refine", "outliers"):
        if cells[name].nunique() == 1 and cells[name].any():
            facts.append(f"{name} = {cells[name].iloc[0]:g}")
    if repeats.max() == 0 or cells["R"].max() > 1:
        facts.append(f"R = {listed(cells['R'])}")
    if repeats.max() > 0:
        facts.append(f"{listed(repeats[repeats > 0])} timed fits each")
    return "; ".join(facts) + "."
