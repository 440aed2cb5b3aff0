import io
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from mvrs_sim import Fit, InputError, choose_labels, fit_formula, fit_labels

N = 3000
FORMULA = "y ~ x + g"


@pytest.fixture(scope="module")
def known():
    """A table with every label. Ten rows lack x, and the index is not the rows' positions."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=N), "g": rng.choice(["007", "-a", "b"], N)})
    table["p"] = expit(table["x"] + (table["g"] == "b") + rng.normal(0, 3, N))
    table["y"] = (rng.random(N) < table["p"]).astype(int)
    table.loc[:9, "x"] = np.nan
    return table.set_axis(np.arange(N)[::-1] * 2)


@pytest.fixture(scope="module")
def table(known):
    return known.drop(columns="y")


@pytest.fixture(scope="module")
def labelled(known, table):
    chosen = choose_labels(FORMULA, table, surrogate="p", n=400, seed=0)
    return chosen.assign(y=known["y"]).reset_index(drop=True)


@pytest.fixture(scope="module")
def fit(table, labelled):
    return fit_labels(FORMULA, table, labelled, surrogate="p")


def changed(labelled, column, value):
    """The labelled rows with one cell changed, and the words that name its row."""
    edited = labelled.astype({column: object})
    edited.loc[5, column] = value
    return edited, f"mvrs_row = {edited.loc[5, 'mvrs_row']}\\b"


def test_exactly_n_distinct_complete_rows_are_chosen_whatever_y_holds(known, table, labelled):
    rows = labelled["mvrs_row"]
    assert rows.nunique() == len(labelled) == 400
    assert rows.min() >= 10
    pd.testing.assert_frame_equal(labelled[list(table)], table.iloc[rows].reset_index(drop=True))
    assert labelled["mvrs_weight"].sum() == pytest.approx(N - 10, rel=0.01)
    for y in (known["y"], np.nan):
        again = choose_labels("y ~ .", table.assign(y=y), surrogate="p", n=400, seed=0)
        assert again["mvrs_row"].tolist() == rows.tolist()


def test_the_result_is_an_ordinary_fit_near_that_of_every_label(known, table, labelled, fit):
    exact = fit_formula(FORMULA, known)
    assert isinstance(fit, Fit)
    from_labelling = np.diag(fit.cov_params("full"))
    assert (np.abs(fit.params - exact.params) < 4 * np.sqrt(from_labelling)).all()
    np.testing.assert_allclose(np.sqrt(fit.bse**2 - from_labelling), exact.bse, rtol=0.2)
    assert fit.indices.tolist() == sorted(labelled["mvrs_row"])
    assert (fit.n_rows, fit.n_dropped, fit.wald_test("g").df) == (N - 10, 10, 2)
    assert [note.split()[0] for note in fit.notes] == ["Dropped"]
    again = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_series_equal(again.predict(table), fit.predict(table))


def test_a_share_is_the_same_by_either_model(known, table, labelled):
    share = fit_labels("y ~ 1", table[["p"]].where(table["x"].notna()), labelled, surrogate="p")
    mean = fit_labels("y ~ 1", table.dropna(axis=1), labelled, "linear", surrogate="p")
    se = mean.bse.iloc[0]
    assert abs(expit(share.params.iloc[0]) - mean.params.iloc[0]) < se
    assert abs(mean.params.iloc[0] - known["y"].mean()) < 4 * se


def test_the_plan_survives_files_and_a_spreadsheet(table, labelled, fit, tmp_path):
    table.to_csv(tmp_path / "table.csv", index=False)
    chosen = choose_labels(FORMULA, tmp_path / "table.csv", surrogate="p", n=400, seed=0)
    assert chosen["mvrs_row"].tolist() == labelled["mvrs_row"].tolist()

    sheet = labelled.sort_values("x").assign(y=lambda rows: rows["y"].map({0: "FALSE", 1: "TRUE"}))
    sheet["g"] = sheet["g"].map({"007": "7", "-a": "'-a", "b": "b"})
    text = sheet.to_csv(index=False, sep=";", decimal=",", float_format="%.4f") + ";;;;;\n"
    (tmp_path / "labelled.csv").write_text(text)
    for returned in (
        tmp_path / "labelled.csv",
        pd.read_csv(io.StringIO(text), sep=";", decimal=","),
    ):
        again = fit_labels(FORMULA, tmp_path / "table.csv", returned, surrogate="p")
        np.testing.assert_allclose(again.params, fit.params, atol=1e-4)


def test_labels_may_be_words_or_an_expression(table, labelled, fit):
    words = labelled.assign(y=labelled["y"].map({0: "no", 1: "Yes "}))
    in_words = fit_labels(FORMULA, table, words, surrogate="p")
    assert in_words.classes == ["no", "Yes"]
    stars = labelled.assign(stars=1 + 4 * labelled["y"])
    computed = fit_labels("I(stars > 3) ~ x + g", table, stars, surrogate="p")
    for other in (in_words, computed):
        pd.testing.assert_series_equal(other.params, fit.params)


def test_a_categorical_response_keeps_its_order(table, labelled, fit):
    backwards = labelled.assign(y=pd.Categorical(labelled["y"], [1, 0]))
    np.testing.assert_allclose(
        fit_labels(FORMULA, table, backwards, surrogate="p").params, -fit.params, atol=1e-6
    )


def test_an_aliased_column_is_nan_and_changes_nothing_else(table, labelled, fit):
    formula = f"{FORMULA} + I(g == 'b')"
    chosen = choose_labels(formula, table, surrogate="p", n=400, seed=0)
    np.testing.assert_allclose(chosen["mvrs_weight"], labelled["mvrs_weight"], rtol=1e-4)
    aliased = fit_labels(formula, table, labelled, surrogate="p")
    assert np.isnan(aliased.params.iloc[-1])
    assert "aliased" in aliased.notes[-1]
    np.testing.assert_allclose(
        aliased.to_frame()[["coef", "se"]][:-1], fit.to_frame()[["coef", "se"]], atol=1e-3
    )


def test_labels_that_never_arrived_are_allowed_for_whether_empty_or_removed(table, labelled, fit):
    empty = labelled.assign(y=labelled["y"].where(labelled.index < 200))
    left_empty = fit_labels(FORMULA, table, empty, surrogate="p")
    removed = fit_labels(FORMULA, table, labelled[:200], surrogate="p")
    assert "200 of 400 chosen rows have no label" in left_empty.notes[1]
    assert "rows removed from them" in removed.notes[1]
    pd.testing.assert_series_equal(left_empty.bse, removed.bse)
    assert left_empty.weights.sum() == pytest.approx(N - 10)
    assert (left_empty.bse > fit.bse).all()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("y", 2, "has y = 2, but the logistic model takes two classes, which here are 0 and 1"),
        ("y", "maybe", "has y = 'maybe', but the other labels are numbers"),
        ("x", 7.5, "does not match the table: its x is 7.5"),
        ("g", "c", "does not match the table: its g is 'c'"),
        ("p", 1.5, "does not match the table: its p is 1.5"),
        ("mvrs_weight", None, "has mvrs_weight = None"),
        ("mvrs_row", N, "does not match the table, which has only 3,000 rows"),
        ("mvrs_row", 3, "lacks a covariate"),
    ],
)
def test_a_wrong_cell_is_named_by_its_row(table, labelled, column, value, message):
    edited, row = changed(labelled, column, value)
    with pytest.raises(InputError, match=f"{row} {message}"):
        fit_labels(FORMULA, table, edited, surrogate="p")


def test_other_faults_of_the_labelled_rows_name_their_cause(table, labelled):
    word, row = changed(labelled, "y", "many")
    for data, rows, model, message in [
        (table, word, "linear", f"{row} has y = 'many'"),
        (table, pd.concat([labelled, labelled[5:6]]), "logistic", f"{row} is repeated"),
        (table.sort_values("p").fillna(0), labelled, "logistic", "must keep its rows"),
        (table, labelled.assign(y=1), "logistic", "every label of y is 1"),
        (table, labelled.assign(y=np.nan), "logistic", "y is empty"),
        (table, labelled.drop(columns="y"), "logistic", "lack the response"),
        (table, labelled.drop(columns="mvrs_weight"), "logistic", "lack mvrs_weight"),
        (table, labelled[:5], "linear", "5 labels are too few"),
    ]:
        with pytest.raises(InputError, match=message):
            fit_labels(FORMULA, data, rows, model, surrogate="p")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"model": "poisson"}, "logistic or linear model, not poisson"),
        (FORMULA, {"surrogate": "x"}, r"the surrogate is \S+ in row 1\d, outside 0 to 1"),
        (FORMULA, {"surrogate": "g"}, "the surrogate g must hold numbers"),
        (FORMULA, {"surrogate": "q"}, "unknown column 'q'"),
        (FORMULA, {"n": N}, "exceeds the 2990 rows"),
        ("p ~ x", {}, "a column of their own"),
    ],
)
def test_a_plan_that_could_not_be_fitted_is_refused(table, formula, options, message):
    with pytest.raises(InputError, match=message):
        choose_labels(formula, table, **{"surrogate": "p", "n": 100} | options)


def test_an_infinite_value_does_not_make_its_column_differ(known):
    formula = "y ~ x + I(days < 30)"
    known = known.assign(days=np.resize([10.0, 50.0, np.inf], N))
    table = known.drop(columns="y")
    labelled = choose_labels(formula, table, surrogate="p", n=400, seed=0).assign(y=known["y"])
    fit = fit_labels(formula, table, labelled, surrogate="p")
    capped = (rows.assign(days=rows["days"].clip(upper=99)) for rows in (table, labelled))
    assert fit.params.equals(fit_labels(formula, *capped, surrogate="p").params)
    for wrong in (labelled["days"].clip(upper=99), labelled["days"] + 1):
        with pytest.raises(InputError, match="does not match the table: its days"):
            fit_labels(formula, table, labelled.assign(days=wrong), surrogate="p")
