"""The design built a chunk at a time is the one that formulaic builds from the whole table."""

import re
import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import pytest

from mvrs_sim import fit_formula
from mvrs_sim.errors import InputError
from mvrs_sim.formula import stateful
from mvrs_sim.formula.apply import apply_formula
from mvrs_sim.io.files import open_source
from mvrs_sim.io.read_options import ReadOptions
from mvrs_sim.models import get_loss
from mvrs_sim.models.rows import Batch


def streamed(rows):
    return Batch.concatenate(list(rows.map(lambda _, batch: batch)))


def assert_as_formulaic(rows, formula, frame, atol=1e-12):
    y, X = formulaic.model_matrix(formula, frame)
    assert ["Intercept"] * rows.encoder.formula.intercept + rows.columns == list(X.columns)
    for batch in (streamed(rows), rows.load().data):
        np.testing.assert_allclose(batch.X, X[rows.columns].to_numpy(float), atol=atol)
        np.testing.assert_allclose(batch.y, y.to_numpy(float)[:, 0])


@pytest.fixture
def sorted_file(frame, tmp_path, small_chunks):
    """Sorted by x, with a level that first appears in the last row."""
    frame.loc[:] = frame.sort_values("x", ignore_index=True)
    frame.loc[399, ["town", "month"]] = "Aachen", 0
    frame.to_parquet(tmp_path / "sorted.parquet", row_group_size=100)
    return tmp_path / "sorted.parquet"


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ .",
        "y ~ . - town + x:exposure",
        "y ~ 1",
        "y ~ 0 + x",
        "y ~ 0 + town + C(month)",
        "y ~ town * C(month) * x",
        "y ~ town:C(month) + x:town",
        "y ~ town / x",
        "y ~ C(town, contr.sum) + C(month, contr.poly)",
        "y ~ C(town, Treatment('Köln')) + C(month, levels=[11, 10, 2, 1, 0])",
        "y ~ C(town, spans_intercept=False) + C(x > 0) + I(exposure > 1)",
        "log(exposure) ~ np.abs(x) + {x**2} + Q('month')",
        "y ~ center(x) + scale(exposure) + standardize(month)",
        "y ~ poly(x, 3):town + poly(exposure, 2, raw=True)",
        "y ~ bs(x, df=5) + cr(exposure, df=3)",
        "scale(count) ~ scale(center(x) ** 2) + C(center(x) > 0)",
    ],
)
def test_a_sorted_file_gives_formulaic_s_design(rows_of, formula, frame, sorted_file):
    assert_as_formulaic(rows_of(sorted_file, formula), formula, frame)


@pytest.mark.parametrize("term", ["center(x)", "scale(x)", "poly(x, 4)", "bs(x, knots=[0])"])
def test_transforms_are_exact_when_only_a_sample_is_gathered(
    rows_of, term, frame, sorted_file, monkeypatch
):
    monkeypatch.setattr(stateful, "SAMPLE_SIZE", 40)
    assert_as_formulaic(rows_of(sorted_file, f"y ~ {term}"), f"y ~ {term}", frame, 1e-9)


def test_knots_from_a_sample_are_near_the_quantiles(rows_of, frame, sorted_file, monkeypatch):
    monkeypatch.setattr(stateful, "SAMPLE_SIZE", 100)
    (spline,) = rows_of(sorted_file, "y ~ bs(x, df=4)").encoder.formula.factors
    share_below = np.mean(frame.x < spline.states[0]["knots"][4])
    assert abs(share_below - 0.5) < 4 * np.sqrt(0.25 / 100)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_incomplete_rows_are_dropped_and_indices_lead_back(frame, small_chunks):
    frame.loc[:70, "exposure"] = np.nan
    frame.loc[200:210, "town"] = None
    formula = "y ~ log(x + 1) + exposure + town"
    rows, notes = apply_formula(open_source(frame, ReadOptions()), formula, get_loss("linear"))
    assert_as_formulaic(rows, formula, frame)
    complete = frame.dropna().query("x > -1")
    assert rows.index.n_dropped == len(frame) - len(complete)
    assert "log(x + 1)" in notes[0]

    indices = np.array([250, 0, 3, 3, len(complete) - 1])
    np.testing.assert_array_equal(rows.index.original(indices), complete.index[indices])
    np.testing.assert_array_equal(rows.take(indices).X, streamed(rows).X[indices])
    assert rows.raw(indices)["x"].to_pylist() == list(complete.x.iloc[indices])


def test_a_comparison_does_not_turn_a_gap_into_false(rows_of, frame):
    frame.loc[:9, "x"] = np.nan
    assert rows_of(frame, "I(x > 0) ~ exposure", "logistic").index.n_dropped == 10
    assert rows_of(frame, "y ~ I(x.fillna(0)) + I(x.isna())").index.n_dropped == 0


@pytest.mark.parametrize(
    ("term", "dropped"),
    [
        ("I((a > 0) & b.isna())", 20),
        ("I((a > 0) * np.nan_to_num(b))", 20),
        ("np.where(a > 0, b.fillna(0), 1)", 20),
        ("I(b.fillna(a) > 0)", 20),
        ("I(b.fillna(a))", 10),
        ("np.where(pd.isna(b), a, b)", 10),
        ("np.where(b.isna(), 0, b > 0)", 0),
        ("I((a + b).fillna(0))", 0),
    ],
)
def test_handling_one_column_s_gaps_does_not_hide_another_s(rows_of, term, dropped, frame):
    frame["a"], frame["b"] = (
        frame.x.mask(frame.index < 20),
        frame.x.mask(frame.index.isin(range(10, 50))),
    )
    assert rows_of(frame, f"y ~ {term}").index.n_dropped == dropped


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(a + b)", [2, 1, 1, 0]),
        ("I(a - b)", [0, 1, -1, 0]),
        ("I(-a)", [-1, -1, 0, 0]),
        ("I((y > 1) + (y > 2))", [0, 1, 2, 2]),
        ("np.add(a, b)", [2, 1, 1, 0]),
        ("I(~a | b)", [1, 0, 1, 1]),
        ("I(~gappy.fillna(False))", [0, 1, 1, 0]),
        ("I(gappy.fillna(True) + a)", [2, 2, 0, 1]),
        ("I(gappy.fillna(0.5))", [1, 0.5, 0, 1]),
        ("center(gappy)", [1 / 3, -2 / 3, 1 / 3]),
    ],
)
def test_booleans_count_as_0_and_1(rows_of, term, values):
    table = {"a": [True, True, False, False], "b": [True, False] * 2, "y": [1, 2, 3, 4]}
    table["gappy"] = [True, None, False, True]
    np.testing.assert_allclose(streamed(rows_of(table, f"y ~ {term}")).X[:, 0], values)


def test_levels_keep_their_order_and_unused_ones_go(rows_of, frame):
    frame["town"] = pd.Categorical(frame.town, ["St Ives", "Nowhere", "Köln", "Besançon"])
    assert rows_of(frame, "y ~ town").columns == ["town[T.Köln]", "town[T.Besançon]"]


def test_narrow_integers_do_not_overflow(rows_of, frame):
    frame["age"] = np.int8(100) + frame.month.astype("int8")
    X = streamed(rows_of(frame, "y ~ I(age * age) + age:month")).X
    np.testing.assert_array_equal(
        X.T, [(100 + frame.month) ** 2, (100 + frame.month) * frame.month]
    )


@pytest.mark.parametrize(
    ("column", "term"),
    [
        ("a b", "exp(`a b`)"),
        ("Sepal.Length", "exp(Sepal.Length)"),
        ("class", "exp(`class`)"),
        ("exp", "exp(exp)"),
        ("np", "np.exp(np)"),
        ("µg", "exp(µg)"),
        ("1", "exp(`1`)"),
    ],
)
def test_awkward_column_names(rows_of, column, term, frame):
    rows = rows_of(frame.rename(columns={"x": column}), f"y ~ {term}")
    np.testing.assert_allclose(streamed(rows).X[:, 0], np.exp(frame.x))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x", "response ~ terms"),
        ("y ~ (x", "cannot parse"),
        ("y + count ~ x", "one response"),
        ("y ~ 0", "no terms"),
        ("y ~ lgo(x)", "Did you mean 'log'"),
        ("y ~ log(exposur)", "Did you mean 'exposure'"),
        ("y ~ x - exposur", "Did you mean 'exposure'"),
        ("y ~ log(town)", "cannot evaluate log(town)"),
        ("y ~ log(count)", "log(count) is -inf"),
        ("y ~ I(x - x.mean())", "depends on other rows"),
        ("y ~ x.rank()", "depends on other rows"),
        ("y ~ x.fillna(x.mean())", "depends on other rows"),
        ("y ~ pd.qcut(x, 4)", "depends on other rows"),
        ("y ~ lag(x)", "depends on other rows"),
        ("y ~ I(x - x[0])", "depends on other rows"),
        ("y ~ I(x / (x @ x))", "depends on other rows"),
        ("y ~ I(x * (1 in x))", "depends on other rows"),
        ("y ~ x:offset(exposure)", "interaction"),
        ("y ~ x - offset(exposure)", "cannot be subtracted"),
        ("y ~ x + x**2", "power inside I"),
        ("y ~ x + log(exposure)^2", "power inside I"),
        ("y ~ I(x^2)", "power is written"),
        ("y ~ C(month^2)", "power is written"),
        ("y ~ I((x > 0)^2)", "power is written"),
        ("y ~ (x + month)**0", "crosses terms"),
        ("y ~ I(x > 0 & y)", "needs parentheses"),
        ("y ~ I(y | month > 1)", "needs parentheses"),
        ("y ~ I(y & month)", "join booleans"),
        ("y ~ y + x", "both sides"),
        ("log(exposure) ~ x * log( exposure )", "both sides"),
        ("cbind(y, count) ~ x", "one response"),
        ("y ~ 1/x", "inside I()"),
        ("y ~ x %/% month", "at %/%"),
        ("y ~ town:(1 + x)", "g + g:x"),
        ("y ~ (x - x):town", "has no terms"),
        ("y ~ x + month + -x", "one sign"),
        ("y ~ as.factor(month)", "write factor(x)"),
        ("y ~ poly(x, 2, raw=TRUE)", "write True"),
        ("y ~ poly(x, month)", "one numeric column"),
        ("y ~ log1p(exposure)", "Write np.log1p"),
        ("y ~ bs(x, df=10**6)", "2,000"),
        ("y ~ poly(x, 10**6)", "2,000"),
        ("y ~ cr(x, knots=range(3000))", "2,000"),
        pytest.param("y ~ " + "*".join(f"I(x + {i})" for i in range(30)), "2,000", id="a*b*..."),
        pytest.param("y ~ " + ":".join(f"C(x > {i / 99})" for i in range(30)), "10 c", id="a:b:"),
        pytest.param(f"y ~ I({'*'.join('x' * 5000)})", "too long", id="a long product"),
        ("y ~ C(x):C(exposure)", "from C(x):C(exposure), and only 400 rows"),
        ("y ~ C(town, levels=['Köln'])", "unknown level"),
        ("y ~ C(x > 100)", "one level"),
        ("town ~ x", "needs numbers"),
    ],
)
def test_a_bad_formula_gets_one_line(rows_of, formula, message, frame):
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        rows_of(frame, formula)
    assert "\n" not in str(caught.value)


def test_a_summary_is_noticed_though_constant_in_each_chunk(rows_of, frame, small_chunks):
    frame["year"] = 2000 + np.arange(len(frame)) // 64
    with pytest.raises(InputError, match="depends on other rows"):
        rows_of(frame, "y ~ I(year - min(year))")


def test_a_function_of_one_s_own_is_tried_whatever_its_name(frame):
    def log(x):
        return x - x.mean()

    with pytest.raises(InputError, match="depends on other rows"):
        fit_formula("y ~ log(x)", frame)


def test_a_stray_word_in_a_frame(rows_of, frame, small_chunks):
    frame["x"] = frame.x.astype(object).where(frame.index != 300, "oops")
    with pytest.raises(InputError, match="'x' holds numbers, but row 300 has 'oops'"):
        rows_of(frame, "y ~ x")


def test_a_response_outside_the_model_s_domain(rows_of, frame, small_chunks):
    frame.loc[5, "x"], frame.loc[300, "count"] = np.nan, -1
    with pytest.raises(InputError, match="row 300: count is -1"):
        rows_of(frame, "count ~ x", "poisson")


def test_a_file_that_changes_between_passes(rows_of, frame, sorted_file):
    rows = rows_of(sorted_file, "y ~ x")
    frame[:390].to_parquet(sorted_file, row_group_size=100)
    with pytest.raises(InputError, match="changed between two passes"):
        streamed(rows)


def test_a_category_takes_no_more_memory_for_its_levels(rows_of):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.random(50_000), "g": rng.integers(200, size=50_000)})
    tracemalloc.start()
    X = rows_of(frame, "y ~ C(g)").load().data.X
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 10 * len(X)
