"""From a formula's text to the expressions in it and the columns that they need."""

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
from mvrs_sim.formula.expressions import Expression, Value
from mvrs_sim.formula.gaps import handled_columns
from mvrs_sim.formula.names import Names
from mvrs_sim.io.source import MAX_COEFFICIENTS, Use
from mvrs_sim.models import Loss

# Stands for the other columns until the response's are known.
OTHERS = "__others__"


@dataclass(frozen=True)
class Formula:
    """Each of `terms` is a product of `factors`, given by their positions; () is the intercept.

    In `wins + losses ~ x`, the `response` is wins and `failures` is losses.
    """

    factors: Sequence[Expression]
    terms: Sequence[tuple[int, ...]]
    offsets: Sequence[Expression]
    response: Expression | None
    importance: Expression | None
    weight: Expression | None = None
    failures: Expression | None = None

    @property
    def intercept(self) -> bool:
        return () in self.terms

    @property
    def is_weighted(self) -> bool:
        return bool(self.weight or self.failures)

    @property
    def expressions(self) -> list[Expression]:
        """All of them, the factors first."""
        others = [self.response, self.failures, self.importance, self.weight]
        return [*self.factors, *self.offsets, *filter(None, others)]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for e in self.expressions for name in e.columns))

    @property
    def required(self) -> list[str]:
        """The columns in which a missing value costs the row. A missing weight is an error."""
        return list(
            dict.fromkeys(
                name
                for e in self.expressions
                for name in e.columns
                if e is not self.weight and not (e.code and name in handled_columns(e.code))
            )
        )

    @property
    def computed(self) -> set[str]:
        """The columns that Python works on, and not just as C(column)."""
        return {name for e in self.expressions if e.is_computed for name in e.columns}

    @property
    def spelt(self) -> set[str]:
        return {name for e in self.expressions for name in e.spelt}

    @property
    def uses(self) -> dict[str, Use]:
        """Where a column has several uses, the later here wins."""
        uses: dict[str, Use] = dict.fromkeys(self.columns, "category")
        uses |= dict.fromkeys(self.computed, "argument")
        for e in self.expressions:
            uses |= dict.fromkeys(e.compared_with_text, "compared")
        for e in self.expressions:
            uses |= dict.fromkeys(Counter(e.spelt) - Counter(e.compared_with_text), "spelling")
        uses |= {e.columns[0]: "term" for e in self.expressions if e.code is None}
        return uses

    def value_of(self, expression: Expression, values: Sequence[Value]) -> Value:
        """Pick its value from those of all `expressions`."""
        return next(v for e, v in zip(self.expressions, values, strict=True) if e is expression)

    def for_prediction(self) -> "Formula":
        return replace(self, response=None, importance=None, weight=None, failures=None)


def parse_formula(
    text: str,
    columns: Sequence[str],
    loss: Loss,
    *,
    offset: str | None = None,
    importance: str | None = None,
    weight: str | None = None,
    context: Mapping[str, Any] | None = None,
) -> Formula:
    """Parse `text` for a table with these columns. The options are columns or expressions."""
    names = Names(columns, context or {})
    code = names.without_backticks(text)
    left, right = _sides(code, [OTHERS])
    _refuse_what_would_do_nothing(list(tokenize(code)), names)
    response, failures = _response(left, names, loss, weighted=weight is not None)
    offsets = [names.of_factor(term.factors[0], unwrap=True) for term in right if _is_offset(term)]
    if offsets and offset is not None:
        raise InputError("give the offset in the formula or as an argument, not in both")
    offsets += [] if offset is None else [names.of_option(offset)]
    masses, weights = (None if o is None else names.of_option(o) for o in (importance, weight))

    if any(factor.expr == OTHERS for term in right for factor in term.factors):
        taken = filter(None, [response, failures, masses, weights, *offsets])
        used = {name for expression in taken for name in expression.columns}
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
    return Formula(factors, terms, offsets, response, masses, weights, failures)


def _response(
    left: SimpleFormula, names: Names, loss: Loss, weighted: bool
) -> tuple[Expression, Expression | None]:
    """The response, and the failures if it counts successes."""
    binomial = loss.response == "binary" and loss.limits == (0, 1)
    if not 1 <= len(left) <= 1 + binomial or any(len(term.factors) != 1 for term in left):
        raise InputError(
            "the formula needs one response before the ~, or `successes + failures` for the"
            " logistic and probit models. Write arithmetic inside I()"
        )
    response, *failures = (names.of_factor(term.factors[0]) for term in left)
    if failures:
        return response, failures[0]
    labelled = loss.response != "numeric"
    return replace(response, as_labels=labelled, may_be_proportions=binomial and weighted), None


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
