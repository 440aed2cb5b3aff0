"""From a formula's text to the expressions in it and the columns that they need.

No row is read here: only the names of the table's columns are known.
"""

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
from mvrs_sim.formula.terms import RightSide, Term
from mvrs_sim.io.source import MAX_COEFFICIENTS, Use
from mvrs_sim.models import Loss

# What `.` stands for in a first reading of the formula, which finds the columns that it leaves out.
OTHERS = "__others__"


@dataclass(frozen=True)
class Formula:
    """A parsed formula, with the options that name columns.

    Attributes
    ----------
    factors : the expressions on the right of the ~, but for offsets.
    terms : products of factors, given by their positions. () is the intercept.
    offsets : expressions whose sum is added to the linear predictor.
    response : None when new rows are predicted. In `cbind(wins, losses) ~ x` it is wins.
    importance : the user's own sampling probabilities, up to a constant.
    weight : each row's weight.
    failures : the losses of `cbind(wins, losses) ~ x`.
    """

    factors: Sequence[Expression]
    terms: Sequence[Term]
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
        """The columns in which a missing value drops the row. A missing weight is an error."""
        required = []
        for expression in self.expressions:
            if expression is not self.weight:
                handled = handled_columns(expression.code) if expression.code else ()
                required += [name for name in expression.columns if name not in handled]
        return list(dict.fromkeys(required))

    @property
    def computed(self) -> set[str]:
        """The columns that Python works on, and not just as C(column)."""
        return {name for e in self.expressions if e.is_computed for name in e.columns}

    @property
    def used_as_text(self) -> set[str]:
        """The columns in which some expression would tell "01" from "1"."""
        return {name for e in self.expressions for name in e.used_as_text}

    @property
    def uses(self) -> dict[str, Use]:
        """How each column is used, from which a text file's reader decides on its type.

        Where a column has several uses, the later one below wins.
        """
        uses: dict[str, Use] = dict.fromkeys(self.columns, "category")
        uses |= dict.fromkeys(self.computed, "argument")
        for e in self.expressions:
            uses |= dict.fromkeys(e.compared_with_text, "compared")
        for e in self.expressions:
            other_text_uses = Counter(e.used_as_text) - Counter(e.compared_with_text)
            uses |= dict.fromkeys(other_text_uses, "spelling")
        uses |= {e.columns[0]: "term" for e in self.expressions if e.code is None}
        return uses

    def value_of(self, expression: Expression, values: Sequence[Value]) -> Value:
        """Pick one expression's value from the values of all `expressions`."""
        return next(v for e, v in zip(self.expressions, values, strict=True) if e is expression)

    def for_prediction(self) -> "Formula":
        """The formula without what only a fit needs, so that new rows may lack those columns."""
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
    if offset is not None:
        offsets.append(names.of_option(offset))
    probabilities = None if importance is None else names.of_option(importance)
    weights = None if weight is None else names.of_option(weight)

    if any(factor.name == OTHERS for factor in right.factors):
        taken = filter(None, [response, failures, probabilities, weights, *offsets])
        used = {name for expression in taken for name in expression.columns} | {cluster}
        others = [name for name in columns if name not in used]
        if len(others) >= MAX_COEFFICIENTS:
            raise InputError(
                f"'.' stands for {len(others):,} columns, and a model is limited to"
                f" {MAX_COEFFICIENTS:,} coefficients"
            )
        right = RightSide(code, names, others)

    factors, terms = _fitted_terms(right)
    main_effects = [factors[term[0]] for term in terms if len(term) == 1]
    if not failures and (response.name, response.code) in [(e.name, e.code) for e in main_effects]:
        raise InputError(f"{response.name} is on both sides of the ~. Leave it out on the right")
    return Formula(factors, terms, offsets, response, probabilities, weights, failures)


def _fitted_terms(right: RightSide) -> tuple[list[Expression], list[Term]]:
    """The terms that get coefficients, and the factors in them, numbered afresh."""
    terms = [term for term in right.terms if not _is_offset(term, right)]
    if right.intercept:
        terms.insert(0, ())
    if not terms:
        raise InputError("the formula has no terms to fit")
    used = dict.fromkeys(factor for term in terms for factor in term)
    renumbered = {old: new for new, old in enumerate(used)}
    factors = [right.factors[factor] for factor in used]
    return factors, [tuple(renumbered[factor] for factor in term) for term in terms]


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
    """Require that the table has each wanted column exactly once."""
    counts = Counter(available)
    for name in wanted:
        if not counts[name]:
            raise unknown_name("column", name, available)
        if counts[name] > 1:
            raise InputError(f"the table has {counts[name]} columns named {name!r}")


def _sides(code: str) -> tuple[str, str]:
    """Split a formula at its ~, which is not one inside a call or a string."""
    for token in tokenize(code):
        if token.kind is Token.Kind.OPERATOR and "~" in token.token:
            tilde = code.index("~", token.source_start)
            left = code[:tilde].strip()
            right = code[tilde + 1 :].strip()
            if left:
                return re.sub(r"[\r\n]", " ", left), right or "1"
    raise InputError("the formula must have the form `response ~ terms`")


def _is_offset(term: Sequence[int], right: RightSide) -> bool:
    found = any(right.factors[factor].is_offset for factor in term)
    if found and len(term) > 1:
        raise InputError("offset() cannot be part of an interaction")
    return found
