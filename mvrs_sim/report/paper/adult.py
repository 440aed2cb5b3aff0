"""Two tables that other authors published on the Adult data, as a check of our rival methods.

Each has a preset that repeats its study. Our numbers are set beside the published ones, and judged.
"""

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

MOST_ERRORS = 3
MARGIN = 0.1
# The settings that both published studies share.
_SETTINGS = {"case": "adult", "n": 1000, "refine": 0, "outliers": 0, "target": "full"}
_RULE = (
    "The gap is given as a share of the published value and in standard errors of the difference, "
    f"taking the published value's error to be ours at R = {PAPER_R}. A value matches if its gap "
    f"is within {MARGIN:.0%} or {MOST_ERRORS} errors."
)


@dataclass(frozen=True)
class _Published:
    """A published table: its value of a measure for each sampler, and the sizes of its study."""

    preset: str
    measure: str  # "mse" or "intercept_sd"
    values: Mapping[str, float]
    N: int
    n0: int

    def frames(self, results: Results) -> ValuesAndText:
        """A row for each cell, with the published value if the cell has the published settings."""
        cells = in_order(results.summary)
        cells[["intercept_sd", "intercept_sd_mcse"]] = [
            _intercept_sd(results, cells.iloc[[i]]) for i in range(len(cells))
        ]
        if changed_definitions(results, self.preset):
            cells["published"] = np.nan
        else:
            as_published = select(cells, N=self.N, n0=self.n0, **_SETTINGS)
            cells["published"] = as_published["sampler"].map(self.values).astype(float)

        gap = cells[self.measure] - cells["published"]
        gap_error = cells[f"{self.measure}_mcse"] * np.sqrt(1 + cells["R"] / PAPER_R)
        cells["gap"] = gap / cells["published"]
        cells["gap_in_errors"] = gap / gap_error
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
        """Say how many cells match, and name those that do not."""
        _, shown = self.frames(results)
        judged = select(shown, Matches=["yes", "no"])
        if judged.empty:
            return {}
        unlike = select(judged, Matches="no")
        sentences = [f"{len(judged) - len(unlike)} of {len(judged)} cells match."]
        for method, gap in zip(unlike["Method"], unlike["Gap"], strict=True):
            sentences.append(f"{method} does not match: its gap is {typeset(gap)}.")
        return {"Against the published table": sentences}

    def item(self, title: str, note: str) -> Item:
        """This comparison as an item of a report, with a table and no figure."""
        note = f"{note} {_RULE}"
        return Item(self.preset, "", title, note, self.frames, figure=None, text=self.text)


def _intercept_sd(results: Results, cell: pd.DataFrame) -> tuple[float, float]:
    """The SD of the first coefficient over the replications, and its delta-method error."""
    estimates = by_replication(results, cell, "theta").iloc[:, 0]
    intercepts = np.array([theta[0] for theta in estimates])
    mean, _ = mean_and_mcse(intercepts)
    variance, variance_error = mean_and_mcse((intercepts - mean) ** 2)
    if not variance:
        return np.nan, np.nan
    sd = np.sqrt(variance)
    return sd, variance_error / (2 * sd)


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
