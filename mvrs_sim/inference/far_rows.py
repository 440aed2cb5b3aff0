"""The rows whose numbers lie far from the rest, which a uniform sample is likely to lack.

Such a row can be fitted perfectly at one β, and so leave no trace in the sums there, and yet
dominate them a short step away. A sample can vouch for a step only if it holds these rows.
"""

from dataclasses import dataclass

import numpy as np

from mvrs_sim.inference.screening import Start
from mvrs_sim.models.centred import CentredRows, norm_operand
from mvrs_sim.models.coded import CodedMatrix, as_coded
from mvrs_sim.models.rows import Batch
from mvrs_sim.sampling.influence import sketched

GROWTH = 1 / 8  # about so many far rows are taken for each row of the sample
ALWAYS_FAR = 100**2  # a squared distance
FLAT = 1e-8  # the least variance that a direction is taken to have, in standard units


@dataclass(frozen=True)
class FarRows:
    """Picks the rows whose `distance` is above `limit`, or too large to work out."""

    distance: "_Distance"
    limit: float

    @classmethod
    def beyond(cls, sample: Start, curvature: np.ndarray) -> "FarRows | None":
        """None if too many rows are far, or if float32 cannot hold the numbers.

        Rows with little `curvature` count for less in the spread, since a row that is fitted
        perfectly has no say in how long a step is.
        """
        if not (curvature > 0).any():  # as under a ridge, with no row inside an SVM's margin
            return None
        X, n = as_coded(sample.batch.X), len(sample.batch)
        # Rows that were favoured for their group stand for few others, so this errs towards fewer.
        rank = n - 1 - int(GROWTH * n / sample.weights.max())
        weights = curvature = np.minimum(curvature, np.median(curvature[curvature > 0]))
        for _ in range(2):  # again without the sample's own far rows, which would hide lesser ones
            distance = _Distance.among(X, weights)
            distances = distance(X)
            if not np.isfinite(limit := np.partition(distances, rank)[rank]):
                return None
            weights = curvature * (distances <= limit)
        return cls(distance, limit) if limit <= ALWAYS_FAR else None

    def __call__(self, batch: Batch) -> Batch:
        return batch[np.flatnonzero(~self._is_near(batch))]

    def joined(self, sample: Start, found: list[Batch]) -> Start:
        """The sample, with all that were `found` in the table in the place of its own far rows."""
        own = sample.weights * self._is_near(sample.batch)
        weights = np.append(own, np.ones(sum(map(len, found))))
        return Start(Batch.concatenate([sample.batch, *found]), weights)

    def _is_near(self, batch: Batch) -> np.ndarray:
        return self.distance(as_coded(batch.X)) <= self.limit


@dataclass(frozen=True)
class _Distance:
    """The squared Mahalanobis distance of a row's numbers, plus that of each entry in its level."""

    centre: np.ndarray
    operand: np.ndarray
    level_moments: tuple[np.ndarray, np.ndarray] | None

    @classmethod
    def among(cls, X: CodedMatrix, weights: np.ndarray) -> "_Distance":
        centre = np.median(X.numbers[:: 1 + len(X) // 100], axis=0).astype(float)
        covariance = CentredRows(X.numbers, centre, False).gram(weights / weights.sum())
        scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
        values, vectors = np.linalg.eigh(np.nan_to_num(covariance / np.outer(scale, scale)))
        whitening = (vectors / np.sqrt(np.maximum(values, FLAT))).T / scale
        moments = None if X.values is None else _level_moments(X, weights)
        return cls(centre, norm_operand(sketched(whitening)), moments)

    def __call__(self, X: CodedMatrix) -> np.ndarray:
        squares = np.zeros(len(X), np.float32)
        if len(self.centre):
            numbers = CentredRows(X.numbers, self.centre, False)
            _, squares = numbers.project(np.zeros((1, numbers.p)), self.operand)
        if X.values is None or self.level_moments is None:
            return squares
        means, variances = (moment.take(X.codes) for moment in self.level_moments)
        return squares + np.einsum("ij,ij->i", (X.values - means) ** 2 / variances, X.values != 0)


def _level_moments(X: CodedMatrix, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of each level's entries, as in `x:g` or a sparse column, but for 0."""
    assert X.values is not None
    rows, slots = np.nonzero((X.values != 0) & (weights > 0)[:, None])
    codes, values, levels = X.codes[rows, slots], X.values[rows, slots], len(X.layout.columns)
    shares = weights[rows] / np.bincount(codes, weights[rows])[codes]
    means = np.bincount(codes, shares * values, levels)
    variances = np.bincount(codes, shares * (values - means[codes]) ** 2, levels)
    return means, np.maximum(variances, FLAT * np.where(means, means**2, 1))
