import re

import pandas as pd
import pytest

from mvrs_sim.cli.league import main

# Far better than any sampler, far worse, and one that takes more rows than it is allowed.
ENTRIES = """
from mvrs_sim import Estimate
from mvrs_sim.inference.exact import full_fit

def oracle(context, n, k, rng, noise, rows):
    theta = full_fit(context.problem).theta
    return Estimate(theta + noise * rng.normal(size=len(theta)), rows=rows)
"""
SETTINGS = {"sharp": (0.001, 1500), "blunt": (5, 1500), "greedy": (0.001, 3000)}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("league")
    (folder / "sampler").mkdir()
    (folder / "entries.py").write_text(ENTRIES)
    for name, (noise, rows) in SETTINGS.items():
        entry = f"{{function: 'entries.py:oracle', uses: [n], noise: {noise}, rows: {rows}}}"
        (folder / "sampler" / f"{name}.yaml").write_text(f"{name}: {entry}")
    sizes = ["--R", "4", "--N", "5000", "--n-jobs", "1", "--case", "T3"]
    main([*sizes, "--out", str(folder), "--config-dir", str(folder), "--sampler", *SETTINGS])
    return folder


def table(out, name):
    return pd.read_csv(out / "league_preview" / "tables" / f"{name}.csv").set_index("sampler")


def test_a_quick_look_leaves_the_league_alone(out):
    assert not (out / "league").exists()
    assert "Not the standard league" in (out / "league_preview/report.html").read_text("utf-8")


def test_ranked_methods_have_equal_rows_and_the_others_stand_apart(out):
    rows = table(out, "by_case")["rows"]
    # Poisson sampling falls short where, on so small a table, its probabilities reach 1.
    assert set(rows.drop(["balanced", "lcc", "mscle"])) == {1500}
    apart = {"greedy", "negative", "one_step", "averaging", "default", "full"}
    assert set(table(out, "apart").index) == apart | {"mvrs_o"}
    assert not apart & set(table(out, "ranking").index)


def test_the_ranking_and_the_sentences_follow_the_errors(out):
    ranking, cells = table(out, "ranking"), table(out, "by_case")
    assert ranking.index[[0, -1]].tolist() == ["sharp", "blunt"]
    assert ranking.loc["unif_n0_plus_n", "mean"] == 1
    assert cells.loc[["sharp", "blunt"], "result"].tolist() == ["wins", "loses"]
    page = (out / "league_preview/report.html").read_text("utf-8")
    assert "clearly beats MVRS-O in 1 of the 1 cases" in page
    assert re.search(rf"it ranks {cells.loc['mvrs_o', 'rank']:.0f} of .* that of sharp\.", page)


def test_an_unknown_method_gets_one_line(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["--sampler", "mine", "--out", str(tmp_path)])
    assert "--config-dir" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
