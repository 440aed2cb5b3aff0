import csv
import io
import math
import shutil
import subprocess

import pandas as pd
import pytest

from mvrs_sim.io.spreadsheet import to_csv
from mvrs_sim.report.tables import number, plus_minus, to_latex, to_markdown, to_terminal

NAMES = ["=1+1", "+a", "-b", "@c", " =d", "a|b\nc", "<b>x</b>", r"\input{x} 5% $_&#~^", "[1]", "*"]
FRAME = pd.DataFrame({"=name": NAMES, "value": -0.5})


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.13547, 0.00231, "0.1355 ± 0.0023"),
        (1234.5, 321.0, "1234 ± 321"),
        (-0.004, 0.12, "-0.00 ± 0.12"),
        (3.21e-7, 1.2e-8, "(3.21 ± 0.12)e-07"),
        (0.5, math.nan, "0.500"),
        (0, 0, "0"),
        (math.nan, math.nan, "–"),
    ],
)
def test_a_value_is_shown_to_the_precision_of_its_error(value, error, text):
    assert plus_minus(value, error) == text


def test_numbers_keep_three_digits():
    assert [number(x) for x in (0.01234, 12.34, 1234, 1e-9)] == [
        "0.0123",
        "12.3",
        "1234",
        "1.00e-09",
    ]


def test_csv_text_cannot_be_a_formula_and_numbers_stay_numbers():
    header, *rows = csv.reader(io.StringIO(to_csv(FRAME)))
    assert header == ["'=name", "value"]
    assert [row[0] for row in rows] == [f"'{name}" for name in NAMES[:5]] + NAMES[5:]
    assert {row[1] for row in rows} == {"-0.5"}


def test_markdown_keeps_its_rows_and_has_no_markup():
    lines = to_markdown(FRAME, "A <caption>").splitlines()
    assert lines[0] == r"A \<caption\>"
    assert len(lines) == 4 + len(NAMES)
    assert r"| a\|b c | -0.5 |" in lines
    assert r"| \<b\>x\</b\> | -0.5 |" in lines


def test_latex_has_no_command_of_the_user():
    text = to_latex(FRAME, "100%")
    assert r"\caption{100\%}" in text
    assert r"\textbackslash{}input\{x\} 5\% \$\_\&\#" in text
    assert "{[}1] & $-$0.5" in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("copies", [1, 9])
def test_latex_compiles(tmp_path, copies):
    table = to_latex(pd.concat([FRAME] * copies), "θ1 ± 2 × 3 ÷ 4 – k > 10")
    (tmp_path / "page.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs,graphicx,longtable}}"
        rf"\begin{{document}}{table}"
        r"\end{document}",
        encoding="utf-8",
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "page"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


def test_terminal_aligns_numbers_right_and_drops_control_characters():
    frame = pd.DataFrame({"name": ["a\x1b[0m", "2nd"], "x": ["1.5 ± 0.1", "–"]})
    assert to_terminal(frame).splitlines() == [
        "name           x",
        "-----  ---------",
        "a [0m  1.5 ± 0.1",
        "2nd            –",
    ]
