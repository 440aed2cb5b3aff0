"""The rows whose numbers lie far from the rest, which a uniform sample is likely to lack.

Such a row can be fitted perfectly at one β, and so leave no trace in the sums there, and yet
dominate them a short step away. A sample can vouch for a step only if it holds these rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from mvrs_sim.inference.screening import Start
from mvrs_sim.models.centred import CentredRows, norm_operand
from mvrs_sim.models.coded import as_coded
from mvrs_sim.models.rows import Batch
from mvrs_sim.sampling.influence import sketched

GROWTH = 1 / 8  # about so many far rows are taken for each row of the sample
FLAT = 1e-8  # the least variance that a direction is taken to have, in standard units


@dataclass(frozen=True)
class FarRows:
    """Picks the rows whose squared Mahalanobis distance from the sample is above `limit`."""

    centre: np.ndarray
    operand: np.ndarray
    limit: float = np.inf

    @classmethod
    def beyond(cls, sample: Start) -> "FarRows":
        numbers, n = _numbers(sample.batch), len(sample.batch)
        centre = CentredRows(numbers, np.zeros(numbers.shape[1]), False).total(np.full(n, 1 / n))
        covariance = CentredRows(numbers, centre, False).gram(np.full(n, 1 / n))
        scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
        values, vectors = np.linalg.eigh(np.nan_to_num(covariance / np.outer(scale, scale)))
        whitening = (vectors / np.sqrt(np.maximum(values, FLAT))).T / scale
        far = cls(centre, norm_operand(sketched(whitening)))
        # Rows that were favoured for their group stand for few others, so this errs towards fewer.
        rank = n - 1 - int(GROWTH * n / sample.weights.max())
        return replace(far, limit=np.partition(far._distances(sample.batch), rank)[rank])

    def __call__(self, batch: Batch) -> Batch:
        return batch[np.flatnonzero(self._distances(batch) > self.limit)]

    def joined(self, sample: Start, found: list[Batch]) -> Start:
        """The sample, with all that were `found` in the table in the place of its own far rows."""
        own = np.where(self._distances(sample.batch) > self.limit, 0, sample.weights)
        weights = np.append(own, np.ones(sum(map(len, found))))
        return Start(Batch.concatenate([sample.batch, *found]), weights)

    def _distances(self, batch: Batch) -> np.ndarray:
        if not len(self.centre):
            return np.zeros(len(batch))
        rows = CentredRows(_numbers(batch), self.centre, False)
        return rows.project(np.zeros((1, rows.p)), self.operand)[1]


def _numbers(batch: Batch) -> np.ndarray:
    X = as_coded(batch.X)
    return X.numbers if X.values is None else np.hstack([X.numbers, X.values])
