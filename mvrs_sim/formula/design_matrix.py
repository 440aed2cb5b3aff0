"""The columns of X for a formula, named and ordered as formulaic does, and how to fill them.

formulaic decides the structure and the contrasts. The filling is done here, straight into X,
because formulaic builds several copies of each column and a table is read many times.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, islice, product, starmap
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
from mvrs_sim.io.source import MAX_COEFFICIENTS, MAX_LEVELS
from mvrs_sim.models.coded import MANY_LEVELS, CodedMatrix, Layout, Matrix, Term
from mvrs_sim.models.kernels.columns import write_columns

# An interaction of this many categories has 2 to that power of margins to go through.
MAX_CROSSED = 10


@dataclass(frozen=True)
class Piece:
    """One factor's part in a term.

    A category has `levels`. Under treatment contrasts it stays codes, and `indicators` gives each
    level's column, or −1. Other contrasts make numbers of it, by a (columns, levels) `coding`.
    A boolean is the number 1 where it is True or, if `negated`, where it is False.
    """

    factor: int
    name: str
    columns: list[str]
    levels: list[Any] | None = None
    coding: np.ndarray | None = None
    indicators: np.ndarray | None = None
    negated: bool = False

    def codes(self, values: Sequence[Value]) -> np.ndarray:
        """Each row's position among the levels."""
        own, positions = self.own_codes(values)
        return positions.take(own)

    def own_codes(self, values: Sequence[Value]) -> tuple[np.ndarray, np.ndarray]:
        """The rows' codes as they were read, and each code's position among the levels."""
        if not isinstance(value := values[self.factor], Labels) or self.levels is None:
            raise self._changed_kind()
        return value.codes, level_positions(self.name, value, self.levels)

    def numbers(self, values: Sequence[Value]) -> Sequence[np.ndarray]:
        if self.coding is not None:
            return list(self.coding[:, self.codes(values)])
        if not isinstance(value := values[self.factor], Numbers):
            raise self._changed_kind()
        return [1 - column if self.negated else column for column in value.columns.values()]

    def _changed_kind(self) -> InputError:
        kind = "numbers" if self.levels is None else "categories"
        return InputError(f"{self.name} held {kind} when the model was fitted, and now does not")


Block = list[Piece]


@dataclass(frozen=True)
class DesignMatrix:
    """Each block of columns is a product of pieces, in which the first varies fastest.

    `owners` has, for each block, the factors of the formula's term that it comes from.
    """

    blocks: list[Block]
    owners: Sequence[tuple[int, ...]] = ()

    @property
    def columns(self) -> list[str]:
        return [name for b in self.blocks for name in _joined([piece.columns for piece in b])]

    def by_term(self, terms: Sequence[tuple[int, ...]]) -> dict[tuple[int, ...], list[int]]:
        """The columns of each of the formula's terms."""
        # Version 0.1 kept no owners. There a term's last block is the one with all its factors.
        named = {frozenset(term): term for term in terms}
        ends = [named.get(frozenset(piece.factor for piece in block)) for block in self.blocks]
        owners = self.owners or [next(filter(None, ends[i:])) for i in range(len(ends))]
        columns, numbers = defaultdict[tuple[int, ...], list[int]](list), count()
        for owner, block in zip(owners, self.blocks, strict=True):
            columns[owner].extend(islice(numbers, _width(block)))
        return columns

    @cached_property
    def layout(self) -> Layout:
        """A block with categories is one term for each column of the rest of it."""
        numbers, terms, start = [np.zeros(0, int)], [], 0
        for block in self.blocks:
            # Each piece's share in the number of a column. A level that has none gives NaN.
            cells, others, stride = np.zeros(1), np.zeros(1, int), 1
            for piece in block:
                if piece.indicators is None:
                    others = np.add.outer(stride * np.arange(len(piece.columns)), others).ravel()
                else:
                    own = np.where(piece.indicators < 0, np.nan, stride * piece.indicators)
                    cells = np.add.outer(own, cells).ravel()
                stride *= len(piece.columns)
            categories, rest = _split(block)
            if categories:
                labels = _joined([_level_names(piece) for piece in categories])
                for other, name in zip(others, _joined([p.columns for p in rest]), strict=True):
                    columns = np.nan_to_num(start + other + cells, nan=-1).astype(int)
                    named = [f"{label}:{name}" for label in labels] if rest else labels
                    terms.append(Term(named, columns, scaled=bool(rest)))
            else:
                numbers.append(start + others)
            start += stride
        for block in self._categories_as_numbers:
            labels = _joined([_level_names(piece) for piece in block])
            terms.append(Term(labels, np.full(len(labels), -1)))
        return Layout(np.concatenate(numbers), terms)

    @property
    def _categories_as_numbers(self) -> list[Block]:
        """Categories that became numbers. A term with no columns lets their levels be set aside."""
        return [
            block
            for block in self.blocks
            if _split(block)[1] and 0 < math.prod(len(p.levels or ()) for p in block) < MANY_LEVELS
        ]

    @property
    def row_width(self) -> int:
        """About how many float64 a row of X takes."""
        return len(self.layout.numbers) + len(self.layout.terms)

    def allocate(self, rows: int) -> Matrix:
        if self.layout.terms:
            return CodedMatrix.empty(rows, self.layout)
        return np.empty((rows, len(self.layout.numbers)))

    def fill(self, values: Sequence[Value], X: Matrix) -> None:
        """Write the rows whose factors have these values."""
        numbers: list[Any] = []
        terms = iter(range(len(self.layout.terms)))
        for block in self.blocks:
            categories, rest = _split(block)
            cells, table = None, None
            if len(categories) == 1:  # which can be recoded as it is written
                cells, table = categories[0].own_codes(values)
            elif categories:
                cells = _cells(categories, values)
            for column in _products(rest, values) if rest else [None]:
                if cells is not None and isinstance(X, CodedMatrix):
                    X.write(next(terms), cells, column, table)
                else:
                    numbers.append(column)
        write_columns(numbers, X.numbers if isinstance(X, CodedMatrix) else X)
        if isinstance(X, CodedMatrix):
            for term, block in zip(terms, self._categories_as_numbers, strict=True):
                X.write(term, _cells(block, values))


def _split(block: Block) -> tuple[Block, Block]:
    """The pieces that stay codes, and those that are numbers."""
    coded = [piece for piece in block if piece.indicators is not None]
    return coded, [piece for piece in block if piece.indicators is None]


def _joined(names: Sequence[Sequence[str]]) -> list[str]:
    return [":".join(reversed(parts)) for parts in product(*reversed(names))]


def _level_names(piece: Piece) -> list[str]:
    return [f"{piece.name}[{level}]" for level in piece.levels or ()]


def _cells(categories: Block, values: Sequence[Value]) -> np.ndarray:
    """Each row's position among the combinations of levels."""
    first, *others = categories
    codes = first.codes(values)
    return codes + len(first.levels or ()) * _cells(others, values) if others else codes


def _products(pieces: Block, values: Sequence[Value]) -> Iterator[np.ndarray]:
    for *others, column in product(*(piece.numbers(values) for piece in reversed(pieces))):
        for other in reversed(others):
            column = np.multiply(column, other, dtype=float)
        yield column


def plan_design(
    formula: Formula, value_types: Sequence[ValueType], predictors: int, N: int
) -> DesignMatrix:
    """Lay out the columns of a model with this many linear predictors and complete rows."""
    levels = {
        i: ordered_levels(factor.name, value_type)
        for i, (factor, value_type) in enumerate(zip(formula.factors, value_types, strict=False))
        if isinstance(value_type, Levels)
    }
    for i, values in levels.items():
        name = formula.factors[i].name
        if len(values) < 2 and formula.intercept:
            raise InputError(
                f"{name} has the one level {values[0]!r} in the complete rows."
                " Leave it out of the formula"
            )
        if len(values) > max(MAX_COEFFICIENTS, 0.9 * N):
            raise InputError(
                f"{name} has {len(values):,} different values in {N:,} rows. If it is an"
                " identifier, leave it out of the formula"
            )

    def piece(i: int, reduced: bool) -> Piece:
        name, value_type = formula.factors[i].name, value_types[i]
        if isinstance(value_type, Levels):
            return _coded(i, name, levels[i], value_type.options.get("contrasts"), reduced)
        return Piece(i, name, [name + ending for ending in value_type])

    def choices(i: int, reduced: bool) -> list[Piece]:
        one = piece(i, reduced)
        if reduced or not isinstance(value_types[i], BooleanType):
            return [one]
        return [one, replace(one, columns=[f"{one.name}[False]"], negated=True)]

    owned = [
        (term, list(block))
        for term, scoped in _structure(formula, value_types)
        for block in product(*starmap(choices, scoped))
        if _width(block)
    ]
    # Last, so that these are the ones found to be aliased if the booleans are dummies already.
    owned.sort(key=lambda pair: any(piece.negated for piece in pair[1]))
    design = DesignMatrix([block for _, block in owned], [term for term, _ in owned])
    _check_size(design.blocks, formula.intercept, predictors, N)
    name, times = Counter(["Intercept"] * formula.intercept + design.columns).most_common(1)[0]
    if times > 1:
        raise InputError(f"two coefficients would be named {name!r}. Rename the column")
    return design


def _width(block: Sequence[Piece]) -> int:
    return math.prod(len(piece.columns) for piece in block)


def _check_size(blocks: Sequence[Block], intercept: bool, predictors: int, N: int) -> None:
    total = sum(map(_width, blocks)) + intercept
    # One long term is eliminated, so it does not add to the matrix that is factored.
    longest = max((_width(coded) for coded, _ in map(_split, blocks) if coded), default=0)
    eliminated = longest if predictors == 1 and longest <= MAX_LEVELS else 0
    # Empty cells of an interaction need no rows, so a small model may have more columns than rows.
    cells = sum(_width(block) for block in blocks if len(_split(block)[0]) > 1)
    if total - cells > N or total > max(N, MAX_COEFFICIENTS):
        limit = f"only {N:,} rows are complete"
    elif (total - eliminated) * predictors > MAX_COEFFICIENTS:
        limit = f"a model is limited to {MAX_COEFFICIENTS:,} coefficients"
        limit += f", besides one category of up to {MAX_LEVELS:,} levels" * (predictors == 1)
    else:
        return
    widest = max(blocks, key=_width)
    each = f" for each of {predictors:,} classes" if predictors > 1 else ""
    raise InputError(
        f"the formula makes {total:,} columns{each}, {_width(widest):,} of them from"
        f" {':'.join(piece.name for piece in widest)}, and {limit}"
    )


def _coded(factor: int, name: str, levels: list[Any], contrasts: Any, reduced: bool) -> Piece:
    try:
        contrasts = TreatmentContrasts if contrasts is None else contrasts
        contrasts = contrasts() if isinstance(contrasts, type) else contrasts
        if isinstance(contrasts, TreatmentContrasts):
            fields = contrasts.get_coding_column_names(levels, reduced_rank=reduced)
            pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
            position = {level: column for column, level in enumerate(fields)}
            coding, indicators = None, np.array([position.get(level, -1) for level in levels])
        elif len(levels) > MAX_COEFFICIENTS:
            raise ValueError(f"only treatment contrasts take over {MAX_COEFFICIENTS:,} levels")
        else:
            matrix: Any = encode_contrasts(
                pd.Series(levels), contrasts, levels=levels, reduced_rank=reduced, output="pandas"
            )
            fields, pattern = matrix.columns, matrix.__formulaic_metadata__.get_format()
            coding, indicators = np.ascontiguousarray(matrix.to_numpy(float).T), None
    except (ValueError, TypeError) as error:
        raise InputError(f"cannot code {name}: {' '.join(str(error).split())}") from None
    columns = [pattern.format(name=name, field=field) for field in pd.Index(fields).tolist()]
    return Piece(factor, name, columns, levels, coding, indicators)


def _structure(
    formula: Formula, value_types: Sequence[ValueType]
) -> Iterator[tuple[tuple[int, ...], list]]:
    """Ask formulaic, on a stand-in table, which factors of each term lose a level to others."""
    spans = [
        s.options.get("spans", True) if isinstance(s, Levels) else isinstance(s, BooleanType)
        for s in value_types
    ]
    if any(sum(spans[i] for i in term) > MAX_CROSSED for term in formula.terms):
        raise InputError(
            f"an interaction is limited to {MAX_CROSSED} categories or booleans. For a product of"
            " booleans, write I(a * b)"
        )
    in_products = any(spans[i] for term in formula.terms if len(term) > 1 for i in term)
    if not any(spans[: len(formula.factors)]) or (formula.intercept and not in_products):
        yield from ((term, [(i, spans[i]) for i in term]) for term in formula.terms if term)
        return
    stand_ins = {
        f"f{i}": C(pd.Series([0, 1]), spans_intercept=spans[i])
        if isinstance(value_type, Levels | BooleanType)
        else np.zeros(2)
        for i, value_type in enumerate(value_types)
    }
    # A boolean gets a column for False only if no category can make up for it.
    booleans = {
        i for i, value_type in enumerate(value_types) if isinstance(value_type, BooleanType)
    }
    order = sorted(formula.terms, key=lambda term: (len(term), not booleans.isdisjoint(term)))
    terms = [":".join(f"f{i}" for i in term) or "1" for term in order]
    matrix: Any = formulaic.Formula(terms, _ordering="none").get_model_matrix(
        pd.DataFrame(index=range(2)), context=stand_ins
    )
    structure = dict(zip(order, matrix.model_spec.structure, strict=True))
    for term in formula.terms:
        for scoped in structure[term].scoped_terms:
            if scoped.factors:
                yield term, [(int(f.factor.expr[1:]), f.reduced) for f in scoped.factors]
