"""Reading a summary: which settings tell its cells apart, and which MSE to show for each."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from mvrs_sim.catalogue import sampler_looks
from mvrs_sim.report.typeset.labels import listing, method_label, setting_label


def select(cells: pd.DataFrame, **values: object) -> pd.DataFrame:
    """The rows in which each named column has the value given, or one of a list."""
    for column, value in values.items():
        cells = cells[cells[column].isin(value if isinstance(value, list) else [value])]
    return cells


def settings(cells: pd.DataFrame) -> list[str]:
    """The columns that hold settings. One that may merely follow another comes after it."""

    def of(group: str) -> list[str]:
        return [name for name in cells.columns if name.startswith(f"{group}.")]

    of_data = [*of("case"), "outliers", "N", "n0", "target", "seed"]
    return [*of_data, *of("metric"), "n", "refine", *of("sampler"), "k"]


def varying_settings(cells: pd.DataFrame, keys: Sequence[str]) -> list[str]:
    """The settings that it takes to tell a method's cells apart, beyond these keys."""
    further: list[str] = []
    for name in settings(cells):
        groups = cells.groupby([*keys, *further, "sampler"], dropna=False)
        if name not in keys and cells[name].nunique() > 1 and groups[name].nunique().max() > 1:
            further.append(name)
    return further


def takes_no_n(cells: pd.DataFrame) -> pd.Series:
    """Marks the methods that fit all rows, and those that choose their own size and have n = 0."""
    off_grid = (cells["n"] == 0) | (cells["n"] == cells["N"])
    return off_grid.groupby(cells["sampler"]).transform("all")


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
    """Sort by case as met, by the settings in `first`, by method as in legends, and by the rest."""
    orders = {
        "case": list(cells["case"].unique()),
        "sampler": list(dict.fromkeys([*sampler_looks(), *cells["sampler"]])),
    }
    return cells.sort_values(
        list(dict.fromkeys(["case", *first, "sampler", *settings(cells)])),
        key=lambda c: c.map(orders[str(c.name)].index) if c.name in orders else c,
        kind="stable",
        ignore_index=True,
    )


def with_most_precise_mse(cells: pd.DataFrame) -> pd.DataFrame:
    """Put `mse_cv` in the place of `mse` where a cell has one. This is for show, not for files."""
    plain = cells["mse_cv"].isna()
    return cells.assign(
        mse=cells["mse"].where(plain, cells["mse_cv"]),
        mse_mcse=cells["mse_mcse"].where(plain, cells["mse_cv_mcse"]),
    )


def control_variate_note(cells: pd.DataFrame) -> str:
    """A sentence that says which MSEs `with_most_precise_mse` replaces, or "" if none."""
    has_control = cells["mse_cv"].notna()
    if not has_control.any():
        return ""
    if has_control.all():
        return "Every empirical MSE uses a control variate."
    shares = has_control.groupby(cells["sampler"], sort=False).mean()
    if not shares.isin([0, 1]).all():
        return "The empirical MSE uses a control variate where one applies."
    names = map(method_label, shares.index[shares == 1])
    return f"A control variate is used for the empirical MSE of {listing(names)}."


def first_cells(summary: pd.DataFrame) -> pd.DataFrame:
    """Each method's cell in each case at the least value of every setting."""
    return in_order(summary).groupby(["case", "sampler"]).head(1)


def on_frontier(timed: pd.DataFrame) -> pd.Series:
    """Marks the cells that no other of their case beats in both time and error."""
    by_speed = (
        with_most_precise_mse(timed).dropna(subset=["median", "mse"]).sort_values(["median", "mse"])
    )
    best = by_speed["mse"] == by_speed.groupby("case")["mse"].cummin()
    first_to_reach = ~by_speed.duplicated(["case", "mse"])
    return (best & first_to_reach).reindex(timed.index, fill_value=False)


def setting_text(value: object) -> str:
    """A setting as it would be typed, or "" for a cell that does not have it."""
    if isinstance(value, float):
        return "" if pd.isna(value) else f"{value:.10g}"
    return str(value)


def setting_phrases(cell: Mapping[Any, object] | pd.Series, keys: Sequence[str]) -> list[str]:
    """Those of these settings that a cell has, each as in "k = 10"."""
    texts = {key: setting_text(cell[key]) for key in keys}
    return [f"{setting_label(key, as_head=False)} = {x}" for key, x in texts.items() if x]
