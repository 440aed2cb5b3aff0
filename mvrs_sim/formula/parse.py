"""From a formula's text to the expressions in it and the columns that they need."""

import ast
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Token

from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.formula.expressions import Expression, Value
from mvrs_sim.formula.missing_values import handled_columns
from mvrs_sim.formula.names import ColumnNames, parse_python
from mvrs_sim.formula.terms import RightSide
from mvrs_sim.io.source import MAX_COEFFICIENTS, Use
from mvrs_sim.models import Loss

# Stands for the other columns until the response's are known.
OTHERS = "__others__"


@dataclass(frozen=True)
class Formula:
    """Each of `terms` is a product of `factors`, given by their positions; () is the intercept.

    In `cbind(wins, losses) ~ x`, the `response` is wins and `failures` is losses.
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
    def used_as_text(self) -> set[str]:
        return {name for e in self.expressions for name in e.used_as_text}

    @property
    def uses(self) -> dict[str, Use]:
        """Where a column has several uses, the later here wins."""
        uses: dict[str, Use] = dict.fromkeys(self.columns, "category")
        uses |= dict.fromkeys(self.computed, "argument")
        for e in self.expressions:
            uses |= dict.fromkeys(e.compared_with_text, "compared")
        for e in self.expressions:
            uses |= dict.fromkeys(
                Counter(e.used_as_text) - Counter(e.compared_with_text), "spelling"
            )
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
    cluster: str | None = None,
    context: Mapping[str, Any] | None = None,
) -> Formula:
    """Parse `text` for a table with these columns. The options are columns or expressions."""
    names = ColumnNames(columns, context or {})
    try:
        left, code = _sides(names.without_backticks(text))
        response, failures = _response(left, names, loss, weighted=weight is not None)
        right = RightSide(code, names, [OTHERS])
    except FormulaicError as error:
        raise InputError(f"cannot parse the formula: {str(error).splitlines()[0]}") from None
    except RecursionError:
        raise InputError("a term is too long or too deeply nested. Compute it beforehand") from None
    offsets = [right.factors[term[0]] for term in right.terms if _is_offset(term, right)]
    if offsets and offset is not None:
        raise InputError("give the offset in the formula or as an argument, not in both")
    offsets += [] if offset is None else [names.of_option(offset)]
    masses, weights = (None if o is None else names.of_option(o) for o in (importance, weight))

    if any(factor.name == OTHERS for factor in right.factors):
        taken = filter(None, [response, failures, masses, weights, *offsets])
        used = {name for expression in taken for name in expression.columns} | {cluster}
        others = [name for name in columns if name not in used]
        if len(others) >= MAX_COEFFICIENTS:
            raise InputError(
                f"'.' stands for {len(others):,} columns, and a model is limited to"
                f" {MAX_COEFFICIENTS:,} coefficients"
            )
        right = RightSide(code, names, others)

    products = [()] * right.intercept + [t for t in right.terms if not _is_offset(t, right)]
    if not products:
        raise InputError("the formula has no terms to fit")
    alone = [right.factors[term[0]] for term in products if len(term) == 1]
    if not failures and (response.name, response.code) in [(e.name, e.code) for e in alone]:
        raise InputError(f"{response.name} is on both sides of the ~. Leave it out on the right")
    position = {f: i for i, f in enumerate(dict.fromkeys(f for term in products for f in term))}
    factors = [right.factors[factor] for factor in position]
    terms = [tuple(position[factor] for factor in term) for term in products]
    return Formula(factors, terms, offsets, response, masses, weights, failures)


def _response(
    left: str, names: ColumnNames, loss: Loss, weighted: bool
) -> tuple[Expression, Expression | None]:
    """The response, which is Python as a whole, and the failures if it counts successes."""

    def expression(node: ast.expr) -> Expression:
        if isinstance(node, ast.Set) and len(node.elts) == 1:  # formulaic's {x} for I(x)
            node = node.elts[0]
        code = ast.get_source_segment(left, node) or ""
        return names.of_column(code) if re.fullmatch(r"[\w.]+", code) else names.of_code(code)

    binomial = loss.response == "binary" and loss.limits == (0, 1)
    match tree := parse_python(left).body:
        case ast.Call(ast.Name("cbind"), [wins, losses], []) if binomial:
            return expression(wins), expression(losses)
        case ast.BinOp(wins, ast.Add(), losses) if binomial and not isinstance(wins, ast.BinOp):
            return expression(wins), expression(losses)
        case ast.Call(ast.Name("cbind")) | ast.BinOp(op=ast.Add()):
            raise InputError(
                "the formula needs one response before the ~, or cbind(successes, failures) for"
                " the logistic and probit models. Write a sum inside I(), as in I(a + b)"
            )
    labelled = loss.response != "numeric"
    proportions = binomial and weighted
    return replace(expression(tree), as_labels=labelled, may_be_proportions=proportions), None


def check_columns(wanted: Sequence[str], available: Sequence[str]) -> None:
    counts = Counter(available)
    for name in wanted:
        if not counts[name]:
            raise unknown_name("column", name, available)
        if counts[name] > 1:
            raise InputError(f"the table has {counts[name]} columns named {name!r}")


def _sides(code: str) -> tuple[str, str]:
    for token in tokenize(code):
        if token.kind is Token.Kind.OPERATOR and "~" in token.token:
            tilde = code.index("~", token.source_start)
            if left := code[:tilde].strip():
                return re.sub(r"[\r\n]", " ", left), code[tilde + 1 :].strip() or "1"
    raise InputError("the formula must have the form `response ~ terms`")


def _is_offset(term: Sequence[int], right: RightSide) -> bool:
    found = any(right.factors[factor].is_offset for factor in term)
    if found and len(term) > 1:
        raise InputError("offset() cannot be part of an interaction")
    return found
