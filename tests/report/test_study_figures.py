import html
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mvrs_sim import Estimate
from mvrs_sim.errors import InputError, MvrsError
from mvrs_sim.report.console import results_text
from mvrs_sim.report.study_figures import check_report, write_figures
from mvrs_sim.report.summaries import coefficient_table, summary_table
from mvrs_sim.study import load_results, run_study
from mvrs_sim.study.storage.report_files import discarding_outdated_report
from tests.helpers import contents

MARKUP = "<i>mine&"


def without_errors(context, n, k, rng):
    return Estimate(context.fit(rng.choice(context.N, n)).theta, rows=n)


def first_error(estimate, case):
    return abs(estimate.theta - case.reference)[0]


@pytest.fixture(scope="module")
def results():
    return run_study(
        case={"mzNormal": {"rho": [0.5, 0.1], "d": 3}},
        sampler=["opt", {MARKUP: {"function": without_errors, "uses": ["n"]}}],
        baseline="mvrs_o",
        metric=["excess_loss", {"MSE": first_error}],
        report={"labels": {"case": {"rho": "Correlation"}, "opt": "Theirs"}},
        **{"N": 3000, "n0": 200, "n": 300, "R": 4, "n_jobs": 1, "progress": False},
    )


def test_each_measure_gets_a_figure_and_a_table_under_the_labels_chosen(
    results, rendered, tmp_path
):
    write_figures(results, tmp_path, {"opt": "λ-OPT", "mzNormal": "Ours"})
    names = {"mse", "excess_loss", "MSE_2"}  # Some file systems take MSE for mse.
    assert {x.stem for x in tmp_path.glob("*.p??")} == {*names, "errors"}
    assert {x.stem for x in tmp_path.glob("tables/*.tex")} == {*names, "summary", "coefficients"}
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count('src="data:image/png') == 4
    assert MARKUP not in page
    assert "&lt;i&gt;mine&amp;" in page
    assert "A study of Ours" in page
    assert "| Correlation | λ-OPT | MVRS-O |" in (tmp_path / "tables/mse.md").read_text("utf-8")
    assert "opt" in set(pd.read_csv(tmp_path / "tables/mse.csv")["sampler"])


def test_the_table_shows_the_sharper_mse_and_its_file_keeps_both(results):
    table = summary_table(results)
    assert table.shown["ρ"].tolist() == ["0.1"] * 3 + ["0.5"] * 3
    opt, _, own = (table.values.iloc[i] for i in range(3))
    shown = [float(text.split()[0]) for text in table.shown["MSE"]]
    assert [shown[0], shown[2]] == pytest.approx([opt["mse_cv"], own["mse"]], abs=5e-4)
    assert table.shown["Rows"][:3].tolist() == ["500", "500", "300"]
    assert set(table.values["mse"]) == set(results.summary["mse"])
    assert "MSE of OPT and MVRS-O." in table.caption
    assert "fall in MSE from that of MVRS-O" in table.caption


def test_a_metric_s_table_has_each_value_under_its_method(results):
    shown = results.table("excess_loss").set_index("Correlation")
    for _, cell in results.summary[results.summary["sampler"] == "opt"].iterrows():
        found = map(float, shown.loc[str(cell["case.rho"]), "Theirs"].split(" ± "))
        expected = [cell["excess_loss"], cell["excess_loss_mcse"]]
        assert list(found) == pytest.approx(expected, abs=5e-5)


def test_the_coefficient_table_has_each_cell_s_own_numbers(results):
    shown = coefficient_table(results).shown
    shown = shown[shown["Setting"] == "OPT, ρ = 0.5"]
    terms = results.coefficients.query("sampler == 'opt' and `case.rho` == 0.5")
    assert shown["Coefficient"].tolist() == terms["term"].tolist()
    for head, column in {"SD": "sd", "Mean SE": "mean_se", "Length": "length"}.items():
        np.testing.assert_allclose(shown[head].astype(float), terms[column], atol=5e-4)
    np.testing.assert_allclose(shown["Rejects 0 (%)"].astype(float), 100 * terms["reject"])


@pytest.mark.parametrize(
    ("labels", "message"),
    [({"mvrs_0": "Ours"}, "mvrs_o"), ({"opt": "MVRS-O"}, "tell .* apart"), ({"opt": None}, "text")],
)
def test_bad_labels_are_refused_before_anything_is_written(results, labels, message, tmp_path):
    with pytest.raises(InputError, match=message):
        write_figures(results, tmp_path, labels)
    assert not list(tmp_path.iterdir())


def test_the_terminal_has_settings_gains_metrics_and_costs(results):
    header = results_text(results).splitlines()[1].split()
    assert {"case.rho", "gain", "excess_loss", "rows", "passes"} <= set(header)


@pytest.mark.parametrize(("paths", "name"), [(["a/x.csv"], "x.csv"), (["x.csv", "y.csv"], "file")])
def test_the_terminal_calls_a_lone_file_by_its_name(results, paths, name):
    jobs = [{"config": {"case": {"file": {"path": path}}}} for path in paths]
    own = replace(results, summary=results.summary.assign(case="file"), manifest={"jobs": jobs})
    assert results_text(own).startswith(f"{name}: N = 3,000")


def tuned(context, n, k, rng):
    theta = context.fit(rng.choice(context.N, n)).theta
    return Estimate(theta, extra={"penalty": 0.25, "MSE": 7})


def test_a_method_s_own_numbers_are_shown_and_displace_no_column(rendered, tmp_path):
    samplers = ["unif", {"tuned": {"function": tuned, "uses": ["n"]}}]
    results = run_study(case="linear", sampler=samplers, N=1000, n=200, R=2, n_jobs=1)
    assert {"MSE", "MSE'", "penalty"} <= set(results_text(results).splitlines()[1].split())
    shown = summary_table(results).shown
    assert shown[["penalty", "MSE'"]].to_numpy().tolist() == [["–", "–"], ["0.250", "7.00"]]
    write_figures(results, tmp_path)
    assert "| tuned |\n| --: |\n| 0.250 |" in (tmp_path / "tables/penalty.md").read_text("utf-8")


def test_a_heavy_tail_is_told_in_python_in_the_terminal_and_on_the_page(rendered, tmp_path):
    def wild_once(context, n, k, rng):
        calls.append(n)
        return Estimate(context.fit(np.arange(n)).theta + 100 * (len(calls) == 5))

    calls = []
    with pytest.warns(UserWarning, match="heavy tail"):
        results = run_study(case="linear", sampler={"wild": wild_once}, N=500, n=99, R=40, n_jobs=1)
    page = results.report(tmp_path).read_text("utf-8")
    assert "heavy tail" in page
    assert "Median squared error" in page
    assert "heavy tail" in results_text(results)
    assert "median_squared_error" in results_text(results).splitlines()[1]


def test_rows_held_are_shown_only_where_they_differ(results):
    for more, is_shown in [(0, False), (50, True)]:
        summary = results.summary.assign(rows_held=results.summary["rows"] + more)
        assert ("Rows held" in summary_table(replace(results, summary=summary)).shown) == is_shown


def test_results_of_format_1_are_drawn(rendered, tmp_path):
    old = load_results(Path(__file__).parents[1] / "study/storage/stored/format_1")
    write_figures(old, tmp_path)
    written = pd.read_csv(tmp_path / "tables" / "summary.csv")
    np.testing.assert_allclose(sorted(written["mse"]), sorted(old.summary["mse"]), rtol=1e-5)
    assert "mse_cv" not in results_text(old) + (tmp_path / "tables/mse.md").read_text("utf-8")


@pytest.mark.parametrize(
    "report", [{"item": "mine"}, {"x": "case.roh"}, {"theory": "yes"}, {"labels": "a"}, "n"]
)
def test_a_bad_report_key_is_refused(report):
    with pytest.raises(InputError, match="report"):
        check_report(report, ["n", "case.rho"])


def test_the_manual_s_paper_compiles_with_two_studies(small, tmp_path, pdflatex):
    page = (Path(__file__).parents[2] / "docs/manuscript.md").read_text("utf-8")
    body = page.partition(r"\begin{document}")[2].partition(r"\end{document}")[0]
    timed = replace(small, timings=small.timings.assign(repeats=3, median=2, q1=1, q3=3))
    small.report(tmp_path / "test", prefix="test", measures={"power": {"term": "x1"}})
    timed.report(tmp_path / "speed", prefix="speed")
    assert pdflatex(r"\graphicspath{{test/}{speed/}}" + body) == []

    texts = "".join(path.read_text("utf-8") for path in tmp_path.glob("*/**/*.tex"))
    labels = re.findall(r"\\label\{(.*?)\}", texts)
    assert len(set(labels)) == len(labels)
    assert set(re.findall(r"\\ref\{(.*?)\}", body)) <= set(labels)
    figures = [path.name for path in tmp_path.glob("*/*.pdf")]
    assert len(set(figures)) == len(figures)
    with pytest.raises(InputError, match="a folder of its own"):
        timed.report(tmp_path / "test", prefix="speed")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prefix": "../a"}, "prefix may have only"),
        ({"measures": ["coverage"]}, "maps each name"),
        ({"measures": {"summary": {"measure": "gain"}}}, "cannot have the name"),
        ({"measures": {"power": {"trem": "x1"}}}, "Did you mean 'term'"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(results, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        write_figures(results, tmp_path, **options)
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def small():
    return run_study(case="linear", sampler="unif", N=1000, n=200, R=2, n_jobs=1)


def test_a_report_is_drawn_again_only_if_it_would_change(small, rendered, tmp_path):
    def is_drawn(results, **options):
        rendered.clear()
        write_figures(results, tmp_path, **options)
        return bool(rendered)

    assert [is_drawn(small), is_drawn(small)] == [True, False]
    (tmp_path / "tables/mse.tex").write_text("damaged")
    assert is_drawn(small)
    changed = replace(small, coefficients=small.coefficients.assign(bias=1.0))
    assert is_drawn(changed)
    (tmp_path / "mine.pdf").touch()
    assert is_drawn(changed, prefix="a")
    assert {path.name for path in tmp_path.glob("*.pdf")} == {
        "a_mse.pdf",
        "a_errors.pdf",
        "mine.pdf",
    }


def test_the_command_shows_itself_and_draws_nothing_the_second_time(main, rendered, tmp_path):
    arguments = ["case=linear", "sampler=[unif]", "N=1000", "n=200", "R=2", "n_jobs=1", "out=out"]
    for figures_drawn in (2, 0):
        rendered.clear()
        assert main(*arguments)[0] == 0
        assert len(rendered) == figures_drawn
    page = html.unescape((tmp_path / "out/report.html").read_text("utf-8"))
    assert 'python -m mvrs_sim case=linear "sampler=[unif]"' in page
    assert "mvrs_sim.cli.rerun" in page


def hold_open(monkeypatch, held):
    """Refuse to move this file or to write over it, as Windows does while a viewer has it."""
    move = Path.replace

    def refuse(source, target):
        if held in (source, target):
            raise PermissionError(13, "The file is in use", str(source))
        return move(source, target)

    monkeypatch.setattr(Path, "replace", refuse)


def test_an_open_figure_loses_neither_the_old_report_nor_the_new(small, rendered, tmp_path):
    write_figures(small, tmp_path)
    old = contents(tmp_path)
    with pytest.MonkeyPatch.context() as patch:
        hold_open(patch, tmp_path / "mse.pdf")
        with pytest.raises(MvrsError, match=r"mse\.pdf.*close it") as caught:
            write_figures(small, tmp_path, {"unif": "Other"})
    pending = Path(str(caught.value).partition("the new one is in ")[2])
    new = contents(pending)
    assert {k: x for k, x in contents(tmp_path).items() if k.parts[0] != pending.name} == old
    assert new != old

    write_figures(small, tmp_path, {"unif": "Other"})
    assert contents(tmp_path) == new


@pytest.mark.parametrize("has_record", [True, False])
def test_new_results_remove_the_old_report_unless_it_is_open(
    small, rendered, tmp_path, caplog, has_record
):
    def write_results(text):
        with discarding_outdated_report(tmp_path, []):
            (tmp_path / "summary.csv").write_text(text)
        return sorted(path.name for path in tmp_path.glob("*.pdf"))

    small.report(tmp_path)
    if not has_record:
        (tmp_path / ".report.json").unlink()
    with pytest.MonkeyPatch.context() as patch:
        hold_open(patch, tmp_path / "mse.pdf")
        assert write_results("new") == ["errors.pdf", "mse.pdf"]
    assert "shows an earlier run" in caplog.text
    assert write_results("new") == ["errors.pdf", "mse.pdf"]
    assert write_results("newer") == []


def test_a_studys_own_measures_are_drawn_and_a_lost_figure_is_named(tmp_path, caplog, pdflatex):
    report = {"prefx": "a", "measures": {"power": {"term": "x1"}}}
    keys = {"N": 2000, "n0": 200, "n": 200, "R": 3, "n_jobs": 1, "sampler": "unif"}
    results = run_study(**keys, case={"mzNormal": {"d": 2}}, report=report)
    folder = tmp_path / "study"
    write_figures(results, folder, measures={"coverage": {}})
    assert "report.prefx has no effect" in caplog.text
    write_figures(results, folder)
    assert (folder / "power.pdf").exists()
    assert "has no coverage.pdf" in caplog.text
    assert pdflatex(r"\graphicspath{{study/}}\input{study/floats.tex}") == []
