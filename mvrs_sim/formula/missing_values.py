"""Which columns may have missing values, because an expression deals with those itself.

A row is normally dropped if any column of the formula is missing in it. But `x.fillna(0)` is
written to keep such rows. This module reads an expression's code to tell the two cases apart. A
column is exempt only if a missing value cannot turn into a wrong number unseen: it must either be
replaced on purpose, or come out as NaN, which drops the row after all.
"""

import ast
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache

from mvrs_sim.formula.expressions import COLUMNS, STORED

# Functions and methods that test for missing values or replace them.
HANDLERS = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
# These take each row's value from one argument or another, and give NaN if the one taken is NaN.
CHOOSERS = {"fillna", "where", "mask", "ifelse"}


@lru_cache(maxsize=1024)
def handled_columns(code: str) -> frozenset[str]:
    """The columns in which a missing value need not drop the row.

    They are those to which `fillna`, `isna` or the like is applied, and those used in their place.
    In `(a > 0) & b.isna()` that is b alone, since a missing a would pass for False. As in R, a
    column is also exempt if it occurs only among the values that `ifelse` chooses from.
    """
    tree = ast.parse(code, mode="eval")
    handled = [_operand(node) for node in ast.walk(tree) if _function_name(node) in HANDLERS]
    if handled:
        nodes = [*handled, *_replacements(tree)]
        return frozenset(name for node in nodes for name in _columns(node))
    in_branches = Counter(name for node in _ifelse_branches(tree) for name in _columns(node))
    elsewhere = Counter(_columns(tree)) - in_branches
    return frozenset(in_branches.keys() - elsewhere.keys())


def _function_name(node: ast.AST) -> str | None:
    """The name of the function or method, if this is a call."""
    match node:
        case ast.Call(ast.Name(name) | ast.Attribute(attr=name)):
            return name
    return None


def _operand(call: ast.AST) -> ast.AST:
    """The code that holds the x of `x.isna()` or of `pd.isna(x)`."""
    match call:
        case ast.Call(ast.Attribute(owner)) if any(_columns(owner)):
            return owner
    return call


def _replacements(node: ast.AST) -> Iterator[ast.AST]:
    """The z of `x.fillna(z)` or of `np.where(x.isna(), z, x)`, if a missing z gives NaN."""
    name = _function_name(node)
    if isinstance(node, ast.Call) and name in CHOOSERS:
        choices = node.args if name == "fillna" else node.args[1:]
        yield from filter(_keeps_missing, choices)
    if not _hides_missing(node):
        for child in ast.iter_child_nodes(node):
            yield from _replacements(child)


def _ifelse_branches(node: ast.AST) -> Iterator[ast.AST]:
    """The values that an `ifelse` chooses from, if a missing value in them gives NaN."""
    if isinstance(node, ast.Call) and _function_name(node) == "ifelse":
        for branch in node.args[1:]:
            if _keeps_missing(branch):
                yield branch
            else:
                yield from _ifelse_branches(branch)
    elif not _hides_missing(node):
        for child in ast.iter_child_nodes(node):
            yield from _ifelse_branches(child)


def _hides_missing(node: ast.AST) -> bool:
    """Whether this may turn NaN into an ordinary value, as comparisons and conversions do.

    Methods that compare or convert are recognised by their taking the column from STORED.
    """
    return isinstance(node, ast.Compare) or (isinstance(node, ast.Name) and node.id == STORED)


def _keeps_missing(tree: ast.AST) -> bool:
    return not any(map(_hides_missing, ast.walk(tree)))


def _columns(tree: ast.AST) -> Iterator[str]:
    """The table's columns in this code, once for each time that they occur."""
    for node in ast.walk(tree):
        match node:
            case ast.Subscript(ast.Name(table), ast.Constant(str(name))):
                if table in (COLUMNS, STORED):
                    yield name
