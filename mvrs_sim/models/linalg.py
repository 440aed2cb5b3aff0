"""Factoring Hessians, whatever their units, and what to say when one is singular.

A Hessian is an array, or a `Bordered` matrix if the model has a *long term*: a category with so
many levels that their block is kept as just its diagonal. `cholesky` takes both, and gives a factor
that can `solve`. Users pickle fits that hold these classes, so their fields must keep their names.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

# A column counts as collinear when the others explain all but this share of its sum of squares.
COLLINEAR = 1e-12
MOST_LISTED = 12  # names in a message


class Cholesky(NamedTuple):
    """H = LLᵀ. LAPACK is called directly, as scipy's checks cost more than a 15 × 15 solve."""

    L: np.ndarray

    def solve(self, b: np.ndarray) -> np.ndarray:
        """H⁻¹b."""
        return lapack.dpotrs(self.L, b, lower=True)[0] if len(b) else b

    def inverse(self) -> np.ndarray:
        return self.solve(np.eye(len(self.L)))

    def inverse_root(self) -> np.ndarray:
        """The triangular W with WWᵀ = H⁻¹."""
        return lapack.dtrtri(self.L, lower=True)[0].T

    def log_determinant(self) -> float:
        return 2 * float(np.log(self.L.diagonal()).sum())


@dataclass(frozen=True)
class Bordered:
    """A symmetric matrix that is diagonal outside the rows and columns `short`.

    A Hessian with a long term is like that, because no row is in two of the term's levels.
    """

    short: np.ndarray
    border: np.ndarray  # the columns `short`, in full
    main: np.ndarray  # the whole diagonal

    __array_ufunc__ = None  # so that a NumPy number leaves its product to __rmul__

    @classmethod
    def from_diagonal(cls, short: np.ndarray, main: np.ndarray) -> "Bordered":
        border = np.zeros((len(main), len(short)))
        border[short, np.arange(len(short))] = main[short]
        return cls(short, border, main)

    def __add__(self, other: "Bordered") -> "Bordered":
        return Bordered(self.short, self.border + other.border, self.main + other.main)

    def __rmul__(self, factor: float) -> "Bordered":
        return Bordered(self.short, factor * self.border, factor * self.main)

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        product = self.border @ x[self.short] + (self.main * x.T).T
        product[self.short] = self.border.T @ x
        return product

    def diagonal(self) -> np.ndarray:
        return self.main

    def trace(self) -> float:
        return float(self.main.sum())

    def toarray(self) -> np.ndarray:
        if len(self.short) == len(self.main):
            return self.border
        array = np.diag(self.main)
        array[self.short] = self.border.T
        array[:, self.short] = self.border
        return array

    def eliminated(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Solve for the long term first, and give (d, K, S) with H⁻¹ = diag(d) + K S⁻¹Kᵀ.

        d inverts the long term's diagonal, and is 0 in the short columns. K has a column for each
        short one: that column less its regression on the long term. S is the Schur complement KᵀHK.
        """
        d = 1 / np.where(self.main > 0, self.main, np.inf)
        d[self.short] = 0
        K = -d[:, None] * self.border
        K[self.short] = np.eye(len(self.short))
        return d, K, K.T @ self.border


class BorderedCholesky(NamedTuple):
    """The parts that `Bordered.eliminated` gives, with S factored."""

    d: np.ndarray
    K: np.ndarray
    S: Cholesky

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self.d * b + self.K @ self.S.solve(b @ self.K)

    def log_determinant(self) -> float:
        """That of S alone, which is enough for the solver to detect separation.

        A level of the long term that is separated by itself has been set aside before.
        """
        return self.S.log_determinant()


def cholesky(H: np.ndarray | Bordered, collinear: float = COLLINEAR) -> Any:
    """Factor H, or give None if it is singular. The verdict does not depend on units."""
    if not isinstance(H, Bordered):
        return _factor(H, collinear * H.diagonal())
    d, K, S = H.eliminated()
    factor = _factor(S, collinear * H.main[H.short])
    return BorderedCholesky(d, K, factor) if factor and (H.main > 0).all() else None


def _factor(H: np.ndarray, least_pivots: np.ndarray) -> Cholesky | None:
    """A pivot is the part of a column's sum of squares that the earlier columns do not explain."""
    L, failed = lapack.dpotrf(H, lower=True)
    if failed or not (L.diagonal() ** 2 > least_pivots).all():
        return None
    return Cholesky(L)


def set_rows_and_columns(
    H: np.ndarray | Bordered, at: np.ndarray, columns: np.ndarray | float
) -> None:
    """Overwrite the columns `at` of a symmetric matrix with `columns`, and the same rows."""
    columns = np.broadcast_to(columns, (len(H.diagonal()), len(at)))
    if isinstance(H, Bordered):
        is_short = np.isin(at, H.short)
        H.border[at] = columns[H.short].T
        H.main[at] = columns[at, np.arange(len(at))]
        H.border[:, np.searchsorted(H.short, at[is_short])] = columns[:, is_short]
    else:
        H[at] = columns.T
        H[:, at] = columns


def flat_columns(H: np.ndarray | Bordered, names: Sequence[str]) -> str:
    """Name the columns along which a singular H has no curvature."""
    if isinstance(H, Bordered):
        _, _, S = H.eliminated()
        return flat_columns(S, [names[j] for j in H.short])
    scale = np.sqrt(np.where(H.diagonal() > 0, H.diagonal(), 1))
    values, vectors = np.linalg.eigh(H / np.outer(scale, scale))
    flat = vectors[:, values <= max(values[0], 10 * COLLINEAR)]
    return largest(np.linalg.norm(flat, axis=1), names, share=1e-3)


def largest(sizes: np.ndarray, names: Sequence[str], share: float) -> str:
    """List the names whose size is at least `share` of the greatest."""
    least = share * sizes.max()
    return listed([name for name, size in zip(names, sizes, strict=True) if size >= least])


def listed(names: Sequence[str]) -> str:
    """Names for a message: quoted, and cut short if there are many."""
    shown = ", ".join(map(repr, names[:MOST_LISTED]))
    if len(names) <= MOST_LISTED:
        return shown
    return f"{shown} and {len(names) - MOST_LISTED:,} more"


def nonzero_mean_squares(X: np.ndarray) -> np.ndarray:
    """Each column's mean square where it is not 0. A column of zeros gets 1, as a dummy would."""
    counts = np.count_nonzero(X, axis=0)
    return np.where(counts, (X**2).sum(axis=0) / np.maximum(counts, 1), 1.0)
