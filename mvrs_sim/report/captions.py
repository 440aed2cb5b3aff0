"""The sentences of captions, which say what a figure or table shows and at what settings.

Most functions take some rows of a study's summary, each of which is a cell. A note that does not
apply to these cells is "".
"""

from collections.abc import Iterable

import pandas as pd

from mvrs_sim.report.cells import has_several_strata, setting_phrases, takes_no_n
from mvrs_sim.report.measures import Measure, column_measure
from mvrs_sim.report.typeset.labels import case_label, listing, method_label
from mvrs_sim.study.storage.results import Results

WEIGHTED = "The Mahalanobis error weights the coefficients' errors by the Hessian of the loss."
_TARGET_PHRASES = {
    "full": "against the full fit",
    "population": "against the true coefficients (new data in each replication)",
}


def sentences(*parts: str) -> str:
    """Join the parts of a caption, leaving out those that are empty."""
    return " ".join(part for part in parts if part)


def target_phrase(cells: pd.DataFrame) -> str:
    """What the errors are measured from, as in "against the full fit"."""
    targets = cells["target"].unique()
    return _TARGET_PHRASES[targets[0]] if len(targets) == 1 else "against each case's target"


def measure_note(
    cells: pd.DataFrame, measure: Measure | None = None, errors: str | None = None
) -> str:
    """Say what a measure is, by default the MSE. `errors` is a clause about its errors."""
    measure = measure or column_measure("mse")
    if errors is None:
        has_errors = cells[f"{measure.column}_mcse"].notna().any()
        errors = ", ± its Monte Carlo standard error" if has_errors else ""
    if measure.column == "mse":
        note = f"{measure.label} {target_phrase(cells)}{errors}."
        return sentences(note, control_variate_note(cells))
    note = f"{measure.label}: {measure.meaning}{errors}."
    if measure.column == "mahalanobis":
        return sentences(note, WEIGHTED)
    if measure.column == "gain":
        return sentences(note, gain_note(cells))
    return note


def control_variate_note(cells: pd.DataFrame) -> str:
    """Say which of the MSEs that are shown were estimated with a control variate."""
    has_control = cells["mse_cv"].notna()
    if not has_control.any():
        return ""
    if has_control.all():
        return "Every empirical MSE uses a control variate."
    share_by_method = has_control.groupby(cells["sampler"], sort=False).mean()
    if not share_by_method.isin([0, 1]).all():
        return "The empirical MSE uses a control variate where one applies."
    names = map(method_label, share_by_method.index[share_by_method == 1])
    return f"A control variate is used for the empirical MSE of {listing(names)}."


def gain_note(cells: pd.DataFrame) -> str:
    """Say what each method's gain is measured against."""
    compared = cells.dropna(subset="gain")
    pairs = compared[["sampler", "baseline"]].drop_duplicates().map(method_label)
    if pairs.empty:
        return ""
    if len(pairs) > 1 and pairs["baseline"].nunique() == 1:
        note = f"Gain is the fall in MSE from that of {pairs['baseline'].iloc[0]}."
    else:
        comparisons = [f"{method} against {baseline}" for method, baseline in pairs.to_numpy()]
        note = f"Gain is the fall in MSE: {', '.join(comparisons)}."

    with_control = cells.loc[cells["mse_cv"].notna(), "cell"]
    is_mixed = compared["cell"].isin(with_control) != compared["baseline_cell"].isin(with_control)
    if is_mixed.any():
        note += (
            " Where only one of the two has a control variate, the gain compares their plain means,"
            " so it can differ from the ratio of the MSEs shown."
        )
    return note


def sizes_note(results: Results) -> str:
    """`sizes` for a whole study."""
    return sizes(results.summary, results.timings["repeats"])


def sizes(cells: pd.DataFrame, repeats: Iterable[int] = ()) -> str:
    """End a caption with the settings: "Case 1; N = 500,000; n₀ = 500; R = 1000 replications."

    A setting that varies is mostly left to the figure or table. `repeats` has each cell's number
    of timed fits.
    """
    facts = []
    if cells["case"].nunique() == 1:
        title = case_label(cells["case"].iloc[0])
        facts.append(title if title[:1].isupper() else f"Case {title}")
    facts.append(f"N = {_counts_text(cells['N'])}")
    facts.append(f"n₀ = {_counts_text(cells['n0'])}")

    sized = cells[~takes_no_n(cells)]
    totals = sized["n0"] + sized["n"]
    if sized["n"].nunique() == 1:
        facts.append(f"n = {_counts_text(sized['n'])}")
    elif totals.nunique() == 1:
        facts.append(f"n₀ + n = {_counts_text(totals)}")
    strata = cells.loc[has_several_strata(cells), "k"]
    if strata.nunique() == 1:
        facts.append(f"k = {_counts_text(strata)}")
    for name in ("refine", "outliers"):
        if cells[name].nunique() == 1 and cells[name].any():
            facts += setting_phrases(cells.iloc[0], [name])

    timed_fits = [count for count in repeats if count]
    if not timed_fits or cells["R"].max() > 1:  # A study of times alone has R = 1.
        facts.append(f"R = {_counts_text(cells['R'])} replications")
    if timed_fits:
        facts.append(f"{_counts_text(timed_fits)} timed fits each")
    return "; ".join(facts) + "."


def _counts_text(counts: Iterable[float]) -> str:
    """The distinct values as "500", as "500 or 20,000", or if there are more, as a range."""
    texts = [f"{x:.0f}" if x < 10_000 else f"{x:,.0f}" for x in sorted(set(counts))]
    if len(texts) <= 2:
        return " or ".join(texts)
    return f"{texts[0]} to {texts[-1]}"
