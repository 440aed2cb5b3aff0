"""From a formula's text to the expressions in it and the columns that they need."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.formula import SimpleFormula
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Token

from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.formula.expressions import Expression
from mvrs_sim.formula.names import Names, lookup
from mvrs_sim.io.source import MAX_COEFFICIENTS, Use

# An expression that calls one of these deals with missing values itself.
HANDLES_MISSING = re.compile(r"\b(fillna|isna|isnull|notna|notnull|isnan|nan_to_num)\(")
# Stands for the other columns until the response's are known.
OTHERS = "__others__"


@dataclass(frozen=True)
class Formula:
    """Each of `terms` is a product of `factors`, given by their positions; () is the intercept."""

    factors: Sequence[Expression]
    terms: Sequence[tuple[int, ...]]
    offsets: Sequence[Expression]
    response: Expression | None
    importance: Expression | None

    @property
    def intercept(self) -> bool:
        return () in self.terms

    @property
    def expressions(self) -> list[Expression]:
        """All of them, the factors first."""
        return [*self.factors, *self.offsets, *filter(None, [self.response, self.importance])]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for e in self.expressions for name in e.columns))

    @property
    def required(self) -> list[str]:
        """The columns in which a missing value costs the row."""
        strict = [e for e in self.expressions if not HANDLES_MISSING.search(e.code or "")]
        return list(dict.fromkeys(name for e in strict for name in e.columns))

    @property
    def computed(self) -> set[str]:
        """The columns that Python works on, and not just as C(column)."""
        return {
            name
            for e in self.expressions
            for name in e.columns
            if e.code and not e.code.startswith((f"C({lookup(name)})", f"C({lookup(name)},"))
        }

    @property
    def spelt(self) -> set[str]:
        return {name for e in self.expressions for name in e.spelt}

    @property
    def uses(self) -> dict[str, Use]:
        """Where a column has several uses, the later here wins."""
        uses: dict[str, Use] = dict.fromkeys(self.columns, "category")
        uses |= dict.fromkeys(self.computed, "argument")
        uses |= dict.fromkeys(self.spelt, "spelling")
        uses |= {e.columns[0]: "term" for e in self.expressions if e.code is None}
        return uses

    def for_prediction(self) -> "Formula":
        return replace(self, response=None, importance=None)


def parse_formula(
    text: str,
    columns: Sequence[str],
    *,
    labelled: bool,
    offset: str | None = None,
    importance: str | None = None,
    context: Mapping[str, Any] | None = None,
) -> Formula:
    """Parse `text` for a table with these columns. `labelled` says that the response is classes."""
    names = Names(columns, context or {})
    code = names.without_backticks(text)
    left, right = _sides(code, [OTHERS])
    _refuse_what_would_do_nothing(list(tokenize(code)), names)
    if len(left) != 1 or len(left[0].factors) != 1:
        raise InputError("the formula needs one response before the ~. Write a sum as I(a + b)")
    response = replace(names.of_factor(left[0].factors[0]), as_labels=labelled)
    offsets = [names.of_factor(term.factors[0], unwrap=True) for term in right if _is_offset(term)]
    if offsets and offset is not None:
        raise InputError("give the offset in the formula or as an argument, not in both")
    offsets += [] if offset is None else [names.of_option(offset)]
    weights = None if importance is None else names.of_option(importance)

    if any(factor.expr == OTHERS for term in right for factor in term.factors):
        used = {name for e in filter(None, [response, weights, *offsets]) for name in e.columns}
        others = [names.alias(name) for name in columns if name not in used]
        if len(others) >= MAX_COEFFICIENTS:
            raise InputError(
                f"'.' stands for {len(others):,} columns, and a model is limited to"
                f" {MAX_COEFFICIENTS:,} coefficients"
            )
        _, right = _sides(code, others)

    products = [() if term == "1" else term.factors for term in right if not _is_offset(term)]
    if not products:
        raise InputError("the formula has no terms to fit")
    position = {f: i for i, f in enumerate(dict.fromkeys(f for term in products for f in term))}
    factors = [names.of_factor(factor) for factor in position]
    terms = [tuple(position[factor] for factor in term) for term in products]
    return Formula(factors, terms, offsets, response, weights)


def check_columns(wanted: Sequence[str], available: Sequence[str]) -> None:
    counts = Counter(available)
    for name in wanted:
        if not counts[name]:
            raise unknown_name("column", name, available)
        if counts[name] > 1:
            raise InputError(f"the table has {counts[name]} columns named {name!r}")


def _refuse_what_would_do_nothing(tokens: Sequence[Token], names: Names) -> None:
    """The parser lets `. - typo` and `- offset(e)` remove nothing, and reads x**2 as x."""
    for before, token in zip([Token(), *tokens], tokens, strict=False):
        if token.kind is Token.Kind.NAME and token.token != ".":
            names.column(token.token)
        is_one_term = before.kind in (Token.Kind.NAME, Token.Kind.PYTHON) and before.token != "."
        if token.token in ("**", "^") and is_one_term:
            raise InputError(f"write a power inside I(), as in I({before.token}**2)")
        if before.token == "-" and token.token.startswith("offset("):
            raise InputError("an offset cannot be subtracted: write + offset(-x)")


def _sides(code: str, others: Sequence[str]) -> tuple[SimpleFormula, SimpleFormula]:
    try:
        parsed: Any = formulaic.Formula(
            code, _context={"__formulaic_variables_available__": others}
        )
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        hint = " Python goes inside I(), as in I(x > 0)." if "operator" in reason else ""
        hint += " A name with a space, or one such as `class`, goes in backticks."
        raise InputError(f"cannot parse the formula: {reason}.{hint}") from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not (isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula)):
        raise InputError("the formula must have the form `response ~ terms`, with no |")
    return left, right


def _is_offset(term: Any) -> bool:
    found = any(factor.expr.startswith("offset(") for factor in term.factors)
    if found and len(term.factors) > 1:
        raise InputError("offset() cannot be part of an interaction")
    return found
