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
