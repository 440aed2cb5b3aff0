"""Who beats whom in the league: divisions, ratios of errors, ranks, and wins and losses.

A *cell* is one method in one case, and a row of the frames here. A method's *division* says what it
learns from all rows. It follows from what the method declares and from what its study counted, and
never from the form of its result, since any estimate can be written as rows and weights.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mvrs_sim.report.captions import sizes
from mvrs_sim.report.cells import select, with_most_precise_mse
from mvrs_sim.report.overview import MEAN
from mvrs_sim.report.pairing import by_replication, squared_errors, with_timings
from mvrs_sim.sampling.walk import CANDIDATES
from mvrs_sim.study.metrics import Ratio, paired_ratio
from mvrs_sim.study.storage.results import TABLES, Results

MVRS = "mvrs_o"
UNIFORM = "unif_n0_plus_n"
# Each error, and the column of its ratio to uniform sampling's.
MEASURES = {"mse": "over_uniform", "mahalanobis": "mahalanobis_over_uniform"}
RESULTS = ("wins", "level", "loses")

# The divisions: only what it takes to draw rows; also the total gradient; and more than that.
DRAWING, GRADIENT, APART = 1, 2, 3
MOST_PASSES = 2  # Leverages, for one, need a pass for XᵀX and another for the rows.
TOLERANCE = 1.1  # on a number of rows. Poisson sampling meets its size only on average.

COSTLY_CASES = ("cox", "elimination")
# These have other models, or so many failed fits that their errors describe only the lucky ones.
_OUTSIDE_THE_MEAN = (*COSTLY_CASES, "adult_categories")


@dataclass(frozen=True)
class Standings:
    """The results of several studies, with one cell for a case and a method."""

    results: Results

    @classmethod
    def of(cls, parts: Sequence[Results]) -> "Standings":
        """Join the results of the league's studies."""
        tables = {
            name: pd.concat([getattr(part, name) for part in parts], ignore_index=True)
            for name in TABLES
        }
        return cls(Results(**tables, manifest=parts[0].manifest))

    @cached_property
    def cells(self) -> pd.DataFrame:
        """Each cell with its times, its ratios of errors, and how it fares against MVRS-O."""
        cells = with_timings(self.results)
        pairs = list(zip(cells["case"], cells["sampler"], strict=True))

        def add_ratios(column: str, rival: str, measure: str) -> list[Ratio]:
            ratios = [self.ratio(case, sampler, rival, measure) for case, sampler in pairs]
            cells[column] = [ratio.value for ratio in ratios]
            cells[f"{column}_mcse"] = [ratio.mcse for ratio in ratios]
            return ratios

        for measure, column in MEASURES.items():
            add_ratios(column, UNIFORM, measure)
        over_mvrs = add_ratios("over_mvrs", MVRS, "mse")
        return cells.assign(result=[result(ratio) for ratio in over_mvrs])

    def ratio(self, case: str, sampler: str, rival: str, measure: str) -> Ratio:
        """A method's error over its rival's, which is NaN if either did not run in that case."""
        top = self._errors.get((measure, case, sampler))
        bottom = self._errors.get((measure, case, rival))
        if top is None or bottom is None:
            return Ratio(np.nan, np.nan, 0)
        return paired_ratio(top, bottom)

    def record(self, sampler: str, rival: str, measure: str) -> list[int]:
        """In how many cases a method wins against a rival, draws and loses."""
        cases = self.cells["case"].unique()
        found = [result(self.ratio(case, sampler, rival, measure)) for case in cases]
        return [found.count(outcome) for outcome in RESULTS]

    @cached_property
    def _errors(self) -> Mapping[tuple[str, str, str], pd.DataFrame]:
        """The error in each replication, by measure, case and method."""
        cells = self.results.summary
        errors = {
            "mse": squared_errors(self.results, cells),
            "mahalanobis": by_replication(self.results, cells, "mahalanobis"),
        }
        return {
            (measure, case, sampler): of_all_cells[[cell]][:R]
            for measure, of_all_cells in errors.items()
            for case, sampler, cell, R in cells[["case", "sampler", "cell", "R"]].to_numpy()
        }


def result(ratio: Ratio) -> str:
    """What a ratio of two methods' errors means for the first, or "" if it has no interval."""
    lower, upper = ratio.interval()
    if upper < 1:
        return "wins"
    if lower > 1:
        return "loses"
    return "level" if upper > lower else ""


def divisions(cells: pd.DataFrame, declared: pd.Series) -> pd.Series:
    """The division of each cell's method: the highest that any of its cells calls for.

    `declared` is the division that each cell's method claims. Counts can only raise it.
    """
    counts = cells.reindex(columns=["rows", "rows_held", "passes", "gradients"]).fillna(0)
    held = counts[["rows", "rows_held"]].max(axis=1)
    n = _league_n(cells)
    most_fitted = TOLERANCE * (cells["n0"] + n)
    most_held = TOLERANCE * (cells["n0"] + CANDIDATES * n)

    has_gradient = (declared == GRADIENT) | (counts["gradients"] > 0)
    division = declared.copy()
    division[(has_gradient | (held > most_fitted)) & (declared == DRAWING)] = GRADIENT
    division[(counts["rows"] > most_fitted) & ~has_gradient] = APART
    usual_passes = counts["passes"].round()  # A method may take one more on a rare, awkward draw.
    division[(usual_passes > MOST_PASSES) | (counts["gradients"] > 1)] = APART
    division[held > most_held] = APART
    return division.groupby(cells["sampler"]).transform("max")


def ranked_by_case(cells: pd.DataFrame, within: Sequence[str] = ()) -> pd.DataFrame:
    """Add each cell's rank by either error, and sort by the first.

    Cells are ranked among those of their case that agree in the columns `within`. One that has
    no value there has no rank.
    """
    groups = with_most_precise_mse(cells).groupby(["case", *within])
    ranks = groups[list(MEASURES)].rank(method="min")
    cells = cells.assign(rank=ranks["mse"], mahalanobis_rank=ranks["mahalanobis"])
    case_number = cells.groupby("case", sort=False).ngroup()
    order = np.lexsort([cells["rank"], *(cells[column] for column in within), case_number])
    return cells.iloc[order].reset_index(drop=True)


def by_case(cells: pd.DataFrame, column: str) -> pd.DataFrame:
    """A row for each method and a column for each case."""
    return cells.pivot(index="sampler", columns="case", values=column)[cells["case"].unique()]


def failed_shares(cells: pd.DataFrame) -> pd.DataFrame:
    """The share of fits that failed, with a row for each method and a column for each case."""
    return by_case(cells, "failed") / by_case(cells, "R")


def with_mean(cells: pd.DataFrame, column: str) -> pd.DataFrame:
    """`by_case`, led by the geometric mean over the cases, and sorted by division and that mean.

    The mean is over the ordinary cases whose target is the full fit, or over all if there are
    none. A method that lacks one of them has no mean.
    """
    values = by_case(cells, column)
    with_target = select(cells, target="full").dropna(subset=column)["case"].unique()
    counted = [case for case in with_target if case not in _OUTSIDE_THE_MEAN]
    with np.errstate(divide="ignore"):  # The full fit has no error.
        logs = np.log(values[counted] if counted else values)
    mean = np.exp(logs.mean(axis=1, skipna=False)).rename(MEAN)
    order = np.lexsort([mean, division_of_methods(cells)[values.index]])
    return pd.concat([mean, values], axis=1).iloc[order]


def division_of_methods(cells: pd.DataFrame) -> pd.Series:
    """Each method's division, indexed by its name."""
    return cells.groupby("sampler")["division"].first()


def league_sizes(cells: pd.DataFrame, timed: bool = False) -> str:
    """State the sizes for a caption, with the numbers of timed fits if the cells are `timed`."""
    return sizes(cells.assign(n=_league_n(cells)), cells["repeats"] if timed else ())


def _league_n(cells: pd.DataFrame) -> int:
    """The n with which all methods are called, but for one-step, whose own is larger."""
    return select(cells, sampler=[UNIFORM, MVRS])["n"].max()
