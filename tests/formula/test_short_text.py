import numpy as np
import pyarrow as pa
import pytest

from mvrs_sim.formula.levels import as_labels

WORDS = {
    "alike but for one byte or the length": [
        *("a" * size for size in range(33)),
        *("a" * size + "b" for size in range(32)),
        *("a" + "\0" * size for size in range(12)),
        "Köln",
    ],
    "all empty": [""],
    "one too long": ["a" * 32, "a" * 33, "a" * 32 + "b"],
    "many": list(map(str, range(7000))),
    "too many": list(map(str, range(20_000))),
}


@pytest.mark.parametrize("words", WORDS.values(), ids=WORDS)
@pytest.mark.parametrize("type_", [pa.string(), pa.large_string()])
def test_text_is_coded_as_arrow_codes_it(words, type_):
    whole = pa.array(
        [words[i] for i in np.random.default_rng(0).integers(len(words), size=30_000)], type_
    )
    for column in (whole[7:-5], pa.chunked_array([whole[3:], whole[:9]])):
        labels = as_labels(column, {})
        assert labels.values == column.unique().to_pylist()
        assert [labels.values[code] for code in labels.codes] == column.to_pylist()
