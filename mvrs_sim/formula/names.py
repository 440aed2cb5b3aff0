"""Finding the columns in a formula's code, whatever they are called."""

import ast
import builtins
import keyword
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.formula.expressions import (
    COLUMNS,
    COUNTED,
    FUNCTIONS,
    STATES,
    STORED,
    Expression,
    Module,
    depends_on_other_rows,
)

# Trying rows one at a time catches most such calls, but not x.fillna(x.mean()) with few gaps.
SUMMARIES = {"mean", "median", "mode", "quantile", "percentile", "std", "var", "sum", "min", "max",
             "nanmean", "nanmedian", "ffill", "bfill", "interpolate"}  # fmt: skip
# Methods that compare a column's values with their first argument.
COMPARISONS = {"isin", "between", "eq", "ne", "lt", "le", "gt", "ge"}


def lookup(column: str) -> str:
    """The code that stands for a column."""
    return ast.unparse(ast.Subscript(ast.Name(COLUMNS), ast.Constant(column)))


class Names:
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
            raise unknown_name("column", name, self.columns)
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

    def of_factor(self, factor: Any, unwrap: bool = False) -> Expression:
        if factor.eval_method.value == "literal":
            raise InputError(
                f"the number {factor.expr} cannot be a term. Write arithmetic inside I(), and a"
                " column with such a name in backticks"
            )
        if factor.eval_method.value == "lookup":
            return Expression(self.column(factor.expr), (self.column(factor.expr),))
        return self.of_code(
            factor.expr.removeprefix("offset") if unwrap else factor.expr, factor.expr
        )

    def of_option(self, text: str) -> Expression:
        if (column := self.find(text)) is not None:
            return Expression(column, (column,))
        code = self.without_backticks(text)
        return self.of_code(code, code)

    def of_code(self, code: str, name: str) -> Expression:
        name = re.sub(r"__column_\d+__", lambda alias: f"`{self.known[alias[0]]}`", name)
        rewriter = _Rewriter(self)
        try:
            tree = rewriter.visit(ast.parse(code.strip(), mode="eval"))
        except SyntaxError as error:
            raise InputError(f"cannot parse {name}: {error.msg}") from None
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
            spelt=rewriter.spelt + rewriter.compared_with_text,
            compared_with_text=rewriter.compared_with_text,
        )


@dataclass
class _Rewriter(ast.NodeTransformer):
    """Turns columns into look-ups by name, and hands each stateful transform its state."""

    names: Names
    columns: list[str] = field(default_factory=list)
    context: dict[str, Any] = field(default_factory=dict)
    stateful: list[str] = field(default_factory=list)
    spelt: list[str] = field(default_factory=list)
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
        if self.names.find(node.id) is not None:
            return self._column(node.id)
        if node.id not in self.bound and self._resolve(node.id) is None:
            raise unknown_name("column", node.id, self.names.columns)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        if self.names.find(dotted) is not None:  # such as R's Sepal.Length
            return self._column(dotted)
        if not re.fullmatch(r"(np|pd|contr)\.\w+", dotted):
            self.generic_visit(node)
            self.spelt += _as_stored([node.value]) if node.attr == "str" else []
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        self._compare([node.left, *node.comparators])
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            _as_stored([node.left, node.right])
        elif not isinstance(node.op, ast.BitXor | ast.Mult):  # which are right for booleans
            node.left, node.right = _counted(node.left), _counted(node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        node.operand = _counted(node.operand) if isinstance(node.op, ast.USub) else node.operand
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
            if name == "factor":
                raise InputError("unknown function 'factor'. For categories, write C(column)")
            raise unknown_name("function", name, [*FUNCTIONS, "offset"])
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(argument) for argument in node.keywords]
        if getattr(function, "__is_stateful_transform__", False) and node.args:
            state = ast.Subscript(ast.Name(STATES), ast.Constant(len(self.stateful)))
            node.keywords.append(ast.keyword("_state", state))
            self.stateful.append(ast.unparse(node))
        return node

    def _column(self, name: str) -> ast.AST:
        self.columns.append(self.names.column(name))
        return ast.parse(lookup(self.columns[-1]), mode="eval").body

    def _note_method(self, owner: ast.expr, method: str, arguments: list[ast.expr]) -> None:
        if method in COMPARISONS or (method == "map" and any(map(self._is_text, arguments[:1]))):
            self._compare(arguments[:2] if ast.unparse(owner) == "np" else [owner, *arguments[:1]])
        elif method in ("add", "sub", "subtract"):
            arguments[:] = map(_counted, arguments)
        elif method == "astype" and arguments:
            columns = _as_stored([owner])
            self.spelt += columns if re.search(r"\bstr", ast.unparse(arguments[0])) else []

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

    def _resolve(self, name: str) -> Any:
        """Find a name that is not a column. A stray `C = 1.0` of the caller's does not hide C()."""
        own = self.names.context.get(name)
        if own is not None and (name not in FUNCTIONS or (callable(own) and name != "C")):
            self.context[name] = Module(own.__name__) if isinstance(own, ModuleType) else own
            return own
        return FUNCTIONS.get(name, getattr(builtins, name, None))


def _counted(node: ast.expr) -> ast.expr:
    return node if isinstance(node, ast.Constant) else ast.Call(ast.Name(COUNTED), [node], [])


def _as_stored(nodes: Sequence[ast.AST]) -> list[str]:
    """Switch those of these nodes that are plain columns to their stored type, and name them."""
    columns = []
    for node in nodes:
        match node:
            case ast.Subscript(ast.Name() as table, ast.Constant(str(name))) if table.id == COLUMNS:
                table.id = STORED
                columns.append(name)
    return columns
