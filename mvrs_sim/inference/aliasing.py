"""Finding the columns that earlier ones explain, without mistaking a badly scaled one for them.

ZᵀZ cannot tell the two apart, because squaring loses half of the digits. So it only names suspects.
What the earlier columns leave of each suspect is then worked out row by row, in another pass.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from mvrs_sim.errors import InputError
from mvrs_sim.inference.reduced import Basis, ReducedRegression
from mvrs_sim.models.linalg import Bordered, cholesky
from mvrs_sim.models.passes import add_up
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.rows import Batch
from mvrs_sim.models.sums import NOT_FINITE
from mvrs_sim.models.weighted_loss import WeightedLoss

NEARLY_ALIASED = 1e-9  # of a column's sum of squares, left unexplained
ALIASED = 1e-11  # of its length, as in R's glm
ROUNDING = 1e-14  # what a sum of squares cannot resolve
MAX_PASSES = 4

Combinations = dict[int, np.ndarray]  # for a column, its combination with others


class _Proposal(NamedTuple):
    basis: Basis | None
    directions: sparse.csc_array
    lengths: np.ndarray  # of the columns before centring, which is what rounding is relative to


def find_basis(problem: Problem, model: ReducedRegression, sample: Batch | None) -> _Proposal:
    """A basis in which Z has full rank, and as columns the directions of β that change no row's η.

    The basis is None if Z's own columns will do. A sample of the rows proposes the answer. It
    cannot have too high a rank, and one cheap pass shows whether it has too low a one.
    """
    if sample is not None:
        found = _search(model, lambda rebased: rebased.on(sample).gram())
        if found.basis is None or _holds_on_all_rows(problem, model, found):
            return found
    return _search(model, lambda rebased: add_up(problem, _gram, rebased)[0])


def _gram(block: WeightedLoss) -> tuple[Any]:
    return (block.gram(),)


def _holds_on_all_rows(problem: Problem, model: ReducedRegression, found: _Proposal) -> bool:
    """Random blends of the directions change no η only if none of the directions does."""
    if found.basis and len(found.basis.replaced):
        return False
    sizes = found.lengths @ abs(found.directions)
    blend = np.random.default_rng(0).uniform(1, 2, len(sizes))
    # Columns that seem empty must be exactly so. The rest must vanish to within rounding.
    blends = np.array([blend * (sizes == 0), blend / np.where(sizes > 0, sizes, np.inf)])
    (left,) = add_up(problem, partial(_squares, blends @ found.directions.T), model)
    return bool(left[0] == 0 and left[1] <= ALIASED**2)


def _squares(directions: np.ndarray, block: WeightedLoss) -> tuple[np.ndarray]:
    squares = block.Z.times(directions) ** 2
    return ((squares if block.case_weights is None else squares * block.case_weights).sum(axis=1),)


def _search(model: ReducedRegression, gram_of: Callable[[ReducedRegression], Any]) -> _Proposal:
    gram = gram_of(model)
    squares = gram.diagonal().copy()
    if not np.isfinite(squares).all():
        raise InputError(NOT_FINITE)
    lengths = np.sqrt(squares + np.append([0] * model.intercept, model.centre) ** 2 * squares[0])
    if cholesky(gram, NEARLY_ALIASED):
        return _Proposal(None, sparse.csc_array((len(lengths), 0)), lengths)
    empty, null, replaced = squares == 0, Combinations(), Combinations()
    for attempt in range(1, MAX_PASSES + 1):
        basis = _basis(empty, null, replaced)
        if attempt > 1:
            gram = gram_of(replace(model, basis=basis))
        least = (ALIASED * (lengths @ abs(basis.matrix))) ** 2
        settled = True
        for j, combination, left in _explained(gram, least, basis.dropped):
            replaced.pop(j, None)
            is_aliased = max(left, ROUNDING * gram.diagonal()[j]) <= least[j]
            if is_aliased or attempt == MAX_PASSES:
                null[j] = _without_rounding(basis.matrix @ combination, lengths)
            else:
                replaced[j], settled = basis.matrix @ combination, False
        if settled:
            break
    null = _by_last_column(null, replaced, lengths)
    basis = _basis(empty, null, replaced)
    directions = _matrix(empty, null)[:, np.flatnonzero(basis.dropped)]
    return _Proposal(basis if basis.dropped.any() or replaced else None, directions, lengths)


def _explained(gram: Any, least: np.ndarray, dropped: np.ndarray) -> list[tuple[int, Any, float]]:
    """Cholesky's method in column order, passing over each column that earlier ones nearly explain.

    Give that column, the combination that is left of it, and the sum of squares of that. A long
    term is taken first.
    """
    short, K, S = np.arange(len(least)), sparse.eye_array(len(least)), gram
    if isinstance(gram, Bordered):
        short, (_, K, S) = gram.short, gram.eliminated()
    L, used, found = np.eye(len(S)), np.zeros(len(S), bool), []
    for i, j in enumerate(short):
        column = S[i:, i] - L[i:, :i] @ L[i, :i]
        if column[0] > max(NEARLY_ALIASED * gram.diagonal()[j], least[j]):
            L[i:, i], used[i] = column / np.sqrt(column[0]), True
        elif not dropped[j]:
            combination = np.eye(1, len(S), i)[0]
            if used.any():
                combination[used] = -solve_triangular(L[used][:, used].T, L[i, used])
            found.append((int(j), K @ combination, column[0]))
    return found


def _by_last_column(
    null: Combinations, replaced: Combinations, lengths: np.ndarray
) -> Combinations:
    """Drop the last column of each relation, even if it is a long term's, which was taken first."""
    pending, done = list(null.values()), Combinations()
    while pending:
        relation = _without_rounding(pending.pop(0), lengths)
        last = int(np.flatnonzero(relation)[-1])
        for other in (*pending, *done.values(), *replaced.values()):
            other -= other[last] / relation[last] * relation
            other[last] = 0
        done[last] = relation
    return done


def _without_rounding(combination: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    sizes = np.abs(combination) * lengths
    return np.where(sizes > ALIASED * sizes.max(), combination, 0)


def _basis(empty: np.ndarray, null: Combinations, replaced: Combinations) -> Basis:
    dropped = empty.copy()
    dropped[list(null)] = True
    unchanged = ~dropped
    unchanged[list(replaced)] = False
    return Basis(_matrix(unchanged, replaced), dropped, np.array(list(replaced), int))


def _matrix(units: np.ndarray, columns: Combinations) -> sparse.csc_array:
    """A square matrix with these `columns`, and with ones on the diagonal where `units` says."""
    p = len(units)
    given = sparse.csc_array(np.reshape(list(columns.values()), (-1, p)).T)
    places = sparse.eye_array(p, format="csr")[list(columns)]
    return sparse.csc_array(sparse.diags_array(units.astype(float)) + given @ places)
