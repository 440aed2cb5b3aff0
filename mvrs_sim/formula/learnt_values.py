"""A formula written out with the values that its transforms learnt from the table.

`scale(x)` learns a mean and a standard deviation, and `bs(x, df=6)` its knots. On other rows they
would learn others, and so describe another model. With the values written in, the formula gives
the same columns on any rows.
"""

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from mvrs_sim.formula.expressions import Expression
from mvrs_sim.formula.parse import Formula
from mvrs_sim.formula.stateful import BASES, SCALINGS
from mvrs_sim.io.csv.values import quoted

CUBIC_SPLINES = ("cr", "cs", "cc")
# The arguments of bs after x, in order.
BS_ARGUMENTS = ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound")


def with_learnt_values(formula: Formula) -> str:
    """The formula's text, term by term. An offset that was given as an option is left out."""
    assert formula.response is not None
    left = _code(formula.response)
    if formula.failures:
        left = f"cbind({left}, {_code(formula.failures)})"
    factors = [_as_factor(factor) for factor in formula.factors]
    terms = [":".join(factors[i] for i in term) for term in formula.terms if term]
    if not formula.intercept:
        terms.insert(0, "0")
    offsets = [_code(offset) for offset in formula.offsets if offset.is_offset]
    return f"{left} ~ {' + '.join([*(terms or ['1']), *offsets])}"


def _as_factor(expression: Expression) -> str:
    """Code that is not a call needs braces, or its operators would be taken for the formula's."""
    code = _code(expression)
    if expression.code is None:
        return code
    match ast.parse(_without_backticks(code)[0], mode="eval").body:
        case ast.Call(ast.Name() | ast.Attribute(ast.Name())):
            return code
    return f"{{{code}}}"


def _code(expression: Expression) -> str:
    """An expression's code, with the learnt values written in."""
    if expression.code is None:
        return quoted(expression.name)
    if not expression.states:
        return expression.name
    code, backticked = _without_backticks(expression.name)
    tree = _Writer(expression).visit(ast.parse(code, mode="eval"))
    return re.sub(r"__quoted_(\d+)__", lambda alias: backticked[int(alias[1])], ast.unparse(tree))


def _without_backticks(code: str) -> tuple[str, list[str]]:
    """The code with a Python name in the place of each backticked one, and those that it had."""
    backticked = re.findall(r"`[^`]*`", code)
    for number, name in enumerate(backticked):
        code = code.replace(name, f"__quoted_{number}__")
    return code, backticked


class _Writer(ast.NodeTransformer):
    """Rewrites each transform in an expression with its state, which holds the learnt values."""

    def __init__(self, expression: Expression) -> None:
        self.expression = expression
        self.states = list(expression.states)  # in the order of the visits, the innermost first

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        name = getattr(node.func, "id", None)
        if name not in (*SCALINGS, *BASES) or not node.args or not self.states:
            return node
        state = self.states.pop(0)
        x = ast.unparse(node.args[0])
        if name in SCALINGS and "center" in state:
            code = _scaling(x, state)
        elif name == "poly" and "alpha" in state:
            code = _polynomials(x, state)
        elif name in (*CUBIC_SPLINES, "bs") and "knots" in state:
            code = self._spline(name, x, node, state)
        else:
            return node  # nothing was learnt, as with poly(x, 2, raw=True)
        return ast.parse(code, mode="eval").body

    def _spline(self, name: str, x: str, call: ast.Call, state: Mapping[str, Any]) -> str:
        """The call with its knots and bounds in the place of its degrees of freedom."""
        given = {option.arg: ast.unparse(option.value) for option in call.keywords}
        knots = [float(knot) for knot in state["knots"]]
        if name == "bs":
            given |= dict(zip(BS_ARGUMENTS, map(ast.unparse, call.args[1:]), strict=False))
            degree = self.expression.run(given.get("degree", "3"), None)
            inner_knots = knots[degree + 1 : -degree - 1]  # each bound is there degree + 1 times
        else:
            inner_knots = knots[1:-1]
            if state["constraints"] is not None:
                given["constraints"] = repr(np.asarray(state["constraints"]).tolist())
        given.pop("df", None)
        given["knots"] = repr(inner_knots)
        given["lower_bound"] = repr(knots[0])
        given["upper_bound"] = repr(knots[-1])
        return f"{name}({x}, {', '.join(f'{option}={value}' for option, value in given.items())})"


def _scaling(x: str, state: Mapping[str, Any]) -> str:
    """The code of `x` less its learnt centre, and divided by any learnt scale."""
    centred = _minus(x, 0.0 if state["center"] is None else state["center"])
    if state["scale"] is None:
        return f"I({centred})"
    return f"I({centred} / {float(state['scale'])!r})"


def _polynomials(x: str, state: Mapping[str, Any]) -> str:
    """poly takes no learnt values, so each polynomial is written as a product over its roots.

    The roots of the k-th are the eigenvalues of the first k rows and columns of the Jacobi matrix
    of their recurrence.
    """
    degree = len(state["alpha"])
    diagonal = np.array([state["alpha"][k] for k in range(degree)])
    norms = np.sqrt([state["norms2"][k] for k in range(degree + 1)])
    off_diagonal = norms[1:] / norms[:-1]
    columns = []
    for k in range(1, degree + 1):
        roots = eigvalsh_tridiagonal(diagonal[:k], off_diagonal[: k - 1])
        product = " * ".join(_minus(x, root) for root in roots)
        columns.append(f"{product} / {float(norms[k])!r}")
    return f"np.column_stack([{', '.join(columns)}])"


def _minus(x: str, value: float) -> str:
    """The code of x − value, with every digit of the value."""
    sign = "-" if value >= 0 else "+"
    return f"(({x}) {sign} {abs(float(value))!r})"
