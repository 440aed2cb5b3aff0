"""Each row's part in the log-likelihood near the full fit: what a condensed table must match.

To second order, the log-likelihood is its value, its gradient and its Hessian at the fit. A row's
*summands* are its parts of the first two, with a few more values whose totals are matched exactly.
Its *information* is its part of the Hessian, which has too many entries to be listed like that.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations_with_replacement

import numpy as np

from mvrs_sim.contract.variance import whitening
from mvrs_sim.models.coded import Matrix
from mvrs_sim.models.passes import total
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.rows import BLOCK_VALUES, Batch, Rows
from mvrs_sim.models.weighted_loss import WeightedLoss

MIN_BLOCK_ROWS = 1024
ERRORS_WEIGHT = 3  # of a standard error's own direction, against one entry of the information


@dataclass(frozen=True)
class Information:
    """Some rows' information matrices C ⊗ zzᵀ, which are never formed one by one.

    `curvature` holds C as (kinds, m, m, rows), for m linear predictors. The kinds are the observed
    information and, where that differs, the expected one. Matrices are (kinds, P, P).
    """

    Z: np.ndarray
    curvature: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Information":
        return Information(self.Z[rows], self.curvature[..., rows])

    def total(self, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the rows' matrices."""
        kinds, m = self.curvature.shape[:2]
        p = self.Z.shape[1]
        blocks = np.empty((kinds, m, p, m, p))
        for kind in range(kinds):
            for a, b in combinations_with_replacement(range(m), 2):
                block = (self.Z.T * (weights * self.curvature[kind, a, b])) @ self.Z
                blocks[kind, a, :, b] = blocks[kind, b, :, a] = block
        return blocks.reshape(kinds, m * p, m * p)

    def inner(self, matrices: np.ndarray) -> np.ndarray:
        """Each row's inner product with these symmetric matrices: the transpose of `total`."""
        kinds, m = self.curvature.shape[:2]
        p = self.Z.shape[1]
        blocks = matrices.reshape(kinds, m, p, m, p)
        products = np.zeros(len(self.Z))
        for kind in range(kinds):
            for a, b in combinations_with_replacement(range(m), 2):
                quadratic = np.einsum("ij,ij->i", self.Z @ blocks[kind, a, :, b], self.Z)
                occurrences = 1 if a == b else 2
                products += occurrences * self.curvature[kind, a, b] * quadratic
        return products


@dataclass(frozen=True)
class Expansion:
    """A model at its full fit β. It is small, so that it can be sent to a worker.

    `fitted` marks the rows that count in the likelihood, if the fit set some aside because no
    finite coefficient suits them. `with_expected` adds the expected information to the observed.
    """

    model: Regression
    beta: np.ndarray
    fitted: Callable[[Matrix], np.ndarray] | None = None
    with_expected: bool = False

    @classmethod
    def at(
        cls,
        model: Regression,
        beta: np.ndarray,
        fitted: Callable[[Matrix], np.ndarray] | None,
        example: Batch,
    ) -> "Expansion":
        """Find from the `example` rows whether there is a second kind of information to match.

        R's glm and statsmodels take their standard errors from the expected information. It is not
        the observed one in a model such as the probit or the gamma.
        """
        if model.family.likelihood is None or model.loss.response == "classes":
            return cls(model, beta, fitted)
        eta = model.on(example).eta(beta)
        mean = model.loss.predict(eta)
        if not np.allclose(model.loss.gradient(eta, mean), 0, atol=1e-8 * (1 + abs(mean).max())):
            return cls(model, beta, fitted)  # a user's loss need not predict the mean of y
        both = cls(model, beta, fitted, with_expected=True)
        observed, expected = both.by_row(example)[1].curvature
        return replace(both, with_expected=not np.array_equal(observed, expected))

    def by_row(self, batch: Batch) -> tuple[np.ndarray, Information]:
        """The rows' summands and their information.

        A row's summands are its gradient, z, its loss, its other parts of the likelihood, and a 1.
        """
        rows = self.on(batch)
        eta = rows.eta(self.beta)
        Z = rows.Z.dense()
        weights = _weights_of(rows.case_weights, len(batch))
        value, slope, curvature = rows.loss._derivatives(eta, rows.y)

        # Rows that were set aside still count in the totals of the columns.
        own_weights = _weights_of(batch.weight, len(batch))
        factors = np.vstack([weights * slope, own_weights])
        others = [weights * value]
        if rows.likelihood is not None:
            others += rows.likelihood.parts_by_row(eta, rows.y, slope, weights)
        summands = np.column_stack([rows.Z.scaled(factors), np.transpose([*others, own_weights])])

        kinds = [curvature]
        if self.with_expected:
            # The loss is linear in y, so its mean curvature is its curvature at the mean of y.
            kinds.append(rows.loss.hessian(eta, rows.loss.predict(eta)))
        m = self.model.n_predictors
        curvatures = np.reshape([kind * weights for kind in kinds], (len(kinds), m, m, len(batch)))
        return summands, Information(Z, curvatures)

    def on(self, batch: Batch, weights: np.ndarray | None = None) -> WeightedLoss:
        """The loss on these rows, in which any that were set aside count for nothing."""
        if self.fitted is not None:
            own = _weights_of(batch.weight, len(batch)) * self.fitted(batch.X)
            batch = replace(batch, weight=own)
        return self.model.on(batch, weights)


@dataclass(frozen=True)
class Target:
    """What the table's rows add up to.

    Both kinds of sum are compared after whitening, so that no unit of measurement matters and an
    error counts by its size in standard errors. Whitening also drops redundant directions.
    """

    expansion: Expansion
    is_free: np.ndarray  # marks the coefficients that the fit did not hold at 0
    totals: np.ndarray  # of the whitened summands
    whiten_summands: np.ndarray
    information: np.ndarray  # (kinds, P, P), not whitened
    whiten_information: np.ndarray  # W, for which Wᵀ(information + ridge)W is I

    @classmethod
    def of(cls, rows: Rows, expansion: Expansion, is_free: np.ndarray) -> "Target":
        """Add up the rows, in one pass."""
        totals, moments, information = total(iter(rows.map(partial(_sums, expansion))))
        whiten_summands = whitening(moments)
        W = inverse_root(information[0] + expansion.model.ridge, is_free)
        return cls(expansion, is_free, totals @ whiten_summands, whiten_summands, information, W)

    def by_row(self, batch: Batch) -> tuple[np.ndarray, Information]:
        """The rows' whitened summands, whose squares total 1 over the table, and information."""
        summands, information = self.expansion.by_row(batch)
        return summands @ self.whiten_summands, information

    def whitened(self, matrices: np.ndarray) -> np.ndarray:
        """Information matrices in the coordinates in which the table's is I."""
        return self.whiten_information.T @ matrices @ self.whiten_information

    def gap(self, information: np.ndarray) -> np.ndarray:
        """The `entries` by which some rows' information falls short of the table's."""
        return self.entries(self.information - information)

    def entries(self, matrices: np.ndarray) -> np.ndarray:
        """What is compared of information matrices, as one vector.

        That is each whitened entry, and then, with more weight, the value along each direction
        that decides a coefficient's standard error.
        """
        white = self.whitened(matrices)
        along = ((self._error_directions @ white) * self._error_directions).sum(axis=-1)
        return np.append(white, ERRORS_WEIGHT * along)

    def entries_transposed(self, vector: np.ndarray) -> np.ndarray:
        """The transpose of the linear map `entries`."""
        W = self.whiten_information
        kinds = len(self.information)
        white, along = np.split(vector, [kinds * W.shape[1] ** 2])
        V = self._error_directions
        by_errors = (V.T * along.reshape(kinds, 1, -1)) @ V
        return W @ (white.reshape(by_errors.shape) + ERRORS_WEIGHT * by_errors) @ W.T

    @cached_property
    def _error_directions(self) -> np.ndarray:
        """For each of the user's coefficients, its unit vector in the whitened coordinates."""
        directions = self.expansion.model.uncentre @ self.whiten_information
        lengths = np.linalg.norm(directions, axis=1, keepdims=True)
        return directions / np.where(lengths > 0, lengths, 1)

    def standard_error_ratios(self, information: np.ndarray) -> np.ndarray:
        """The model-based standard errors from this information over the table's, (kinds, P)."""

        def variances(matrices: np.ndarray) -> np.ndarray:
            inverse = np.linalg.inv(self.whitened(matrices + self.expansion.model.ridge))
            return ((self._error_directions @ inverse) * self._error_directions).sum(axis=-1)

        with np.errstate(invalid="ignore"):  # a coefficient that is held at 0 gives NaN
            return np.sqrt(variances(information) / variances(self.information))


def inverse_root(hessian: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """A W for which WᵀHW is I, and whose columns move only the free coefficients."""
    W = whitening(hessian * np.outer(is_free, is_free))
    return W * np.sqrt(W.shape[1]) * is_free[:, None]


def in_blocks(batch: Batch) -> Iterator[Batch]:
    """A few rows at a time, so that their summands stay in the processor's cache."""
    size = max(BLOCK_VALUES // (batch.X.shape[1] + 8), MIN_BLOCK_ROWS)
    return (batch[start : start + size] for start in range(0, len(batch), size))


def _sums(expansion: Expansion, number: int, batch: Batch) -> list[np.ndarray]:
    """A batch's total summands, their cross-products, and its information."""

    def of_block(block: Batch) -> tuple[np.ndarray, ...]:
        summands, information = expansion.by_row(block)
        ones = np.ones(len(block))
        return ones @ summands, summands.T @ summands, information.total(ones)

    return total(map(of_block, in_blocks(batch)))


def _weights_of(weights: np.ndarray | None, n_rows: int) -> np.ndarray:
    return np.ones(n_rows) if weights is None else weights
