import json

import numpy as np
import pandas as pd
import pytest

from mvrs_sim import fit_labels
from mvrs_sim.cli.fit import main

CHOOSE = ["--surrogate", "p", "--n", "200", "--seed", "0", "--choose-labels", "chosen.csv"]


@pytest.fixture
def truth(tmp_path, monkeypatch):
    """The labels of table.csv, which is written to the working folder without them."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=1000), "p": rng.random(1000)})
    table.assign(code="007", g=rng.choice(["=a", "b"], 1000)).to_csv("table.csv", index=False)
    return np.where(rng.random(1000) < table["p"], "yes", "no")


def run(*flags):
    return main(["table.csv", "y ~ x + g", *flags])


def test_rows_are_chosen_labelled_and_fitted_through_files(truth, capsys):
    assert run(*CHOOSE) == 0
    chosen = pd.read_csv("chosen.csv", dtype={"code": str})
    assert (len(chosen), set(chosen["code"])) == (200, {"007"})
    chosen["y"] = truth[chosen["mvrs_row"]]
    chosen.to_csv("chosen.csv", index=False)
    capsys.readouterr()

    assert run("--surrogate", "p", "--labels", "chosen.csv", "--json") == 0
    printed = json.loads(capsys.readouterr().out)
    expected = fit_labels("y ~ x + g", "table.csv", chosen, surrogate="p")
    assert printed["params"] == pytest.approx(expected.params.to_dict())
    assert printed["positive"] == "yes"

    assert run(*CHOOSE) == 1
    assert "may hold labels" in capsys.readouterr().err
    assert "y" in pd.read_csv("chosen.csv")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (CHOOSE[2:], "needs --surrogate"),
        ([*CHOOSE[:2], *CHOOSE[4:]], "needs --n"),
        (CHOOSE[:2], "--surrogate goes with"),
        ([*CHOOSE, "--labels", "a.csv"], "give --choose-labels first"),
        ([*CHOOSE, "--cluster", "g"], "--cluster does not go with --choose-labels"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(truth, capsys, flags, message):
    assert run(*flags) == 1
    assert message in capsys.readouterr().err
