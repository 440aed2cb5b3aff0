"""The right side of a formula, expanded into terms by R's rules and in formulaic's order.

formulaic's own expansion has no limit on its size, and departs from R at `%in%` and at a 0 or 1
in parentheses.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import chain

from formulaic.parser.algos import tokenize
from formulaic.parser.types import Token

from mvrs_sim.errors import InputError
from mvrs_sim.formula.expressions import Expression
from mvrs_sim.formula.names import ColumnNames
from mvrs_sim.io.source import MAX_COEFFICIENTS

# A product of factors, by their numbers. The key makes a:b and b:a one term.
Term = tuple[int, ...]
Terms = dict[frozenset[int], Term]
CLOSERS = {"(": ")", "[": "]"}
END = "the end"


class RightSide:
    """Each method reads one level of precedence. `dot` lists the columns that `.` stands for."""

    def __init__(self, code: str, names: ColumnNames, dot: Sequence[str]) -> None:
        self.names, self.dot = names, dot
        self.intercept, self.n_constants = True, 0
        self.factors: list[Expression] = []
        self._numbers: dict[tuple[str, str | None], int] = {}
        self._tokens = _tokens(code)
        self.next = next(self._tokens)
        self.terms = sorted(self._sum(END, adding=True).values(), key=len)

    def _take(self, *symbols: str) -> str | None:
        if self.next.kind in (Token.Kind.NAME, Token.Kind.PYTHON) or self.next.token not in symbols:
            return None
        return self._advance().token

    def _advance(self) -> Token:
        taken, self.next = self.next, next(self._tokens, self.next)
        return taken

    def _sum(self, closer: str, adding: bool) -> Terms:
        """`adding` is False inside what is subtracted, where 0 and 1 swap their meanings."""
        terms: Terms = {}
        signs = self._signs()
        while True:
            plus = signs.count("-") % 2 == 0
            if constant := self._take("0", "1"):
                self.intercept = (constant == "1") == (plus == adding)
                self.n_constants += 1
            elif "-" in signs[1:]:
                raise InputError(f"write one sign before {self.next.token}, not {' '.join(signs)}")
            elif plus:
                _add(terms, self._product(adding).values())
            else:
                for key in self._product(not adding):
                    if any(self.factors[i].is_offset for i in key):
                        raise InputError("an offset cannot be subtracted: write + offset(-x)")
                    terms.pop(key, None)
            if self._take(closer):
                return terms
            if not (signs := self._signs()):
                raise self._unexpected()

    def _signs(self) -> list[str]:
        return list(iter(lambda: self._take("+", "-"), None))

    def _product(self, adding: bool) -> Terms:
        left = self._nested(adding)
        while symbol := self._take("*", "/"):
            right = self._nested(adding)
            crossed = _crossed(left if symbol == "*" else _joined(left), right)
            _add(left, chain(right.values() if symbol == "*" else (), crossed.values()))
        return left

    def _nested(self, adding: bool) -> Terms:
        left = self._interaction(adding)
        while self._take("%in%"):
            left = _crossed(_joined(self._interaction(adding)), left)
        return left

    def _interaction(self, adding: bool) -> Terms:
        n_before, left = self.n_constants, self._power(adding)
        while self._take(":"):
            left = _crossed(left, self._power(adding))
            if self.n_constants > n_before:  # R and formulaic differ on g:(1 + x)
                raise InputError("a 0 or 1 cannot be in an interaction. Write g + g:x, or 0 + g:x")
        return left

    def _power(self, adding: bool) -> Terms:
        first, base = self.next, self._atom(adding)
        if not (symbol := self._take("**", "^")):
            return base
        power = self._advance().token
        if first.token not in (".", *CLOSERS) or not power.isdecimal() or not int(power):
            raise InputError(
                f"{symbol} crosses terms, as in (a + b){symbol}2. Write a power inside I(), as in"
                " I(x**2)"
            )
        return reduce(_crossed, [base] * min(int(power), len(base) + 1))

    def _atom(self, adding: bool) -> Terms:
        if opener := self._take(*CLOSERS):
            return self._sum(CLOSERS[opener], adding)
        if self._take("."):
            return self._terms(Expression(name, (name,)) for name in self.dot)
        if self.next.kind is Token.Kind.NAME:
            return self._terms([self.names.of_column(self._advance().token)])
        if self.next.kind is Token.Kind.PYTHON:
            return self._terms([self.names.of_code(self._advance().token)])
        raise self._unexpected()

    def _terms(self, factors: Iterable[Expression]) -> Terms:
        return _add({}, ([self._number(factor)] for factor in factors))

    def _number(self, factor: Expression) -> int:
        number = self._numbers.setdefault((factor.name, factor.code), len(self.factors))
        self.factors += [factor] * (number == len(self.factors))
        return number

    def _unexpected(self) -> InputError:
        return InputError(
            f"cannot parse the formula at {self.next.token}. Arithmetic and comparisons go inside"
            " I(), as in I(x > 0). A name with a space, or one such as `2019`, goes in backticks"
        )


def _tokens(code: str) -> Iterator[Token]:
    """formulaic runs operators together, and drops the % round those that have them."""
    for token in tokenize(code):
        if token.kind is not Token.Kind.OPERATOR:
            yield token
        elif code[token.source_start or 0] == "%":
            yield Token(f"%{token.token}%", kind="operator")
        else:
            yield from (Token(s, kind="operator") for s in re.findall(r"\*\*|.", token.token))
    yield Token(END, kind="context")


def _add(terms: Terms, products: Iterable[Iterable[int]]) -> Terms:
    for product in products:
        term = tuple(dict.fromkeys(product))
        terms.setdefault(frozenset(term), term)
        if len(terms) > MAX_COEFFICIENTS:
            raise InputError(
                f"the formula makes more terms than the {MAX_COEFFICIENTS:,} coefficients to which"
                " a model is limited. Note that a * b is a + b + a:b"
            )
    return terms


def _crossed(left: Terms, right: Terms) -> Terms:
    if not (left and right):
        raise InputError("one side of an interaction has no terms")
    return _add({}, (a + b for a in left.values() for b in right.values()))


def _joined(terms: Terms) -> Terms:
    """The one term that has all their factors."""
    return _add({}, [chain(*terms.values())]) if terms else {}
