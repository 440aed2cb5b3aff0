"""The columns of X for a formula, named and ordered as formulaic does, and how to fill them.

formulaic decides the structure and the contrasts. The filling is done here, straight into X,
because formulaic builds several copies of each column and a table is read many times.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms import C, encode_contrasts

from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.formula.expressions import Labels, Numbers
from mvrs_sim.formula.parse import Formula
from mvrs_sim.formula.scan import Levels, Shape
from mvrs_sim.io.csv.values import NUMBER
from mvrs_sim.io.source import MAX_COEFFICIENTS


@dataclass(frozen=True)
class Piece:
    """One factor's part in a term. A category has `levels` and a (columns, levels) `coding`."""

    factor: int
    name: str
    columns: list[str]
    levels: list[Any] | None = None
    coding: np.ndarray | None = None

    def write(self, value: Numbers | Labels, out: np.ndarray) -> np.ndarray:
        """Fill `out`, which is (columns, rows)."""
        if isinstance(value, Numbers) and self.coding is None:
            for line, column in zip(out, value.columns.values(), strict=True):
                line[:] = column
        elif isinstance(value, Labels) and self.coding is not None and self.levels is not None:
            codes = level_codes(self.name, value, self.levels)
            for line, contrast in zip(out, self.coding, strict=True):
                contrast.take(codes, out=line, mode="clip")  # the default mode makes a copy
        else:
            kind = "numbers" if self.coding is None else "categories"
            raise InputError(f"{self.name} held {kind} when the model was fitted, and now does not")
        return out


@dataclass(frozen=True)
class DesignMatrix:
    """Each block of columns is a product of pieces, in which the first varies fastest."""

    blocks: list[list[Piece]]

    @property
    def columns(self) -> list[str]:
        return [
            ":".join(reversed(names))
            for block in self.blocks
            for names in product(*(piece.columns for piece in reversed(block)))
        ]

    def fill(self, values: Sequence[Numbers | Labels], X: np.ndarray) -> None:
        """Write the rows whose factors have these values. X is best in Fortran order."""
        start, rows = 0, len(X)
        for first, *others in self.blocks:
            width = len(first.columns)
            first.write(values[first.factor], X.T[start : start + width])
            for piece in others:
                lines = piece.write(values[piece.factor], np.empty((len(piece.columns), rows)))
                so_far = X.T[start : start + width]
                # Backwards, so that the columns so far are overwritten last.
                for j in reversed(range(len(lines))):
                    np.multiply(so_far, lines[j], out=X.T[start + j * width :][:width])
                width *= len(lines)
            start += width


def plan_design(formula: Formula, shapes: Sequence[Shape], predictors: int, N: int) -> DesignMatrix:
    """Lay out the columns of a model with this many linear predictors and complete rows."""
    levels = {
        i: ordered_levels(factor.name, shape)
        for i, (factor, shape) in enumerate(zip(formula.factors, shapes, strict=False))
        if isinstance(shape, Levels)
    }
    for i, values in levels.items():
        if len(values) < 2 and formula.intercept:
            raise InputError(
                f"{formula.factors[i].name} has the one level {values[0]!r} in the complete rows."
                " Leave it out of the formula"
            )

    def piece(i: int, reduced: bool) -> Piece:
        name, shape = formula.factors[i].name, shapes[i]
        if isinstance(shape, Levels):
            return _coded(i, name, levels[i], shape.options.get("contrasts"), reduced)
        return Piece(i, name, [name + ending for ending in shape])

    blocks = [[piece(*scoped) for scoped in block] for block in _structure(formula, shapes)]
    widths = [math.prod(len(piece.columns) for piece in block) for block in blocks]
    total = sum(widths) + formula.intercept
    if total * predictors > MAX_COEFFICIENTS or total > N:
        widest = ":".join(piece.name for piece in blocks[np.argmax(widths)]) if blocks else "1"
        each = f" for each of {predictors:,} classes" if predictors > 1 else ""
        limit = f"a model is limited to {MAX_COEFFICIENTS:,} coefficients"
        raise InputError(
            f"the formula makes {total:,} columns{each}, {max(widths, default=1):,} of them from"
            f" {widest}, and {f'only {N:,} rows are complete' if total > N else limit}"
        )
    design = DesignMatrix([block for block, width in zip(blocks, widths, strict=True) if width])
    name, count = Counter(["Intercept"] * formula.intercept + design.columns).most_common(1)[0]
    if count > 1:
        raise InputError(f"two coefficients would be named {name!r}. Rename the column")
    return design


def ordered_levels(name: str, levels: Levels) -> list[Any]:
    """The levels that occur: in the order given to C() or held by the column, or else sorted."""
    if (order := levels.options.get("levels") or levels.order) is None:
        try:
            return sorted(levels.counts)
        except TypeError:
            raise InputError(f"{name} has both numbers and text among its levels") from None
    if unlisted := set(levels.counts).difference(order):
        raise unknown_name(f"level of {name}", min(unlisted), map(str, order))
    return [level for level in order if level in levels.counts]


def level_codes(name: str, labels: Labels, levels: Sequence[Any]) -> np.ndarray:
    """Each row's position in `levels`."""
    # By their text too, and text by its number, as pandas reads "01" as 1: unless two share it.
    known = {key: i for i, level in enumerate(levels) for key in (str(level), level)}
    for i, level in enumerate(levels):
        if isinstance(level, str) and re.match(NUMBER, level):
            known[float(level)] = -1 if float(level) in known else i
    positions = [known.get(value, known.get(str(value), -1)) for value in labels.values]
    codes = np.array(positions, np.intp).take(labels.codes)
    if codes.min(initial=0) < 0:
        raise unknown_name(
            f"level of {name}", labels.values[labels.codes[codes.argmin()]], map(str, levels)
        )
    return codes


def _coded(factor: int, name: str, levels: list[Any], contrasts: Any, reduced: bool) -> Piece:
    try:
        matrix: Any = encode_contrasts(
            pd.Series(levels), contrasts, levels=levels, reduced_rank=reduced, output="pandas"
        )
    except (ValueError, TypeError) as error:
        raise InputError(f"cannot code {name}: {' '.join(str(error).split())}") from None
    pattern = matrix.__formulaic_metadata__.get_format()
    columns = [pattern.format(name=name, field=column) for column in matrix.columns]
    return Piece(factor, name, columns, levels, np.ascontiguousarray(matrix.to_numpy(float).T))


def _structure(formula: Formula, shapes: Sequence[Shape]) -> Iterator[list[tuple[int, bool]]]:
    """Ask formulaic, on a stand-in table, which factors of each term lose a level to others."""
    if not any(isinstance(shape, Levels) for shape in shapes[: len(formula.factors)]):
        yield from ([(i, False) for i in term] for term in formula.terms if term)
        return
    stand_ins = {
        f"f{i}": C(pd.Series([0, 1]), spans_intercept=shape.options.get("spans", True))
        if isinstance(shape, Levels)
        else np.zeros(2)
        for i, shape in enumerate(shapes)
    }
    terms = [":".join(f"f{i}" for i in term) or "1" for term in formula.terms]
    matrix: Any = formulaic.Formula(terms, _ordering="none").get_model_matrix(
        pd.DataFrame(index=range(2)), context=stand_ins
    )
    for term in matrix.model_spec.structure:
        for scoped in term.scoped_terms:
            if scoped.factors:
                yield [(int(f.factor.expr[1:]), f.reduced) for f in scoped.factors]
