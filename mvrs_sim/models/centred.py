"""The design matrix as an operator, so that it is never built."""

import numpy as np

from mvrs_sim.models.kernels import dense

NO_NORMS = np.zeros((0, 0), np.float32)


class CentredRows:
    """Z, whose rows are z = (1, x − centre), or x itself without an intercept. It has p columns."""

    def __init__(self, X: np.ndarray, centre: np.ndarray, intercept: bool):
        # One layout and type: kernels compile once, and a seed gives the same bits for every X.
        X = np.ascontiguousarray(X, float).view()
        X.flags.writeable = False
        self.X, self.lead, self.p = X, int(intercept), len(centre) + intercept
        self.shift = np.zeros(_whole(self.p, dense.LANES))
        self.shift[0] = 1
        self.shift[self.lead : self.p] = -centre

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """coefficients @ Z.T, for (m, p) coefficients."""
        pairs = [self.project(coefficients[i : i + 2])[0] for i in range(0, len(coefficients), 2)]
        return pairs[0] if len(pairs) == 1 else np.concatenate(pairs)

    def project(self, pair: np.ndarray, W: np.ndarray = NO_NORMS) -> tuple[np.ndarray, np.ndarray]:
        """`times` for up to two rows of coefficients, and ‖Mz‖² for W = `norm_operand(M)`."""
        padded = np.zeros((2, len(self.shift)))
        padded[: len(pair), : self.p] = pair
        products, squares = dense.project(self.X, self.lead, self.shift, padded, W)
        return products[: len(pair)], squares

    def total(self, weights: np.ndarray) -> np.ndarray:
        """Σ w z."""
        return dense.weighted_sum(self.X, self.lead, self.shift, self._fit(weights))[: self.p]

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """Σ w zzᵀ."""
        gram = dense.weighted_gram(self.X, self.lead, self.shift, self._fit(weights))
        return gram[: self.p, : self.p]

    def scaled(self, factors: np.ndarray) -> np.ndarray:
        """Each row's factors ⊗ z, as (rows, m·p), from factors (m, rows)."""
        fitted = np.stack([self._fit(row) for row in factors])
        return dense.scaled_rows(self.X, self.lead, self.shift, fitted)

    def dense(self) -> np.ndarray:
        return self.scaled(np.ones((1, len(self.X))))

    def _fit(self, weights: np.ndarray) -> np.ndarray:
        """The kernels check no bounds, and a user's loss may return a scalar or a wrong shape."""
        if np.shape(weights) != (len(self.X),):
            weights = np.broadcast_to(weights, len(self.X)).copy()
        return np.ascontiguousarray(weights, float)


def norm_operand(matrix: np.ndarray) -> np.ndarray:
    """M.T in the form that `CentredRows.project` takes."""
    W = np.zeros((matrix.shape[1], _whole(len(matrix), dense.LANES32)), np.float32)
    W[:, : len(matrix)] = matrix.T
    return W


def _whole(size: int, lanes: int) -> int:
    return -(-size // lanes) * lanes
