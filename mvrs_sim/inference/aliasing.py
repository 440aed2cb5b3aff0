"""Finding the columns that earlier ones explain, without mistaking a badly scaled one for them.

A column of the design Z is *aliased* if it is a combination of earlier ones, and is then dropped.
The Gram matrix ZᵀZ cannot tell it from one that is nearly so, such as the square of a date, because
squaring loses half of the digits. So ZᵀZ only names suspects. Each suspect is *replaced* by what
the earlier columns leave of it, and another pass sums that row by row. If only rounding is left,
the column is aliased. If more is, the replacement stays, and the fit keeps its digits.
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

# Each is a share of a column that earlier ones leave unexplained.
NEARLY_ALIASED = 1e-9  # of its sum of squares
ALIASED = 1e-11  # of its length, as in R's glm
ROUNDING = 1e-14  # of its sum of squares: the least that the Gram matrix can resolve
MAX_PASSES = 4

# For some columns, the coefficients of a combination of Z's columns that includes each.
Combinations = dict[int, np.ndarray]


class _Proposal(NamedTuple):
    """A basis, with as columns the `directions` of β that change no row's η."""

    basis: Basis | None
    directions: sparse.csc_array
    lengths: np.ndarray  # of the columns before centring, which is what rounding is relative to


class _Suspect(NamedTuple):
    """A column that earlier ones nearly explain."""

    column: int
    remainder: np.ndarray  # the combination of columns that is left of it
    squares: float  # the remainder's sum of squares


def find_basis(
    problem: Problem, model: ReducedRegression, sample: Batch | None
) -> tuple[Basis | None, sparse.csc_array]:
    """A basis in which Z has full rank, and as columns the directions of β that change no row's η.

    The basis is None if Z's own columns will do. A sample of the rows proposes the answer. It
    cannot have too high a rank, and one cheap pass shows whether it has too low a one.
    """
    if sample is not None:
        found = _search(model, lambda rebased: rebased.on(sample).gram())
        if found.basis is None or _holds_on_all_rows(problem, model, found):
            return found.basis, found.directions
    found = _search(model, lambda rebased: add_up(problem, _gram, rebased)[0])
    return found.basis, found.directions


def _gram(block: WeightedLoss) -> tuple[Any]:
    return (block.gram(),)


def _holds_on_all_rows(problem: Problem, model: ReducedRegression, found: _Proposal) -> bool:
    """Whether the directions that change no η in the sample change none in the table.

    A random blend of them changes no η only if none of them does, so the pass tries just blends.
    """
    if found.basis and len(found.basis.replaced):
        return False
    sizes = found.lengths @ abs(found.directions)
    blend = np.random.default_rng(0).uniform(1, 2, len(sizes))
    of_empty_columns = blend * (sizes == 0)
    of_the_rest = blend / np.where(sizes > 0, sizes, np.inf)
    blends = np.array([of_empty_columns, of_the_rest]) @ found.directions.T
    (squares,) = add_up(problem, partial(_squared_changes, blends), model)
    # Columns that seem empty must be exactly so. The rest must vanish to within rounding.
    return bool(squares[0] == 0 and squares[1] <= ALIASED**2)


def _squared_changes(directions: np.ndarray, block: WeightedLoss) -> tuple[np.ndarray]:
    """For each direction of β, the weighted sum of the squared changes that it makes in η."""
    squares = block.Z.times(directions) ** 2
    if block.case_weights is not None:
        squares = squares * block.case_weights
    return (squares.sum(axis=1),)


def _search(model: ReducedRegression, gram_of: Callable[[ReducedRegression], Any]) -> _Proposal:
    """Replace suspects until each is known to be aliased or not. `gram_of` sums the rows."""
    gram = gram_of(model)
    squares = gram.diagonal().copy()
    if not np.isfinite(squares).all():
        raise InputError(NOT_FINITE)
    centre = np.append(0, model.centre) if model.intercept else model.centre
    lengths = np.sqrt(squares + centre**2 * squares[0])
    if cholesky(gram, NEARLY_ALIASED):
        return _Proposal(None, sparse.csc_array((len(lengths), 0)), lengths)

    empty = squares == 0
    aliased: Combinations = {}  # combinations that are 0 in every row
    replaced: Combinations = {}
    for attempt in range(1, MAX_PASSES + 1):
        basis = _basis(empty, aliased, replaced)
        if attempt > 1:
            gram = gram_of(replace(model, basis=basis))
        negligible = (ALIASED * (lengths @ abs(basis.matrix))) ** 2
        is_settled = True
        for j, remainder, remaining_squares in _suspects(gram, negligible, basis.dropped):
            replaced.pop(j, None)
            in_own_columns = basis.matrix @ remainder
            is_aliased = max(remaining_squares, ROUNDING * gram.diagonal()[j]) <= negligible[j]
            if is_aliased or attempt == MAX_PASSES:
                aliased[j] = _without_rounding(in_own_columns, lengths)
            else:
                replaced[j] = in_own_columns
                is_settled = False
        if is_settled:
            break

    aliased = _by_last_column(aliased, replaced, lengths)
    basis = _basis(empty, aliased, replaced)
    directions = _matrix(empty, aliased)[:, np.flatnonzero(basis.dropped)]
    is_needed = basis.dropped.any() or bool(replaced)
    return _Proposal(basis if is_needed else None, directions, lengths)


def _suspects(gram: Any, negligible: np.ndarray, dropped: np.ndarray) -> list[_Suspect]:
    """Run Cholesky's method in column order, and skip and list each nearly explained column.

    A sum of squares that is `negligible` counts as explained too. A long term is taken first.
    """
    if isinstance(gram, Bordered):
        columns = gram.short
        _, to_all_columns, S = gram.eliminated()
    else:
        columns = np.arange(len(gram))
        to_all_columns = sparse.eye_array(len(gram))
        S = gram
    L = np.eye(len(S))
    used = np.zeros(len(S), bool)
    suspects = []
    for i, j in enumerate(columns):
        unexplained = S[i:, i] - L[i:, :i] @ L[i, :i]
        squares = unexplained[0]
        if squares > max(NEARLY_ALIASED * gram.diagonal()[j], negligible[j]):
            L[i:, i] = unexplained / np.sqrt(squares)
            used[i] = True
        elif not dropped[j]:
            remainder = np.zeros(len(S))
            remainder[i] = 1
            if used.any():  # less its regression on the earlier columns
                remainder[used] = -solve_triangular(L[used][:, used].T, L[i, used])
            suspects.append(_Suspect(int(j), to_all_columns @ remainder, squares))
    return suspects


def _by_last_column(
    aliased: Combinations, replaced: Combinations, lengths: np.ndarray
) -> Combinations:
    """File each vanishing combination under its last column, which is the one to drop.

    That may be a long term's, although it was taken first. The column is eliminated from all other
    combinations, and `replaced` is changed in place.
    """
    pending = list(aliased.values())
    done: Combinations = {}
    while pending:
        relation = _without_rounding(pending.pop(0), lengths)
        last = int(np.flatnonzero(relation)[-1])
        for other in (*pending, *done.values(), *replaced.values()):
            other -= other[last] / relation[last] * relation
            other[last] = 0
        done[last] = relation
    return done


def _without_rounding(combination: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Set to 0 the coefficients whose columns add only rounding error to a combination."""
    sizes = np.abs(combination) * lengths
    return np.where(sizes > ALIASED * sizes.max(), combination, 0)


def _basis(empty: np.ndarray, aliased: Combinations, replaced: Combinations) -> Basis:
    dropped = empty.copy()
    dropped[list(aliased)] = True
    unchanged = ~dropped
    unchanged[list(replaced)] = False
    return Basis(_matrix(unchanged, replaced), dropped, np.array(list(replaced), int))


def _matrix(units: np.ndarray, columns: Combinations) -> sparse.csc_array:
    """A square matrix with these `columns`, and with ones on the diagonal where `units` says."""
    p = len(units)
    given = sparse.csc_array(np.reshape(list(columns.values()), (-1, p)).T)
    places = sparse.eye_array(p, format="csr")[list(columns)]
    return sparse.csc_array(sparse.diags_array(units.astype(float)) + given @ places)
