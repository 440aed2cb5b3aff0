from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mvrs_sim import Estimate
from mvrs_sim.errors import InputError
from mvrs_sim.report.console import results_text
from mvrs_sim.report.study_figures import check_report, write_figures
from mvrs_sim.report.summaries import coefficient_table, metric_table, summary_table
from mvrs_sim.study import load_results, run_study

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


def test_each_measure_gets_a_figure_and_a_table_under_the_labels_chosen(results, tmp_path):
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
    shown = metric_table(results, "excess_loss").shown.set_index("ρ")
    for _, cell in results.summary[results.summary["sampler"] == "opt"].iterrows():
        found = map(float, shown.loc[str(cell["case.rho"]), "OPT"].split(" ± "))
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


def test_results_of_format_1_are_drawn(tmp_path):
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
