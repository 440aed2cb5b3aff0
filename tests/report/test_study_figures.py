from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mvrs_sim import Estimate
from mvrs_sim.errors import InputError
from mvrs_sim.report.console import results_text
from mvrs_sim.report.study_figures import check_report, write_figures
from mvrs_sim.report.summaries import metric_table, summary_table
from mvrs_sim.report.tables import plus_minus
from mvrs_sim.study import load_results, run_study

MARKUP = "<i>mine&"


def without_errors(context, n, k, rng):
    return Estimate(context.fit(rng.choice(context.N, n)).theta, rows=n)


@pytest.fixture(scope="module")
def results():
    return run_study(
        case={"mzNormal": {"rho": [0.5, 0.1], "d": 3}},
        sampler=["opt", {MARKUP: {"function": without_errors, "uses": ["n"]}}],
        baseline="mvrs_o",
        metric=["excess_loss"],
        **{"N": 3000, "n0": 200, "n": 300, "R": 4, "n_jobs": 1, "progress": False},
    )


def test_each_measure_gets_a_figure_and_a_table_on_one_page(results, tmp_path):
    write_figures(results, tmp_path)
    assert {x.stem for x in tmp_path.glob("*.p??")} == {"mse", "excess_loss"}
    assert {x.stem for x in tmp_path.glob("tables/*.tex")} == {"summary", "mse", "excess_loss"}
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count('src="data:image/png') == 2
    assert MARKUP not in page
    assert "&lt;i&gt;mine&amp;" in page


def test_the_table_shows_the_sharper_mse_and_its_file_keeps_both(results):
    table = summary_table(results)
    assert table.shown["case.rho"].tolist() == ["0.1"] * 3 + ["0.5"] * 3
    opt, _, own = (table.values.iloc[i] for i in range(3))
    assert table.shown["MSE"][0] == plus_minus(opt["mse_cv"], opt["mse_cv_mcse"])
    assert table.shown["MSE"][2] == plus_minus(own["mse"], own["mse_mcse"])
    assert table.shown["Rows"][:3].tolist() == ["500", "500", "300"]
    assert set(table.values["mse"]) == set(results.summary["mse"])
    assert "(mse_cv) of OPT and MVRS-O." in table.caption
    assert "fall in MSE from that of MVRS-O" in table.caption


def test_a_metric_s_table_has_each_value_under_its_method(results):
    shown = metric_table(results, "excess_loss").shown.set_index("case.rho")
    for _, cell in results.summary[results.summary["sampler"] == "opt"].iterrows():
        expected = plus_minus(cell["excess_loss"], cell["excess_loss_mcse"])
        assert shown.loc[str(cell["case.rho"]), "OPT"] == expected


def test_the_terminal_has_settings_gains_metrics_and_costs(results):
    header = results_text(results).splitlines()[1].split()
    assert {"case.rho", "gain", "excess_loss", "rows", "passes"} <= set(header)


def test_results_of_format_1_are_drawn(tmp_path):
    old = load_results(Path(__file__).parents[1] / "study/storage/stored/format_1")
    write_figures(old, tmp_path)
    written = pd.read_csv(tmp_path / "tables" / "summary.csv")
    np.testing.assert_allclose(sorted(written["mse"]), sorted(old.summary["mse"]), rtol=1e-5)
    assert "mse_cv" not in results_text(old) + (tmp_path / "tables/mse.md").read_text("utf-8")


@pytest.mark.parametrize("report", [{"item": "mine"}, {"x": "case.roh"}, {"x": ["n"]}, "n"])
def test_a_bad_report_key_is_refused(report):
    with pytest.raises(InputError, match="report"):
        check_report(report, ["n", "case.rho"])
