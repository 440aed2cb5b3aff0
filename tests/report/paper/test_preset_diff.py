"""A preset run with other settings must not pass for the paper's."""

from dataclasses import replace

import pandas as pd
import pytest
from matplotlib.figure import Figure

from mvrs_sim.report import plots
from mvrs_sim.report.page import Plot
from mvrs_sim.report.paper.adult import ADULT_ITEMS
from mvrs_sim.report.paper.items import ITEMS
from mvrs_sim.report.paper.preset_diff import differences
from mvrs_sim.report.study_figures import write_figures
from mvrs_sim.study import configure, run_study

SMALL = {"n": 1000, "N": 4000, "R": 2, "n_jobs": 1, "progress": False}
RIDGE = {"mzNormal": {"ridge": 0.1}}


@pytest.fixture(scope="module")
def results():
    return run_study(experiment="omvrs", **SMALL)


@pytest.fixture(autouse=True)
def headings(monkeypatch):
    """The warning on each figure, in place of the figure."""
    found = {}

    def write(plot, folder, warning=""):
        found[plot.name] = warning
        return b""

    monkeypatch.setattr(Plot, "write", write)
    monkeypatch.setattr(plots, "box_figure", lambda *_: Figure())
    return found


def with_jobs(results, preset, *jobs):
    configs = [configure(experiment=preset, **keys).config for keys in jobs]
    job = results.manifest["jobs"][0]
    return replace(
        results, manifest=results.manifest | {"jobs": [job | {"config": x} for x in configs]}
    )


def caption(folder, preset):
    return (folder / f"{preset}.md").read_text("utf-8").splitlines()[0]


@pytest.mark.parametrize("preset", ITEMS | ADULT_ITEMS)
def test_no_preset_departs_from_itself(results, preset):
    assert not differences(preset, with_jobs(results, preset, {"n_jobs": 1, "out": "elsewhere"}))


@pytest.mark.parametrize(
    ("jobs", "expected"),
    [
        ([{"n": [2500, 2e3, 1500, 1000]}], ""),
        ([{"n": [1000, 1500]}, {"n": [2000, 2500]}], ""),
        ([{"N": 2e4, "n0": 200}], "N=20000; n0=200"),
        ([{"seed": 1}, {}], "seed=1,0"),
        ([{"case": RIDGE}, {}], "case.mzNormal.ridge=0.1"),
        ([{"case": [RIDGE, "EXP"]}], "case=mzNormal,EXP; case.mzNormal.ridge=0.1"),
        ([{"sampler": {"opt": {"draw": "poisson"}}}], "sampler=opt; sampler.opt.draw=poisson"),
    ],
)
def test_differences_cover_every_job(results, jobs, expected):
    found = differences("omvrs", with_jobs(results, "omvrs", *jobs))
    assert found == (expected and f"Differs from the preset omvrs: {expected}.")


def test_the_preset_s_own_settings_get_no_warning(results, headings, tmp_path):
    write_figures(with_jobs(results, "omvrs", {}), tmp_path)
    assert caption(tmp_path, "omvrs").startswith(ITEMS["omvrs"].title)
    assert headings == {"mse": "", "errors": ""}


def test_table_and_figures_say_what_was_run(headings, tmp_path):
    write_figures(run_study(experiment="variance", case="EXP", **SMALL), tmp_path)
    warning = "Differs from the preset variance: case=EXP; n=1000; N=4000; R=2."
    assert headings == dict.fromkeys(["mse", "errors", "variance"], warning)
    assert caption(tmp_path, "variance").startswith(f"{warning} Results. ")


@pytest.mark.parametrize(
    ("preset", "keys", "untrue"),
    [
        ("omvrs", {"case": "EXP"}, "Case 1"),
        ("variance", {"case": "EXP", "target": "population"}, "full fit"),
        ("iboss", {"sampler": "unif", "target": "full"}, "true coefficients"),
        ("iboss", {"sampler": "unif", "outliers": 0.1}, "clean"),
    ],
)
def test_a_caption_asserts_nothing_that_was_not_run(preset, keys, untrue, tmp_path):
    write_figures(run_study(experiment=preset, **keys, **SMALL), tmp_path)
    assert untrue not in caption(tmp_path, preset)


@pytest.mark.parametrize(
    ("keys", "beside"),
    [
        ({"seed": 1}, {"unif", "opt"}),
        ({"case": RIDGE}, set()),
        ({"sampler": ["unif", {"opt": {"probabilities": "uniform"}}]}, set()),
        ({"n0": 400}, set()),
        ({"refine": 1}, set()),
        ({"outliers": 0.01}, set()),
        ({"target": "population"}, set()),
    ],
)
def test_published_numbers_stand_only_beside_the_paper_s_cells(keys, beside):
    run = run_study(experiment="omvrs", **{"sampler": ["unif", "opt"]} | keys, **SMALL)
    cells = ITEMS["omvrs"].table(run).values
    assert set(cells.dropna(subset="published")["sampler"]) == beside


def test_a_changed_setting_stays_text(results, tmp_path):
    name = r"<b>$\x{_$ {error}"
    case = {name: {"function": "mvrs_sim.data.simulated:normal"}}
    renamed = replace(results, summary=results.summary.assign(case=name))
    write_figures(with_jobs(renamed, "omvrs", {"case": case}), tmp_path)
    assert caption(tmp_path, "omvrs").count(r"\<b\>\$\\x{\_\$ {error}") == 2
    assert r"\x{" not in (tmp_path / "omvrs.tex").read_text("utf-8")
    assert pd.read_csv(tmp_path / "omvrs.csv")["published"].isna().all()
