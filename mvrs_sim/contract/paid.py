"""A table whose labels must be paid for. A y is had only from `take`, which keeps the bill."""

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
    """So many labels, with no values. They can be cut up and joined, and refuse any other use."""

    def __init__(self, count: int):
        self.count = count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, rows: slice | np.ndarray) -> "Unpaid":
        return Unpaid(np.empty(self.count, bool)[rows].size)

    def __array_function__(self, function: Any, types: Any, args: Sequence, kwargs: Any) -> Any:
        return Unpaid(sum(map(len, args[0]))) if function is np.concatenate else refuse_unpaid()

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        refuse_unpaid()

    __array__ = __array_ufunc__ = __iter__ = __bool__ = __float__ = refuse_unpaid


class PaidRows(ArrayRows):
    """`whole` and the batches of a pass have `Unpaid` in the place of y."""

    def __init__(self, rows: Rows):
        table = rows.whole()
        hidden: Any = Unpaid(len(table))
        super().__init__(replace(table, y=hidden), rows.columns)
        self._labelled = table
        self.bought: list[np.ndarray] = []  # the rows of each `take`

    def take(self, indices: np.ndarray) -> Batch:
        self.bought.append(np.array(indices))
        return self._labelled[indices]
