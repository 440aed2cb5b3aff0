import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from mvrs_sim.catalogue import definitions, sampler_looks
from mvrs_sim.report import style
from mvrs_sim.report.cells import select
from mvrs_sim.report.console import summary_text
from mvrs_sim.report.figures import measure_figure, time_figure
from mvrs_sim.report.paper.extra_experiments import error_time_table, error_time_text
from mvrs_sim.report.paper.items import ITEMS
from mvrs_sim.report.plots import error_plot, theory_section
from mvrs_sim.study import configure, run_study

SMALL = {"N": 3000, "n0": 200, "n_jobs": 1, "progress": False}


def broken(context, n, k, rng):
    raise RuntimeError("never works")


@pytest.fixture(scope="module")
def results():
    samplers = ["unif", "mvrs_u", "omvrs_u", "mvrs_o", "unif_n0_plus_n", "full", {"bad": broken}]
    return run_study(sampler=samplers, n=[200, 400], k=[2, 5], refine=[0, 1], R=4, **SMALL)


def legend(figure):
    return [x.get_text() for x in figure.legends[0].get_texts()]


def test_no_two_methods_share_a_colour_or_a_marker():
    looks = style.looks([*sampler_looks(), "mine", "yours"]).values()
    assert len({x["color"] for x in looks}) == len({x["marker"] for x in looks}) == len(looks)


def test_every_built_in_method_has_a_label_of_its_own():
    assert sampler_looks().keys() == definitions("sampler").keys()
    assert len({look.label for look in sampler_looks().values()}) == len(sampler_looks())


@pytest.mark.parametrize("name", ["mvrs_o", "iboss"])
def test_a_look_is_not_a_setting(name):
    usual = configure(sampler=name, baseline="unif")
    changed = configure(sampler={name: {"shown-as": {"label": "Other"}}}, baseline="unif")
    assert [x.key for x in changed.sampler] == [x.key for x in usual.sampler]
    assert "shown-as" not in str([usual.config, usual.columns])


def test_a_function_may_have_settings_named_as_the_parts_of_a_look():
    def mine(context, n, k, rng, **settings):
        return settings

    settings = dict.fromkeys(["label", "colour", "marker", "order", "look", "shown_as"], 1)
    (method,) = configure(sampler={"mine": {"function": mine, **settings}}).sampler
    assert method.build()(None, 1, 1, None) == settings


def test_a_panel_counts_its_failed_fits(results):
    failed, fits = results.summary[["failed", "R"]].sum()
    assert failed > 0
    title = measure_figure(results.summary).axes[0].get_title("left")
    assert title.endswith(f"{failed} of {fits} fits failed")


def test_points_and_bars_are_the_summary(results):
    cells = select(results.summary, sampler="unif", refine=0)
    (axes,) = measure_figure(cells).axes
    line, _, (bars,) = axes.containers[0]
    np.testing.assert_array_equal(line.get_xydata(), cells[["n", "mse_cv"]])
    assert axes.get_ylabel() == "MSE"
    heights = [top - bottom for (_, bottom), (_, top) in bars.get_segments()]
    np.testing.assert_allclose(heights, 4 * cells["mse_cv_mcse"])


@pytest.mark.parametrize(
    ("chosen", "x", "lines"),
    [
        ({"refine": 0}, "Subsample size n", ["UNIF", "MVRS-U, k = 2", "MVRS-U, k = 5", "OMVRS-U"]),
        ({"refine": 0, "n": 200}, "Number of strata k", ["UNIF", "MVRS-U", "OMVRS-U"]),
        ({"k": [1, 5, 200], "n": 200}, "Refinement passes", ["UNIF", "MVRS-U", "OMVRS-U"]),
    ],
)
def test_the_axis_and_lines_follow_what_varies(results, chosen, x, lines):
    figure = measure_figure(
        select(results.summary, sampler=["unif", "mvrs_u", "omvrs_u"], **chosen)
    )
    assert (figure.axes[0].get_xlabel(), legend(figure)) == (x, lines)


def marker_looks(lines):
    """What shows of each series even where it is a lone point."""
    parts = ("color", "marker", "fillstyle", "markerfacecolor", "markersize", "alpha")
    return [tuple(getattr(line, f"get_{part}")() for part in parts) for line in lines]


def with_seeds(cells, count):
    return pd.concat([cells.assign(seed=seed) for seed in range(count)], ignore_index=True)


@pytest.mark.parametrize("seeds", [1, 2, 9])
@pytest.mark.parametrize("chosen", [{}, {"n": 200}, {"n": 200, "k": [1, 5], "refine": 0}])
def test_a_method_s_series_differ_without_their_lines(results, chosen, seeds):
    cells = with_seeds(select(results.summary, sampler=["unif", "mvrs_u"], **chosen), seeds)
    lines = measure_figure(cells).axes[0].lines
    looks = marker_looks(x for x in lines if x.get_marker() in ("o", "s"))
    assert len(set(looks)) == len(looks)
    assert {look[:2] for look in looks} == {
        (x["color"], x["marker"]) for x in style.looks(cells["sampler"]).values()
    }


def test_a_series_looks_the_same_in_a_panel_that_lacks_another(results):
    cells = with_seeds(select(results.summary, sampler="unif", refine=0), 3)
    whole, part = measure_figure(
        pd.concat([cells, cells[cells["seed"] > 0].assign(case="EXP")])
    ).axes
    first, second = ([bars.lines[0] for bars in axes.containers] for axes in (whole, part))
    assert marker_looks(first[1:]) == marker_looks(second)
    assert [x.get_linestyle() for x in first[1:]] == [x.get_linestyle() for x in second]


def test_estimates_differ_from_every_other_series(results):
    cells = with_seeds(select(results.summary, sampler="unif", refine=0), 2)
    (axes,) = measure_figure(cells, estimated=True).axes
    assert len(set(marker_looks(bars.lines[0] for bars in axes.containers))) == 4


def test_error_against_time_names_each_size(results):
    timed = select(results.summary, sampler="unif").assign(time_ms=2, time_ms_q1=1, time_ms_q3=3)
    figure = time_figure(timed)
    assert legend(figure)[:2] == ["UNIF, n = 200", "UNIF, n = 400"]
    assert len(set(marker_looks(figure.legends[0].legend_handles))) == 4


def test_the_terminal_table_marks_a_method_that_chooses_its_size(results):
    text = summary_text(select(results.summary, sampler="unif", n=200, refine=0).assign(n=0))
    assert text.splitlines()[3].split()[:3] == ["auto", "unif", "auto"]
    assert "auto" not in summary_text(results.summary)


def test_names_are_drawn_as_they_are(results):
    name = r"_$\nonsense{$"
    figure = measure_figure(
        select(results.summary, sampler="unif", refine=0).assign(sampler=name, case=name)
    )
    assert style.render(figure, "png", dpi=30)
    assert (figure.axes[0].get_title("left"), legend(figure)) == (name, [name])


@pytest.mark.parametrize("sampler", ["full", "bad"])
def test_a_study_with_no_error_to_draw_says_so(results, sampler):
    (axes,) = measure_figure(select(results.summary, sampler=sampler)).axes
    assert [text.get_text() for text in axes.texts] == ["no error to draw"]


def test_the_terminal_table_has_a_row_for_each_cell_and_counts_failures(results):
    lines = [line.split() for line in summary_text(results.summary).splitlines()]
    rows = [line for line in lines if line and line[0].isdigit()]
    assert len(rows) == len(results.summary)
    assert {(row[1] == "bad", row[-1]) for row in rows} == {(True, "4"), (False, "0")}


@pytest.mark.parametrize("item", ITEMS.values(), ids=ITEMS)
def test_a_preset_s_table_copes_with_any_grid(results, item):
    table = item.table(results)
    assert set(results.summary["sampler"]) == set(table.values["sampler"])
    assert not table.shown.isna().any().any()
    # With more than one value of a setting, rows must still be told apart.
    assert not table.shown.duplicated().any()


def test_a_figure_has_one_scale_and_says_which(results):
    cells = select(results.summary, sampler="unif", refine=0)
    wide = cells.assign(case="EXP", mse_cv=[100, 1])
    panels = measure_figure(pd.concat([cells, wide])).axes
    assert {(x.get_yscale(), x.get_ylabel()) for x in panels} == {("log", "MSE (log scale)")}


def test_a_method_without_the_setting_is_drawn_at_none_of_its_values(results):
    cells = select(results.summary, sampler=["unif", "mvrs_u"], n=200, refine=0)
    (axes,) = measure_figure(cells).axes
    (level,) = (x for x in axes.lines if x.get_marker() == "o")
    assert level.get_xdata()[level.get_markevery()[0]] > 1  # in widths of the panel


@pytest.mark.parametrize("sizes", [[200], [200, 400]])
def test_a_figure_of_many_methods_and_cases_fits_a_page(results, sizes):
    cells = select(results.summary, sampler="unif", refine=0, n=sizes)
    many = pd.concat([cells.assign(sampler=f"m{i}", case=x) for i in range(12) for x in "ABCDE"])
    assert all(measure_figure(many).get_size_inches() <= [6.5, 7])


def test_theory_is_the_mse_over_the_asymptotic_mse(results):
    cells = select(results.summary, sampler="unif", refine=0)
    (plot,) = theory_section(replace(results, summary=cells)).plots
    drawn = plot.figure.axes[0].containers[0].lines[0].get_ydata()
    np.testing.assert_allclose(drawn.astype(float), cells["mse_cv"] / cells["mse_asymptotic"])


def test_a_box_has_the_median_error_of_its_coefficient_at_the_least_n(results):
    cells = select(results.summary, sampler="unif", refine=0)
    plot = error_plot(replace(results, summary=cells))
    least = select(cells, n=200)["cell"].item()
    theta = np.stack(select(results.replications, cell=least)["theta"])
    errors = theta - select(results.coefficients, cell=least)["reference"].to_numpy()
    medians = [
        x.get_ydata()[0]
        for x in plot.figure.axes[0].lines
        if (x.get_color(), x.get_ls()) == ("black", "-")
    ]
    np.testing.assert_allclose(medians, np.median(errors, axis=0))
    assert "at n = 200." in plot.caption


def test_the_frontier_and_its_text_follow_the_results(results):
    summary = select(results.summary, sampler=["mvrs_o", "unif_n0_plus_n", "full"], k=[1, 5])
    summary = select(summary, n=[400, 3000])
    seconds = {"unif_n0_plus_n": 1, "mvrs_o": 4, "full": 4.5}
    median = summary["sampler"].map(seconds) + summary["refine"]
    times = pd.DataFrame(
        {"cell": summary["cell"], "median": median, "q1": 0, "q3": 9, "repeats": 3}
    )
    timed = replace(results, summary=summary, timings=times)

    cells, _ = error_time_table(timed)
    frontier = cells.loc[cells["frontier"], ["sampler", "refine"]].to_numpy().tolist()
    assert frontier == [["unif_n0_plus_n", 0], ["unif_n0_plus_n", 1], ["full", 0]]
    text = " ".join(error_time_text(timed)["Case 1 (mzNormal)"])
    assert re.search(
        r"MVRS-O is less accurate than UNIF\S* \+ n\) refined once: [^:]* 2.0 times", text
    )
    assert "1 of the 4 other fits take longer" in text


def test_a_user_s_method_keeps_its_colour_whoever_else_is_drawn():
    alone = style.looks(["mine"])["mine"]["color"]
    assert style.looks(["a", "unif", "mine", "z"])["mine"]["color"] == alone


def test_a_case_s_setting_is_the_axis_in_numeric_order(results):
    cells = select(results.summary, sampler="unif", refine=0)
    cells = pd.concat([cells.assign(**{"case.d": d}) for d in (10, 2, 5)])
    figure = measure_figure(cells)
    assert figure.axes[0].get_xlabel() == "d"
    assert figure.axes[0].containers[0].lines[0].get_xdata().tolist() == [2, 5, 10]
    assert legend(figure) == ["UNIF, n = 200", "UNIF, n = 400"]
    assert legend(measure_figure(cells, x="n")) == ["UNIF, d = 2", "UNIF, d = 5", "UNIF, d = 10"]


@pytest.mark.parametrize("sizes", [[200], [200, 400]])
def test_many_methods_are_named_in_the_order_of_their_errors(results, sizes):
    cells = select(results.summary, sampler="unif", refine=0, n=sizes)
    names = [f"m{i}" for i in range(15)]
    many = pd.concat([cells.assign(sampler=x, mse_cv=i + 1.0) for i, x in enumerate(names)])
    (axes,) = measure_figure(many[::-1]).axes
    assert [x.get_text() for x in axes.texts or axes.get_yticklabels()] == names


@pytest.mark.parametrize(
    ("samplers", "advice"),
    [(["mvrs_o"], "add baseline=opt."), (["mvrs_o", "mvrs_u"], "sampler=[unif,opt,mvrs_u,mvrs_o]")],
)
def test_a_method_run_without_its_baseline_says_how_to_see_the_gain(results, samplers, advice):
    assert advice in summary_text(select(results.summary, sampler=samplers))
