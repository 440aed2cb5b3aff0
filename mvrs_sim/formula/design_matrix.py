"""The columns of X for a formula, named and ordered as formulaic does, and how to fill them.

Each term of the formula gives one or more *blocks* of columns. A block is a product of *pieces*,
one for each of its factors: `x:g` is the piece for x times the piece for g. `plan_design` decides
on the blocks once the levels are known, and `DesignMatrix.fill` writes any rows into them.

formulaic decides the structure and the contrasts. The filling is done here, straight into X,
because formulaic builds several copies of each column and a table is read many times.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms import C, encode_contrasts
from formulaic.transforms.contrasts import TreatmentContrasts

from mvrs_sim.errors import InputError
from mvrs_sim.formula.expressions import Numbers, Value
from mvrs_sim.formula.levels import Labels, Levels, level_positions, ordered_levels
from mvrs_sim.formula.parse import Formula
from mvrs_sim.formula.scan import BooleanType, ValueType
from mvrs_sim.formula.terms import Term
from mvrs_sim.io.source import MAX_COEFFICIENTS, MAX_LEVELS
from mvrs_sim.models import coded
from mvrs_sim.models.coded import MANY_LEVELS, CodedMatrix, Matrix
from mvrs_sim.models.kernels.columns import write_columns

# An interaction of this many categories has 2 to that power of margins to go through.
MAX_CROSSED = 10
# A stratum's code is kept in y, as a float64.
MAX_STRATA = 2**53


@dataclass(frozen=True)
class Piece:
    """One factor's part in a block.

    Attributes
    ----------
    factor : the position of the factor in the formula.
    name : the factor's name.
    columns : the names of the piece's columns.
    levels : those of a category, or None for numbers.
    coding : for a category under contrasts other than treatment ones, which make numbers of it,
        the (columns, levels) contrast matrix.
    indicators : for a category under treatment contrasts, which is kept as codes, the column of
        each level, or −1 for the reference.
    negated : for a boolean, whether its column is 1 for False, and not for True.
    """

    factor: int
    name: str
    columns: list[str]
    levels: list[Any] | None = None
    coding: np.ndarray | None = None
    indicators: np.ndarray | None = None
    negated: bool = False

    @property
    def n_levels(self) -> int:
        return len(self.levels or ())

    def codes(self, values: Sequence[Value]) -> np.ndarray:
        """Each row's position among the levels. `values` are those of all factors."""
        chunk_codes, positions = self.chunk_codes(values)
        return positions.take(chunk_codes)

    def chunk_codes(self, values: Sequence[Value]) -> tuple[np.ndarray, np.ndarray]:
        """The rows' codes as this chunk numbers them, and each code's position among the levels."""
        value = values[self.factor]
        if not isinstance(value, Labels) or self.levels is None:
            raise self._changed_kind()
        return value.codes, level_positions(self.name, value, self.levels)

    def numbers(self, values: Sequence[Value]) -> Sequence[np.ndarray]:
        """The columns of a piece that is not kept as codes."""
        if self.coding is not None:
            return list(self.coding[:, self.codes(values)])
        value = values[self.factor]
        if not isinstance(value, Numbers):
            raise self._changed_kind()
        if self.negated:
            return [1 - column for column in value.columns.values()]
        return list(value.columns.values())

    def _changed_kind(self) -> InputError:
        kind = "numbers" if self.levels is None else "categories"
        return InputError(f"{self.name} held {kind} when the model was fitted, and now does not")


# The product of these pieces. Across its columns, the first piece varies fastest.
Block = list[Piece]


@dataclass(frozen=True)
class DesignMatrix:
    """The columns of X, block after block.

    Attributes
    ----------
    owners : the term that each block comes from.
    strata : the categories in `strata()`, which have no columns of their own.
    dense : whether X is a plain array, as a `Model` needs. Otherwise categories stay codes.
    """

    blocks: list[Block]
    owners: Sequence[Term] = ()
    strata: Sequence[Piece] = ()
    dense: bool = False

    @property
    def columns(self) -> list[str]:
        return [name for block in self.blocks for name in _column_names(block)]

    def by_term(self, terms: Sequence[Term]) -> dict[Term, list[int]]:
        """The positions of the columns of each of the formula's terms."""
        owners = self.owners or self._infer_owners(terms)
        columns = defaultdict[Term, list[int]](list)
        start = 0
        for owner, block in zip(owners, self.blocks, strict=True):
            columns[owner].extend(range(start, start + _width(block)))
            start += _width(block)
        return columns

    def _infer_owners(self, terms: Sequence[Term]) -> list[Term]:
        """Work out each block's term for a pickle of version 0.1, which did not record it.

        In that version, a term's last block has all of the term's factors.
        """
        by_factors = {frozenset(term): term for term in terms}
        ended = [by_factors.get(frozenset(p.factor for p in block)) for block in self.blocks]
        return [next(filter(None, ended[i:])) for i in range(len(ended))]

    @cached_property
    def layout(self) -> coded.Layout:
        """Which columns of X are stored as numbers, and which as the codes of categories."""
        numeric_columns = [np.zeros(0, int)]
        coded_terms: list[coded.Term] = []
        start = 0
        for block in self.blocks:
            if _coded_pieces(block):
                coded_terms += _coded_terms(block, start)
            else:
                numeric_columns.append(start + np.arange(_width(block)))
            start += _width(block)
        for block in self._categories_as_numbers:
            labels = _cell_names(block)
            coded_terms.append(coded.Term(labels, np.full(len(labels), -1)))
        return coded.Layout(np.concatenate(numeric_columns), coded_terms)

    @property
    def _categories_as_numbers(self) -> list[Block]:
        """The blocks of categories that contrasts have turned into numbers.

        Their codes are stored too, with no columns, so that a fit can find a level with no events.
        """
        return [
            block
            for block in self.blocks
            if _numeric_pieces(block) and 0 < math.prod(p.n_levels for p in block) < MANY_LEVELS
        ]

    @property
    def row_width(self) -> int:
        """About how many float64 a row of X takes."""
        if self.dense:
            return self.layout.width
        return len(self.layout.numbers) + len(self.layout.terms)

    def allocate(self, rows: int) -> Matrix:
        """An X of so many rows, for `fill` to write."""
        if self.layout.terms and not self.dense:
            return CodedMatrix.empty(rows, self.layout)
        return np.empty((rows, self.layout.width))

    def fill(self, values: Sequence[Value], X: Matrix) -> None:
        """Write into X the rows whose factors have these values, in the order of `layout`."""
        if self.layout.terms and isinstance(X, np.ndarray):
            as_codes = CodedMatrix.empty(len(X), self.layout)
            self.fill(values, as_codes)
            X[:] = np.asarray(as_codes)
            return
        numeric_columns: list[np.ndarray] = []
        for block in self.blocks:
            if not _coded_pieces(block):
                numeric_columns += _products(block, values)
        if isinstance(X, CodedMatrix):
            write_columns(numeric_columns, X.numbers)
            self._fill_codes(values, X)
        else:
            write_columns(numeric_columns, X)

    def stratum_codes(self, values: Sequence[Value]) -> np.ndarray:
        """Each row's position among all combinations of the strata's levels."""
        codes = tuple(piece.codes(values) for piece in self.strata)
        return np.ravel_multi_index(codes, [piece.n_levels for piece in self.strata])

    def _fill_codes(self, values: Sequence[Value], X: CodedMatrix) -> None:
        """Write the codes of the blocks that have categories."""
        term = 0
        for block in filter(_coded_pieces, self.blocks):
            categories = _coded_pieces(block)
            if len(categories) == 1:  # which is recoded as it is written, to save a copy
                codes, recoding = categories[0].chunk_codes(values)
            else:
                codes = _cell_codes(categories, values)
                recoding = None
            numeric = _numeric_pieces(block)
            multipliers = _products(numeric, values) if numeric else [None]
            for multiplier in multipliers:
                X.write(term, codes, multiplier, recoding)
                term += 1
        for block in self._categories_as_numbers:
            X.write(term, _cell_codes(block, values))
            term += 1


def _coded_pieces(block: Block) -> Block:
    return [piece for piece in block if piece.indicators is not None]


def _numeric_pieces(block: Block) -> Block:
    return [piece for piece in block if piece.indicators is None]


def _width(block: Sequence[Piece]) -> int:
    return math.prod(len(piece.columns) for piece in block)


def _crossed_names(names: Sequence[Sequence[str]]) -> list[str]:
    """Every "a:b:..." with one name from each list. The first list varies fastest."""
    return [":".join(reversed(parts)) for parts in product(*reversed(names))]


def _column_names(block: Block) -> list[str]:
    return _crossed_names([piece.columns for piece in block])


def _cell_names(categories: Block) -> list[str]:
    """A name such as "g[a]:h[b]" for each cell, which is a combination of levels."""
    return _crossed_names([[f"{p.name}[{level}]" for level in p.levels or ()] for p in categories])


def _cell_codes(categories: Block, values: Sequence[Value]) -> np.ndarray:
    """Each row's position among the combinations of levels. The first category varies fastest."""
    first, *others = categories
    codes = first.codes(values)
    if not others:
        return codes
    return codes + first.n_levels * _cell_codes(others, values)


def _products(pieces: Block, values: Sequence[Value]) -> Iterator[np.ndarray]:
    """The columns of a product of numeric pieces."""
    for *others, column in product(*(piece.numbers(values) for piece in reversed(pieces))):
        for other in reversed(others):
            column = np.multiply(column, other, dtype=float)
        yield column


def _coded_terms(block: Block, start: int) -> Iterator[coded.Term]:
    """How a block with categories is stored, if its first column is at `start`.

    Its cells are one coded term for each column of its numeric pieces, which multiplies them.
    """
    # A column's place in the block is a sum of one part for the cell and one for the numeric
    # column. A cell with a reference level has no column, and its part is NaN.
    cell_parts = np.zeros(1)
    numeric_parts = np.zeros(1, int)
    stride = 1
    for piece in block:
        if piece.indicators is None:
            steps = stride * np.arange(len(piece.columns))
            numeric_parts = np.add.outer(steps, numeric_parts).ravel()
        else:
            steps = np.where(piece.indicators < 0, np.nan, stride * piece.indicators)
            cell_parts = np.add.outer(steps, cell_parts).ravel()
        stride *= len(piece.columns)

    cells = _cell_names(_coded_pieces(block))
    numeric = _numeric_pieces(block)
    for numeric_part, name in zip(numeric_parts, _column_names(numeric), strict=True):
        columns = np.nan_to_num(start + numeric_part + cell_parts, nan=-1).astype(int)
        labels = [f"{cell}:{name}" for cell in cells] if numeric else cells
        yield coded.Term(labels, columns, scaled=bool(numeric))


def plan_design(
    formula: Formula, value_types: Sequence[ValueType], N: int, n_predictors: int, dense: bool
) -> DesignMatrix:
    """Lay out the columns of a model with this many linear predictors and N complete rows."""
    levels = {}
    for i, factor in enumerate(formula.factors):
        value_type = value_types[i]
        if isinstance(value_type, Levels):
            levels[i] = ordered_levels(factor.name, value_type)
            if not factor.is_strata:
                _check_levels(factor.name, levels[i], formula.intercept, N)
    strata = [Piece(i, f.name, [], levels[i]) for i, f in enumerate(formula.factors) if f.is_strata]
    if math.prod(piece.n_levels for piece in strata) > MAX_STRATA:
        raise InputError("strata() has too many combinations of levels. Make one column of them")

    def pieces(i: int, reduced: bool) -> list[Piece]:
        """Factor i's piece. A boolean that keeps both levels has one for each."""
        name = formula.factors[i].name
        value_type = value_types[i]
        if isinstance(value_type, Levels):
            contrasts = value_type.options.get("contrasts")
            return [_category_piece(i, name, levels[i], contrasts, reduced)]
        piece = Piece(i, name, [name + ending for ending in value_type])
        if isinstance(value_type, BooleanType) and not reduced:
            return [piece, replace(piece, columns=[f"{name}[False]"], negated=True)]
        return [piece]

    owned: list[tuple[Term, Block]] = []
    for term, factors in _structure(formula, value_types):
        if all(formula.factors[i].is_strata for i, _ in factors):
            continue  # the baseline hazards take the place of these columns
        for block in product(*(pieces(i, reduced) for i, reduced in factors)):
            if _width(block):
                owned.append((term, list(block)))
    # Columns for False go last, so that they are the ones found to be aliased if the booleans are
    # dummies already.
    owned.sort(key=lambda pair: any(piece.negated for piece in pair[1]))
    design = DesignMatrix([block for _, block in owned], [term for term, _ in owned], strata, dense)
    _check_size(design, formula.intercept, n_predictors, N)
    _check_distinct_names(design.columns, formula.intercept)
    return design


def _check_levels(name: str, levels: Sequence[Any], intercept: bool, N: int) -> None:
    """Refuse a category with only one level, or with nearly as many as there are rows."""
    if len(levels) < 2 and intercept:
        raise InputError(
            f"{name} has the one level {levels[0]!r} in the complete rows."
            " Leave it out of the formula"
        )
    if len(levels) > max(MAX_COEFFICIENTS, 0.9 * N):
        raise InputError(
            f"{name} has {len(levels):,} different values in {N:,} rows. If it is an"
            " identifier, leave it out of the formula"
        )


def _check_distinct_names(columns: Sequence[str], intercept: bool) -> None:
    names = Counter(["Intercept", *columns] if intercept else columns)
    for name, times in names.most_common(1):
        if times > 1:
            raise InputError(f"two coefficients would be named {name!r}. Rename the column")


def _check_size(design: DesignMatrix, intercept: bool, n_predictors: int, N: int) -> None:
    """Refuse a design with more columns than its rows can determine, or than a fit can handle."""
    blocks = design.blocks
    total = sum(map(_width, blocks)) + intercept
    # The solver eliminates one long category, so it does not add to the matrix that is factored.
    can_eliminate = n_predictors == 1 and not design.dense
    longest = max(map(_width, filter(None, map(_coded_pieces, blocks))), default=0)
    eliminated = longest if can_eliminate and longest <= MAX_LEVELS else 0
    # Empty cells of an interaction need no rows, so a small model may have more columns than rows.
    cells = sum(_width(block) for block in blocks if len(_coded_pieces(block)) > 1)
    if total - cells > N or total > max(N, MAX_COEFFICIENTS):
        limit = f"only {N:,} rows are complete"
    elif (total - eliminated) * n_predictors > MAX_COEFFICIENTS:
        limit = f"a model is limited to {MAX_COEFFICIENTS:,} coefficients"
        if can_eliminate:
            limit += f", besides one category of up to {MAX_LEVELS:,} levels"
    else:
        return
    widest = max(blocks, key=_width)
    each = f" for each of {n_predictors:,} classes" if n_predictors > 1 else ""
    raise InputError(
        f"the formula makes {total:,} columns{each}, {_width(widest):,} of them from"
        f" {':'.join(piece.name for piece in widest)}, and {limit}"
    )


def _category_piece(
    factor: int, name: str, levels: list[Any], contrasts: Any, reduced: bool
) -> Piece:
    """A category under these contrasts. If `reduced`, it has one column fewer than levels."""
    coding = indicators = None
    try:
        if contrasts is None:
            contrasts = TreatmentContrasts
        if isinstance(contrasts, type):
            contrasts = contrasts()
        if isinstance(contrasts, TreatmentContrasts):
            fields = contrasts.get_coding_column_names(levels, reduced_rank=reduced)
            pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
            column_of = {level: column for column, level in enumerate(fields)}
            indicators = np.array([column_of.get(level, -1) for level in levels])
        elif len(levels) > MAX_COEFFICIENTS:
            raise ValueError(f"only treatment contrasts take over {MAX_COEFFICIENTS:,} levels")
        else:
            matrix: Any = encode_contrasts(
                pd.Series(levels), contrasts, levels=levels, reduced_rank=reduced, output="pandas"
            )
            fields = matrix.columns
            pattern = matrix.__formulaic_metadata__.get_format()
            coding = np.ascontiguousarray(matrix.to_numpy(float).T)
    except (ValueError, TypeError) as error:
        raise InputError(f"cannot code {name}: {' '.join(str(error).split())}") from None
    columns = [pattern.format(name=name, field=field) for field in pd.Index(fields).tolist()]
    return Piece(factor, name, columns, levels, coding, indicators)


def _spans_intercept(value_type: ValueType) -> bool:
    """Whether a factor's columns, with none left out, add up to a column of ones."""
    if isinstance(value_type, Levels):
        return value_type.options.get("spans", True)
    return isinstance(value_type, BooleanType)


def _structure(
    formula: Formula, value_types: Sequence[ValueType]
) -> Iterator[tuple[Term, list[tuple[int, bool]]]]:
    """Split the terms into products whose columns are not redundant.

    Each product comes with its term, as a list of (factor, reduced). A reduced factor leaves out
    its reference level, because the intercept or another term makes up for it.
    """
    spans = list(map(_spans_intercept, value_types[: len(formula.factors)]))
    if any(sum(spans[i] for i in term) > MAX_CROSSED for term in formula.terms):
        raise InputError(
            f"an interaction is limited to {MAX_CROSSED} categories or booleans. For a product of"
            " booleans, write I(a * b)"
        )
    in_interactions = any(spans[i] for term in formula.terms if len(term) > 1 for i in term)
    if not any(spans) or (formula.intercept and not in_interactions):
        # The common case is quick: every category loses a level to the intercept.
        for term in filter(None, formula.terms):
            yield term, [(i, spans[i]) for i in term]
        return

    # formulaic decides the other cases, on a table of two rows whose factors are named f0, f1, ...
    placeholders: dict[str, Any] = {}
    for i, value_type in enumerate(value_types[: len(formula.factors)]):
        if isinstance(value_type, Levels | BooleanType):
            placeholders[f"f{i}"] = C(pd.Series([0, 1]), spans_intercept=spans[i])
        else:
            placeholders[f"f{i}"] = np.zeros(2)
    # A boolean gets a column for False only if no category can make up for it.
    booleans = {i for i, kind in enumerate(value_types) if isinstance(kind, BooleanType)}
    order = sorted(formula.terms, key=lambda term: (len(term), not booleans.isdisjoint(term)))
    terms = [":".join(f"f{i}" for i in term) or "1" for term in order]
    matrix: Any = formulaic.Formula(terms, _ordering="none").get_model_matrix(
        pd.DataFrame(index=range(2)), context=placeholders
    )
    structure = dict(zip(order, matrix.model_spec.structure, strict=True))
    for term in formula.terms:
        for scoped in structure[term].scoped_terms:
            if scoped.factors:
                yield term, [(int(f.factor.expr[1:]), f.reduced) for f in scoped.factors]
