"""Questions about a study's summary: which settings vary, and in what order to show its rows.

A *cell* is one method at one value of every setting, and is one row of the summary. Each function
takes any frame of such rows.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from mvrs_sim.catalogue import sampler_looks
from mvrs_sim.report.typeset.labels import method_label, setting_label


def select(cells: pd.DataFrame, **values: object) -> pd.DataFrame:
    """The rows in which each named column has the value given, or one of a list."""
    for column, value in values.items():
        cells = cells[cells[column].isin(value if isinstance(value, list) else [value])]
    return cells


def settings(cells: pd.DataFrame) -> list[str]:
    """The columns that hold settings.

    One that may merely follow another, as OMVRS's k follows n, comes after it.
    """

    def of(group: str) -> list[str]:
        return [name for name in cells.columns if name.startswith(f"{group}.")]

    of_data = [*of("case"), "outliers", "N", "n0", "target", "seed"]
    return [*of_data, *of("metric"), "n", "refine", *of("sampler"), "k"]


def varying_settings(cells: pd.DataFrame, given: Sequence[str]) -> list[str]:
    """The settings that are needed, besides the columns `given`, to tell a method's cells apart."""
    needed: list[str] = []
    for name in settings(cells):
        if name in given or cells[name].nunique() <= 1:
            continue
        alike = cells.groupby([*given, *needed, "sampler"], dropna=False)
        if alike[name].nunique().max() > 1:
            needed.append(name)
    return needed


def has_several_strata(cells: pd.DataFrame) -> pd.Series:
    """Marks the cells whose k was chosen. Otherwise k is 1, or n if each row has its stratum."""
    return (cells["k"] > 1) & (cells["k"] < cells["n"])


def takes_no_n(cells: pd.DataFrame) -> pd.Series:
    """Marks the methods that fit all rows, and those that choose their own size and have n = 0."""
    has_no_n = (cells["n"] == 0) | (cells["n"] == cells["N"])
    return has_no_n.groupby(cells["sampler"]).transform("all")


def default_axis(summary: pd.DataFrame) -> str | None:
    """The setting to put on a figure's axis, or None if none varies.

    A case's own setting comes before n, because n varies unless the user says otherwise.
    """
    varying = varying_settings(summary, ["case"])
    of_case = [name for name in varying if name.startswith("case.")]
    of_others = [name for name in varying if name.startswith(("sampler.", "metric."))]
    for name in [*of_case, "n", "k", *of_others, "refine", "outliers", "N", "n0"]:
        if name in varying:
            return name
    return "n" if has_several_sizes(summary) else None


def has_several_sizes(cells: pd.DataFrame) -> bool:
    """Whether n varies among the methods that are given an n."""
    return cells["n"][~takes_no_n(cells)].nunique() > 1


def split_method(cells: pd.DataFrame, along: str | None) -> list[tuple[str, pd.DataFrame]]:
    """Split one method's cells by the settings that vary besides the case and `along`.

    Gives each part with its name, such as "MVRS-U, k = 5".
    """
    name = method_label(cells["sampler"].iloc[0])
    keys = varying_settings(cells, ["case", along] if along else ["case"])
    if not keys:
        return [(name, cells)]
    parts = [part for _, part in cells.groupby(keys, dropna=False)]
    return [(", ".join([name, *setting_phrases(part.iloc[0], keys)]), part) for part in parts]


def ignores_setting(cells: pd.DataFrame, setting: str) -> bool:
    """Whether a part from `split_method`, in one case, holds for every value of the setting.

    So it is with the full fit and n, or with a sampler that has no strata and k.
    """
    if setting == "n":
        return bool(takes_no_n(cells).all())
    cell = cells.iloc[0]
    if setting == "k":  # k is 1 without strata, and n with a stratum for each row.
        return len(cells) == 1 and cell["k"] in (1, cell["n"])
    if setting == "refine":  # A method that cannot be refined has one cell, with refine = 0.
        return len(cells) == 1 and cell["refine"] == 0
    return setting_text(cell[setting]) == ""


def in_order(cells: pd.DataFrame, *first: str) -> pd.DataFrame:
    """Sort by case, by the settings in `first`, by method, and then by the other settings.

    Cases keep their order, and methods take that of a legend.
    """
    orders = {
        "case": list(cells["case"].unique()),
        "sampler": list(dict.fromkeys([*sampler_looks(), *cells["sampler"]])),
    }

    def ranks(column: pd.Series) -> pd.Series:
        order = orders.get(str(column.name))
        return column if order is None else column.map(order.index)

    columns = list(dict.fromkeys(["case", *first, "sampler", *settings(cells)]))
    return cells.sort_values(columns, key=ranks, kind="stable", ignore_index=True)


def with_most_precise_mse(cells: pd.DataFrame) -> pd.DataFrame:
    """Put the MSE that uses a control variate, `mse_cv`, in the place of `mse` where there is one.

    Figures and tables show this. CSV files keep both columns as they are.
    """
    has_none = cells["mse_cv"].isna()
    return cells.assign(
        mse=cells["mse"].where(has_none, cells["mse_cv"]),
        mse_mcse=cells["mse_mcse"].where(has_none, cells["mse_cv_mcse"]),
    )


def first_cells(summary: pd.DataFrame) -> pd.DataFrame:
    """Each method's cell in each case at the least value of every setting."""
    return in_order(summary).groupby(["case", "sampler"]).head(1)


def on_frontier(timed: pd.DataFrame) -> pd.Series:
    """Marks the cells that no other of their case beats in both time and error."""
    known = with_most_precise_mse(timed).dropna(subset=["median", "mse"])
    by_speed = known.sort_values(["median", "mse"])  # `median` is the time
    is_best_so_far = by_speed["mse"] == by_speed.groupby("case")["mse"].cummin()
    is_first_of_ties = ~by_speed.duplicated(["case", "mse"])
    return (is_best_so_far & is_first_of_ties).reindex(timed.index, fill_value=False)


def setting_text(value: object) -> str:
    """A setting as it would be typed, or "" for a cell that does not have it."""
    if isinstance(value, float):
        return "" if pd.isna(value) else f"{value:.10g}"
    return str(value)


def setting_phrases(cell: Mapping[Any, object] | pd.Series, keys: Sequence[str]) -> list[str]:
    """Those of these settings that a cell has, each as in "k = 10"."""
    texts = {key: setting_text(cell[key]) for key in keys}
    return [f"{setting_label(key, as_head=False)} = {text}" for key, text in texts.items() if text]
