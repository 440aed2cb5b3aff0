"""The regression that the exact fit solves, which may be smaller than the one that was asked for.

Three things can be taken out. A long term is eliminated from the Hessian, so that no P × P matrix
is formed. Aliased columns are dropped. And rows that no finite coefficient fits are set aside.
screening.py decides on the last two. Samplers never see any of this, as they use a `Regression`.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from mvrs_sim.models.centred import CentredRows, CodedRows
from mvrs_sim.models.coded import CodedMatrix, Matrix
from mvrs_sim.models.linalg import Bordered, set_rows_and_columns
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.rows import Batch


@dataclass(frozen=True)
class Basis:
    """Other columns for the same model: Z @ `matrix` in the place of Z.

    A `dropped` column becomes zeros. A `replaced` one, which others nearly explain, becomes the
    part of it that they do not. The rest stay as they are.
    """

    matrix: sparse.csc_array
    dropped: np.ndarray  # a mask
    replaced: np.ndarray  # column numbers

    @cached_property
    def transposed(self) -> sparse.csr_array:
        return self.matrix.T


@dataclass(frozen=True)
class ReducedRegression(Regression):
    """A `Regression` less what its fields take out. With all three None, it is unchanged.

    Attributes
    ----------
    short : if a long term is eliminated, the positions of the other coefficients. `uncentre` is
        then a sparse matrix, and `ridge` and the Hessian are `Bordered` ones.
    basis : the columns that β belongs to, if they are not those of Z itself.
    kept : a function that marks the rows that are not set aside.
    """

    short: np.ndarray | None = None
    basis: Basis | None = None
    kept: Callable[[Matrix], np.ndarray] | None = None

    @classmethod
    def of(cls, model: Regression) -> Self:
        """The same model, with nothing taken out yet."""
        return cls(**{field.name: getattr(model, field.name) for field in fields(model)})

    @cached_property
    def ridge(self) -> Any:
        if self.short is None:
            return super().ridge
        return Bordered.from_diagonal(self.short, self._penalty_by_term())

    @property
    def has_ridge(self) -> bool:
        return super().has_ridge or self.basis is not None

    def _design(self, X: Matrix) -> Any:
        if self.short is not None and isinstance(X, CodedMatrix):
            Z = CodedRows(X, self.centre, self.intercept, eliminate=True)
        else:
            Z = super()._design(X)
        return Z if self.basis is None else RebasedRows(Z, self.basis)

    def _case_weights(self, batch: Batch) -> np.ndarray | None:
        """A row that is set aside gets the weight 0."""
        if self.kept is None:
            return batch.weight
        return self.kept(batch.X) * (1.0 if batch.weight is None else batch.weight)

    def _uncentre_one_predictor(self) -> Any:
        if self.short is None:
            block = super()._uncentre_one_predictor()
        else:
            block = sparse.eye_array(self.n_terms, format="csr")
            if self.intercept:
                first_row = sparse.csr_array(np.append(1, -self.centre)[None])
                block = sparse.vstack([first_row, block[1:]], format="csr")
        return block if self.basis is None else block @ self.basis.matrix

    def _penalty_by_term(self) -> np.ndarray:
        """A dropped column is all zeros, so any penalty holds it at 0 and moves no other."""
        penalty = super()._penalty_by_term()
        return penalty if self.basis is None else penalty + self.basis.dropped


class RebasedRows:
    """Z @ `basis.matrix`, with those methods of `CentredRows` that the exact fit uses."""

    def __init__(self, Z: CentredRows | CodedRows, basis: Basis):
        self.Z = Z
        self.basis = basis
        self.X = Z.X
        self.p = Z.p

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        return self.Z.times((self.basis.matrix @ coefficients.T).T)

    def total(self, weights: np.ndarray) -> np.ndarray:
        return self.basis.transposed @ self.Z.total(weights)

    def grams(self, *weights: np.ndarray) -> list[Any]:
        return list(map(self._rebased, self.Z.grams(*weights), weights))

    def _rebased(self, gram: Any, weights: np.ndarray) -> Any:
        """Turn Z's own Σ w zzᵀ into that of the new columns, in place."""
        set_rows_and_columns(gram, np.flatnonzero(self.basis.dropped), 0.0)
        # From the rows, because Z's own sums of squares have lost these columns to rounding.
        for j in self.basis.replaced:
            column = self.times(np.eye(1, self.p, j))[0]
            set_rows_and_columns(gram, np.array([j]), self.total(weights * column)[:, None])
        return gram
