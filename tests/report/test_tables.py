import csv
import io
import math

import pandas as pd
import pytest

from mvrs_sim.io.spreadsheet import to_csv
from mvrs_sim.report.typeset.latex import escape, table_float
from mvrs_sim.report.typeset.numerals import number, numbers
from mvrs_sim.report.typeset.tables import to_markdown, to_terminal

NAMES = ["=1+1", "+a", "-b", "@c", " =d", "a|b\nc", "<b>x</b>", r"\input{x} 5% $_&#~^", "[1]", "*"]
FRAME = pd.DataFrame({"=name": NAMES, "value": -0.5})


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.13547, 0.00231, "0.1355 ± 0.0023"),
        (1234.5, 321.0, "1234 ± 321"),
        (-0.004, 0.12, "0.00 ± 0.12"),
        (-3.21e-7, 1.2e-8, "(−3.21 ± 0.12)×10⁻⁷"),
        (0.01234, math.nan, "0.0123"),
        (0, 0, "0"),
        (math.nan, math.nan, "–"),
    ],
)
def test_a_value_is_shown_to_the_precision_of_its_error(value, error, text):
    assert number(value, error) == text


def test_a_column_has_one_precision():
    assert numbers([8.21, 0.0541, 1], [0.04, 0.0002, 0]) == [
        "8.2100 ± 0.0400",
        "0.0541 ± 0.0002",
        "1.0000",
    ]
    assert numbers([26.5, 3e-7, 0, math.nan]) == ["2.65e+01", "3.00e-07", "0", "–"]


def test_csv_text_cannot_be_a_formula_and_numbers_stay_numbers():
    header, *rows = csv.reader(io.StringIO(to_csv(FRAME)))
    assert header == ["'=name", "value"]
    assert [row[0] for row in rows] == [f"'{name}" for name in NAMES[:5]] + NAMES[5:]
    assert {row[1] for row in rows} == {"-0.5"}


def test_markdown_keeps_its_rows_and_has_no_markup():
    lines = to_markdown(FRAME, "A <caption>").splitlines()
    assert lines[0] == r"A \<caption\>"
    assert len(lines) == 4 + len(NAMES)
    assert r"| a\|b c | −0.5 |" in lines
    assert r"| \<b\>x\</b\> | −0.5 |" in lines


def test_latex_has_no_command_of_the_user():
    text = table_float(FRAME, "100%", "mine")
    assert r"\caption{100\%}\label{tab:mine}" in text
    assert r"\textbackslash{}input\{x\} 5\% \$\_\&\#" in text
    assert "{[}1] & $-$0.5" in text


def test_latex_sets_symbols_and_aligns_decimal_points():
    assert escape("λ at k = 5, café") == r"$\lambda$ at $k$ = 5, caf\'{e}"
    text = table_float(pd.DataFrame({"x": ["1", "0.25"], "y": ["1e-07", "1e-08"]}), "", "x")
    assert r"1\phantom{.00} & 1$\times$10\textsuperscript{--7} \\" in text


def test_a_block_that_fills_a_float_keeps_no_room_for_the_digits_of_others():
    frame = pd.DataFrame({"Case": [*"A" * 30, *"B" * 30], "x": ["1.5"] * 30 + ["0.0015"] * 30})
    assert "phantom" not in table_float(frame, "", "x")


def test_a_caption_keeps_a_setting_on_one_line():
    assert r"Case~1 at $n$~=~5" in table_float(FRAME, "Case 1 at n = 5", "x")


def test_any_table_compiles_and_fits_the_page(pdflatex):
    greek = "".join(chr(code) for code in range(0x391, 0x3CA) if code != 0x3A2)
    names = [*NAMES, greek, "Kraków, Łódź, Þór, Москва, 東京 🙂", "x₁₀²", "w" * 90]
    frame = pd.DataFrame({"Case": "α", "name": names, "said": "Some words to wrap. " * 9})
    frame[[f"Wide\n{i} columns" for i in range(9)]] = "(-1.00 ± 0.12)e-07"
    long = pd.DataFrame({"Case": sorted([*"ABC"] * 800), "row": range(2400)})
    body = table_float(frame, f"{greek[:9]} 東 ± 2 × 3 ÷ 4 – k > 10", "a") + table_float(
        long, "", "b"
    )
    assert pdflatex(body) == []
    assert all(f"\n{row} \\\\" in body for row in long["row"])


def test_terminal_aligns_decimal_points_and_drops_control_characters():
    frame = pd.DataFrame({"name": ["a\x1b[0m", "2nd"], "x": ["1.5 ± 0.1", "12.0"]})
    assert to_terminal(frame).splitlines() == [
        "name            x",
        "-----  ----------",
        "a [0m   1.5 ± 0.1",
        "2nd    12.0",
    ]


def test_terminal_writes_powers_of_ten_and_puts_a_dash_under_its_heading():
    lines = to_terminal(pd.DataFrame({"x": ["-2.50e-07", "–"]})).splitlines()
    assert lines == ["         x", "-" * 10, "-2.50×10⁻⁷", "         –"]
