"""A formula means what it means in R."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import matrix_rank
from numpy.testing import assert_allclose

from mvrs_sim import InputError, fit_formula

LEFT = ["y - z", "y / z", "-y", "2 * y", "y**2", "y > 1.5", "f - k", "log(y) - log(z, 2)"]
RIGHT = [
    f"{start}{a} {operator} {b}"
    for start in ("", "0 + ")
    for a in "xfg"
    for operator in ("+", "*", ":", "/", "%in%")
    for b in "zkh"
]
RIGHT += ["(x + f + g)^2 - x:g", "g / (x + f) - 1", "(x - 1)", "x - (0 + z)", "(g + f) / x"]
RIGHT += ["x * g %in% h", "I(f * k):x", "x:I(x > 0)", "sqrt(z) + abs(x)", "factor(i):x"]
RIGHT += ["ifelse(f, x, 1)", "ifelse(x > 0, g, 'no')", "cbind(x, z):g", "I(i - f - (k - x))"]
IN_R = """
table <- read.csv("table.csv")
for (formula in readLines("formulas.txt")) {
  rows <- model.frame(as.formula(formula), table)
  cat(format(cbind(model.response(rows), model.matrix(terms(rows), rows)), digits = 15), "\\n")
}
"""


@pytest.fixture
def table():
    rng, N = np.random.default_rng(0), 100
    numbers = {"y": rng.uniform(1, 2, N), "x": rng.normal(size=N), "z": rng.uniform(1, 3, N)}
    flags = {"f": rng.random(N) < 0.5, "k": rng.random(N) < 0.5, "i": rng.integers(3, size=N)}
    labels = {"g": rng.choice(["a", "b", "c"], N), "h": rng.choice(["K", "1"], N)}
    return pd.DataFrame(numbers | flags | labels)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_the_response_and_the_span_are_those_of_model_matrix(rows_of, table, tmp_path):
    formulas = [f"{left} ~ x" for left in LEFT] + [f"y ~ {right}" for right in RIGHT]
    (tmp_path / "formulas.txt").write_text("\n".join(formulas) + "\n")
    (tmp_path / "run.R").write_text(IN_R)
    (tmp_path / "table.csv").write_text(
        table.to_csv(index=False).replace("True", "TRUE").replace("False", "FALSE")
    )
    printed = subprocess.check_output(["Rscript", "run.R"], cwd=tmp_path, text=True)
    for formula, line in zip(formulas, printed.splitlines(), strict=True):
        y, *theirs = np.array(line.split(), float).reshape(-1, len(table))
        rows = rows_of(table, formula)
        batch = rows.load().data
        ours = [np.ones(len(y))] * rows.encoder.formula.intercept + list(np.asarray(batch.X).T)
        assert_allclose(batch.y, y, err_msg=formula)
        ranks = {matrix_rank(columns, 1e-8) for columns in (ours, theirs, ours + theirs)}
        assert len(ranks) == 1, formula


@pytest.mark.parametrize(
    ("right", "columns"),
    [
        ("f * x", ["f", "x", "f:x"]),
        ("f / x", ["f", "f:x", "f[False]:x"]),
        ("0 + f + k", ["f", "k", "f[False]"]),
        ("0 + f + h", ["f", "h[1]", "h[K]"]),
        ("x %in% h", ["h[1]:x", "h[K]:x"]),
        ("factor(i, [2, 1, 0])", ["factor(i, [2, 1, 0])[T.1]", "factor(i, [2, 1, 0])[T.0]"]),
    ],
)
def test_a_boolean_keeps_its_name_and_false_comes_last(rows_of, right, columns, table):
    assert rows_of(table, f"y ~ {right}").columns == columns


def test_each_value_of_a_boolean_has_its_slope(table):
    fit = fit_formula("y ~ f / x", table, "linear")
    for name, rows in [("f:x", table[table.f]), ("f[False]:x", table[~table.f])]:
        line = np.polyfit(rows.x, rows.y, 1)
        assert fit.params[name] == pytest.approx(line[0])
        assert_allclose(fit.predict(rows), np.polyval(line, rows.x))


def test_a_boolean_filled_with_a_number_is_a_number_in_every_chunk(rows_of, table, small_chunks):
    table["f"] = table.f.astype("boolean").mask(table.index == 0)
    assert rows_of(table, "y ~ 0 + I(f.fillna(0.5))").columns == ["I(f.fillna(0.5))"]


def test_ifelse_drops_a_row_only_for_what_it_uses(rows_of):
    table = {"y": range(5), "t": [True, False, True, None, False], "a": [1, None, None, 4, 5]}
    rows = rows_of(table, "y ~ ifelse(t, a, -1)")
    assert rows.load().data.X[:, 0].tolist() == [1, -1, -1]
    assert rows_of(table, "y ~ ifelse(a > 2, a, -1)").index.n_dropped == 2


def test_cbind_counts_successes_and_failures():
    table = {"dose": [1, 2, 3, 4], "n": [40, 50, 60, 70], "dead": [4, 12, 34, 58]}
    expected = fit_formula("dead / n ~ dose", table, freq_weight="n")
    for left, noted in [("cbind(dead, n - dead)", False), ("dead + (n - dead)", True)]:
        fit = fit_formula(f"{left} ~ cbind(dose)", table)
        assert_allclose([fit.params, fit.bse], [expected.params, expected.bse])
        assert any("successes and failures" in note for note in fit.notes) == noted
    with pytest.raises(InputError, match="cbind"):
        fit_formula("dead + n + dose ~ 1", table)


def test_a_sum_of_400_columns(rows_of):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 401))).add_prefix("q")
    total = "".join(f" {'+-'[i % 3 == 0]} q{i}" for i in range(2, 401))
    signs = np.where(np.arange(1, 401) % 3, 1, -1)
    X = rows_of(table, f"q0 ~ I(q1{total})").load().data.X
    assert_allclose(X[:, 0], table.iloc[:, 1:] @ signs)
