"""Our tables for the paper's items, with the published numbers beside ours where there are any.

published.csv holds the paper's Tables 1-5. Its `mse` of a coefficient is the paper's "SE", and
its full fit has n = 0.
"""

from functools import cache
from importlib.resources import files

import numpy as np
import pandas as pd

from mvrs_sim.report.console import SETTINGS
from mvrs_sim.report.labels import METHODS, case_label, method_label
from mvrs_sim.report.pairing import by_replication, estimated_ratio, select, with_timings
from mvrs_sim.report.paper.preset_diff import redefined
from mvrs_sim.report.tables import MISSING, number, ranges, with_errors
from mvrs_sim.study.metrics import paired_ratio
from mvrs_sim.study.storage.results import Results

PAPER_R = 1000
# N and R are not here, so that a quick look still shows the published numbers.
_PAPER_SETTINGS = {"n0": 500, "refine": 0, "outliers": 0, "target": "full"}
_CELL = ["case", "sampler", "n", "k"]
_GRID = ["n", "refine", *SETTINGS, "k"]

# The numbers in full, and as they are shown.
Frames = tuple[pd.DataFrame, pd.DataFrame]
# Sentences computed from the results, under headings.
Text = dict[str, list[str]]


def mse_by(results: Results, x: str = "n") -> Frames:
    """A row for each case and value of x, and a column for each method."""
    cells = in_method_order(results.summary)
    keys = ["case", x, *_further_keys(cells, ["case", x])]
    labelled = cells.assign(text=with_errors(cells, "mse"))
    wide = labelled.pivot(index=keys, columns="sampler", values="text")
    wide = wide[cells["sampler"].unique()].rename(columns=method_label).fillna(MISSING)
    wide["Failed fits"] = cells.groupby(keys)["failed"].sum()
    order = pd.MultiIndex.from_frame(cells[keys].drop_duplicates())
    shown = wide.loc[order].reset_index().rename_axis(columns=None)
    shown["case"] = shown["case"].map(case_label)
    if "outliers" in keys:
        shown["outliers"] = [f"{100 * share:g}%" for share in shown["outliers"]]
    return _values(cells), shown.rename(columns={"case": "Case", "outliers": "Outliers"})


def against_published_mse(results: Results) -> Frames:
    cells = in_method_order(results.summary)
    cells["published"] = _published(results, cells, "mse")
    gap = cells["mse"] - cells["published"]
    # The paper's own error is taken to be ours at its R, and it rounds to three decimals.
    variance = cells["mse_mcse"] ** 2 * (1 + cells["R"] / PAPER_R) + 0.001**2 / 12
    cells["gap"], cells["gap_in_errors"] = gap / cells["published"], gap / np.sqrt(variance)
    shown = {
        **naming(cells, "n"),
        "n": cells["n"],
        "Published": _formatted(cells["published"], ".3f"),
        "Ours": with_errors(cells, "mse"),
        "Gap": _formatted(cells["gap"], "+.1%"),
        "Gap in combined errors": _formatted(cells["gap_in_errors"], "+.1f"),
        "Failed fits": cells["failed"],
    }
    return _values(cells), pd.DataFrame(shown)


def agreement_text(results: Results) -> Text:
    cells = against_published_mse(results)[0].dropna(subset="gap_in_errors")
    if cells.empty:
        return {}
    widest = cells.iloc[cells["gap"].abs().argmax()]
    sentences = [
        f"{(cells['gap_in_errors'].abs() <= 3).sum()} of {len(cells)} cells are within three "
        "combined errors of the published value.",
        f"The widest gap is {widest['gap']:+.1%}, for {method_label(widest['sampler'])} at "
        f"n = {widest['n']}.",
    ]
    return {"Against the paper": sentences}


def times(results: Results) -> Frames:
    cells = in_method_order(with_timings(results))
    cells["published"] = _published(results, cells, "seconds")
    full = select(cells, sampler="full").groupby("case")[["median", "published"]].first()
    for ours, column in [("speedup", "median"), ("published_speedup", "published")]:
        cells[ours] = cells["case"].map(full[column]) / cells[column]
    counted = (cells["k"] > 1) & (cells["k"] < cells["n"])
    shown = {
        **naming(cells, "k"),
        "k": cells["k"].astype(str).where(counted, MISSING),
        "Published (s)": _formatted(cells["published"], "g"),
        "Our median (s)": cells["median"].map(number),
        "Quartiles (s)": ranges(cells["q1"], cells["q3"]),
        "Published speed-up": cells["published_speedup"].map(number),
        "Our speed-up": cells["speedup"].map(number),
    }
    columns = ["repeats", "median", "q1", "q3", "speedup", "published", "published_speedup"]
    return cells[[*_CELL, "N", *columns]], pd.DataFrame(shown)


def estimated_mse(results: Results) -> Frames:
    cells = in_method_order(results.summary)
    ratios = [estimated_ratio(results, cells.iloc[[i]]) for i in range(len(cells))]
    cells["ratio"], cells["ratio_mcse"] = [r.value for r in ratios], [r.mcse for r in ratios]
    shown = {
        **naming(cells, "n"),
        "n": cells["n"],
        "Empirical": with_errors(cells, "mse"),
        "Estimated": with_errors(cells, "mse_estimated"),
        "Ratio": with_errors(cells, "ratio"),
        "Coverage %": with_errors(cells, "coverage", scale=100),
    }
    return _values(cells), pd.DataFrame(shown)


def coefficients(results: Results) -> Frames:
    """A row for each coefficient and method, then each method's sum over the coefficients."""
    terms = results.coefficients.copy()
    terms["coefficient"] = terms.groupby("cell").cumcount() + 1
    terms[["ratio", "ratio_mcse"]] = _coefficient_ratios(results, terms)
    for quantity in ["mse", "bias", "ratio"]:
        terms[f"published_{quantity}"] = _published(results, terms, quantity)

    sums = results.summary.assign(term="Sum", ratio=1 - results.summary["gain"])
    sums["ratio_mcse"] = sums["gain_mcse"]
    sums["published_mse"] = sums["cell"].map(
        terms.groupby("cell")["published_mse"].sum(min_count=1)
    )
    terms = in_method_order(terms).sort_values("coefficient", kind="stable")
    rows = pd.concat([terms, in_method_order(sums)], ignore_index=True)[terms.columns]
    shown = {
        "θ": ["Sum" if pd.isna(j) else f"{j:.0f}" for j in rows["coefficient"]],
        **naming(rows),
        "Paper's SE": _formatted(rows["published_mse"], ".3f"),
        "MSE": with_errors(rows, "mse"),
        "Root MSE": with_errors(rows, "rmse"),
        "Paper's bias": _formatted(rows["published_bias"], ".3f"),
        "Bias": with_errors(rows, "bias"),
        "Paper's ratio": _formatted(rows["published_ratio"], ".3f"),
        "MSE ratio": with_errors(rows, "ratio"),
    }
    return _values(rows), pd.DataFrame(shown)


def naming(cells: pd.DataFrame, *shown_anyway: str) -> dict[str, pd.Series]:
    """The columns that tell a table's cells apart: the method, and whatever else varies."""
    columns = {"Case": cells["case"].map(case_label)} if cells["case"].nunique() > 1 else {}
    columns["Method"] = cells["sampler"].map(method_label)
    return columns | {name: cells[name] for name in _further_keys(cells, ["case", *shown_anyway])}


def _further_keys(cells: pd.DataFrame, keys: list[str]) -> list[str]:
    """Settings that vary beyond these keys, as when a preset is run on a larger grid."""
    further: list[str] = []
    for name in _GRID:
        if cells.groupby([*keys, *further, "sampler"])[name].nunique().max() > 1:
            further.append(name)
    return further


def in_method_order(cells: pd.DataFrame) -> pd.DataFrame:
    """Sort by case as met, then by method as in the legends, then by the settings."""
    orders = {
        "case": list(cells["case"].unique()),
        "sampler": list(dict.fromkeys([*METHODS, *cells["sampler"]])),
    }
    return cells.sort_values(
        ["case", "sampler", "outliers", "n", "k", "refine"],
        key=lambda c: c.map(orders[str(c.name)].index) if c.name in orders else c,
        kind="stable",
        ignore_index=True,
    )


def _coefficient_ratios(results: Results, terms: pd.DataFrame) -> np.ndarray:
    """Each coefficient's MSE over that under the cell's baseline, and its standard error."""
    summary, ratios = results.summary, np.full((len(terms), 2), np.nan)

    def squared_errors(cell: pd.DataFrame) -> pd.DataFrame:
        reference = select(terms, cell=cell["cell"].iloc[0])["reference"].to_numpy()
        fitted = by_replication(results, cell).dropna().index
        theta = by_replication(results, cell, "theta").loc[fitted].iloc[:, 0]
        return pd.DataFrame(np.reshape(list(theta), (-1, len(reference))) - reference, fitted) ** 2

    for _, cell in summary.groupby("cell"):
        row = cell.iloc[0]
        settings = row[["case", "n", "refine", *SETTINGS]].to_dict()
        baseline = select(summary, sampler=row["baseline"], **settings)
        own = (terms["cell"] == row["cell"]).to_numpy()
        if len(baseline) == 1 and own.any() and baseline["cell"].isin(terms["cell"]).all():
            top, bottom = squared_errors(cell), squared_errors(baseline)
            found = [paired_ratio(top[[j]], bottom[[j]]) for j in top]
            ratios[own] = [(ratio.value, ratio.mcse) for ratio in found]
    return ratios


@cache
def _published_numbers() -> pd.DataFrame:
    with (files("mvrs_sim.report.paper") / "published.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file).fillna({"coefficient": 0}).astype({"coefficient": int})


def _published(results: Results, cells: pd.DataFrame, quantity: str) -> np.ndarray:
    """The paper's number for each row, or NaN if the paper has no such cell."""
    keys = [*_CELL, "coefficient"]
    wanted = cells.reindex(columns=keys, fill_value=0)
    wanted["n"] = wanted["n"].mask(wanted["sampler"] == "full", 0)  # Whatever N is.
    found = wanted.merge(select(_published_numbers(), quantity=quantity), how="left", on=keys)
    as_in_paper = [] if redefined(results) else select(cells, **_PAPER_SETTINGS)["cell"]
    return np.where(cells["cell"].isin(as_in_paper), found["published"], np.nan)


def _formatted(values: pd.Series, spec: str) -> list[str]:
    return [MISSING if pd.isna(value) else format(value, spec) for value in values]


def _values(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.drop(columns="cell")
