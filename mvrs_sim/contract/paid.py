"""A table whose labels must be paid for, so that a study can count what each method buys.

A pass over the table sees X but no y. Labels come only from `take`, which records the rows.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mvrs_sim.errors import InputError
from mvrs_sim.models.rows import ArrayRows, Batch, Rows


def refuse_unpaid(*_: object, **__: object) -> NoReturn:
    raise InputError(
        "labels are paid for in this case, so a method may not read every y: ask for some with "
        "context.label(rows)"
    )


class Unpaid(NDArrayOperatorsMixin):
    """A placeholder for `count` labels. It can be sliced and joined, and refuses any other use."""

    def __init__(self, count: int):
        self.count = count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, rows: slice | np.ndarray) -> "Unpaid":
        return Unpaid(np.empty(self.count, bool)[rows].size)

    def __array_function__(self, function: Any, types: Any, args: Sequence, kwargs: Any) -> Any:
        if function is not np.concatenate:
            refuse_unpaid()
        return Unpaid(sum(map(len, args[0])))

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        refuse_unpaid()

    __array__ = __array_ufunc__ = __iter__ = __bool__ = __float__ = refuse_unpaid


class PaidRows(ArrayRows):
    """A table that hides its y, except from `take`."""

    def __init__(self, rows: Rows):
        table = rows.whole()
        hidden: Any = Unpaid(len(table))
        super().__init__(replace(table, y=hidden), rows.columns)
        self._labelled = table
        self.bought: list[np.ndarray] = []  # the rows of each `take`

    def take(self, indices: np.ndarray) -> Batch:
        self.bought.append(np.array(indices))
        return self._labelled[indices]
