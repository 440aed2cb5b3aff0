"""What modules and labels mean in a formula."""

import math
import pickle
import unicodedata

import numpy as np
import pandas as pd
import pytest

import mvrs_sim
from mvrs_sim import InputError, fit_formula

DECOMPOSED = unicodedata.normalize("NFD", "Köln")


def test_a_fit_that_names_a_module_can_be_pickled(frame):
    fit = fit_formula("y ~ np.sin(x * math.pi)", frame)
    expected = 1 / (1 + np.exp(-np.polyval(fit.params[::-1], np.sin(frame.x * math.pi))))
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).predict(frame), expected)


@pytest.mark.parametrize("dtype", [str, "category"])
def test_normal_forms_are_one_level(dtype, frame, small_chunks):
    expected = fit_formula("y ~ town", frame)
    mixed = frame.town.mask((frame.town == "Köln") & (frame.index > 200), DECOMPOSED)
    mixed = frame.assign(town=mixed.astype(dtype))
    pd.testing.assert_series_equal(fit_formula("y ~ town", mixed).params, expected.params)
    pd.testing.assert_series_equal(expected.predict(mixed), expected.predict(frame))


@pytest.mark.parametrize("twin", ["ST IVES", "St\u00a0Ives", "St Ives "])
def test_labels_that_look_alike_are_named(twin, frame):
    fit = fit_formula("x ~ town", frame, "linear")
    assert not any("differ only" in note for note in fit.notes)
    frame.loc[:20, "town"] = twin
    with pytest.raises(InputError, match="only in case or spacing from 'St Ives'"):
        fit.predict(frame)
    assert any(repr(twin) in note for note in fit_formula("x ~ town", frame, "linear").notes)


def test_numbers_held_as_text_get_a_note(frame):
    frame["month"] = frame.month.astype(str)
    assert "month holds numbers as text" in fit_formula("y ~ month", frame).notes[0]
    assert "as text" not in " ".join(fit_formula("y ~ C(month)", frame).notes)


def test_a_narrow_float_s_level_is_named_as_it_is_printed(frame):
    wide = frame.assign(rate=np.where(frame.x > 0, 0.35, 0.1))
    fit = fit_formula("y ~ C(rate)", wide.astype({"rate": "float32"}))
    assert list(fit.params.index) == ["Intercept", "C(rate)[T.0.35]"]
    np.testing.assert_allclose(fit.predict(wide), fit_formula("y ~ C(rate)", wide).predict(wide))


def test_categories_are_recognised_in_another_container(frame):
    frame["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(frame["count"].clip(0, 2), "D")
    fit = fit_formula("y ~ month + C(day)", frame.astype({"month": "category"}))
    expected = fit_formula("y ~ C(month) + C(day)", frame).predict(frame)
    np.testing.assert_allclose(fit.predict(frame.astype({"day": str})), expected)


@pytest.mark.parametrize("as_text", [False, True])
def test_a_few_labels_are_categories_though_some_are_digits(as_text, frame, tmp_path, small_chunks):
    frame["grade"] = np.repeat(["01", "2", "3", "K"], 100)  # the word comes in a late chunk
    frame.to_csv(tmp_path / "table.csv")
    table = tmp_path / "table.csv" if as_text else frame
    fit = fit_formula("x ~ 0 + grade", table, "linear")
    assert list(fit.params.index) == ["grade[01]", "grade[2]", "grade[3]", "grade[K]"]
    np.testing.assert_allclose(fit.predict(table), frame.groupby("grade").x.transform("mean"))
    assert "'K' among a few numbers" in fit.notes[0]


def test_a_word_among_numbers_that_do_not_repeat_is_an_error():
    with pytest.raises(InputError, match="row 3 has 'oops'"):
        fit_formula("y ~ x", {"y": range(5), "x": ["1.5", "2", "7", "oops", "9"]}, "linear")


def test_classes_keep_the_order_that_was_released(frame):
    frame["phone"] = np.resize(["iPhone", "Pixel", "Nokia"], len(frame))
    by_formula = fit_formula("phone ~ x", frame, "softmax")
    by_array = mvrs_sim.fit(frame[["x"]], frame.phone, "softmax")
    assert list(by_formula.classes) == ["iPhone", "Nokia", "Pixel"]
    assert list(by_array.classes) == ["Nokia", "Pixel", "iPhone"]
    expected = by_array.predict(frame[["x"]])
    np.testing.assert_allclose(by_formula.predict(frame)[by_array.classes], expected, atol=1e-4)
    answers = frame.assign(y=np.where(frame.y, "Yes", "no"))
    assert fit_formula("y ~ x", answers).classes == ["no", "Yes"]


@pytest.mark.parametrize("term", ["town", "x:C(town, contr.sum)"])
@pytest.mark.parametrize("dropped", [70, 5], ids=["a whole chunk", "some rows"])
def test_a_level_of_dropped_rows_alone_is_predicted_as_nan(term, dropped, frame, small_chunks):
    frame.loc[:dropped, "y"] = np.nan
    frame.loc[:3, "town"] = ["Aachen", "Aachen", DECOMPOSED, "Köln"]
    fit = fit_formula(f"y ~ {term}", frame)
    assert np.flatnonzero(fit.predict(frame).isna()).tolist() == [0, 1]
    with pytest.raises(InputError, match="unknown level"):
        fit.predict(frame.assign(town="Zug"))
