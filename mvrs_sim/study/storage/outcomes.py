"""`Outcomes`: what some replications of one cell gave, as arrays with a row for each.

Workers fill them in, the store keeps them, and the tables of results are made from them.

A *cell* is one method at one value of every setting. *Named numbers* are those that users add: the
`extra` of an estimate, or the values of a metric.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from statistics import NormalDist

import numpy as np

Z_95 = NormalDist().inv_cdf(0.975)
# Flags among the `measures`, which are 1 where they hold. No column's name can have a space.
PILOT_FAILED = "pilot failed"
OWN_INTERVAL = "own interval"  # The method gave its own interval.
RAN_AGAIN = "ran again"  # A metric needed what is not stored, so the method was run once more.


@dataclass(frozen=True)
class Outcomes:
    """All fields but `terms` have a row for each replication. A failed one holds NaN.

    A metric's values are kept as outcomes too, with no terms, apart from the cell's estimates.
    """

    terms: np.ndarray  # the names of the coefficients
    replication: np.ndarray
    reference: np.ndarray  # what errors are measured from
    theta: np.ndarray
    se: np.ndarray
    interval: np.ndarray  # the method's own lower and upper ends: (replications, 2, terms)
    seconds: np.ndarray
    failure: np.ndarray  # the reason, or ""
    warning: np.ndarray  # the first one, or ""
    named: np.ndarray  # an estimate's `extra` or a metric's values as JSON, or ""
    measures: dict[str, np.ndarray]  # what the study itself measures, such as rows and passes

    @classmethod
    def blank(
        cls, numbers: Sequence[int] | np.ndarray, terms: Sequence[str] | np.ndarray = ()
    ) -> "Outcomes":
        """Empty outcomes for the replications with these numbers, to be filled in."""
        R, P = len(numbers), len(terms)
        return cls(
            terms=np.array(terms),
            replication=np.array(numbers),
            reference=np.full((R, P), np.nan),
            theta=np.full((R, P), np.nan),
            se=np.full((R, P), np.nan),
            interval=np.full((R, 2, P), np.nan),
            seconds=np.zeros(R),
            failure=np.full(R, "", object),
            warning=np.full(R, "", object),
            named=np.full(R, "", object),
            measures={},
        )

    @classmethod
    def concatenate(cls, parts: Sequence["Outcomes"]) -> "Outcomes":
        """Join several outcomes of one cell, row after row."""
        rows = {name: np.concatenate([getattr(x, name) for x in parts]) for name in ROW_FIELDS}
        names = sorted({name for part in parts for name in part.measures})
        measures = {name: np.concatenate([x.measure(name) for x in parts]) for name in names}
        return cls(parts[0].terms, **rows, measures=measures)

    def take(self, rows: np.ndarray) -> "Outcomes":
        """A copy of the rows at these positions."""
        kept = {name: getattr(self, name)[rows] for name in ROW_FIELDS}
        measures = {name: values[rows] for name, values in self.measures.items()}
        return Outcomes(self.terms, **kept, measures=measures)

    def select(self, numbers: Sequence[int] | np.ndarray) -> "Outcomes":
        """A copy of the replications with these numbers, which must all be here, and in order."""
        return self.take(np.searchsorted(self.replication, numbers))

    def measure(self, name: str) -> np.ndarray:
        """One of the `measures`, with NaN where it was not measured."""
        if name in self.measures:
            return self.measures[name]
        return np.full(len(self.replication), np.nan)

    def set_measures(self, row: int, values: Mapping[str, float]) -> None:
        """Record some of the `measures` in one row."""
        for name, value in values.items():
            self.measures.setdefault(name, self.measure(name))[row] = value

    def has_own_interval(self) -> np.ndarray:
        """Whether each replication's method gave its own intervals, as a column."""
        return self.measure(OWN_INTERVAL)[:, None] == 1

    def usable_se(self) -> np.ndarray:
        """The standard errors, with NaN for those that are infinite, or are 0 for every term."""
        has_any = (self.se > 0).any(axis=1, keepdims=True)
        return np.where(has_any & np.isfinite(self.se), self.se, np.nan)

    def interval_ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the 95% intervals: the method's own, or else θ ± 1.96·se, or else NaN."""
        is_own = self.has_own_interval()
        margin = Z_95 * self.usable_se()
        lower = np.where(is_own, self.interval[:, 0], self.theta - margin)
        upper = np.where(is_own, self.interval[:, 1], self.theta + margin)
        return lower, upper

    def named_numbers(self, row: int) -> dict[str, float]:
        """The named numbers in one row."""
        return json.loads(self.named[row]) if self.named[row] else {}

    def set_named_numbers(self, row: int, values: Mapping[str, float]) -> None:
        """Record the named numbers of one row."""
        self.named[row] = json.dumps(values) if values else ""

    def named_columns(self) -> dict[str, np.ndarray]:
        """Each named number over all replications, with NaN in those that did not give it."""
        rows = [self.named_numbers(row) for row in range(len(self.named))]
        names = dict.fromkeys(name for row in rows for name in row)
        return {name: np.array([row.get(name, np.nan) for row in rows], float) for name in names}


ROW_FIELDS = [field.name for field in fields(Outcomes) if field.name not in ("terms", "measures")]
TEXT_FIELDS = ("failure", "warning", "named")
