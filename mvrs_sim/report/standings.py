"""Who beats whom in the league: ratios of errors, ranks, and wins and losses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mvrs_sim.report.cells import select, with_most_precise_mse
from mvrs_sim.report.overview import MEAN
from mvrs_sim.report.pairing import by_replication, squared_errors, with_timings
from mvrs_sim.study.metrics import Ratio, paired_ratio
from mvrs_sim.study.storage.results import TABLES, Results

MVRS, UNIFORM = "mvrs_o", "unif_n0_plus_n"
# Each error, and the column of its ratio to uniform sampling's.
MEASURES = {"mse": "over_uniform", "mahalanobis": "mahalanobis_over_uniform"}
RESULTS = ("wins", "level", "loses")


@dataclass(frozen=True)
class Standings:
    """The results of several studies, with one cell for a case and a method."""

    results: Results

    @classmethod
    def of(cls, parts: Sequence[Results]) -> "Standings":
        tables = {x: pd.concat([getattr(y, x) for y in parts], ignore_index=True) for x in TABLES}
        return cls(Results(**tables, manifest=parts[0].manifest))

    @cached_property
    def cells(self) -> pd.DataFrame:
        """Each cell with its times, and its errors over those of uniform sampling and of MVRS."""
        cells = with_timings(self.results)
        pairs = list(zip(cells["case"], cells["sampler"], strict=True))
        for column, rival, measure in [
            *((column, UNIFORM, measure) for measure, column in MEASURES.items()),
            ("over_mvrs", MVRS, "mse"),
        ]:
            ratios = [self.ratio(*pair, rival, measure) for pair in pairs]
            cells[[column, f"{column}_mcse"]] = [(x.value, x.mcse) for x in ratios]
        return cells.assign(result=list(map(result, ratios)))  # against MVRS

    def ratio(self, case: str, sampler: str, rival: str, measure: str) -> Ratio:
        top, bottom = (
            self._errors.get((measure, case, x), pd.DataFrame()) for x in (sampler, rival)
        )
        return Ratio(np.nan, np.nan, 0) if top.empty or bottom.empty else paired_ratio(top, bottom)

    def record(self, sampler: str, rival: str, measure: str) -> list[int]:
        """In how many cases a method wins against a rival, draws and loses."""
        found = [
            result(self.ratio(x, sampler, rival, measure)) for x in self.cells["case"].unique()
        ]
        return [found.count(x) for x in RESULTS]

    @cached_property
    def _errors(self) -> Mapping[tuple[str, str, str], pd.DataFrame]:
        cells = self.results.summary
        errors = {"mse": squared_errors(self.results, cells)}
        errors["mahalanobis"] = by_replication(self.results, cells, "mahalanobis")
        return {
            (measure, case, sampler): own[[cell]][:R]
            for measure, own in errors.items()
            for case, sampler, cell, R in cells[["case", "sampler", "cell", "R"]].to_numpy()
        }


def result(ratio: Ratio) -> str:
    """What a ratio of two methods' errors means for the first, or "" if it has no interval."""
    lower, upper = ratio.interval()
    return "wins" if upper < 1 else "loses" if lower > 1 else "level" if upper > lower else ""


def ranked_by_case(cells: pd.DataFrame, unranked: pd.Series | None = None) -> pd.DataFrame:
    """Add each cell's rank in its case by either error, and sort by the first."""
    ranks = (
        with_most_precise_mse(cells if unranked is None else cells[~unranked])
        .groupby("case")[list(MEASURES)]
        .rank(method="min")
    )
    cells = cells.assign(rank=ranks["mse"], mahalanobis_rank=ranks["mahalanobis"])
    place = cells.groupby("case", sort=False).ngroup()
    return cells.iloc[np.lexsort([cells["rank"], place])].reset_index(drop=True)


def by_case(cells: pd.DataFrame, column: str) -> pd.DataFrame:
    """A row for each method and a column for each case."""
    return cells.pivot(index="sampler", columns="case", values=column)[cells["case"].unique()]


def with_mean(cells: pd.DataFrame, column: str) -> pd.DataFrame:
    """`by_case`, led and sorted by the geometric mean over the cases whose target is the full fit.

    A method that lacks one of them has no mean.
    """
    values = by_case(cells, column)
    counted = select(cells, target="full").dropna(subset=column)["case"].unique()
    with np.errstate(divide="ignore"):  # The full fit has no error.
        logs = np.log(values[counted] if len(counted) else values)
    mean = np.exp(logs.mean(axis=1, skipna=False)).rename(MEAN)
    return pd.concat([mean, values], axis=1).sort_values(MEAN, kind="stable")
