import csv
import io

import pandas as pd

from mvrs_sim.io.spreadsheet import to_csv


def test_a_line_break_stays_in_its_cell():
    cells = ["a\r=1", 'b"\r\n=2', "c\n", "d"]
    written = to_csv(pd.DataFrame({"x\ry": cells, "n": 1}))
    expected = [["x\ry", "n"], *([cell, "1"] for cell in cells)]
    assert list(csv.reader(io.StringIO(written, newline=""))) == expected
    assert written.endswith("\nd,1\n")
