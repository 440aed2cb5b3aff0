"""The right side of a formula, expanded into terms by R's rules and in formulaic's order.

formulaic's own expansion has no limit on its size, and departs from R at `%in%` and at a 0 or 1
in parentheses. So this is a small recursive-descent parser on formulaic's tokens. From the loosest
to the tightest, the operators are `+ -`, `* /`, `%in%`, `:` and `^`.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from formulaic.parser.algos import tokenize
from formulaic.parser.types import Token

from mvrs_sim.errors import InputError
from mvrs_sim.formula.expressions import Expression
from mvrs_sim.formula.names import ColumnNames
from mvrs_sim.io.source import MAX_COEFFICIENTS

# A product of factors, by their numbers.
Term = tuple[int, ...]
# Terms in order of appearance. The key makes a:b and b:a one term.
Terms = dict[frozenset[int], Term]
CLOSERS = {"(": ")", "[": "]"}
END = "the end"


class RightSide:
    """Parses `code` into its `terms`, the `factors` that they number, and its `intercept`.

    `dot` lists the columns that `.` stands for. Each method from `_sum` to `_atom` reads one level
    of precedence. Their argument `adding` is False inside what is subtracted, where 0 and 1 swap
    their meanings.
    """

    def __init__(self, code: str, names: ColumnNames, dot: Sequence[str]) -> None:
        self.names = names
        self.dot = dot
        self.intercept = True
        self.n_constants = 0  # how often a 0 or 1 has been read
        self.factors: list[Expression] = []
        self._numbers: dict[tuple[str, str | None], int] = {}
        self._tokens = _tokens(code)
        self.next = next(self._tokens)
        self.terms = sorted(self._sum(END, adding=True).values(), key=len)

    def _take(self, *symbols: str) -> str | None:
        """Consume and return the next token if it is one of these symbols."""
        if self.next.kind in (Token.Kind.NAME, Token.Kind.PYTHON) or self.next.token not in symbols:
            return None
        return self._advance().token

    def _advance(self) -> Token:
        taken = self.next
        self.next = next(self._tokens, taken)
        return taken

    def _sum(self, closer: str, adding: bool) -> Terms:
        """Read terms joined by + and -, up to the closing bracket or the end."""
        terms: Terms = {}
        signs = self._signs()
        while True:
            plus = signs.count("-") % 2 == 0
            if constant := self._take("0", "1"):
                is_added = plus == adding
                self.intercept = is_added if constant == "1" else not is_added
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
            signs = self._signs()
            if not signs:
                raise self._unexpected()

    def _signs(self) -> list[str]:
        signs = []
        while sign := self._take("+", "-"):
            signs.append(sign)
        return signs

    def _product(self, adding: bool) -> Terms:
        """a * b is a + b + a:b, and a / b is a + a:b."""
        left = self._nested(adding)
        while symbol := self._take("*", "/"):
            right = self._nested(adding)
            if symbol == "*":
                crossed = _crossed(left, right)
                _add(left, right.values())
            else:
                crossed = _crossed(_merged(left), right)
            _add(left, crossed.values())
        return left

    def _nested(self, adding: bool) -> Terms:
        """b %in% a is a:b."""
        left = self._interaction(adding)
        while self._take("%in%"):
            left = _crossed(_merged(self._interaction(adding)), left)
        return left

    def _interaction(self, adding: bool) -> Terms:
        n_before = self.n_constants
        left = self._power(adding)
        while self._take(":"):
            left = _crossed(left, self._power(adding))
            if self.n_constants > n_before:  # R and formulaic differ on g:(1 + x)
                raise InputError("a 0 or 1 cannot be in an interaction. Write g + g:x, or 0 + g:x")
        return left

    def _power(self, adding: bool) -> Terms:
        """(a + b + c)^2 is those terms and their pairs."""
        first = self.next
        base = self._atom(adding)
        symbol = self._take("**", "^")
        if not symbol:
            return base
        power = self._advance().token
        if first.token not in (".", *CLOSERS) or not power.isdecimal() or not int(power):
            raise InputError(
                f"{symbol} crosses terms, as in (a + b){symbol}2. Write a power inside I(), as in"
                " I(x**2)"
            )
        terms = base
        for _ in range(min(int(power) - 1, len(base))):  # higher powers add nothing
            terms = _crossed(terms, base)
        return terms

    def _atom(self, adding: bool) -> Terms:
        """Read a sum in brackets, the dot, or one factor."""
        if opener := self._take(*CLOSERS):
            return self._sum(CLOSERS[opener], adding)
        if self._take("."):
            return self._terms(Expression(name, (name,)) for name in self.dot)
        if self.next.kind is Token.Kind.NAME:
            return self._terms([self.names.of_column(self._advance().token)])
        if self.next.kind is Token.Kind.PYTHON:
            factors = self.names.factors_of(self._advance().token)
            return _merged(self._terms(factors))
        raise self._unexpected()

    def _terms(self, factors: Iterable[Expression]) -> Terms:
        """One main effect for each of these factors."""
        return _add({}, ([self._number(factor)] for factor in factors))

    def _number(self, factor: Expression) -> int:
        """The factor's position in `factors`, to which it is added if it is new."""
        key = factor.name, factor.code
        if key not in self._numbers:
            self._numbers[key] = len(self.factors)
            self.factors.append(factor)
        return self._numbers[key]

    def _unexpected(self) -> InputError:
        return InputError(
            f"cannot parse the formula at {self.next.token}. Arithmetic and comparisons go inside"
            " I(), as in I(x > 0). A name with a space, or one such as `2019`, goes in backticks"
        )


def _tokens(code: str) -> Iterator[Token]:
    """formulaic's tokens, with adjacent operators split and the % of `%in%` put back."""
    for token in tokenize(code):
        if token.kind is not Token.Kind.OPERATOR:
            yield token
        elif code[token.source_start or 0] == "%":
            yield Token(f"%{token.token}%", kind="operator")
        else:
            yield from (Token(s, kind="operator") for s in re.findall(r"\*\*|.", token.token))
    yield Token(END, kind="context")


def _add(terms: Terms, products: Iterable[Iterable[int]]) -> Terms:
    """Add to `terms`, in place, the products that it does not have yet."""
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
    """The product of each term on the left with each on the right."""
    if not (left and right):
        raise InputError("one side of an interaction has no terms")
    return _add({}, (a + b for a in left.values() for b in right.values()))


def _merged(terms: Terms) -> Terms:
    """Combine all the terms into one interaction, so that a + b becomes a:b."""
    return _add({}, [chain(*terms.values())]) if terms else {}
