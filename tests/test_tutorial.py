"""The tutorial, followed as a reader would, with its studies at a tiny size."""

import itertools
import re
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np

from mvrs_sim.cli import fit, league

TEXT = (Path(__file__).parents[1] / "docs/tutorial.md").read_text("utf-8")
BLOCKS = re.findall(r"^```(\w+)\n(.*?)^```", TEXT, re.DOTALL | re.MULTILINE)


def arguments_of(command):
    """Those of each use of this command."""
    lines = [body for kind, body in BLOCKS if kind == "sh" and body.startswith(command)]
    return [shlex.split(line.removeprefix(command)) for line in lines]


def numbers(text):
    return np.array(re.findall(r"-?\d+\.\d+", text), float)


def test_the_researchers_path(main, tmp_path, capsys):
    for _, body in BLOCKS:
        if body.startswith("# mine/"):
            path = tmp_path / body.split()[1]
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(body, "utf-8")
    for arguments in arguments_of("python -m mvrs_sim "):
        study = [x for x in arguments if not x.startswith(("N=", "R=", "n="))]
        assert main(*study, "N=4000", "n=1000", "R=3", "n_jobs=1")[0] == 0
    assert (tmp_path / "outputs/uptake/mse.pdf").exists()
    header = next(body for kind, body in BLOCKS if kind == "latex").splitlines()[0]
    header = header[header.index("&") :]
    assert header in (tmp_path / "outputs/mine/tables/mse.tex").read_text("utf-8")
    assert (tmp_path / "outputs/mine/mse.pdf").exists()

    tiny = ["--R", "2", "--N", "6000", "--case", "nzNormal", "--n-jobs", "1"]
    league.main([*arguments_of("python -m mvrs_sim.cli.league")[0], *tiny])
    assert re.search(r"surprise +\d", capsys.readouterr().out)


def test_the_analysts_path_prints_what_is_shown(real_file, tmp_path, monkeypatch, capsys):
    shutil.copy(real_file("nycflights13_flights.csv.gz"), tmp_path / "flights.csv.zip")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["mvrs-fit", *arguments_of("mvrs-fit")[0]])
    names, checked = {}, 0
    for (kind, body), (_, shown) in itertools.pairwise(BLOCKS):
        if body.startswith("mvrs-fit"):
            fit.main()
        elif kind == "py" and not body.startswith("# mine/"):
            exec(body, names)
        else:
            continue
        np.testing.assert_allclose(numbers(capsys.readouterr().out), numbers(shown), rtol=0.05)
        checked += 1
    assert checked == 4
