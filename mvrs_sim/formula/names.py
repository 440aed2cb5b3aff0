"""Finding the columns in a formula's code, whatever they are called."""

import ast
import builtins
import keyword
import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.formula.expressions import (
    AS_NUMBER,
    COLUMNS,
    FUNCTIONS,
    LOGICAL,
    STATES,
    STORED,
    SUM,
    Expression,
    Module,
    depends_on_other_rows,
)

# Trying rows one at a time catches most such calls, but not x.fillna(x.mean()) with few gaps.
SUMMARIES = {"mean", "median", "mode", "quantile", "percentile", "std", "var", "sum", "min", "max",
             "nanmean", "nanmedian", "ffill", "bfill", "interpolate"}  # fmt: skip
# Methods that compare a column's values with their first argument.
COMPARISONS = {"isin", "between", "eq", "ne", "lt", "le", "gt", "ge"}
# What R has and Python spells otherwise.
FROM_R = {
    "TRUE": "True", "FALSE": "False", "NA": "np.nan", "pi": "np.pi", "c": "[1, 2]",
    "as.factor": "factor(x)", "as.numeric": "x.astype(float)", "as.integer": "x.astype(int)",
    "is.na": "x.isna()", "relevel": 'C(g, Treatment("b"))', "interaction": "a:b",
    "cut": "pd.cut(x, [0, 5, 9])", "ns": 'cr(x, df=4, constraints="center")',
    "pmin": "np.minimum(a, b)", "pmax": "np.maximum(a, b)", "ceiling": "np.ceil(x)",
    "%in%": "x.isin([1, 2])", "%%": "%", "%/%": "//", "&&": "&", "||": "|", "!": "~",
}  # fmt: skip


class UnknownColumn(InputError):
    """How the file's header was read may be the cause."""


def parse_python(code: str) -> ast.Expression:
    try:
        return ast.parse(code, mode="eval")
    except SyntaxError as error:
        words = re.findall(r"[\w.]+|%\w*/?%|&&|\|\||!(?!=)", code)
        hint = next(filter(None, (_from_r(w) for w in words if not w.isidentifier())), "")
        hint = hint or ". A name with a space, or one such as `class`, goes in backticks"
        raise InputError(f"cannot parse {code}: {error.msg}{hint}") from None
    except MemoryError:  # which is how Python's parser says that it went too deep
        raise RecursionError from None


def _from_r(word: str) -> str:
    return f". For R's {word}, write {FROM_R[word]}" if word in FROM_R else ""


def _column_code(column: str) -> str:
    """The code that stands for a column."""
    return ast.unparse(ast.Subscript(ast.Name(COLUMNS), ast.Constant(column)))


class ColumnNames:
    """Tells which names in a formula are columns."""

    def __init__(self, columns: Sequence[str], context: Mapping[str, Any]) -> None:
        self.columns, self.context = columns, context
        # Python normalises the names in code, so that µ arrives as μ.
        self.known = {unicodedata.normalize("NFKC", name): name for name in columns}
        self.known.update({name: name for name in columns})
        self.aliases: dict[str, str] = {}

    def find(self, name: str) -> str | None:
        return self.known.get(name) or self.known.get(unicodedata.normalize("NFKC", name))

    def column(self, name: str) -> str:
        if (column := self.find(name)) is None:
            if self.find(name.partition(".")[0]):
                raise InputError(f"unknown column {name!r}. If it is Python, write I({name})")
            raise UnknownColumn(f"{unknown_name('column', name, self.columns)}{_from_r(name)}")
        return column

    def alias(self, column: str) -> str:
        """A name that the parser cannot take for code, or for the intercept's 1."""
        if re.fullmatch(r"[^\W\d]\w*(\.[^\W\d]\w*)*", column) and not any(
            map(keyword.iskeyword, column.split("."))
        ):
            return column
        alias = self.aliases.setdefault(column, f"__column_{len(self.aliases)}__")
        self.known[alias] = column
        return alias

    def without_backticks(self, text: str) -> str:
        return re.sub(r"`([^`]*)`", lambda quoted: self.alias(self.column(quoted[1])), text)

    def of_column(self, name: str) -> Expression:
        return Expression(self.column(name), (self.column(name),))

    def of_option(self, text: str) -> Expression:
        return (
            self.of_column(text) if self.find(text) else self.of_code(self.without_backticks(text))
        )

    def of_code(self, code: str) -> Expression:
        tree, name = parse_python(code.strip()), " ".join(code.split())
        with suppress(RecursionError):  # a sum of hundreds of columns is named as it was typed
            name = ast.unparse(tree)
        name = re.sub(r"__column_\d+__", lambda alias: f"`{self.known[alias[0]]}`", name)
        match tree.body:
            case ast.Call(ast.Name("offset"), [inner], []):
                tree.body = inner
        rewriter = _Rewriter(self)
        tree = rewriter.visit(tree)
        if not rewriter.columns:
            raise InputError(f"{name} uses none of the table's columns")
        if rewriter.mixes_rows:
            raise depends_on_other_rows(name)
        states: list[dict[str, Any]] = [{} for _ in rewriter.stateful]
        columns = tuple(dict.fromkeys(rewriter.columns))
        return Expression(
            name,
            columns,
            ast.unparse(tree),
            rewriter.context,
            rewriter.stateful,
            states,
            used_as_text=rewriter.used_as_text + rewriter.compared_with_text,
            compared_with_text=rewriter.compared_with_text,
        )


@dataclass
class _Rewriter(ast.NodeTransformer):
    """Turns columns into look-ups by name, and hands each stateful transform its state."""

    names: ColumnNames
    columns: list[str] = field(default_factory=list)
    context: dict[str, Any] = field(default_factory=dict)
    stateful: list[str] = field(default_factory=list)
    used_as_text: list[str] = field(default_factory=list)
    compared_with_text: list[str] = field(default_factory=list)
    bound: set[str] = field(default_factory=set)
    mixes_rows: bool = False

    def visit_Expression(self, node: ast.Expression) -> ast.AST:
        for inner in ast.walk(node):  # the variables of lambdas and comprehensions
            if isinstance(inner, ast.arg):
                self.bound.add(inner.arg)
            elif isinstance(inner, ast.Name) and isinstance(inner.ctx, ast.Store):
                self.bound.add(inner.id)
        if both := [name for name in self.bound if self.names.find(name)]:
            raise InputError(f"the formula's variable {both[0]!r} is also a column. Rename it")
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if self.names.find(node.id) or (
            node.id not in self.bound and self._resolve(node.id, is_called=False) is None
        ):
            return self._column(node.id)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        if self.names.find(dotted) is not None:  # such as R's Sepal.Length
            return self._column(dotted)
        if not re.fullmatch(r"(np|pd|contr)\.\w+", dotted):
            self.generic_visit(node)
            self.used_as_text += _as_stored([node.value]) if node.attr == "str" else []
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        # Python reads x > 0 & flag as x > (0 & flag). Only its place shows a side's parentheses.
        first, *others = node.left, *node.comparators
        bare = [first] * (first.col_offset == node.col_offset) + others[:-1]
        bare += others[-1:] * (others[-1].end_col_offset == node.end_col_offset)
        if any(isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr) for side in bare):
            raise InputError("beside & or |, a comparison needs parentheses: (x > 0) & (z > 0)")
        self.generic_visit(node)
        self._compare([node.left, *node.comparators])
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.Add | ast.Sub):
            return self._sum(node)
        self.generic_visit(node)
        sides = node.left, node.right
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            _as_stored(sides)
            if not any(isinstance(side, ast.Constant | ast.Name) for side in sides):  # a bit mask
                advice = ast.Constant("& and | join booleans, as in (a != 0) & (b != 0)")
                node.left, node.right = (_call(LOGICAL, side, advice) for side in sides)
        elif isinstance(node.op, ast.BitXor):
            advice = ast.Constant("in Python ^ is the exclusive or. A power is written **")
            node.left, node.right = (_call(LOGICAL, side, advice) for side in sides)
        elif not isinstance(node.op, ast.Mult):  # which is right for booleans
            node.left, node.right = _as_number(node.left), _as_number(node.right)
        return node

    def _sum(self, node: ast.expr) -> ast.AST:
        """One flat call, as Python cannot nest hundreds of additions."""
        signs, operands = "", []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            signs = "-+"[isinstance(node.op, ast.Add)] + signs
            operands.append(node.right)
            node = node.left
        return _call(SUM, ast.Constant(signs), *map(self.visit, [node, *reversed(operands)]))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        node.operand = _as_number(node.operand) if isinstance(node.op, ast.USub) else node.operand
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            n_before = len(self.columns)
            across_rows = getattr(node.func, "attr", None) in SUMMARIES
            across_rows &= all(option.arg != "axis" for option in node.keywords)
            self.generic_visit(node)
            self.mixes_rows |= across_rows and len(self.columns) > n_before
            if isinstance(node.func, ast.Attribute):
                self._note_method(node.func.value, node.func.attr, node.args)
            return node
        name = node.func.id
        if name == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        if (function := self._resolve(name)) is None:
            hint = _from_r(name) or f". Write np.{name}" * callable(getattr(np, name, None))
            unknown = unknown_name("function", name, [*FUNCTIONS, "offset"])
            raise InputError(f"unknown function {name!r}{hint}") if hint else unknown
        if name == "factor" and function is FUNCTIONS["C"]:  # whose second argument is the levels
            node.func.id = "C"
            node.keywords += [ast.keyword("levels", node.args.pop())] if node.args[1:] else []
        node.args = [self.visit(argument) for argument in node.args]
        match node:  # R's product of booleans is a number, and not two categories
            case ast.Call(ast.Name("I"), [ast.BinOp(op=ast.Mult()) as product]):
                node.args = [_as_number(product)]
        node.keywords = [self.visit(argument) for argument in node.keywords]
        if getattr(function, "__is_stateful_transform__", False) and node.args:
            state = ast.Subscript(ast.Name(STATES), ast.Constant(len(self.stateful)))
            node.keywords.append(ast.keyword("_state", state))
            self.stateful.append(ast.unparse(node))
        return node

    def _column(self, name: str) -> ast.AST:
        self.columns.append(self.names.column(name))
        return ast.parse(_column_code(self.columns[-1]), mode="eval").body

    def _note_method(self, owner: ast.expr, method: str, arguments: list[ast.expr]) -> None:
        if method in COMPARISONS or (method == "map" and any(map(self._is_text, arguments[:1]))):
            self._compare(arguments[:2] if ast.unparse(owner) == "np" else [owner, *arguments[:1]])
        elif method in ("add", "sub", "subtract"):
            arguments[:] = map(_as_number, arguments)
        elif method == "astype" and arguments:
            columns = _as_stored([owner])
            self.used_as_text += columns if re.search(r"\bstr", ast.unparse(arguments[0])) else []

    def _compare(self, sides: Sequence[ast.AST]) -> None:
        columns = _as_stored(sides)
        self.compared_with_text += columns if any(map(self._is_text, sides)) else []

    def _is_text(self, node: ast.AST) -> bool:
        """Whether this is a string, or a collection of them, written out or the caller's own."""
        try:
            value = self.context[node.id] if isinstance(node, ast.Name) else ast.literal_eval(node)
        except (KeyError, ValueError, TypeError):
            return False
        values = value if isinstance(value, list | tuple | set | dict) else [value]
        return bool(values) and all(isinstance(item, str) for item in values)

    def _resolve(self, name: str, is_called: bool = True) -> Any:
        """Find a name that is not a column. A stray `C = 1.0` of the caller's does not hide C()."""
        own = self.names.context.get(name)
        kept = FUNCTIONS if is_called else TRANSFORMS  # `factor` may be the caller's constant
        if own is not None and (name not in kept or (callable(own) and name != "C")):
            self.context[name] = Module(own.__name__) if isinstance(own, ModuleType) else own
            return own
        return FUNCTIONS.get(name, getattr(builtins, name, None))


def _as_number(node: ast.expr) -> ast.expr:
    return node if isinstance(node, ast.Constant) else _call(AS_NUMBER, node)


def _call(function: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function), list(arguments), [])


def _as_stored(nodes: Sequence[ast.AST]) -> list[str]:
    """Switch those of these nodes that are plain columns to their stored type, and name them."""
    columns = []
    for node in nodes:
        match node:
            case ast.Subscript(ast.Name() as table, ast.Constant(str(name))) if table.id == COLUMNS:
                table.id = STORED
                columns.append(name)
    return columns
