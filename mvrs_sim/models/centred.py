"""The design matrix Z as an operator: Zβ, Zᵀw and ZᵀWZ, without ever building Z.

Z is X less its centre, after a column of ones. Building it would copy the table, so the kernels
centre each row as they read it. `CentredRows` does that for a dense X, and `CodedRows` has the same
methods for one whose categories are stored as codes.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mvrs_sim.models.coded import CodedMatrix, Layout
from mvrs_sim.models.kernels import dense, levels
from mvrs_sim.models.kernels.compiling import read_only
from mvrs_sim.models.linalg import Bordered

NO_NORMS = np.zeros((0, 0), np.float32)  # tells `project` that no norms are wanted


class CentredRows:
    """Z, whose rows are z = (1, x − centre), or x itself without an intercept. It has p columns."""

    def __init__(self, X: np.ndarray, centre: np.ndarray, intercept: bool):
        self.X = read_only(X, float)
        self.lead = int(intercept)  # the number of columns of Z before those of X
        self.p = len(centre) + intercept
        # The kernels make z by adding `shift` to (0, x), in whole vectors of the processor.
        self.shift = np.zeros(_round_up(max(self.p, 1), dense.LANES))  # p is 0 if X is all codes
        self.shift[0] = 1
        self.shift[self.lead : self.p] = -centre

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """coefficients @ Z.T, for (m, p) coefficients."""
        pairs = [self.project(coefficients[i : i + 2])[0] for i in range(0, len(coefficients), 2)]
        return pairs[0] if len(pairs) == 1 else np.concatenate(pairs)

    def project(self, pair: np.ndarray, W: np.ndarray = NO_NORMS) -> tuple[np.ndarray, np.ndarray]:
        """In one read of X, `times` for up to two rows of coefficients, and each row's ‖Mz‖².

        W is `norm_operand(M)`.
        """
        padded = np.zeros((len(pair), len(self.shift)))
        padded[:, : self.p] = pair
        return dense.project(self.X, self.lead, self.shift, padded, W)

    def total(self, weights: np.ndarray) -> np.ndarray:
        """Σ w z."""
        return dense.weighted_sum(self.X, self.lead, self.shift, self._per_row(weights))[: self.p]

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """Σ w zzᵀ."""
        gram = dense.weighted_gram(self.X, self.lead, self.shift, self._per_row(weights))
        return gram[: self.p, : self.p]

    def grams(self, *weights: np.ndarray) -> list[np.ndarray]:
        """`gram` for one or two sets of weights. Coded rows share work between the two."""
        return [self.gram(w) for w in weights]

    def scaled(self, factors: np.ndarray) -> np.ndarray:
        """Each row z times each of its m factors, side by side. (m, rows) gives (rows, m·p)."""
        factors = np.stack([self._per_row(row) for row in factors])
        return dense.scaled_rows(self.X, self.lead, self.shift, factors)

    def dense(self) -> np.ndarray:
        """Z itself."""
        return self.scaled(np.ones((1, len(self.X))))

    def _per_row(self, weights: np.ndarray) -> np.ndarray:
        """Exactly one float for each row, as the kernels check no bounds.

        A user's loss may return a scalar, or an array of the wrong shape.
        """
        if np.shape(weights) != (len(self.X),):
            weights = np.broadcast_to(weights, len(self.X)).copy()
        return np.ascontiguousarray(weights, float)


class _Places(NamedTuple):
    """Where the sums for numbers and levels belong among the columns of Z."""

    levels: np.ndarray  # those that have a column
    level_at: np.ndarray  # their columns
    number_at: np.ndarray  # the columns of the intercept and the numbers
    sources: np.ndarray  # for each column, its position among the numbers and then all levels
    short: np.ndarray  # the columns that are not a long term's


@lru_cache(maxsize=4)
def _places(layout: Layout, intercept: bool) -> _Places:
    with_column = np.flatnonzero(layout.columns >= 0)
    level_at = layout.columns[with_column] + intercept
    number_at = np.append(np.zeros(int(intercept), int), layout.numbers + intercept)
    sources = np.empty(layout.width + intercept, int)
    sources[number_at] = np.arange(len(number_at))
    sources[level_at] = with_column + len(number_at)
    return _Places(with_column, level_at, number_at, sources, layout.short_columns(intercept))


class CodedRows:
    """`CentredRows` for a coded matrix, of which only the numbers are centred.

    Sums are taken for every level, and those of levels with a column are then put in place. With
    `eliminate`, `grams` gives `Bordered` matrices.
    """

    def __init__(self, X: CodedMatrix, centre: np.ndarray, intercept: bool, eliminate: bool):
        self.X = X
        self.p = len(centre) + intercept
        self.eliminate = eliminate
        self.numbers = CentredRows(X.numbers, centre[X.layout.numbers], intercept)
        self.entries = X.entries()
        self.places = _places(X.layout, intercept)
        self.n_levels = len(X.layout.columns)

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        products = self.numbers.times(coefficients[:, self.places.number_at])
        for product, effects in zip(products, self._by_level(coefficients), strict=True):
            levels.add_effects(*self.entries, effects, product)
        return products

    def project(self, pair: np.ndarray, W: np.ndarray = NO_NORMS) -> tuple[np.ndarray, np.ndarray]:
        if not W.size:
            return self.times(pair), np.empty(len(self.X), np.float32)
        Mz = self.numbers.dense().astype(np.float32) @ W[self.places.number_at]
        levels.add_vectors(*self.entries, np.ascontiguousarray(self._by_level(W.T).T), Mz)
        return self.times(pair), np.einsum("ij,ij->i", Mz, Mz)

    def total(self, weights: np.ndarray) -> np.ndarray:
        weights = self.numbers._per_row(weights)
        by_level = levels.level_sums(*self.entries, weights, self.n_levels).sum(axis=0)
        total = np.empty(self.p)
        total[self.places.number_at] = self.numbers.total(weights)
        total[self.places.level_at] = by_level[self.places.levels]
        return total

    def grams(self, *weights: np.ndarray) -> list[Any]:
        numbers, places = self.numbers, self.places
        all_weights = np.array([numbers._per_row(w) for w in weights])
        level_by_level, level_squares = levels.level_pairs(
            *self.entries, all_weights, self.n_levels, self.X.layout.n_short
        )
        level_by_number = levels.level_rows(
            *self.entries, all_weights, self.n_levels, numbers.X, numbers.lead, numbers.shift
        )
        grams = []
        for k, w in enumerate(all_weights):
            border, diagonal = levels.in_place(
                numbers.gram(w).copy(),
                level_by_number[:, k],
                level_by_level[..., k],
                level_squares[:, k],
                places.sources,
                places.short,
            )
            gram = Bordered(places.short, border, diagonal)
            grams.append(gram if self.eliminate else gram.toarray())
        return grams

    def scaled(self, factors: np.ndarray) -> np.ndarray:
        """Row i of the result is kron(factors[:, i], zᵢ), so (m, rows) gives (rows, m·p)."""
        Z = self.dense()
        return np.hstack([Z * self.numbers._per_row(row)[:, None] for row in factors])

    def dense(self) -> np.ndarray:
        Z = np.zeros((len(self.X), self.p))
        self.X.fill_entries(Z[:, self.numbers.lead :])
        Z[:, self.places.number_at] = self.numbers.dense()
        return Z

    def _by_level(self, coefficients: np.ndarray) -> np.ndarray:
        """Rows of coefficients as one for every level, which is 0 for a level with no column."""
        effects = np.zeros((len(coefficients), self.n_levels), coefficients.dtype)
        effects[:, self.places.levels] = coefficients[:, self.places.level_at]
        return effects


def gram(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ w·aaᵀ over the rows a of `terms`, without a copy of them."""
    return CentredRows(terms, np.zeros(terms.shape[1]), False).gram(weights)


def norm_operand(matrix: np.ndarray) -> np.ndarray:
    """A matrix M in the form that `CentredRows.project` takes: M.T, padded, as float32."""
    W = np.zeros((matrix.shape[1], _round_up(len(matrix), dense.LANES32)), np.float32)
    W[:, : len(matrix)] = matrix.T
    return W


def _round_up(size: int, multiple: int) -> int:
    return (size + multiple - 1) // multiple * multiple
