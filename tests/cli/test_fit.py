import io
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import mvrs_sim
from mvrs_sim import fit_formula
from mvrs_sim.api.samplers import names_for_fit
from mvrs_sim.cli.fit import main, sampler_names

ROOT = Path(__file__).parents[2]
SUBSAMPLE = ["--n", "1e2", "--n0", "100", "--refine", "0", "--seed", "3"]


@pytest.fixture
def table(frame, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame["y"] = np.where(frame.y, "yes", "no")
    frame.loc[:4, "x"] = np.nan
    frame.to_csv("table.csv", index=False)
    return frame


def test_the_table_names_the_positive_label_and_the_dropped_rows(table, capsys):
    assert main(["table.csv", "y ~ x + town"]) == 0
    out, err = capsys.readouterr()
    assert all(text in out for text in ("town[T.Köln]", "Positive label: yes", "Dropped: 5"))
    assert err == ""


def test_a_level_written_NA_is_not_dropped_in_silence(table, capsys):
    table.assign(town=table.town.astype(str).replace("Köln", "NA")).to_csv("table.csv", index=False)
    main(["table.csv", "y ~ town"])
    assert "NA or NULL" in " ".join(capsys.readouterr().out.split())
    main(["table.csv", "y ~ town", "--na", ""])
    assert "Dropped: 0" in capsys.readouterr().out


def test_condense_writes_rows_whose_weighted_fit_is_the_one_shown(table, capsys):
    assert main(["table.csv", "y ~ x", "--json", "--condense", "small.csv", "--n", "50"]) == 0
    small, shown = pd.read_csv("small.csv"), json.loads(capsys.readouterr().out)["params"]
    assert (len(small), list(small)) == (50, [*table, "mvrs_weight"])
    again = fit_formula("y ~ x", small, sample_weight="mvrs_weight")
    assert again.params.to_dict() == pytest.approx(shown, abs=1e-5)
    assert main(["table.csv", "y ~ x", "--condense", "table.csv"]) == 1
    assert "--condense table.csv would overwrite" in capsys.readouterr().err


def test_condense_says_first_what_is_invalid_and_then_how_near_it_came(table, capsys):
    flags = ["--condense", "small.parquet", "--n", "50", "--cov-type", "nonrobust"]
    assert main(["table.csv", "y ~ scale(x)", *flags]) == 0
    out, err = capsys.readouterr()
    assert "HC0" not in out
    assert "are invalid" in out.split("\n\n")[0].replace("\n", " ")
    assert re.search(r"within\s\d\.\d\d%", out)
    small = pd.read_parquet("small.parquet")
    assert small.attrs["mvrs_formula"] in err


def test_condense_copies_other_cells_and_says_if_it_guards_one(table, capsys):
    others = {"code": "NA", "level": "-1.10", "when": "2024-01-31T09:30Z", "flag": "TRUE"}
    table.assign(**others).to_csv("table.csv", index=False)
    command = ["table.csv", "y ~ x", "--condense", "small.csv", "--n", "50", "--seed", "0"]
    assert main(command) == 0
    assert capsys.readouterr().err == ""
    assert Path("small.csv").read_text("utf-8").count(",".join(others.values())) == 50
    table.assign(marker="+").to_csv("table.csv", index=False)
    assert main(command) == 0
    assert "changes labels in 'marker'" in capsys.readouterr().err


def test_condense_keeps_the_types_of_a_parquet_file(table):
    columns = pa.table(table[["x", "y"]]).replace_schema_metadata()
    columns = columns.append_column("id", pa.array([2**62 + 1, None] * 200))
    columns = columns.append_column("tags", pa.array([[1, None]] * 400))
    pq.write_table(columns, "table.parquet")
    assert main(["table.parquet", "y ~ x", "--condense", "small.parquet", "--n", "50"]) == 0
    small = pq.read_table("small.parquet")
    assert set(small["id"].to_pylist()) == {2**62 + 1, None}
    assert small["tags"].to_pylist() == [[1, None]] * 50
    assert len(pd.read_parquet("small.parquet")) == 50


def test_two_columns_of_one_name_go_to_csv_but_not_to_parquet(table, capsys):
    twice = table[["x", "y"]].assign(a="-a", b="b").set_axis(["x", "y", "note", "note"], axis=1)
    twice.to_csv("table.csv", index=False)
    assert main(["table.csv", "y ~ x", "--n", "50", "--condense", "small.csv"]) == 0
    assert Path("small.csv").read_text("utf-8").count(",'-a,b,") == 50
    assert main(["table.csv", "y ~ x", "--n", "50", "--condense", "small.parquet"]) == 1
    assert "2 columns are named 'note'" in capsys.readouterr().err


def test_a_cox_model_with_a_rule_for_ties(frame, tmp_path, capsys):
    frame = frame.assign(time=frame.exposure.round(1) + 1)
    frame.to_csv(path := tmp_path / "table.csv", index=False)
    assert (
        main([str(path), "Surv(time, y) ~ x", "--model", "cox", "--ties", "efron", "--json"]) == 0
    )
    expected = mvrs_sim.fit(frame[["x"]], frame[["time", "y"]], mvrs_sim.Cox(ties="efron"))
    assert json.loads(capsys.readouterr().out)["params"]["x"] == pytest.approx(expected.params[0])


def test_the_help_lists_the_samplers_that_run():
    assert {*sampler_names(), "default"} == set(names_for_fit())


def test_json_holds_the_library_s_fit(table, capsys):
    main(["table.csv", "y ~ x", "--json", *SUBSAMPLE])
    printed = json.loads(capsys.readouterr().out)
    fit = fit_formula("y ~ x", table, n=100, n0=100, refine=0, seed=3)
    assert printed["params"] == pytest.approx(fit.params.to_dict())
    assert printed["bse"] == pytest.approx(fit.bse.to_dict())
    assert (printed["n_rows"], printed["n_dropped"], printed["positive"]) == (395, 5, "yes")


def test_clustered_errors_and_the_likelihood_in_json(table, capsys):
    main(["table.csv", "y ~ x", "--json", "--cluster", "month", "--cov-type", "HC1"])
    printed = json.loads(capsys.readouterr().out)
    fit = fit_formula("y ~ x", table, cluster="month", cov_type="HC1")
    assert printed["bse"] == pytest.approx(fit.bse.to_dict())
    assert (printed["n_clusters"], printed["aic"]) == (4, pytest.approx(fit.aic))


def test_json_names_softmax_coefficients_by_class(table, capsys):
    main(["table.csv", "town ~ x", "--json", "--model", "softmax"])
    expected = fit_formula("town ~ x", table, "softmax").params.loc["x", "Köln"]
    assert json.loads(capsys.readouterr().out)["params"]["Köln: x"] == pytest.approx(expected)


@pytest.mark.parametrize(("name", "read"), [("s.csv", pd.read_csv), ("s.parquet", pd.read_parquet)])
def test_the_saved_subsample_leads_back_to_the_table(name, read, table):
    assert main(["table.csv", "y ~ x", "--save", name, *SUBSAMPLE]) == 0
    saved = read(name)
    assert saved.y.dtype != "category"
    np.testing.assert_array_equal(saved[["x", "y"]], table.loc[saved.mvrs_row, ["x", "y"]])
    fit = fit_formula("y ~ x", table, n=100, n0=100, refine=0, seed=3)
    np.testing.assert_allclose(saved.mvrs_weight, fit.weights)


def test_text_from_the_data_stays_text(table, capsys):
    hostile = {"y": table.y, "=1+1": table.x, "town": "=\x1b[2J" + table.town}
    pd.DataFrame(hostile).to_csv("table.csv", index=False)
    assert main(["table.csv", "y ~ .", "--save", "s.csv"]) == 0
    assert "\x1b" not in capsys.readouterr().out
    assert not re.search(r"(?m)(^|,)=", Path("s.csv").read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("table.csv", "required: FORMULA"),
        ("absent.csv y~x", "no file or folder"),
        (". y~x", "no Parquet files"),
        ("table.csv y~exposur", "Did you mean 'exposure'"),
        ("table.csv y~x --model logit", "Did you mean 'logistic'"),
        ("table.csv y~x --sampler mvrs", "unknown sampler"),
        ("table.csv y~x --n 2.5", "whole number"),
        ("table.csv y~x --encoding utf-9", "unknown text encoding"),
        ("table.csv y~x --save table.csv", "overwrite"),
        ("table.csv y~x --save table.csv/a/s.csv", "overwrite"),
        ("table.csv y~x --ties efron", "goes with --model cox"),
        ("table.csv y~x --save s.csv --condense t.csv", "only one of --save and --condense"),
        ("table.csv y~x --condense s.csv --cluster month", "C(group)"),
        ("table.csv y~x --condense s.csv --k 5", "takes no k"),
        ("table.csv y~x --condense s.csv --model cox", "cannot be condensed"),
        ("table.csv y~x --save s.xlsx", ".csv or .parquet"),
    ],
)
def test_a_fault_gets_one_line(arguments, message, table, capsys):
    assert main(arguments.split()) == 1
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


def test_progress_shows_on_a_terminal(table, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    main(["table.csv", "y ~ x"])
    assert "Parsing" in sys.stderr.getvalue()
    assert "Pass 2" in sys.stderr.getvalue()


def test_weights_and_an_aliased_column_in_json(table, capsys):
    arguments = ["y ~ x + I(2 * x)", "--model", "binomial", "--freq-weight", "count", "--json"]
    assert main(["table.csv", *arguments]) == 0
    result = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert result["params"]["I(2 * x)"] is result["bse"]["I(2 * x)"] is None
    expected = fit_formula("y ~ x", table, freq_weight="count")
    assert result["bse"]["x"] == pytest.approx(expected.bse["x"], rel=1e-4)


def test_a_console_with_only_ascii(table, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["table.csv", "y ~ town"]) == 0
    assert rb"K\xf6ln" in sys.stdout.buffer.getvalue()


def test_ctrl_c_while_a_library_loads():
    program = """
import signal, sys
from mvrs_sim.cli.fit import main

class Interrupted:
    def find_spec(name, *_):
        if name == "numpy":
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise ImportError("as a compiled module reports it")

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupted)
sys.exit(main(["table.csv", "y ~ x"]))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "interrupted\n")


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "mvrs_sim.cli.fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "FORMULA" in done.stdout
    assert not re.search(r"\| +(numpy|pyarrow|hydra)$", done.stderr, re.MULTILINE)


def test_the_manual_s_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "formulas.md").read_text(encoding="utf-8")
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    commands = re.findall(r"(?m)^mvrs-fit (.*)", page.replace("\\\n", ""))
    assert commands
    for command in commands:
        assert main(shlex.split(command)) == 0
