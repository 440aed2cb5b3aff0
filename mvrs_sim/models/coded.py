"""A matrix that keeps each category as one column of codes, in place of a column for each level.

A `CodedMatrix` stands for a dense X. Its `Layout` says which columns of X are plain numbers, and
which column each level of each category has. A row's code for a category is stored in a *slot*. A
SciPy sparse matrix is held in the same way, with a level for each column and a slot for each entry.

The *long term* is a category with so many levels that the exact fit eliminates it from the Hessian.
All other columns are *short*. Users pickle fits that hold a layout, so its names must stay.
"""

from collections.abc import Sequence, Sized
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mvrs_sim.models.kernels.compiling import read_only
from mvrs_sim.models.kernels.levels import look_up, slots_of

# From this many levels on, it is cheaper to eliminate a term than to factor its block.
MANY_LEVELS = 300


@dataclass(frozen=True, eq=False)
class Term:
    """A category, or the cells of an interaction. Each row is in exactly one of its levels.

    `labels` names every level, as "dest[LEX]". `columns` gives each level's column of X, or −1 if
    it has none, as a reference level does. A `scaled` term is multiplied by a number.
    """

    labels: Sequence[str]
    columns: np.ndarray
    scaled: bool = False


@dataclass(frozen=True, eq=False)
class Layout:
    """Which columns of X are plain `numbers`, and which belong to coded `terms`.

    The levels of all terms are numbered in one sequence, in which a long term comes last.
    """

    numbers: np.ndarray
    terms: Sequence[Term]

    has_labels = True  # whether the levels have names

    @cached_property
    def long_term(self) -> int | None:
        """The term with the most levels, if it has so many that it should be eliminated."""
        sizes = [len(term.columns) for term in self.terms]
        return int(np.argmax(sizes)) if max(sizes, default=0) >= MANY_LEVELS else None

    @cached_property
    def order(self) -> list[int]:
        """The term in each slot: all in their own order, but for the long one, which is last."""
        return sorted(range(len(self.terms)), key=lambda term: term == self.long_term)

    @cached_property
    def first_levels(self) -> np.ndarray:
        """The number of the first level of each term in `order`, and then the count of all."""
        return np.cumsum([0, *(len(self.terms[term].columns) for term in self.order)])

    @cached_property
    def columns(self) -> np.ndarray:
        """Each level's column of X, or −1."""
        return np.concatenate([np.zeros(0, int), *(self.terms[t].columns for t in self.order)])

    @cached_property
    def n_short(self) -> int:
        """How many levels come before those of the long term."""
        return int(self.first_levels[-1 if self.long_term is None else -2])

    @cached_property
    def width(self) -> int:
        """The number of columns of X."""
        return len(self.numbers) + int((self.columns >= 0).sum())

    def short_columns(self, intercept: bool) -> np.ndarray:
        """The positions in (1, x) of the columns that are not the long term's."""
        long = self.columns[self.n_short :]
        return np.delete(np.arange(self.width + intercept), long[long >= 0] + intercept)

    def label(self, level: int) -> str:
        """The name of a level, from its number in the one sequence."""
        slot = np.searchsorted(self.first_levels, level, side="right") - 1
        return self.terms[self.order[slot]].labels[level - self.first_levels[slot]]


class SparseLayout(Layout):
    """The layout of a sparse matrix, whose one term has a level for each sparse column.

    A row may have an entry in many of them, so the term cannot be eliminated.
    """

    long_term = None
    has_labels = False


@dataclass(frozen=True, eq=False)
class CodedMatrix:
    """X as `numbers` (rows, q), and a few further entries in each row.

    An entry is in the level `codes[row, slot]`, and is `values[row, slot]`, or 1 if that is None.
    `np.asarray` gives the dense matrix.
    """

    numbers: np.ndarray
    codes: np.ndarray
    values: np.ndarray | None
    layout: Layout

    @classmethod
    def empty(cls, rows: int, layout: Layout) -> "CodedMatrix":
        """A matrix to fill in through `numbers` and `write`."""
        shape = rows, len(layout.terms)
        values = np.ones(shape) if any(term.scaled for term in layout.terms) else None
        return cls(np.empty((rows, len(layout.numbers))), np.empty(shape, np.int32), values, layout)

    def write(
        self,
        term: int,
        codes: np.ndarray,
        values: np.ndarray | None = None,
        table: np.ndarray | None = None,
    ) -> None:
        """Set each row's position among a term's levels, and its number if the term is scaled.

        The positions are `codes`, or `table[codes]`.
        """
        slot = self.layout.order.index(term)
        first, end = self.layout.first_levels[slot : slot + 2]
        levels = np.arange(first, end) if table is None else first + table
        look_up(read_only(codes, np.int32), levels, self.codes, slot)
        if values is not None:
            assert self.values is not None
            self.values[:, slot] = values

    @classmethod
    def from_sparse(cls, X: Any, layout: Layout | None = None) -> "CodedMatrix":
        """Code a SciPy sparse matrix. Without a `layout`, its mostly filled columns become numbers.

        Every row gets as many slots as the fullest has entries, and the spare ones hold zeros.
        """
        X = sparse.csr_array(X, dtype=float, copy=True)
        X.check_format()  # the kernels check no bounds
        X.sum_duplicates()
        if layout is None:
            filled = np.bincount(X.indices, minlength=X.shape[1]) > X.shape[0] / 2
            rest = np.flatnonzero(~filled)
            layout = SparseLayout(np.flatnonzero(filled), [Term((), rest, scaled=True)])
        numbers = X[:, layout.numbers].toarray()
        entries = X[:, layout.columns]
        counts = np.diff(entries.indptr)
        used = np.arange(counts.max(initial=0)) < counts[:, None]
        codes = np.zeros(used.shape, np.int32)
        codes[used] = entries.indices
        values = np.zeros(used.shape)
        values[used] = entries.data
        return cls(numbers, codes, values, layout)

    def laid_out_as(self, layout: Layout) -> "CodedMatrix":
        """The same matrix in the layout of a fit, to predict from it."""
        if self.layout.has_labels and self.layout.terms:  # a formula's, which is the fit's already
            return self
        return CodedMatrix.from_sparse(self.tocsr(), layout)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.layout.width

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._arrays().values())

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: slice | np.ndarray) -> "CodedMatrix":
        return replace(self, **{name: rows_of(a, rows) for name, a in self._arrays().items()})

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        X = np.zeros(self.shape, dtype)
        X[:, self.layout.numbers] = self.numbers
        self.fill_entries(X)
        return X

    def fill_entries(self, X: np.ndarray) -> None:
        """Write the coded entries into a dense matrix of zeros."""
        columns = self.layout.columns[self.codes]
        used = columns >= 0
        if self.values is not None:
            used &= self.values != 0  # a spare slot must not overwrite an entry
        rows = used.nonzero()[0]
        X[rows, columns[used]] = 1 if self.values is None else self.values[used]

    def entries(self) -> tuple[np.ndarray, np.ndarray | None, Sized]:
        """The codes, values and slots, in the form that the kernels take."""
        codes = read_only(self.codes, np.int32).view(np.uint32)
        values = None if self.values is None else read_only(self.values, float)
        return codes, values, slots_of(codes)

    def tocsr(self) -> sparse.csr_array:
        """X as a SciPy sparse matrix."""
        number_columns = np.broadcast_to(self.layout.numbers, self.numbers.shape)
        columns = np.hstack([number_columns, self.layout.columns[self.codes]])
        entries = np.ones(self.codes.shape) if self.values is None else self.values
        values = np.hstack([self.numbers, entries])
        used = columns >= 0
        starts = np.append(0, np.cumsum(used.sum(axis=1)))
        return sparse.csr_array((values[used], columns[used], starts), shape=self.shape)

    def _arrays(self) -> dict[str, Any]:
        """The fields that have a row for each row of X."""
        return {name: a for name, a in vars(self).items() if isinstance(a, np.ndarray)}


Matrix = np.ndarray | CodedMatrix


def as_coded(X: Matrix) -> CodedMatrix:
    """See a dense matrix as one with no terms. Nothing is copied."""
    if isinstance(X, CodedMatrix):
        return X
    return CodedMatrix(X, np.zeros((len(X), 0), np.int32), None, Layout(np.arange(X.shape[1]), ()))


def sparse_design(X: Matrix, intercept: bool) -> sparse.csr_array:
    """X as a sparse matrix, after a column of ones if there is an intercept."""
    ones = sparse.csr_array(np.ones((len(X), int(intercept))))
    return sparse.hstack([ones, as_coded(X).tocsr()], format="csr")


def finite_rows(X: Matrix) -> np.ndarray:
    """Mark the rows with no NaN and no infinity."""
    X = as_coded(X)
    cells = np.isfinite(X.numbers)
    finite = np.ones(len(X), bool) if cells.all() else cells.all(axis=1)  # by rows is far slower
    return finite if X.values is None else finite & np.isfinite(X.values).all(axis=1)


def rows_of(array: Any, rows: Any) -> Any:
    """array[rows], for a slice, a mask or row numbers, by the fastest way."""
    # `take` is twice as fast as indexing, but would first copy an array that is not C-contiguous.
    by_number = not isinstance(rows, slice) and rows.dtype != bool
    if by_number and isinstance(array, np.ndarray) and array.flags.c_contiguous:
        return array.take(rows, axis=0)
    return array[rows]


def stacked(parts: Sequence[Any]) -> Any:
    """`np.concatenate`, for coded matrices too."""
    if not isinstance(parts[0], CodedMatrix):
        return np.concatenate(parts)
    names = parts[0]._arrays()
    arrays: dict[str, Any] = {n: np.concatenate([vars(p)[n] for p in parts]) for n in names}
    return replace(parts[0], **arrays)
