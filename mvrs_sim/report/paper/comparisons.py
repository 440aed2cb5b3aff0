"""Our tables for the paper's items, with the published numbers beside ours where there are any.

published.csv holds the paper's Tables 1-5. Its `mse` of a coefficient is the paper's "SE", and
its full fit has n = 0. Each table is returned as its numbers in full, and as the text to show.

An *item* is a figure or table of the paper. A *cell* is one method at one value of every setting.
"""

from functools import cache
from importlib.resources import files

import numpy as np
import pandas as pd

from mvrs_sim.report.cells import has_several_strata, in_order, select, with_most_precise_mse
from mvrs_sim.report.page import Bullets
from mvrs_sim.report.pairing import (
    by_replication,
    coefficient_errors,
    estimated_ratio,
    with_timings,
)
from mvrs_sim.report.paper.preset_diff import changed_definitions
from mvrs_sim.report.summaries import failed_fits, naming
from mvrs_sim.report.typeset.labels import method_label
from mvrs_sim.report.typeset.numerals import (
    MISSING,
    formatted,
    numbers,
    ranges,
    typeset,
    with_errors,
)
from mvrs_sim.report.typeset.tables import ValuesAndText
from mvrs_sim.study.metrics import paired_ratio
from mvrs_sim.study.storage.results import Results

PAPER_R = 1000
# N and R are not here, so that a quick look still shows the published numbers.
_PAPER_SETTINGS = {"n0": 500, "refine": 0, "outliers": 0, "target": "full"}
_CELL = ["case", "sampler", "n", "k"]


def against_published_mse(results: Results) -> ValuesAndText:
    """Table 1: each cell's MSE, and its gap from the published one."""
    cells = in_order(results.summary)
    cells["published"] = _published(results, cells, "mse")
    ours = with_most_precise_mse(cells)
    gap = ours["mse"] - cells["published"]
    # The paper's own error is taken to be that of our plain mean at its R. It rounds to 0.001.
    our_variance = ours["mse_mcse"] ** 2
    paper_variance = cells["mse_mcse"] ** 2 * cells["R"] / PAPER_R
    rounding_variance = 0.001**2 / 12
    cells["gap"] = gap / cells["published"]
    cells["gap_in_errors"] = gap / np.sqrt(our_variance + paper_variance + rounding_variance)
    shown = {
        **naming(cells, "n"),
        "n": cells["n"],
        "MSE\nPublished": formatted(cells["published"], ".3f"),
        "MSE\nOurs": with_errors(ours, "mse"),
        "Gap\nRelative": formatted(cells["gap"], "+z.1%"),
        "Gap\nIn combined errors": formatted(cells["gap_in_errors"], "+z.1f"),
        **failed_fits(cells),
    }
    return cells.drop(columns="cell"), pd.DataFrame(shown)


def agreement_text(results: Results) -> Bullets:
    """Say how many of Table 1's cells agree with the paper, and which is furthest off."""
    cells, _ = against_published_mse(results)
    cells = cells.dropna(subset="gap_in_errors")
    if cells.empty:
        return {}
    widest = cells.iloc[cells["gap"].abs().argmax()]
    sentences = [
        f"{(cells['gap_in_errors'].abs() <= 3).sum()} of {len(cells)} cells are within three "
        "combined errors of the published value.",
        f"The widest gap is {typeset(format(widest['gap'], '+.1%'))}, for "
        f"{method_label(widest['sampler'])} at n = {widest['n']}.",
    ]
    return {"Against the paper": sentences}


def times(results: Results) -> ValuesAndText:
    """Tables 2 and 3: the time of one fit, and the speed-up over the full fit."""
    cells = in_order(with_timings(results))
    cells["published"] = _published(results, cells, "seconds")
    full = select(cells, sampler="full").groupby("case")[["median", "published"]].first()
    cells["speedup"] = cells["case"].map(full["median"]) / cells["median"]
    cells["published_speedup"] = cells["case"].map(full["published"]) / cells["published"]
    as_printed = ".3f" if cells["published"].max() < 1 else ".2f"
    shown = {
        **naming(cells, "k"),
        "k": cells["k"].astype(str).where(has_several_strata(cells), MISSING),
        "Published\nTime (s)": formatted(cells["published"], as_printed),
        "Published\nSpeed-up": formatted(cells["published_speedup"], ".1f"),
        "Ours\nMedian time (ms)": numbers(1000 * cells["median"]),
        "Ours\nQuartiles (ms)": ranges(1000 * cells["q1"], 1000 * cells["q3"]),
        "Ours\nSpeed-up": formatted(cells["speedup"], ".1f"),
    }
    columns = ["repeats", "median", "q1", "q3", "speedup", "published", "published_speedup"]
    return cells[[*_CELL, "N", *columns]], pd.DataFrame(shown)


def estimated_mse(results: Results) -> ValuesAndText:
    """The table of Figure 5: each method's own estimate of its MSE, beside the empirical MSE."""
    cells = in_order(results.summary)
    ratios = [estimated_ratio(results, cells.iloc[[i]]) for i in range(len(cells))]
    cells["ratio"] = [ratio.value for ratio in ratios]
    cells["ratio_mcse"] = [ratio.mcse for ratio in ratios]
    shown = {
        **naming(cells, "n"),
        "n": cells["n"],
        "MSE\nEmpirical": with_errors(with_most_precise_mse(cells), "mse"),
        "MSE\nEstimated": with_errors(cells, "mse_estimated"),
        "MSE\nRatio": with_errors(cells, "ratio"),
        "Coverage (%)": with_errors(cells, "coverage", scale=100),
    }
    return cells.drop(columns="cell"), pd.DataFrame(shown)


def coefficients(results: Results) -> ValuesAndText:
    """Tables 4 and 5: a row for each coefficient and method, then each method's sum over them."""
    terms = results.coefficients.copy()
    terms["coefficient"] = terms.groupby("cell").cumcount() + 1
    terms[["ratio", "ratio_mcse"]] = _coefficient_ratios(results, terms)
    for quantity in ["mse", "bias", "ratio"]:
        terms[f"published_{quantity}"] = _published(results, terms, quantity)

    sums = results.summary.assign(term="Sum")
    sums[["ratio", "ratio_mcse"]] = [_plain_ratio(results, sums, cell) for cell in sums["cell"]]
    sums["published_mse"] = sums["cell"].map(
        terms.groupby("cell")["published_mse"].sum(min_count=1)
    )
    terms = in_order(terms).sort_values("coefficient", kind="stable")
    rows = pd.concat([terms, in_order(sums)], ignore_index=True)[terms.columns]
    shown = {
        "Coefficient": ["Sum" if pd.isna(j) else _theta(j) for j in rows["coefficient"]],
        **naming(rows),
        "MSE\nPaper": formatted(rows["published_mse"], ".3f"),
        "MSE\nOurs": with_errors(rows, "mse"),
        "Bias\nPaper": formatted(rows["published_bias"], "z.3f"),
        "Bias\nOurs": with_errors(rows, "bias"),
        "MSE ratio\nPaper": formatted(rows["published_ratio"], ".3f"),
        "MSE ratio\nOurs": with_errors(rows, "ratio"),
    }
    return rows.drop(columns="cell"), pd.DataFrame(shown)


def _theta(j: float) -> str:
    """A coefficient's name as the paper prints it, such as "θ₁₂"."""
    return "θ" + "".join(chr(ord("₀") + int(digit)) for digit in f"{j:.0f}")


def _plain_ratio(results: Results, cells: pd.DataFrame, cell: str) -> tuple[float, float]:
    """A cell's plain MSE over its baseline's, since that is the sum of the coefficients' MSEs."""
    own = select(cells, cell=cell)
    baseline = select(cells, cell=own["baseline_cell"].iloc[0])
    ratio = paired_ratio(
        by_replication(results, own, "squared_error"),
        by_replication(results, baseline, "squared_error"),
    )
    return ratio.value, ratio.mcse


def _coefficient_ratios(results: Results, terms: pd.DataFrame) -> np.ndarray:
    """Each coefficient's MSE over that under the cell's baseline, and its standard error."""
    ratios = np.full((len(terms), 2), np.nan)
    cells = set(results.summary["cell"]) & set(terms["cell"])
    for cell, baseline in results.summary[["cell", "baseline_cell"]].to_numpy():
        if cell in cells and baseline in cells:
            top = coefficient_errors(results, cell) ** 2
            bottom = coefficient_errors(results, baseline) ** 2
            by_term = [paired_ratio(top[[term]], bottom[[term]]) for term in top]
            ratios[terms["cell"] == cell] = [(ratio.value, ratio.mcse) for ratio in by_term]
    return ratios


@cache
def _published_numbers() -> pd.DataFrame:
    """published.csv, with coefficient 0 for a number that is of no one coefficient."""
    with (files("mvrs_sim.report.paper") / "published.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file).fillna({"coefficient": 0}).astype({"coefficient": int})


def _published(results: Results, cells: pd.DataFrame, quantity: str) -> np.ndarray:
    """The paper's number for each row, or NaN if the paper has no such cell."""
    keys = [*_CELL, "coefficient"]
    wanted = cells.reindex(columns=keys, fill_value=0)
    wanted["n"] = wanted["n"].mask(wanted["sampler"] == "full", 0)  # Whatever N is.
    found = wanted.merge(select(_published_numbers(), quantity=quantity), how="left", on=keys)
    as_in_paper = [] if changed_definitions(results) else select(cells, **_PAPER_SETTINGS)["cell"]
    return np.where(cells["cell"].isin(as_in_paper), found["published"], np.nan)
