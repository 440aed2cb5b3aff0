"""Files as people save them give the clean file's table; the rest get a line naming the cause."""

import bz2
import csv
import gzip
import io
import lzma
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from mvrs_sim.data.file import load_dataset
from mvrs_sim.errors import InputError
from mvrs_sim.io.csv import reader, values
from mvrs_sim.io.files import read_numbers
from tests.helpers import zipped

pytestmark = pytest.mark.usefixtures("small_chunks")
FORMULA = "y ~ x + exposure + town + C(month)"


@pytest.fixture
def load(tmp_path):
    def load(content, formula=FORMULA, model="logistic", **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_dataset(path, formula, model, **options)

    return load


def text(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n", **options})


def in_two_streams(frame, module, between):
    first, second = text(frame[:200]), text(frame[200:], header=False)
    return module.compress(first.encode()) + between + module.compress(second.encode())


def with_cell(frame, row, column, value):
    changed = frame.astype({column: object})
    changed.loc[row, column] = value
    return changed


def assert_is_table(data, frame):
    town, month = frame.town, frame.month
    dummies = [town == "Köln", town == "St Ives", month == 2, month == 10, month == 11]
    assert data.columns[2:5] == ["town[T.Köln]", "town[T.St Ives]", "C(month)[T.2]"]
    np.testing.assert_array_equal(data.X, np.column_stack([frame.x, frame.exposure, *dummies]))
    np.testing.assert_array_equal(data.y, frame.y)


def relabelled(negative, positive):
    return lambda f: text(f.assign(y=np.where(f.y, positive, negative)))


QUOTED = {"index": True, "quoting": csv.QUOTE_NONNUMERIC}
SAVED_AS = {
    "clean": text,
    "byte-order mark": lambda f: text(f).encode("utf-8-sig"),
    "UTF-16": lambda f: text(f, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "UTF-16 with no mark": lambda f: text(f).encode("utf-16-be"),
    "UTF-32": lambda f: text(f).encode("utf-32"),
    "Windows-1252": lambda f: text(f).encode("cp1252"),
    "decimal commas": lambda f: text(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: text(f, decimal=","),
    "bars": lambda f: text(f, sep="|"),
    "CRLF": lambda f: text(f, lineterminator="\r\n"),
    "CR": lambda f: text(f, lineterminator="\r"),
    "no last newline": lambda f: text(f).rstrip(),
    "blank lines": lambda f: "\n" + text(f).replace("1\n", "1\n\n  \n"),
    "blank spreadsheet rows": lambda f: text(f).replace("1\n", "1\n,,,,,\n"),
    "title": lambda f: "Claims, by town\nMay 2024\n\n" + text(f),
    "padded title": lambda f: "Claims,,,,,\n,,,,,\n" + text(f),
    "title as wide as the table": lambda f: "a,b,c,d,e,f\n" + text(f),
    "Excel's sep line": lambda f: "sep=;\n" + text(f, sep=";"),
    "totals": lambda f: text(f, index=True) + "Total,200,500,1.5,480,Köln,2400\n",
    "NumPy's header": lambda f: "# " + text(f),
    "spaces": lambda f: text(f).replace(",", " , "),
    "spaces before quotes": lambda f: text(f, **QUOTED).replace(",", ", "),
    "delimiter at each end": lambda f: text(f).replace("\n", ",\n").replace("month,", "month"),
    "pandas' index": lambda f: text(f, index=True),
    "R's write.csv": lambda f: text(f.rename(index=str), **QUOTED),
    "R's write.table": lambda f: text(f.rename(index=str), sep=" ", index_label=False, **QUOTED),
    "cells of several lines": lambda f: text(f.assign(remark='say "a,\nb"')),
    "inch marks": lambda f: text(f.assign(size="5#")).replace("#", '"'),
    "signs": lambda f: text(f.assign(x=f.x.map("{:+}".format).str.replace("-", "−"))),
    "labels ±1": relabelled("-1", "+1"),
    "labels 1/2": relabelled(1, 2),
    "labels no/Yes": relabelled("no", "Yes"),
    "labels FALSE/TRUE": relabelled("FALSE", "TRUE"),
    "gzip": lambda f: gzip.compress(text(f).encode()),
    "bzip2": lambda f: bz2.compress(text(f).encode()),
    "xz": lambda f: lzma.compress(text(f).encode()),
    "Zstandard": lambda f: pa.compress(text(f).encode(), "zstd", asbytes=True),
    "padded xz streams": lambda f: in_two_streams(f, lzma, bytes(4)),
    "two bzip2 streams": lambda f: in_two_streams(f, bz2, b""),
    "DOS's last byte": lambda f: text(f) + "\x1a",
    "UTF-32 with four zeros in a row": lambda f: text(f.assign(s="aĀ")).encode("utf-32"),
    "a space after a cell of two lines": lambda f: text(f.assign(s="a\nb")).replace('b"', 'b" '),
    "a semicolon in every row": lambda f: text(f.assign(**{"s;t": "a;b"})),
    "a long cell": lambda f: text(with_cell(f.assign(s="a"), 350, "s", "w" * 140_000)),
    "a cell of many lines": lambda f: text(with_cell(f.assign(s="a"), 350, "s", "w\n" * 1500)),
    "inch marks among cells of several lines": lambda f: text(
        f.assign(s=np.resize(["5#", 'a\n"b",\n', "5 # c", ",\n", "d\n"], 400))
    ).replace("#", '"'),
    "zip": lambda f: zipped({"a.info": "", "a.csv.gz": gzip.compress(text(f).encode())}),
    "Parquet": lambda f: f.to_parquet(row_group_size=50),
}


@pytest.mark.parametrize("variant", SAVED_AS)
def test_saved_forms_give_the_same_table(variant, frame, load):
    notes = []
    assert_is_table(load(SAVED_AS[variant](frame), tell=notes.append), frame)
    assert not any("Dropped" in note for note in notes)


@pytest.mark.parametrize("variant", ["pandas' index", "R's write.csv", "R's write.table"])
def test_row_names_are_not_among_all_columns(variant, frame, load):
    assert load(SAVED_AS[variant](frame[["y", "x"]]), "y ~ .").columns == ["x"]


@pytest.mark.parametrize("spelling", ["", "NA", " n/a ", "NaN", "NULL", "#N/A", "?", ".", "None"])
def test_missing_values_are_dropped_and_counted(spelling, frame, load):
    notes = []
    data = load(text(with_cell(frame, [0, 399], "x", spelling)), tell=notes.append)
    assert_is_table(data, frame[1:399])
    assert "Dropped 2 of 400 rows for missing values: x (2)." in notes


def test_a_column_may_be_empty_for_whole_chunks(frame, load):
    gaps = with_cell(with_cell(frame, range(150), "x", "-"), range(140), "town", "")
    assert_is_table(load(text(gaps)), frame[150:])


def test_na_replaces_the_usual_spellings(frame, load):
    frame = with_cell(with_cell(frame, 3, "x", -999), range(10, 20), "town", "NA")
    data = load(text(frame), na=[-999])
    assert len(data.y) == 399
    assert "town[T.NA]" in data.columns


def test_a_late_byte_decides_the_encoding(frame, load):
    frame = with_cell(frame.assign(town="Lyon"), 399, "town", "Århus")
    assert "town[T.Århus]" in load(text(frame).encode("cp1252")).columns


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1251", "Москва Казань Омск"),
        ("cp1251", "да нет"),
        ("cp1251", "Санкт-Петербург Новосибирск Екатеринбург"),
        ("koi8_r", "Москва Казань Омск"),
        ("cp1250", "Łódź Wrocław Gdańsk"),
        ("cp1253", "Αθήνα Πάτρα Βόλος"),
        ("cp932", "東京 大阪 名古屋"),
        ("gbk", "北京 上海 广州"),
        ("cp949", "서울 부산 대구"),
        ("cp1252", "São Goiânia Conceição"),
        ("cp1252", "£m £bn m³"),
        ("cp1252", "€ €€ €€€"),
    ],
)
def test_the_code_page_is_detected_and_shown(encoding, labels, frame, load):
    labels, notes = sorted(labels.split()), []
    content = text(frame.assign(town=np.resize(labels, 400))).encode(encoding)
    data = load(content, "y ~ 0 + town", tell=notes.append)
    assert data.columns == [f"town[{label}]" for label in labels]
    assert labels[0] in notes[0]


@pytest.mark.parametrize(("sep", "time"), [(",", "2020-01-01 10:00:00"), ("\t", "10:30")])
def test_times_without_a_header_are_not_libsvm(sep, time, frame, load):
    data = load(text(frame[["y"]].assign(t=time), sep=sep, header=False), "V1 ~ 1")
    np.testing.assert_array_equal(data.y, frame.y)


def test_libsvm_with_query_numbers(load):
    data = load("1 qid:7 1:2\n0 qid:7 1:3\n1 qid:8\n", "y ~ .")
    np.testing.assert_array_equal(data.X, [[2], [3], [0]])


@pytest.mark.parametrize("title", ["", "Claims, by town\n"])
def test_a_file_without_a_header(title, frame, load):
    data = load(title + text(frame, header=False), "V1 ~ V3")
    np.testing.assert_array_equal(data.X[:, 0], frame.x)
    with pytest.raises(InputError, match="has 'oops'"):
        load(title + text(with_cell(frame, 0, "x", "oops"), header=False), "V1 ~ V3")


def test_a_header_of_numbers_is_known_by_the_formula(load):
    assert list(load("2019,2020\n1,2\n3,5\n", "`2020` ~ `2019`", "linear").y) == [2, 5]


@pytest.mark.parametrize(
    ("content", "formula", "cause", "options", "x"),
    [
        ("y;x\n0;1,234\n1;2,345\n", "y ~ x", "decimal", {"decimal": ","}, [1.234, 2.345]),
        ("y;x\n0;1.234\n1;2.345\n", "y ~ x", "decimal", {"decimal": ","}, [1234, 2345]),
        ('y,x\n0,"1,234"\n1,12\n', "y ~ x", "decimal", {"decimal": "."}, [1234, 12]),
        ("0,1\n0,5\n1,7\n", "Q('0') ~ Q('1')", "header", {"header": True}, [5, 7]),
        (zipped({"a": "y,x\n0,1\n1,2", "b": ""}), "y ~ x", "member", {"member": "a"}, [1, 2]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(
    content, formula, cause, options, x, load
):
    with pytest.raises(InputError, match=f"option {cause}"):
        load(content, formula)
    np.testing.assert_array_equal(load(content, formula, **options).X[:, 0], x)


@pytest.mark.parametrize("row", [0, 5, 399])
@pytest.mark.parametrize("column", ["x", "y"])
def test_a_stray_word_is_reported_with_its_line(row, column, frame, load):
    with pytest.raises(
        InputError, match=f"'{column}' holds numbers, but line {row + 4} has 'oops'"
    ):
        load("Title\n\n" + text(with_cell(frame, row, column, "oops")))


def test_words_that_fill_the_first_chunks_do_not_make_categories(frame, load):
    with pytest.raises(InputError, match="line 2 has 'unknown'"):
        load(text(with_cell(frame, range(300), "x", "unknown")))


def test_formatted_numbers_do_not_make_categories(frame, load):
    with pytest.raises(InputError, match="'month' holds numbers"):
        load(text(frame.assign(month=frame.month.map("{}%".format))), "y ~ month")


def test_wrapping_in_c_allows_numbers_among_words(frame, load):
    assert "C(month)[T.3+]" in load(text(with_cell(frame, 399, "month", "3+"))).columns


def with_line(frame, number, line):
    lines = text(frame).splitlines()
    lines[number - 1] = line
    return "\n".join(lines)


REFUSED = {
    "is empty": lambda f: "",
    "limited to 1,000,000 columns": lambda f: "y" + ",x" * 10**6,
    "has no rows": lambda f: text(f[:0]),
    "truncated or damaged: Compressed": lambda f: gzip.compress(text(f).encode())[:-300],
    "truncated or damaged: File is not a zip": lambda f: zipped({"a": text(f)})[:-300],
    "damaged: Invalid data stream": lambda f: in_two_streams(f, bz2, b"damage"),
    "damaged: it ends before": lambda f: lzma.compress(text(f).encode())[:-300],
    "as Parquet": lambda f: f.to_parquet()[:-300],
    "binary data": lambda f: bytes(range(128)) * 9,
    "spreadsheet": lambda f: zipped({"[Content_Types].xml": "", "xl/workbook.xml": ""}),
    "line 2 has 2 cell": lambda f: with_line(f, 2, "1,2"),
    "line 300 has 7 cell": lambda f: with_line(f, 300, "1,1,1,1,Köln,1,1"),
    "quote opened on line 300": lambda f: with_line(f, 300, '1,1,1,1,Köln,"1'),
    "option encoding": lambda f: text(f).encode() + "1,1,1,1,Köln,1".encode("cp1252"),
    "line 9: x is inf": lambda f: text(with_cell(f, 7, "x", np.inf)),
    "Did you mean 'Exposure'": lambda f: text(f.rename(columns={"exposure": "Exposure"})),
    "named V1 to V6": lambda f: text(f, header=False),
    "2 columns named 'x'": lambda f: text(f.rename(columns={"count": "x"})),
    "only one class, 1": lambda f: text(f.assign(y=1)),
    "needs two classes": lambda f: text(with_cell(f, 7, "y", 2)),
    "x is missing in 400": lambda f: text(f.assign(x=np.nan)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_file_gets_one_line(message, frame, load):
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        load(REFUSED[message](frame))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("term", ["id", "C(serial)"])
def test_an_identifier_is_refused_before_the_file_is_read_to_its_end(term, load, monkeypatch):
    monkeypatch.setattr(values, "MAX_LEVELS", 50)
    rows = "".join(f"{i % 2},k{i},{i}\n" for i in range(5000))
    with pytest.raises(InputError, match=r"(id|serial) has more than"):
        load(f"y,id,serial\n{rows}ragged\n", f"y ~ {term}")


def test_nothing_in_a_file_is_evaluated(frame, load, tmp_path):
    code = f"open({str(tmp_path / 'touched')!r}, 'w')"
    table = pd.DataFrame({"y": frame.y, code: frame.x, "1": frame.month, "g": frame.town + code})
    data = load(text(table), "y ~ .")
    assert data.columns[:2] == [code, "1"]
    assert not (tmp_path / "touched").exists()


def test_each_line_of_a_csv_is_parsed_once(frame, load, monkeypatch):
    parsed, read_csv = [], reader.pa.csv.read_csv

    def counting(buffer, *options):
        parsed.append(buffer.to_pybytes().count(b"\n"))
        return read_csv(buffer, *options)

    monkeypatch.setattr(reader.pa.csv, "read_csv", counting)
    load(text(frame), "y ~ scale(x) + town")
    assert sum(parsed) == len(frame)


@pytest.mark.parametrize("zero_based", [True, False])
def test_libsvm_as_scikit_learn_writes_it(zero_based, frame, load):
    datasets = pytest.importorskip("sklearn.datasets")
    X = np.column_stack([frame.x.clip(0), frame["count"], np.arange(400) == 399])
    buffer = io.BytesIO()
    datasets.dump_svmlight_file(X, 2 * frame.y - 1, buffer, zero_based=zero_based, comment="a")
    data = load(bz2.compress(buffer.getvalue()), "y ~ .")
    np.testing.assert_allclose(data.X, X, rtol=1e-15)
    np.testing.assert_array_equal(data.y, frame.y)


@pytest.mark.parametrize("line", ["1 2:abc", "1 2:1 3", "1 2:1 2:3", "1 qid:2 1:1"])
def test_a_bad_libsvm_line(line, load):
    with pytest.raises(InputError, match="line 3"):
        load(f"1 1:2\n\n{line}\n", "y ~ .")


@pytest.mark.parametrize(
    ("name", "options"),
    [("susy_head1000.csv.gz", {"header": None}), ("susy_sample10k.csv.gz", {"index_col": 0})],
)
def test_read_numbers_agrees_with_pandas(name, options, real_file):
    expected = pd.read_csv(real_file(name), **options)
    names, batches = read_numbers(real_file(name))
    assert len(names) == 19
    np.testing.assert_allclose(np.concatenate(list(batches)), expected, rtol=1e-12)


def test_read_numbers_refuses_a_gap(frame, tmp_path):
    (tmp_path / "a").write_text(text(with_cell(frame[["y", "x"]], 200, "x", "")))
    with pytest.raises(InputError, match="column 'x', line 202"):
        list(read_numbers(tmp_path / "a")[1])
