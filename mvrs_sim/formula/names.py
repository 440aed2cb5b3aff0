"""Finding the columns in a formula's code, whatever they are called.

`ColumnNames` turns the text of one factor into an `Expression`. It parses the text as Python and
rewrites it, so that `log(x)` becomes `log(__columns__["x"])`. On the way, it makes arithmetic on
booleans behave as in R, and refuses code that Python would run but not as the user means it.
"""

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

# Methods whose result depends on many rows. The first pass finds most such code by trying rows one
# at a time, but it would miss x.fillna(x.mean()) if few values are missing.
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
    "cluster": 'the option cluster="id"',
    "%in%": "x.isin([1, 2])", "%%": "%", "%/%": "//", "&&": "&", "||": "|", "!": "~",
}  # fmt: skip


class UnknownColumn(InputError):
    """A name that is not a column. The caller adds how the header was read, a likely cause."""


def parse_python(code: str) -> ast.Expression:
    """Parse an expression, or say what to write instead."""
    try:
        return ast.parse(code, mode="eval")
    except SyntaxError as error:
        words = re.findall(r"[\w.]+|%\w*/?%|&&|\|\||!(?!=)", code)
        from_r = [word for word in words if word in FROM_R and not word.isidentifier()]
        if from_r:
            hint = _hint_for_r(from_r[0])
        else:
            hint = ". A name with a space, or one such as `class`, goes in backticks"
        raise InputError(f"cannot parse {code}: {error.msg}{hint}") from None
    except MemoryError:  # which is how Python's parser says that it went too deep
        raise RecursionError from None


def _hint_for_r(word: str) -> str:
    return f". For R's {word}, write {FROM_R[word]}" if word in FROM_R else ""


def _column_code(column: str) -> str:
    """The code that stands for a column."""
    return ast.unparse(ast.Subscript(ast.Name(COLUMNS), ast.Constant(column)))


class ColumnNames:
    """Knows a table's columns, and makes expressions of text that names them.

    `context` holds the caller's own variables. A column hides a variable of the same name.
    """

    def __init__(self, columns: Sequence[str], context: Mapping[str, Any]) -> None:
        self.columns = columns
        self.context = context
        # Python normalises the names in code, so that µ arrives as μ.
        self.known = {unicodedata.normalize("NFKC", name): name for name in columns}
        self.known.update({name: name for name in columns})
        self.aliases: dict[str, str] = {}

    def find(self, name: str) -> str | None:
        """The column that a name or an alias stands for, if any."""
        return self.known.get(name) or self.known.get(unicodedata.normalize("NFKC", name))

    def column(self, name: str) -> str:
        """As `find`, for a name that must be a column."""
        column = self.find(name)
        if column is not None:
            return column
        if self.find(name.partition(".")[0]):
            raise InputError(f"unknown column {name!r}. If it is Python, write I({name})")
        raise UnknownColumn(f"{unknown_name('column', name, self.columns)}{_hint_for_r(name)}")

    def alias(self, column: str) -> str:
        """A name for the column that the parser cannot take for code, or for the intercept's 1."""
        is_dotted_name = re.fullmatch(r"[^\W\d]\w*(\.[^\W\d]\w*)*", column)
        if is_dotted_name and not any(map(keyword.iskeyword, column.split("."))):
            return column
        alias = self.aliases.setdefault(column, f"__column_{len(self.aliases)}__")
        self.known[alias] = column
        return alias

    def without_backticks(self, text: str) -> str:
        """Replace each `quoted name` by its alias."""
        return re.sub(r"`([^`]*)`", lambda quoted: self.alias(self.column(quoted[1])), text)

    def of_column(self, name: str) -> Expression:
        return Expression(self.column(name), (self.column(name),))

    def of_option(self, text: str) -> Expression:
        """For an argument such as `offset`, which is a column's exact name or else code."""
        if self.find(text):
            return self.of_column(text)
        return self.of_code(self.without_backticks(text))

    def factors_of(self, code: str) -> list[Expression]:
        """The one factor that this code is, or one for each argument of `strata(a, b)`."""
        match parse_python(code.strip()).body:
            case ast.Call(ast.Name("strata"), arguments, options):
                if options or not arguments:
                    raise InputError("strata() takes one or more columns, and no options")
                return [self.of_code(f"strata({ast.unparse(each)})") for each in arguments]
        return [self.of_code(code)]

    def of_code(self, code: str) -> Expression:
        """The expression for one factor's Python code."""
        tree = parse_python(code.strip())
        name = " ".join(code.split())
        with suppress(RecursionError):  # a sum of hundreds of columns is named as it was typed
            name = ast.unparse(tree)
        name = re.sub(r"__column_\d+__", lambda alias: f"`{self.known[alias[0]]}`", name)
        match tree.body:
            case ast.Call(ast.Name("offset"), [inner], []):
                tree.body = inner
            case ast.Call(ast.Name("strata"), [ast.Call(ast.Name("C" | "factor")) as inner], []):
                tree.body = inner
            case ast.Call(ast.Name("strata") as function, [_], []):
                function.id = "C"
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
    """Turns columns into look-ups by name, and hands each stateful transform its state.

    It gathers the fields of an `Expression` as it goes. `bound` has the variables of lambdas and
    comprehensions, and `mixes_rows` says that a method such as `mean` was applied to a column.
    """

    names: ColumnNames
    columns: list[str] = field(default_factory=list)
    context: dict[str, Any] = field(default_factory=dict)
    stateful: list[str] = field(default_factory=list)
    used_as_text: list[str] = field(default_factory=list)
    compared_with_text: list[str] = field(default_factory=list)
    bound: set[str] = field(default_factory=set)
    mixes_rows: bool = False

    def visit_Expression(self, node: ast.Expression) -> ast.AST:
        for inner in ast.walk(node):
            if isinstance(inner, ast.arg):
                self.bound.add(inner.arg)
            elif isinstance(inner, ast.Name) and isinstance(inner.ctx, ast.Store):
                self.bound.add(inner.id)
        if both := [name for name in self.bound if self.names.find(name)]:
            raise InputError(f"the formula's variable {both[0]!r} is also a column. Rename it")
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if self.names.find(node.id):
            return self._column(node.id)
        if node.id in self.bound or self._resolve(node.id, is_called=False) is not None:
            return node
        return self._column(node.id)  # which reports it as an unknown column

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        if self.names.find(dotted) is not None:  # such as R's Sepal.Length
            return self._column(dotted)
        if not re.fullmatch(r"(np|pd|contr)\.\w+", dotted):
            self.generic_visit(node)
            if node.attr == "str":
                self.used_as_text += _as_stored([node.value])
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        # Python reads x > 0 & flag as x > (0 & flag).
        if any(map(_is_and_or, _sides_without_parentheses(node))):
            raise InputError("beside & or |, a comparison needs parentheses: (x > 0) & (z > 0)")
        self.generic_visit(node)
        self._compare([node.left, *node.comparators])
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.Add | ast.Sub):
            return self._sum(node)
        self.generic_visit(node)
        sides = node.left, node.right
        if _is_and_or(node):
            _as_stored(sides)
            is_bit_mask = any(isinstance(side, ast.Constant | ast.Name) for side in sides)
            if not is_bit_mask:
                _require_booleans(node, "& and | join booleans, as in (a != 0) & (b != 0)")
        elif isinstance(node.op, ast.BitXor):
            _require_booleans(node, "in Python ^ is the exclusive or. A power is written **")
        elif not isinstance(node.op, ast.Mult):  # which is right for booleans
            node.left = _as_number(node.left)
            node.right = _as_number(node.right)
        return node

    def _sum(self, node: ast.expr) -> ast.AST:
        """Make a chain of + and - one flat call, as Python cannot nest hundreds of additions."""
        signs = ""
        operands = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            sign = "+" if isinstance(node.op, ast.Add) else "-"
            signs = sign + signs
            operands.append(node.right)
            node = node.left
        return _call(SUM, ast.Constant(signs), *map(self.visit, [node, *reversed(operands)]))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub):
            node.operand = _as_number(node.operand)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self._method_call(node)
        name = node.func.id
        if name == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))  # formulaic's Q("unit price")
        function = self._resolve(name)
        if function is None:
            raise _unknown_function(name)
        if name == "factor" and function is FUNCTIONS["C"]:
            node.func.id = "C"
            if len(node.args) > 1:  # R's second argument is the levels, and C's the contrasts
                node.keywords.append(ast.keyword("levels", node.args.pop()))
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

    def _method_call(self, node: ast.Call) -> ast.AST:
        """Rewrite a call such as `x.clip(0)` or `np.log(x)`."""
        is_summary = getattr(node.func, "attr", None) in SUMMARIES
        has_axis = any(option.arg == "axis" for option in node.keywords)
        n_before = len(self.columns)
        self.generic_visit(node)
        uses_columns = len(self.columns) > n_before
        if is_summary and uses_columns and not has_axis:
            self.mixes_rows = True
        if isinstance(node.func, ast.Attribute):
            self._adapt_operands(node.func.value, node.func.attr, node.args)
        return node

    def _column(self, name: str) -> ast.AST:
        """Record the use of a column, and give the code that looks it up."""
        self.columns.append(self.names.column(name))
        return ast.parse(_column_code(self.columns[-1]), mode="eval").body

    def _adapt_operands(self, owner: ast.expr, method: str, arguments: list[ast.expr]) -> None:
        """Treat a method that compares, adds or converts as its operator is treated."""
        maps_text = method == "map" and any(map(self._is_text, arguments[:1]))
        if method in COMPARISONS or maps_text:
            is_numpy = ast.unparse(owner) == "np"
            self._compare(arguments[:2] if is_numpy else [owner, *arguments[:1]])
        elif method in ("add", "sub", "subtract"):
            arguments[:] = map(_as_number, arguments)
        elif method == "astype" and arguments:
            columns = _as_stored([owner])
            if re.search(r"\bstr", ast.unparse(arguments[0])):
                self.used_as_text += columns

    def _compare(self, sides: Sequence[ast.AST]) -> None:
        """Let a comparison see columns as they are stored, and note any compared with text."""
        columns = _as_stored(sides)
        if any(map(self._is_text, sides)):
            self.compared_with_text += columns

    def _is_text(self, node: ast.AST) -> bool:
        """Whether this is a string, or a collection of them, written out or the caller's own."""
        try:
            value = self.context[node.id] if isinstance(node, ast.Name) else ast.literal_eval(node)
        except (KeyError, ValueError, TypeError):
            return False
        values = value if isinstance(value, list | tuple | set | dict) else [value]
        return bool(values) and all(isinstance(item, str) for item in values)

    def _resolve(self, name: str, is_called: bool = True) -> Any:
        """Find what a name means if it is not a column, and keep it if it is the caller's own.

        A built-in function gives way to the caller's function of that name, but not to a constant.
        C() gives way to nothing.
        """
        own = self.names.context.get(name)
        reserved = FUNCTIONS if is_called else TRANSFORMS  # `factor` may be the caller's constant
        may_override = callable(own) and name != "C"
        if own is not None and (name not in reserved or may_override):
            self.context[name] = Module(own.__name__) if isinstance(own, ModuleType) else own
            return own
        return FUNCTIONS.get(name, getattr(builtins, name, None))


def _unknown_function(name: str) -> InputError:
    if name in FROM_R:
        return InputError(f"unknown function {name!r}{_hint_for_r(name)}")
    if callable(getattr(np, name, None)):
        return InputError(f"unknown function {name!r}. Write np.{name}")
    return unknown_name("function", name, [*FUNCTIONS, "offset", "strata"])


def _is_and_or(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def _sides_without_parentheses(node: ast.Compare) -> list[ast.expr]:
    """The operands of a comparison that were written without parentheses.

    The syntax tree keeps no parentheses, but an operand that has them starts or ends inside the
    whole comparison.
    """
    *middle, last = node.comparators
    sides = middle
    if node.left.col_offset == node.col_offset:
        sides.append(node.left)
    if last.end_col_offset == node.end_col_offset:
        sides.append(last)
    return sides


def _require_booleans(node: ast.BinOp, advice: str) -> None:
    """Wrap both operands in a check, which fails with this advice."""
    node.left = _call(LOGICAL, node.left, ast.Constant(advice))
    node.right = _call(LOGICAL, node.right, ast.Constant(advice))


def _as_number(node: ast.expr) -> ast.expr:
    """Wrap the code so that booleans become 0 and 1."""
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
