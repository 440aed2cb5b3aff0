"""The design matrix Z as an operator: Zβ, Zᵀw and ZᵀWZ, without ever building Z."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mvrs_sim.models.coded import CodedMatrix, Layout
from mvrs_sim.models.kernels import dense, levels
from mvrs_sim.models.kernels.compiling import read_only
from mvrs_sim.models.linalg import Bordered

NO_NORMS = np.zeros((0, 0), np.float32)


class CentredRows:
    """Z, whose rows are z = (1, x − centre), or x itself without an intercept. It has p columns."""

    def __init__(self, X: np.ndarray, centre: np.ndarray, intercept: bool):
        self.X, self.lead, self.p = read_only(X, float), int(intercept), len(centre) + intercept
        self.shift = np.zeros(
            _round_up(max(self.p, 1), dense.LANES)
        )  # a coded X may have no numbers
        self.shift[0] = 1
        self.shift[self.lead : self.p] = -centre

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """coefficients @ Z.T, for (m, p) coefficients."""
        pairs = [self.project(coefficients[i : i + 2])[0] for i in range(0, len(coefficients), 2)]
        return pairs[0] if len(pairs) == 1 else np.concatenate(pairs)

    def project(self, pair: np.ndarray, W: np.ndarray = NO_NORMS) -> tuple[np.ndarray, np.ndarray]:
        """`times` for up to two rows of coefficients, and ‖Mz‖² for W = `norm_operand(M)`."""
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
        """Each row's factors ⊗ z, as (rows, m·p), from factors (m, rows)."""
        fitted = np.stack([self._per_row(row) for row in factors])
        return dense.scaled_rows(self.X, self.lead, self.shift, fitted)

    def dense(self) -> np.ndarray:
        return self.scaled(np.ones((1, len(self.X))))

    def _per_row(self, weights: np.ndarray) -> np.ndarray:
        """The kernels check no bounds, and a user's loss may return a scalar or a wrong shape."""
        if np.shape(weights) != (len(self.X),):
            weights = np.broadcast_to(weights, len(self.X)).copy()
        return np.ascontiguousarray(weights, float)


class _Places(NamedTuple):
    """Where the sums for numbers and levels belong among the columns of Z."""

    levels: np.ndarray  # those that have a column
    level_at: np.ndarray
    number_at: np.ndarray
    sources: np.ndarray  # for each column, its position among the numbers and then all levels
    short: np.ndarray


@lru_cache(maxsize=4)
def _places(layout: Layout, intercept: bool) -> _Places:
    with_column = np.flatnonzero(layout.columns >= 0)
    level_at = layout.columns[with_column] + intercept
    number_at = np.append(np.zeros(int(intercept), int), layout.numbers + intercept)
    sources = np.empty(layout.width + intercept, int)
    sources[number_at], sources[level_at] = np.arange(len(number_at)), with_column + len(number_at)
    return _Places(with_column, level_at, number_at, sources, layout.short_columns(intercept))


class CodedRows:
    """`CentredRows` for a coded matrix, of which only the numbers are centred.

    Sums are taken for every level, and those of levels with a column are then put in place. With
    `eliminate`, `grams` gives `Bordered` matrices.
    """

    def __init__(self, X: CodedMatrix, centre: np.ndarray, intercept: bool, eliminate: bool):
        self.X, self.p, self.eliminate = X, len(centre) + intercept, eliminate
        layout = self.layout = X.layout
        self.numbers = CentredRows(X.numbers, centre[layout.numbers], intercept)
        self.entries = X.entries()
        self.places = _places(layout, intercept)
        self.levels, self.level_at, self.number_at = self.places[:3]

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        products = self.numbers.times(coefficients[:, self.number_at])
        for product, effects in zip(products, self._by_level(coefficients), strict=True):
            levels.add_effects(*self.entries, effects, product)
        return products

    def project(self, pair: np.ndarray, W: np.ndarray = NO_NORMS) -> tuple[np.ndarray, np.ndarray]:
        if not W.size:
            return self.times(pair), np.empty(len(self.X), np.float32)
        mapped = self.numbers.dense().astype(np.float32) @ W[self.number_at]
        levels.add_vectors(*self.entries, np.ascontiguousarray(self._by_level(W.T).T), mapped)
        return self.times(pair), np.einsum("ij,ij->i", mapped, mapped)

    def total(self, weights: np.ndarray) -> np.ndarray:
        weights, total = self.numbers._per_row(weights), np.empty(self.p)
        total[self.number_at] = self.numbers.total(weights)
        sums = levels.level_sums(*self.entries, weights, len(self.layout.columns))
        total[self.level_at] = sums.sum(axis=0)[self.levels]
        return total

    def grams(self, *weights: np.ndarray) -> list[Any]:
        Z, short, n_levels = self.numbers, self.places.short, len(self.layout.columns)
        fitted, grams = np.array([Z._per_row(w) for w in weights]), []
        pairs, squares = levels.level_pairs(*self.entries, fitted, n_levels, self.layout.n_short)
        rows = levels.level_rows(*self.entries, fitted, n_levels, Z.X, Z.lead, Z.shift)
        for k, w in enumerate(fitted):
            sums = Z.gram(w).copy(), rows[:, k], pairs[..., k], squares[:, k]
            grams.append(Bordered(short, *levels.in_place(*sums, self.places.sources, short)))
        return grams if self.eliminate else [gram.toarray() for gram in grams]

    def scaled(self, factors: np.ndarray) -> np.ndarray:
        Z = self.dense()
        return np.hstack([Z * self.numbers._per_row(row)[:, None] for row in factors])

    def dense(self) -> np.ndarray:
        Z = np.zeros((len(self.X), self.p))
        self.X.fill_entries(Z[:, self.numbers.lead :])
        Z[:, self.number_at] = self.numbers.dense()
        return Z

    def _by_level(self, coefficients: np.ndarray) -> np.ndarray:
        effects = np.zeros((len(coefficients), len(self.layout.columns)), coefficients.dtype)
        effects[:, self.levels] = coefficients[:, self.level_at]
        return effects


def norm_operand(matrix: np.ndarray) -> np.ndarray:
    """M.T in the form that `CentredRows.project` takes."""
    W = np.zeros((matrix.shape[1], _round_up(len(matrix), dense.LANES32)), np.float32)
    W[:, : len(matrix)] = matrix.T
    return W


def _round_up(size: int, lanes: int) -> int:
    return -(-size // lanes) * lanes
