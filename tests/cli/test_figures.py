"""`python -m mvrs_sim.report`, on small generated stand-ins for the real data."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mvrs_sim.cli.figures import main
from mvrs_sim.data import published
from mvrs_sim.report import style
from mvrs_sim.report.paper import document, runs
from mvrs_sim.report.paper.adult import ADULT_ITEMS
from mvrs_sim.report.paper.claims import CLAIMS
from mvrs_sim.report.paper.document import write_report
from mvrs_sim.report.paper.items import ITEMS
from mvrs_sim.study import load_results
from mvrs_sim.study.config import definitions

N = 9000  # IBOSS needs 30% of the rows to exceed n = 2500.
TINY = ["--R", "2", "--N", str(N), "--n-jobs", "1"]
FIGURES = {name for name, item in ITEMS.items() if item.figure}
FIGURES |= {"theory", *(f"claim_{claim.name}" for claim in CLAIMS)}


@pytest.fixture(scope="module")
def data_dir(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("data"), np.random.default_rng(0)
    label = np.arange(N) % 2
    forest = np.column_stack([rng.integers(1, 300, (N, 54)), 1 + label])
    np.savetxt(folder / "covtype.data", forest, "%d", ",")
    np.savetxt(folder / "SUSY.csv", np.column_stack([label, rng.normal(size=(N, 18))]), "%g", ",")
    with pytest.MonkeyPatch.context() as patch:
        for name in ("COVERTYPE", "SUSY"):
            small = {"rows": N, "positives": N // 2, "urls": ("file:///no-download-in-tests",)}
            patch.setattr(published, name, replace(getattr(published, name), **small))
        patch.setenv("MVRS_SIM_DATA", str(folder))
        yield folder


@pytest.fixture(scope="module")
def out(data_dir, tmp_path_factory):
    folder = tmp_path_factory.mktemp("outputs")
    main([*TINY, "--out", str(folder)])
    return folder


def stored(out, preset):
    return out / "runs" / f"R2_N{N}" / preset


def refuse(*_, **__):
    pytest.fail("this must not be called")


def test_every_preset_has_an_item():
    assert set(definitions.options("experiment", None)) == {*ITEMS, *ADULT_ITEMS}


def test_the_docs_give_each_item_its_preset():
    page = (Path(__file__).parents[2] / "docs" / "reproduction.md").read_text("utf-8")
    for name, item in ITEMS.items():
        row = rf"\| {item.place} \|.*\| `{name}` \|" if item.place else rf"\| `{name}` \|"
        assert re.search(f"^{row}", page, re.MULTILINE)


def test_a_quick_look_runs_every_preset_and_leaves_the_paper_alone(out):
    report = out / "preview"
    assert not (out / "paper").exists()
    assert {path.name for path in (report / "figures").iterdir()} == {
        f"{name}.{suffix}" for name in FIGURES for suffix in ("png", "pdf", "figure.tex")
    }
    names = {*ITEMS, "verdicts", "theory", *(f"claim_{claim.name}" for claim in CLAIMS)}
    assert {path.name for path in (report / "tables").iterdir()} == {
        f"{name}.{suffix}" for name in names for suffix in ("csv", "md", "tex")
    }
    for path in [report / "report.html", *report.glob("tables/*.md"), *report.glob("tables/*.tex")]:
        assert "Quick look at " in path.read_text("utf-8")

    page = (report / "report.html").read_text("utf-8")
    assert re.findall(r'src="(.{15})', page) == ["data:image/png;"] * len(FIGURES)
    assert not re.search(r'href="[^#]|<script|<link|\bnan\b', re.sub(r'src=".*?"', "", page))
    for path in report.rglob("*.*"):
        assert str(out.parent).encode() not in path.read_bytes()
    assert set(json.loads((report / "manifest.json").read_text())) == set(ITEMS)


def test_every_float_compiles_and_fits_a_page(out, pdflatex):
    listed = re.findall(r"floatsfolder (.*)\}", (out / "preview/floats.tex").read_text())
    assert sorted(out / "preview" / x for x in listed) == sorted(out.glob("preview/*/*.tex"))
    assert pdflatex(report=out / "preview") == []


def test_published_numbers_stand_beside_the_right_cells(out):
    def table(name):
        return pd.read_csv(out / "preview" / "tables" / f"{name}.csv")

    mse = table("omvrs").set_index(["sampler", "n"])["published"]
    assert (mse.count(), mse["unif", 1000], mse["omvrs_o", 2000]) == (24, 0.142, 0.054)
    seconds = table("time_svm").set_index(["sampler", "k"])["published"]
    assert (seconds.count(), seconds["mvrs_o", 10], seconds["full", 1]) == (13, 3.76, 304.88)

    terms = table("coefficients_covertype")
    sums = terms[terms["term"] == "Sum"].set_index("sampler")
    assert sums["published_mse"].round(2).to_dict() == {
        "unif": 7.61,
        "mvrs_u": 1.75,
        "opt": 5.66,
        "mvrs_o": 1.52,
    }
    ours = terms.dropna(subset="coefficient").set_index(["sampler", "coefficient"])
    ratio = ours.loc["mvrs_o", "mse"] / ours.loc["opt", "mse"]
    np.testing.assert_allclose(ours.loc["mvrs_o", "ratio"], ratio, rtol=1e-4)
    assert table("coefficients_susy")["published_bias"].count() == 4 * 19


def test_redrawing_computes_nothing_and_a_whole_run_at_full_size_is_the_paper(
    out, tmp_path, monkeypatch
):
    whole = dict(runs.Runs(out / "runs", runs.Size(2, N)).load())
    del whole["coefficients_susy"]
    assert document.is_complete(whole)

    # One preset then stands in for all, which are slow to draw.
    monkeypatch.setattr(document, "is_complete", lambda _: True)
    shutil.copytree(stored(out, "omvrs"), tmp_path / "runs" / "R1000" / "omvrs")
    (tmp_path / "paper" / "tables").mkdir(parents=True)
    (tmp_path / "paper" / "tables" / "stale.csv").touch()
    monkeypatch.setattr(runs, "run_studies", refuse)
    monkeypatch.setattr(published, "locate", refuse)
    monkeypatch.setattr(style, "render", lambda *_: b"")
    main(["--redraw", "--out", str(tmp_path)])
    assert not (tmp_path / "paper" / "tables" / "stale.csv").exists()
    assert "Quick look" not in (tmp_path / "paper" / "report.html").read_text("utf-8")
    new, old = tmp_path / "paper/tables/omvrs.csv", out / "preview/tables/omvrs.csv"
    assert new.read_bytes() == old.read_bytes()


def test_a_partial_run_at_full_size_is_not_the_paper(out, tmp_path):
    shutil.copytree(stored(out, "omvrs"), tmp_path / "runs" / "R1000" / "omvrs")
    main(["--redraw", "--out", str(tmp_path)])
    assert not (tmp_path / "paper").exists()
    verdicts = pd.read_csv(tmp_path / "preview/tables/verdicts.csv").set_index("claim")["verdict"]
    assert verdicts.index[verdicts != "not run"].tolist() == ["MVRS is near OMVRS"]


def test_susy_is_marked_not_run_and_not_downloaded(data_dir, tmp_path, monkeypatch):
    shutil.copy(data_dir / "covtype.data", tmp_path)
    monkeypatch.setattr("pooch.retrieve", refuse)
    only = ["--only", "real_data", "coefficients_susy"]
    main([*TINY, *only, "--out", str(tmp_path), "--data-dir", str(tmp_path)])
    page = (tmp_path / "preview" / "report.html").read_text("utf-8")
    assert page.count("SUSY: not run. If you lack SUSY, download") == 2
    assert set(pd.read_csv(tmp_path / "preview/tables/real_data.csv")["case"]) == {"covertype"}


def test_users_text_stays_text_in_the_page(out, tmp_path):
    results, markup = load_results(stored(out, "omvrs")), "<script>x</script>"
    results.summary["sampler"] = results.summary["sampler"].replace("opt", markup)
    results.replications.loc[0, "failure"] = markup
    write_report({"omvrs": results}, tmp_path / "report", "", show=print)
    page = (tmp_path / "report" / "report.html").read_text("utf-8")
    assert "<script>" not in page
    assert page.count("&lt;script&gt;") == 4 + 1 + 1  # rows, the caption and the reason


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--only", "ibos"], "Did you mean 'iboss'"),
        (["--R", "0"], "--R must be at least 1"),
        (["--redraw"], "no results to draw"),
        (["--redraw", "--only", "iboss"], "cannot go with --only"),
    ],
)
def test_bad_input_gets_one_line(arguments, message, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([*arguments, "--out", str(tmp_path)])
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())
