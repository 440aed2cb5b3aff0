"""What a condensed table remembers of its model, and the note on fitting another model to it.

A condensed table's weights add up to N, so a program that takes them as counts sees N rows' worth
of evidence about any column. That is right only for the terms that the table was condensed for. On
any other, the chance patterns of n rows look like firm findings.

The record is kept in the frame's `attrs`, which pandas also saves in a Parquet file.
"""

import re
from typing import Any

from mvrs_sim.formula.parse import Formula
from mvrs_sim.formula.rows import FormulaRows

WEIGHT = "mvrs_weight"
RECORD = "mvrs_condensed_for"


def record_of(formula: Formula, model_name: str, n_rows: int) -> dict[str, Any]:
    """A description of a fit that JSON can hold, and that ignores the order of the terms."""
    responses = filter(None, [formula.response, formula.failures])
    return {
        "model": model_name,
        "rows": n_rows,
        "response": [expression.name for expression in responses],
        "offsets": sorted(re.sub(r"^offset\((.*)\)$", r"\1", e.name) for e in formula.offsets),
        "terms": [sorted(formula.factors[i].name for i in term) for term in formula.terms],
    }


def condensed_table_notes(
    rows: FormulaRows, model_name: str, frequency: bool, is_clustered: bool
) -> list[str]:
    """A note if `mvrs_weight` is taken as counts, unless the table was condensed for this fit."""
    formula = rows.encoder.formula
    if not (frequency and formula.weight and WEIGHT in formula.weight.columns):
        return []
    if is_clustered:
        return [
            f"Clustered standard errors are invalid if {WEIGHT} comes from condense, which does"
            " not keep the clusters' totals. Take them from the whole table."
        ]
    fitted = record_of(formula, model_name, rows.index.n_complete)
    if _covers(rows.source.attrs.get(RECORD), fitted):
        return []
    return [
        f"{WEIGHT} is taken as counts. Standard errors and tests are then invalid, unless the table"
        " was condensed for this model with all of these terms, and has all of its rows. On any"
        " other term, pure noise is usually significant."
    ]


def _covers(recorded: Any, fitted: dict[str, Any]) -> bool:
    """Whether the fit is the recorded one, or that with some terms left out."""
    if not isinstance(recorded, dict) or not isinstance(recorded.get("terms"), list):
        return False
    is_same_model = all(recorded.get(key) == fitted[key] for key in fitted if key != "terms")
    return is_same_model and all(term in recorded["terms"] for term in fitted["terms"])
