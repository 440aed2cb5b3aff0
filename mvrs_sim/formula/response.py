"""The left side of a formula: which columns make up y, and what their values stand for.

The left side is Python as a whole, with three exceptions. What they mean depends on the model.

    Surv(time, event), Surv(start, stop, event)    times and an event, for a survival model
    cbind(a, b), or a + b                          successes and failures, for a binomial model
    cbind(a, b, ...), or a + b + ...               the columns of y, for a user's `Model`
"""

import ast
import io
import re
import tokenize
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from mvrs_sim.errors import InputError
from mvrs_sim.formula.expressions import Expression
from mvrs_sim.formula.levels import Levels, listed, ordered_levels
from mvrs_sim.formula.names import ColumnNames, parse_python
from mvrs_sim.io.arrays import MAX_CLASSES
from mvrs_sim.models.family import Family

SURV_FORMS = "Surv(time, event) or Surv(start, stop, event)"
EVENT_CODINGS = "0 and 1, 1 and 2, or False and True"


class ResponseNotNumeric(InputError):
    """The response holds labels, and the model needs numbers."""


class LeftSide(NamedTuple):
    """The fields of a `Formula` that stand before its ~."""

    response: Expression
    failures: Expression | None = None
    more_responses: Sequence[Expression] = ()
    event: Expression | None = None

    @property
    def expressions(self) -> list[Expression]:
        return list(filter(None, [self.response, self.failures, *self.more_responses, self.event]))


def parse_left_side(code: str, names: ColumnNames, family: Family, weighted: bool) -> LeftSide:
    """Parse the text before the ~. With `weighted` rows, a binomial y may be a proportion."""
    tree = parse_python(code).body
    is_surv = isinstance(tree, ast.Call) and ast.unparse(tree.func) == "Surv"
    if is_surv and not family.takes_several_responses:
        raise InputError(f'Surv() needs the model "cox" or "weibull", and not {family.name}')
    if is_surv:
        parts = [_text_of(node, code) for node in _surv_arguments(tree)]
    else:
        parts = _response_columns(tree, code, family)
    if family.is_survival and not is_surv and len(parts) != 2:
        raise InputError(f"the {family.name} model needs Surv(time, event) before the ~")
    first, *others = (_expression(part, names) for part in parts)
    if is_surv or family.is_survival:
        return LeftSide(first, more_responses=others[:-1], event=others[-1])
    if family.takes_several_responses:
        return LeftSide(first, more_responses=others)

    loss = family.loss
    is_binomial = loss.response == "binary" and loss.limits == (0, 1)
    # a + b + c, or a - b + c, is more likely a sum than successes and failures.
    is_arithmetic = isinstance(tree, ast.BinOp) and isinstance(tree.left, ast.BinOp)
    if is_binomial and len(others) == 1 and not is_arithmetic:
        return LeftSide(first, failures=others[0])
    if others:
        raise InputError(
            "the formula needs one response before the ~, or cbind(successes, failures) for"
            " the logistic and probit models. Write a sum inside I(), as in I(a + b)"
        )
    as_labels = loss.response != "numeric"
    may_be_proportions = is_binomial and weighted
    return LeftSide(replace(first, as_labels=as_labels, may_be_proportions=may_be_proportions))


def _expression(code: str, names: ColumnNames) -> Expression:
    match parse_python(code).body:
        case ast.Set([inner]):  # formulaic's {x} for I(x)
            code = _text_of(inner, code)
        case whole:
            code = _text_of(whole, code)  # without any parentheses round it
    return names.of_column(code) if re.fullmatch(r"[\w.]+", code) else names.of_code(code)


def _text_of(node: ast.expr, code: str) -> str:
    return ast.get_source_segment(code, node) or ""


def _response_columns(tree: ast.expr, code: str, family: Family) -> list[str]:
    """The a and b of `cbind(a, b)` or of `a + b`. Anything else is one column."""
    match tree:
        case ast.Call(ast.Name("cbind"), [_, _, *_] as columns, []):
            return [_text_of(column, code) for column in columns]
        case _ if family.takes_several_responses:
            return _split_at_plus(code)
        case ast.BinOp(left, ast.Add(), right):
            return [_text_of(left, code), _text_of(right, code)]
    return [code]


def _split_at_plus(code: str) -> list[str]:
    """Split at each + outside brackets, so that `time + status == 2` is a time and a comparison."""
    parts = []
    start = depth = 0
    for token in tokenize.generate_tokens(io.StringIO(code).readline):
        if token.string in ("(", "[", "{"):
            depth += 1
        elif token.string in (")", "]", "}"):
            depth -= 1
        elif token.string == "+" and not depth:
            _, position = token.start
            parts.append(code[start:position].strip())
            start = position + 1
    return [*parts, code[start:].strip()]


def _surv_arguments(call: Any) -> list[ast.expr]:
    """The times and then the event of a call of Surv, whose arguments may have R's names."""
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    censoring = named.pop("type", None)
    if censoring and getattr(censoring, "value", None) not in ("right", "counting"):
        raise InputError(f"only right censoring is supported: write {SURV_FORMS}")
    unnamed = list(call.args)
    arguments = []
    for name in ("time", "time2", "event"):
        if name in named:
            arguments.append(named.pop(name))
        elif unnamed:
            arguments.append(unnamed.pop(0))
    if named or unnamed or len(arguments) < 2:
        raise InputError(f"write {SURV_FORMS}, with no other arguments")
    return arguments


def censored_code(name: str, codes: Collection[float]) -> int:
    """Which of the `codes` in an event's column marks a censored time.

    As in R, it is 1 if the column has a 2, and otherwise 0.
    """
    if 2 not in codes:
        return 0
    if 0 in codes:
        raise InputError(
            f"the event {name} has the values {listed(sorted(map(int, codes)))}, but must be coded"
            f" as {EVENT_CODINGS}. Say which value is the event, as in Surv(time, {name} == 2)"
        )
    return 1


def classes_of(name: str, levels: Levels, family: Family) -> list[Any]:
    """The response's labels in the order of their codes."""
    labels = ordered_levels(name, levels)
    if family.loss.response == "numeric":
        raise ResponseNotNumeric(
            f"the {family.name} model needs numbers, but {name} holds labels ({listed(labels)})"
        )
    has_own_order = levels.order is not None or levels.options.get("levels")
    if not has_own_order and isinstance(labels[0], str):
        labels.sort(key=str.casefold)  # as R does, so that "Yes" follows "no"
    if all(isinstance(label, float) and label.is_integer() for label in labels):
        labels = [int(label) for label in labels]
    if len(labels) == 1:
        raise InputError(
            f"the response {name} has only one class, {labels[0]!r}, in the complete rows"
        )
    if len(labels) > 2 and family.loss.response == "binary":
        commonest = [f"{label!r} in {n:,} rows" for label, n in levels.counts.most_common(4)]
        if len(labels) > 4:
            commonest.append("...")
        raise InputError(
            f"the {family.name} model needs two classes, but {name} has {len(labels):,}"
            f" ({', '.join(commonest)}). Choose another model, or make two by a comparison"
            " inside I(). Proportions need the numbers of trials, as freq_weight"
        )
    if len(labels) > MAX_CLASSES:
        raise InputError(f"{name} has {len(labels):,} classes, and the limit is {MAX_CLASSES}")
    return labels
