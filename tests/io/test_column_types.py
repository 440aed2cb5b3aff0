"""A term means the same in a file as in a frame, and in new rows as in those that were fitted."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mvrs_sim import InputError, fit_formula

GRADES = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)


def table(values, effects):
    """Each value a few times, with a y that is exactly its effect."""
    return pd.DataFrame({"v": values, "y": effects}).iloc[np.arange(30) % len(effects)]


def fit(terms, data):
    return fit_formula(f"y ~ {terms}", data, "linear")


@pytest.fixture
def csv(tmp_path):
    def save(frame):
        frame.to_csv(tmp_path / "table.csv", index=False)
        return tmp_path / "table.csv"

    return save


@pytest.mark.parametrize(
    ("terms", "values"),
    [
        ("C(v)", ["250.1", "250.10"]),
        ("C(v)", ["02", "06"]),
        ('I(v == "06")', ["6", "06"]),
        ('I(v != "1")', ["1", "1+"]),
        ('I(v.isin(["06", "07"]))', ["6", "06"]),
        ('I(np.isin(v, ["06"]))', ["6", "06"]),
        ('I(v.map({"1": 0, "01": 1}))', ["1", "01"]),
        ("I(v.str.len() - 1)", ["6", "06"]),
        ("I(v.astype(str).str[0])", ["02134", "21340"]),
    ],
)
def test_codes_in_a_file_stay_text(csv, terms, values):
    frame = table(values, [1.0, 6.0])
    from_frame, from_file = fit(terms, frame), fit(terms, csv(frame))
    assert list(from_file.names) == list(from_frame.names)
    assert_allclose(from_file.params, [1, 5])
    only_the_second = csv(frame.iloc[[1]])
    assert_allclose([x.predict(only_the_second) for x in (from_frame, from_file)], 6)


def test_the_note_on_codes_says_how_to_read_them_as_numbers(csv):
    path = csv(table(["1", "1.0", "2"], [1.0, 1.0, 6.0]))
    assert "write C(I(v))" in fit("C(v)", path).notes[0]
    assert_allclose(fit("C(I(v))", path).params, [1, 5])


def test_numbers_are_not_compared_with_text():
    chosen = "2"  # noqa: F841  (the formula uses it)
    with pytest.raises(InputError, match="compares v with text, but it holds numbers"):
        fit_formula("y ~ I(np.where(v == chosen, 5 * v, v))", table([1, 2], [1.0, 6.0]), "linear")


@pytest.mark.parametrize(
    ("terms", "values"),
    [
        ("I(v > 0.3)", np.float32([0.3, 0.4])),
        ("I(v == 9007199254740993)", [2**53, 2**53 + 1]),
        ("I(v.map(np.square) / 1e20)", [0, 10**10]),
        ("I(v & 1)", np.int8([2, 3])),
        ("I(v.astype(str).str[-1])", [110, 111]),
        ('C(v.dt.to_period("M"))', pd.to_datetime(["2023-01-05", "2023-02-05"])),
        ("C(v)", pd.period_range("2023-01", periods=2, freq="M")),
    ],
)
def test_comparisons_and_conversions_see_values_as_stored(terms, values):
    assert_allclose(fit(terms, table(values, [1.0, 6.0])).params, [1, 5])


@pytest.mark.parametrize(
    ("terms", "effects"), [('I(v >= "mid")', [0, 5, 5]), ("I(v.cat.codes)", [0, 5, 10])]
)
@pytest.mark.parametrize("dtype", ["str", "category"])
def test_new_rows_get_the_fitted_categories(terms, effects, dtype):
    fitted = pickle.loads(
        pickle.dumps(fit(terms, table(GRADES.categories.astype(GRADES), effects)))
    )
    new = pd.DataFrame({"v": ["low", "mid", "high", None]}, dtype=dtype)
    assert_allclose(fitted.predict(new), [*effects, np.nan], atol=1e-9)
    with pytest.raises(InputError, match="unknown level of v 'top'"):
        fitted.predict({"v": ["top"]})


def test_new_rows_get_the_fitted_unit_of_time(csv):
    days = pd.to_datetime(["2023-01-01", "2023-01-11"])
    fitted = fit('I(v.astype("int64"))', table(days.as_unit("ns"), [0.0, 10.0]))
    noon = {"v": pd.to_datetime(["2023-01-01 12:00"])}
    assert_allclose(fit('I(v > "2023-01-01")', table(days.date, [1.0, 6.0])).predict(noon), 6)
    new = pd.DataFrame({"v": pd.to_datetime(["2023-01-04"]).as_unit("s")})
    assert_allclose([fitted.predict(new), fitted.predict(csv(new))], 3)
    with pytest.raises(InputError, match="now holds times in a zone"):
        fitted.predict(new.assign(v=new.v.dt.tz_localize("UTC")))


def test_new_rows_of_another_kind_are_refused():
    with pytest.raises(InputError, match="held numbers when the model was fitted, and now holds"):
        fit("I(v == 2)", table([1, 2], [1.0, 6.0])).predict({"v": ["2"]})


def test_a_file_is_predicted_with_the_numbers_of_a_frame(csv):
    frame = table([7, 8], [1.0, 6.0])
    for terms in ("C(v)", "I(v.astype(str))"):
        assert_allclose(fit(terms, frame).predict(csv(pd.DataFrame({"v": ["08"]}))), 6)


@pytest.mark.parametrize(
    ("term", "values"), [('v >= "5"', [4, 10]), ('v == "TRUE"', [False, True])]
)
def test_plain_numbers_in_a_file_are_not_compared_with_text(csv, term, values):
    with pytest.raises(InputError, match="compares v with text"):
        fit(f"I({term})", csv(table(values, [1.0, 6.0])))


def test_plain_numbers_in_a_file_stay_numbers_beside_their_spelling(csv):
    path = csv(table([1, 2, 10], [2.0, 4.0, 25.0]))
    fitted = fit("I(v * 2) + I(v.astype(str).str.len() - 1)", path)
    assert_allclose(fitted.params, [0, 1, 5], atol=1e-9)
    assert_allclose(fitted.predict({"v": [2, 10, None]}), [4, 25, np.nan])
    with pytest.raises(InputError, match="not as it was"):
        fitted.predict({"v": [2, 2.5]})


def test_codes_are_matched_by_their_numbers_unless_two_share_one(csv):
    path = csv(table(["01", "2.1", "2.10"], [1.0, 2.0, 3.0]))
    assert_allclose(fit("C(v)", path).predict({"v": [1]}), 1)
    with pytest.raises(InputError, match="unknown level"):
        fit("C(v)", path).predict({"v": [2.1]})


def test_a_new_level_can_be_compared_but_has_no_code():
    frame = table(pd.Categorical(["a", "b"]), [1.0, 6.0])
    assert_allclose(fit('I(v == "b")', frame).predict({"v": ["b", "z"]}), [6, 1])
    with pytest.raises(InputError, match="cannot evaluate"):
        fit("I(v.cat.codes)", frame).predict({"v": ["b", "z"]})


def test_days_are_predicted_from_any_container(csv):
    frame = table(pd.to_datetime(["2024-01-01", "2024-01-02"]), [1.0, 6.0])
    containers = frame, csv(frame), pd.read_csv(csv(frame))
    for fitted in (fit("C(v)", data) for data in containers[:2]):
        assert_allclose([fitted.predict(data) for data in containers], [frame.y] * 3)


def test_categories_of_numbers_are_predicted_from_their_parquet_file(tmp_path):
    frame = table(pd.Categorical([1, 2, 3]), [1.0, 6.0, 2.0])
    frame.to_parquet(tmp_path / "t")
    assert_allclose(fit("v", tmp_path / "t").predict(tmp_path / "t"), frame.y)
