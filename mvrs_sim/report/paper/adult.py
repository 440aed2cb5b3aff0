"""Two tables that other authors published on the Adult data, as a check of our rival methods."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mvrs_sim.report.cells import in_order, select
from mvrs_sim.report.page import Bullets
from mvrs_sim.report.pairing import by_replication
from mvrs_sim.report.paper.comparisons import PAPER_R
from mvrs_sim.report.paper.items import Item
from mvrs_sim.report.paper.preset_diff import changed_definitions
from mvrs_sim.report.summaries import costs, naming
from mvrs_sim.report.typeset.numerals import MISSING, formatted, typeset, with_errors
from mvrs_sim.report.typeset.tables import ValuesAndText
from mvrs_sim.study.metrics import mean_and_mcse
from mvrs_sim.study.storage.results import Results

MOST_ERRORS, MARGIN = 3, 0.1
_RULE = (
    "The gap is given as a share of the published value and in standard errors of the difference, "
    f"taking the published value's error to be ours at R = {PAPER_R}. A value matches if its gap "
    f"is within {MARGIN:.0%} or {MOST_ERRORS} errors."
)


@dataclass(frozen=True)
class _Published:
    preset: str
    measure: str  # "mse" or "intercept_sd"
    values: Mapping[str, float]
    N: int
    n0: int

    def frames(self, results: Results) -> ValuesAndText:
        cells = in_order(results.summary)
        cells[["intercept_sd", "intercept_sd_mcse"]] = [
            _intercept_sd(results, cells.iloc[[i]]) for i in range(len(cells))
        ]
        alike = select(cells, case="adult", N=self.N, n0=self.n0, n=1000, **_UNCHANGED)
        alike = alike[:0] if changed_definitions(results, self.preset) else alike
        cells["published"] = alike["sampler"].map(self.values).astype(float)
        gap = cells[self.measure] - cells["published"]
        error = cells[f"{self.measure}_mcse"] * np.sqrt(1 + cells["R"] / PAPER_R)
        cells["gap"], cells["gap_in_errors"] = gap / cells["published"], gap / error
        close = (cells["gap_in_errors"].abs() <= MOST_ERRORS) | (cells["gap"].abs() <= MARGIN)
        cells["matches"] = close.map({True: "yes", False: "no"}).where(gap.notna(), MISSING)
        shown = {
            **naming(cells),
            "Published": formatted(cells["published"], ".3f" if self.measure != "mse" else ".4f"),
            "Ours": with_errors(cells, self.measure),
            "Gap": formatted(cells["gap"], "+z.1%"),
            "Gap in errors": formatted(cells["gap_in_errors"], "+z.1f"),
            "Matches": cells["matches"],
            **costs(cells),
            "Failed fits": cells["failed"],
        }
        return cells.drop(columns="cell"), pd.DataFrame(shown)

    def text(self, results: Results) -> Bullets:
        shown = select(self.frames(results)[1], Matches=["yes", "no"])
        if shown.empty:
            return {}
        unlike = select(shown, Matches="no")
        sentences = [f"{len(shown) - len(unlike)} of {len(shown)} cells match."]
        sentences += map(
            "{} does not match: its gap is {}.".format, unlike.Method, map(typeset, unlike.Gap)
        )
        return {"Against the published table": sentences}

    def item(self, title: str, note: str) -> Item:
        return Item(self.preset, "", title, f"{note} {_RULE}", self.frames, None, self.text)


def _intercept_sd(results: Results, cell: pd.DataFrame) -> tuple[float, float]:
    """The SD of the first coefficient over the replications, and its delta-method error."""
    first = np.array([theta[0] for theta in by_replication(results, cell, "theta").iloc[:, 0]])
    variance, error = mean_and_mcse((first - mean_and_mcse(first)[0]) ** 2)
    return (np.sqrt(variance), error / (2 * np.sqrt(variance))) if variance else (np.nan, np.nan)


_UNCHANGED = {"refine": 0, "outliers": 0, "target": "full"}
_WANG_ZHU_MA = {"unif_n0_plus_n": 0.629, "osmac": 0.430, "osmac_l": 0.513}
_YAO_WANG = {
    "unif_n0_plus_n": 0.317,
    "osmac": 0.170,
    "osmac_l": 0.271,
    "unweighted": 0.127,
    "unweighted_l": 0.271,
    "lcc": 0.0176,
}
_ITEMS = [
    _Published("adult_osmac", "intercept_sd", _WANG_ZHU_MA, N=32_561, n0=200).item(
        "Adult: Table 4 of Wang, Zhu and Ma (2018)",
        "The intercept's standard deviation over the replications ± its Monte Carlo error.",
    ),
    _Published("adult_unweighted", "mse", _YAO_WANG, N=48_842, n0=500).item(
        "Adult: Table 1 of Yao and Wang (2021)",
        "The plain mean of the squared error ± its Monte Carlo standard error.",
    ),
]
ADULT_ITEMS = {item.preset: item for item in _ITEMS}
