"""Totals of the gradient over clusters of rows, and the coefficients that rest on one cluster.

A fit brings the total gradient to 0. So if only one cluster's rows bear on some combination of the
coefficients, that cluster's gradient shows no noise in it, and the clustered variance leaves its
error out. The combination need not be one column: a reference level is the intercept less all the
other levels.

Such a combination is one in which the cluster has a leverage of 1. That is measured on a *sketch*
of the table, which has a few random blends of each cluster's rows in the place of the rows. Blends
keep what is exactly 0, and are few enough to hold in memory.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mvrs_sim.contract.covariance import BLOCK_ROWS
from mvrs_sim.errors import InputError
from mvrs_sim.models.coded import CodedMatrix
from mvrs_sim.models.family import BoundModel
from mvrs_sim.models.linalg import COLLINEAR, BorderedCholesky
from mvrs_sim.models.newton import Solution
from mvrs_sim.models.rows import ArrayRows, Batch

FEW_CLUSTERS = 50
BLENDS_PER_COEFFICIENT = 4  # at least, in the sketch of each batch
# The leverage from which a cluster counts as alone. It is lower for a model such as Cox's, in which
# a cluster also moves the gradients of the other rows in its risk sets.
ALONE = 1 - 1e-8
ALONE_IF_COUPLED = 0.9
AFFECTED = 0.01  # a coefficient is named if lone clusters have this share of its variance

# A `Clusters` reads the table once. For each batch it gives the labels that occur, and what a task
# makes of the batch and of each row's position among those labels.
ClusterTask = Callable[[Batch, np.ndarray], Any]
Clusters = Callable[[ClusterTask], Iterable[tuple[Sequence[Any], Any]]]


def clusters_of_rows(rows: ArrayRows, labels: np.ndarray | None) -> Clusters | None:
    """The clusters of a table in memory, whose `labels` are whole numbers."""
    if labels is None:
        return None
    by_batch = np.split(labels, np.cumsum(rows.sizes)[:-1])

    def of_batch(task: ClusterTask, number: int, batch: Batch) -> tuple[list[int], Any]:
        present, codes = np.unique(by_batch[number], return_inverse=True)
        return present.tolist(), task(batch, codes)

    return lambda task: rows.map(partial(of_batch, task), range(len(by_batch)))


class _OfBatch(NamedTuple):
    """As `ClusterTotals`, for the clusters that occur in one batch."""

    sizes: np.ndarray
    gradients: sparse.csr_array
    sketch: Any
    owners: np.ndarray


@dataclass(frozen=True)
class ClusterTotals:
    """What one pass over the table finds of its clusters.

    Attributes
    ----------
    sizes : the number of observations in each cluster.
    gradients : a row for each cluster, with its total gradient in β.
    sketch : rows that each blend some rows of one cluster.
    owners : the cluster of each row of the sketch.
    """

    model: BoundModel
    solution: Solution
    sizes: np.ndarray
    gradients: sparse.csr_array
    sketch: Any
    owners: np.ndarray

    @classmethod
    def of(cls, model: BoundModel, solution: Solution, clusters: Clusters) -> "ClusterTotals":
        """Make the pass, and merge the clusters that several batches share."""
        has_design = model.family.has_linear_predictor
        task = _from_design if has_design else _from_row_gradients
        number_of_label: dict[Any, int] = {}
        numbers, owners, parts = [], [], []
        for labels, part in clusters(partial(task, model, solution.beta)):
            present = [number_of_label.setdefault(label, len(number_of_label)) for label in labels]
            numbers += present
            owners.append(np.array(present)[part.owners])
            parts.append(part)
        if len(number_of_label) < 2:
            raise InputError("clustered errors need at least two clusters, and there is one")

        add_by_cluster = _totalling(np.array(numbers), np.ones(len(numbers)))
        sizes = add_by_cluster @ np.concatenate([part.sizes for part in parts])
        gradients = add_by_cluster @ sparse.vstack([part.gradients for part in parts], format="csr")
        if has_design:
            gradients = gradients @ sparse.csr_array(model.uncentre)
            sketch = sparse.vstack([part.sketch for part in parts], format="csr")
        else:
            sketch = np.vstack([part.sketch for part in parts])
        return cls(model, solution, sizes, gradients, sketch, np.concatenate(owners))

    def __len__(self) -> int:
        return len(self.sizes)

    def notes(self) -> Iterator[str]:
        """Say why the clustered errors may be too small."""
        if len(self) < FEW_CLUSTERS:
            yield f"With only {len(self)} clusters, intervals may cover less than stated."
        is_fitted = self.model.uncentre.diagonal() != 0
        is_lone_column = (self.gradients != 0).sum(axis=0) < 2
        is_affected = is_lone_column | self._in_lone_combinations()
        if names := list(compress(self.model.names, is_affected & is_fitted)):
            others = f", like {len(names) - 1:,} other coefficient(s)," if len(names) > 1 else ""
            yield (
                f"{names[0]!r}{others} rests on a single cluster, as when one cluster holds all of"
                " a level or of the reference level. Such a standard error is far too small."
            )

    def _in_lone_combinations(self) -> np.ndarray:
        """Mark the coefficients that take part in a combination which one cluster determines."""
        in_theta, in_sketch = self._directions_to_search()
        whitening = _whitening(self.sketch, in_sketch)
        in_theta = in_theta @ whitening
        in_sketch = in_sketch @ whitening

        # A cluster's greatest leverage in any direction is at most the sum of its rows' leverages.
        alone = ALONE_IF_COUPLED if self.model.family.is_coupled else ALONE
        leverages = [(block**2).sum(axis=1) for block in _blocks(self.sketch, in_sketch)]
        candidates = np.bincount(self.owners, np.concatenate(leverages)) >= alone
        rows_of_cluster = _totalling(self.owners, np.ones(len(self.owners)))
        lone_variances = np.zeros(len(in_theta))
        for cluster in np.flatnonzero(candidates):
            own_rows = self.sketch[rows_of_cluster[[cluster]].indices] @ in_sketch
            _, roots, directions = np.linalg.svd(own_rows, full_matrices=False)
            lone_variances += ((in_theta @ directions[roots**2 >= alone].T) ** 2).sum(axis=1)
        is_affected = lone_variances > AFFECTED * (in_theta**2).sum(axis=1)
        return np.resize(is_affected, len(self.model.names))  # softmax repeats its terms

    def _directions_to_search(self) -> tuple[np.ndarray, np.ndarray]:
        """As columns, what each direction does to θ, and the same in the sketch's coordinates."""
        model, factor = self.model, self.solution.factor
        if not model.family.has_linear_predictor:
            return model.uncentre, np.eye(len(model.names))
        if isinstance(factor, BorderedCholesky):
            # A long term has too many columns to search. Take the short ones, both as they are and
            # less their mean in each level. The intercept less its means is the reference level.
            short_columns = factor.K * (factor.d == 0)[:, None]
            directions = model.uncentre @ np.hstack([short_columns, factor.K])
        else:
            n_terms = self.sketch.shape[1]
            directions = model.uncentre[:n_terms, :n_terms]
        return directions, directions


def _from_design(model: Any, beta: np.ndarray, batch: Batch, codes: np.ndarray) -> _OfBatch:
    """For a model with a linear predictor. All is in θ, whose columns are as sparse as X."""
    rows = model.on(batch)
    X = batch.X.tocsr() if isinstance(batch.X, CodedMatrix) else batch.X

    def totals_of_rows(groups: np.ndarray, multipliers: np.ndarray) -> sparse.csr_array:
        totals = sparse.csr_array(_totalling(groups, multipliers) @ X)
        if not model.intercept:
            return totals
        intercept = sparse.csr_array(np.bincount(groups, multipliers)[:, None])
        return sparse.hstack([intercept, totals], format="csr")

    sizes = _sizes(rows, codes)
    by_predictor = [totals_of_rows(codes, residuals) for residuals in rows.residuals(beta)]

    rng = np.random.default_rng(len(batch))
    per_cluster = ceil(BLENDS_PER_COEFFICIENT * model.n_terms / len(sizes))
    blends = codes.astype(int) * per_cluster + rng.integers(per_cluster, size=len(codes))
    multipliers = rng.normal(size=len(codes)) * np.sqrt(_information(model, rows, beta))
    sketch = totals_of_rows(blends, multipliers)
    owners = np.arange(sketch.shape[0]) // per_cluster
    return _OfBatch(sizes, sparse.hstack(by_predictor, format="csr"), sketch, owners)


def _from_row_gradients(
    model: BoundModel, beta: np.ndarray, batch: Batch, codes: np.ndarray
) -> _OfBatch:
    """For a model of any other form. Its table is in memory, so the sketch has every row."""
    rows = model.on(batch)
    gradients = rows.row_gradients(rows.residuals(beta))
    totals = _totalling(codes, np.ones(len(codes))) @ gradients
    return _OfBatch(_sizes(rows, codes), sparse.csr_array(totals), gradients, codes)


def _sizes(rows: Any, codes: np.ndarray) -> np.ndarray:
    return np.bincount(codes, rows.case_weights if rows.frequency else None)


def _information(model: BoundModel, rows: Any, beta: np.ndarray) -> np.ndarray | float:
    """How much each row tells of its linear predictor. A row that was set aside tells nothing."""
    if model.has_one_predictor and model.family.is_smooth:
        return np.abs(rows.curvature(beta))
    return 1.0 if rows.case_weights is None else rows.case_weights


def _whitening(sketch: Any, directions: np.ndarray) -> np.ndarray:
    """A matrix W such that sketch @ directions @ W has orthonormal columns."""
    gram = np.zeros((directions.shape[1], directions.shape[1]))
    for block in _blocks(sketch, directions):
        gram += block.T @ block
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    is_kept = values > COLLINEAR
    return vectors[:, is_kept] / np.outer(lengths, np.sqrt(values[is_kept]))


def _blocks(matrix: Any, columns: np.ndarray) -> Iterator[np.ndarray]:
    """matrix @ columns, a block of rows at a time."""
    for start in range(0, matrix.shape[0], BLOCK_ROWS):
        yield matrix[start : start + BLOCK_ROWS] @ columns


def _totalling(groups: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    """The matrix that totals weighted rows by their group, which is 0, 1, ..."""
    return sparse.csr_array((weights, (groups, np.arange(len(groups)))))
