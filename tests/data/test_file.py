import numpy as np
import pytest

from mvrs_sim import InputError, run_study
from mvrs_sim.data.file import load_dataset


@pytest.fixture
def path(frame, tmp_path):
    frame.loc[frame.index.repeat(5)].to_csv(tmp_path / "table.csv", index=False)
    return tmp_path / "table.csv"


def test_a_study_is_the_same_with_categories_as_codes(path):
    formula = "y ~ x * town"
    assert isinstance(load_dataset(path, formula, "logistic").X, np.ndarray)
    case = {"path": str(path), "formula": formula}
    keys = {"sampler": ["unif", "iboss"], "n": 500, "n0": 300, "R": 3, "outliers": [0, 0.01]}
    coded, dense = (
        run_study(case={"file": case | {"coded": c}}, n_jobs=1, **keys).summary
        for c in (True, False)
    )
    np.testing.assert_allclose(coded["mse"], dense["mse"], rtol=1e-4)


def test_grouped_rows_are_not_taken_for_single_trials(path):
    with pytest.raises(InputError, match="one trial a row"):
        load_dataset(path, "y + count ~ x", "logistic")


@pytest.mark.parametrize(
    "left",
    ["Surv(exposure, y)", "exposure + y", "exposure + I(y + abs(0))", "exposure + `is dead`"],
)
def test_a_survival_table_has_two_responses(frame, tmp_path, left):
    frame = frame[["exposure", "y", "x", "town"]].assign(**{"is dead": frame["y"] == 1})
    frame.loc[3, "x"] = np.nan
    frame.to_csv(tmp_path / "times.csv", index=False)
    data = load_dataset(tmp_path / "times.csv", f"{left} ~ x + town", "cox", coded=True)
    np.testing.assert_array_equal(data.y, frame.dropna()[["exposure", "y"]])
    np.testing.assert_array_equal(data.X[:, 0], frame["x"].dropna())
    assert data.offset is None


def test_a_column_can_be_the_surrogate_and_is_then_no_covariate(frame):
    data = load_dataset(frame[["y", "x", "exposure"]], "y ~ .", "logistic", surrogate="exposure")
    np.testing.assert_array_equal(data.surrogate, frame["exposure"])
    assert (list(data.columns), data.offset) == (["x"], None)


def test_a_surrogate_leaves_no_room_for_an_offset(frame):
    with pytest.raises(InputError, match="a surrogate or an offset"):
        load_dataset(frame, "y ~ x + offset(count)", "logistic", surrogate="exposure")
