"""Which columns an expression can do without, because it deals with their gaps itself."""

import ast
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache

from mvrs_sim.formula.expressions import COLUMNS, STORED

HANDLERS = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
# These take a value from one argument or another, so a gap in the one that is taken shows.
CHOOSERS = {"fillna", "where", "mask", "ifelse"}


@lru_cache(maxsize=1024)
def handled_columns(code: str) -> frozenset[str]:
    """The columns to which `fillna`, `isna` or the like is applied, and those used in their place.

    In `(a > 0) & b.isna()` that is b alone: a gap in a would pass for False. As in R, so are
    those that only `ifelse` chooses from.
    """
    tree = ast.parse(code, mode="eval")
    subjects = [_subject(node) for node in ast.walk(tree) if _called(node) in HANDLERS]
    if not subjects:
        chosen = Counter(name for node in _branches(tree) for name in _columns(node))
        return frozenset(chosen.keys() - (Counter(_columns(tree)) - chosen).keys())
    return frozenset(name for node in [*subjects, *_choices(tree)] for name in _columns(node))


def _called(node: ast.AST) -> str | None:
    match node:
        case ast.Call(ast.Name(name) | ast.Attribute(attr=name)):
            return name
    return None


def _subject(call: ast.AST) -> ast.AST:
    """The x of `x.isna()` or of `pd.isna(x)`."""
    match call:
        case ast.Call(ast.Attribute(owner)) if any(_columns(owner)):
            return owner
    return call


def _choices(node: ast.AST) -> Iterator[ast.AST]:
    """The z of `x.fillna(z)` or of `np.where(x.isna(), z, x)`, unless a comparison hides it."""
    if isinstance(node, ast.Call) and (name := _called(node)) in CHOOSERS:
        choices = node.args if name == "fillna" else node.args[1:]
        yield from (choice for choice in choices if not any(map(_hides_missing, ast.walk(choice))))
    if not _hides_missing(node):
        for child in ast.iter_child_nodes(node):
            yield from _choices(child)


def _branches(node: ast.AST) -> Iterator[ast.AST]:
    """What an `ifelse` may choose, in which a gap would show."""
    if isinstance(node, ast.Call) and _called(node) == "ifelse":
        for choice in node.args[1:]:
            yield from _branches(choice) if any(map(_hides_missing, ast.walk(choice))) else [choice]
    elif not _hides_missing(node):
        for child in ast.iter_child_nodes(node):
            yield from _branches(child)


def _hides_missing(node: ast.AST) -> bool:
    """Comparisons and conversions do, and they are what takes a column as it is stored."""
    return isinstance(node, ast.Compare) or (isinstance(node, ast.Name) and node.id == STORED)


def _columns(tree: ast.AST) -> Iterator[str]:
    for node in ast.walk(tree):
        match node:
            case ast.Subscript(ast.Name(form), ast.Constant(str(name))) if form in (
                COLUMNS,
                STORED,
            ):
                yield name
