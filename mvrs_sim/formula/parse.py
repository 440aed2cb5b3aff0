"""From a formula's text to the expressions in it and the columns that they need.

No row is read here: only the names of the table's columns are known.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Token

from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.formula.expressions import Expression, Value
from mvrs_sim.formula.missing_values import handled_columns
from mvrs_sim.formula.names import ColumnNames
from mvrs_sim.formula.response import parse_left_side
from mvrs_sim.formula.terms import RightSide, Term
from mvrs_sim.io.source import MAX_COEFFICIENTS, Use
from mvrs_sim.models.family import Family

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
    response : y or its first column, and None when new rows are predicted. In
        `cbind(wins, losses) ~ x` it is wins.
    importance : the user's own sampling probabilities, up to a constant.
    weight : each row's weight.
    failures : the losses of `cbind(wins, losses) ~ x`.
    more_responses : further columns of y, such as the stop of `Surv(start, stop, event)`.
    event : that of `Surv`, which is the last column of y.
    """

    factors: Sequence[Expression]
    terms: Sequence[Term]
    offsets: Sequence[Expression]
    response: Expression | None
    importance: Expression | None
    weight: Expression | None = None
    failures: Expression | None = None
    more_responses: Sequence[Expression] = ()
    event: Expression | None = None

    @property
    def intercept(self) -> bool:
        return () in self.terms

    @property
    def is_weighted(self) -> bool:
        return bool(self.weight or self.failures)

    @property
    def responses(self) -> list[Expression]:
        """The columns of y."""
        return list(filter(None, [self.response, *self.more_responses, self.event]))

    @property
    def has_late_entry(self) -> bool:
        """Whether the response is `Surv(start, stop, event)`."""
        return bool(self.event and self.more_responses)

    @property
    def expressions(self) -> list[Expression]:
        """All of the formula's expressions, the factors first."""
        others = [self.failures, self.importance, self.weight]
        return [*self.factors, *self.offsets, *self.responses, *filter(None, others)]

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
        return Formula(self.factors, self.terms, self.offsets, response=None, importance=None)


def parse_formula(
    text: str,
    columns: Sequence[str],
    family: Family,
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
        left_code, right_code = _sides(names.without_backticks(text))
        left = parse_left_side(left_code, names, family, weighted=weight is not None)
        right = RightSide(right_code, names, [OTHERS])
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
        strata = [factor for factor in right.factors if factor.is_strata and factor.is_plain]
        taken = filter(None, [*left.expressions, probabilities, weights, *offsets, *strata])
        used = {name for expression in taken for name in expression.columns} | {cluster}
        others = [name for name in columns if name not in used]
        if len(others) >= MAX_COEFFICIENTS:
            raise InputError(
                f"'.' stands for {len(others):,} columns, and a model is limited to"
                f" {MAX_COEFFICIENTS:,} coefficients"
            )
        right = RightSide(right_code, names, others)

    factors, terms = _fitted_terms(right, family)
    formula = Formula(
        factors, terms, offsets, importance=probabilities, weight=weights, **left._asdict()
    )
    _check_terms(formula, family)
    return formula


def _check_terms(formula: Formula, family: Family) -> None:
    """Refuse terms that the model cannot take."""
    main_effects = [formula.factors[term[0]] for term in formula.terms if len(term) == 1]
    on_the_right = [(factor.name, factor.code) for factor in main_effects]
    # A start time or a number of successes may be a covariate too.
    responses = formula.responses[1:] if formula.has_late_entry else formula.responses
    for response in responses:
        if not formula.failures and (response.name, response.code) in on_the_right:
            raise InputError(
                f"{response.name} is on both sides of the ~. Leave it out on the right"
            )
    is_strata = [factor.is_strata for factor in formula.factors]
    if any(is_strata) and not family.has_baseline_hazard:
        raise InputError(
            f"strata() is for the cox model, and not {family.name}. For a coefficient for each"
            " level, write C()"
        )
    if all(is_strata) and family.has_baseline_hazard:
        raise InputError(f"the {family.name} model has no intercept, and so needs a covariate")


def _fitted_terms(right: RightSide, family: Family) -> tuple[list[Expression], list[Term]]:
    """The terms other than offsets, and the factors in them, numbered afresh."""
    terms = [term for term in right.terms if not _is_offset(term, right)]
    # A baseline hazard takes in any constant, so categories lose a level to it even after `0 +`.
    if right.intercept or family.has_baseline_hazard:
        terms.insert(0, ())
    if not terms:
        raise InputError("the formula has no terms to fit")
    used = dict.fromkeys(factor for term in terms for factor in term)
    renumbered = {old: new for new, old in enumerate(used)}
    factors = [right.factors[factor] for factor in used]
    return factors, [tuple(renumbered[factor] for factor in term) for term in terms]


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
