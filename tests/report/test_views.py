"""`Results.plot` and `Results.table`."""

from dataclasses import replace
from io import BytesIO

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from mvrs_sim import Dataset, run_study
from mvrs_sim.errors import InputError
from mvrs_sim.report.cells import select

BETAS = [0, 0.1, 0.6]


def effect(N, rng, beta=0.0):
    X = rng.standard_normal((N, 1))
    return Dataset(X, beta * X[:, 0] + rng.standard_normal(N), theta=np.array([0, beta]))


def positive(estimate, case):
    return estimate.theta[1] > 0


@pytest.fixture(scope="module")
def results():
    return run_study(
        case={"effect": {"function": effect, "model": "linear", "beta": BETAS}},
        sampler=["unif", "mvrs_u"],
        metric={"positive": positive},
        **{"N": 1000, "n0": 100, "n": 150, "R": 6, "timing": 2, "target": "population"},
        n_jobs=1,
    )


@pytest.fixture(autouse=True)
def closing_figures():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def first_line(figure):
    return figure.axes[0].containers[0].lines[0].get_xydata()


def entries(texts):
    return np.array([float(text.split()[0]) for text in texts])


@pytest.mark.parametrize(
    ("measure", "term", "table", "column", "scale"),
    [
        ("coverage", None, "summary", "coverage", 1),
        ("positive", None, "summary", "positive", 1),
        ("rows", None, "summary", "rows", 1),
        ("time", None, "timings", "median", 1000),
        ("power", "x1", "coefficients", "reject", 1),
        ("mse", "x1", "coefficients", "mse", 1),
        ("bias", "Intercept", "coefficients", "bias", 1),
    ],
)
def test_a_plot_and_a_table_show_the_stored_numbers(results, measure, term, table, column, scale):
    rows = select(getattr(results, table), sampler="unif", **({"term": term} if term else {}))
    expected = scale * rows[column].to_numpy()
    figure = results.plot(measure, x="case.beta", term=term)
    np.testing.assert_allclose(first_line(figure), np.column_stack([BETAS, expected]))

    down = results.table(measure, term=term)["UNIF"]
    decimals = len(down[0].split()[0].partition(".")[2])
    np.testing.assert_allclose(entries(down), expected, atol=0.51 * 10**-decimals)
    across = results.table(measure, "case.beta", term=term).set_index("Method")
    assert across.loc["UNIF"].to_dict() == {f"beta = {x}": down[i] for i, x in enumerate(BETAS)}


def test_a_table_repeats_only_a_method_that_ignores_the_setting(results):
    cells = select(results.summary, **{"case.beta": 0})
    more = select(cells, sampler="mvrs_u").assign(k=20, sampler="mvrs_o")
    summary = select(results.summary.merge(more, how="outer"), **{"case.beta": 0})
    shown = replace(results, summary=summary, manifest=without_cells(results)).table("rows", "k")
    assert shown.to_numpy().tolist() == [
        ["UNIF", "150", "150"],
        ["MVRS-U", "250", "–"],
        ["MVRS-O", "–", "250"],
    ]


def test_a_table_across_a_setting_that_no_method_uses_keeps_its_numbers(results):
    assert results.table("rows", "refine").equals(results.table("rows"))


def without_cells(results):
    """A manifest under which the cells keep the names that a test gives them."""
    return results.manifest | {"jobs": [results.manifest["jobs"][0] | {"cells": {"": {}}}]}


def test_a_rate_has_a_linear_axis_however_wide_its_range(results, rendered, tmp_path):
    wide = [0.01, 0.5, 1] * 2
    results = replace(results, summary=results.summary.assign(positive=wide, mse_cv=wide))
    results.report(tmp_path)
    assert [x.axes[0].get_yscale() for x in rendered[:2]] == ["log", "linear"]
    assert results.plot("positive", log=True).axes[0].get_yscale() == "log"
    assert results.plot("mse", log=False).axes[0].get_yscale() == "linear"


def test_error_against_time_has_each_cell_s_median_and_quartiles(results):
    figure = results.plot("mse", "time", where={"sampler": "unif"})
    times = 1000 * select(results.timings, sampler="unif")[["q1", "median", "q3"]]
    errors = select(results.summary, sampler="unif")["mse_cv"]
    np.testing.assert_allclose(first_line(figure), np.column_stack([times["median"], errors]))
    bars = np.array(figure.axes[0].containers[0].lines[2][0].get_segments())
    np.testing.assert_allclose(bars[:, :, 0], times[["q1", "q3"]])


def test_a_timed_study_s_report_has_its_times(results, rendered, tmp_path):
    results.report(tmp_path)
    assert (tmp_path / "time.pdf").exists()
    table = (tmp_path / "tables/time.md").read_text("utf-8")
    assert all(text in table for text in results.table("mse", "time")["Time (ms): Quartiles"])


def test_a_user_can_go_on_changing_the_figure(results):
    figure = results.plot("coverage", labels={"unif": r"$\nonsense$"})
    assert pyplot.gcf() is figure
    figure.savefig(file := BytesIO(), format="pdf")
    assert b"/Type3" not in file.getvalue()  # Journals refuse such fonts.
    assert figure.axes[0].set_xlabel(r"$\beta$").get_parse_math()


def test_a_plot_goes_into_the_user_s_axes(results):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert results.plot("coverage", ax=right, labels={"unif": "Plain"}) is figure
    assert not left.lines
    assert not pyplot.get_fignums()
    assert [text.get_text() for text in right.legend().get_texts()] == ["Plain", "MVRS-U"]


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"measure": "coverge"}, "Did you mean 'coverage'"),
        ({"x": "beta"}, "case.beta"),
        ({"measure": "power"}, "term='x1'"),
        ({"measure": "power", "term": "x2"}, "unknown term"),
        ({"measure": "gain", "term": "x1"}, "takes no term"),
        ({"where": {"n": 151}}, "151.*150"),
        ({"where": {"sampler": "unif", "k": 10}}, "no cell"),
        ({"measure": "power", "term": "Intercept", "log": True}, "not always positive"),
        ({"ax": Figure().subplots(2)}, "one Axes for each"),
    ],
)
def test_a_wrong_choice_is_named(results, choices, message):
    with pytest.raises(InputError, match=message):
        results.plot(**choices)


def test_an_untimed_study_says_how_to_get_times(results):
    with pytest.raises(InputError, match="timing=5"):
        replace(results, timings=results.timings.assign(repeats=0)).table("time")
