import numpy as np
import pytest

from mvrs_sim import Dataset, InputError
from mvrs_sim.data.published import adult, adult_labels
from mvrs_sim.data.surrogate import check_surrogate, with_surrogate


def test_a_surrogate_learns_an_interaction_from_the_rows_left_out_alone():
    rng = np.random.default_rng(0)
    X, kind = rng.normal(size=(6000, 1)), rng.choice(["a", "b"], 6000)
    y = ((X[:, 0] > 0) == (kind == "a")).astype(float)
    data = with_surrogate(Dataset(X, y), [X[:, 0], kind], every=3)
    kept = np.arange(6000) % 3 > 0
    np.testing.assert_array_equal(np.column_stack([data.X, data.y]), np.column_stack([X, y])[kept])
    assert np.mean(data.surrogate.round() == data.y) > 0.95
    other = with_surrogate(Dataset(X, np.where(kept, 0, y)), [X[:, 0], kind], every=3)
    np.testing.assert_array_equal(other.surrogate, data.surrogate)


def test_adults_surrogate_is_good_but_has_not_seen_the_label(real_file):
    folder = real_file("adult.data.gz").parent
    data = adult_labels(folder)
    np.testing.assert_array_equal(data.X[:2], adult(folder).X[1:3])
    assert 0.85 < np.mean(data.surrogate.round() == data.y) < 0.88


def test_a_surrogate_must_be_a_possible_mean():
    check_surrogate(np.array([-1, 2]), (None, None))
    for values, limits in ([0.5, 2], (0, 1)), ([0, -1], (0, None)):
        with pytest.raises(InputError, match="in row 1"):
            check_surrogate(np.array(values), limits)
