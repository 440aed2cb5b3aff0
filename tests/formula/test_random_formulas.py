"""Random formulas on random frames, read in parts, give formulaic's matrix of the whole frame."""

import tempfile
from unittest.mock import patch

import formulaic
import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from mvrs_sim.formula.apply import apply_formula
from mvrs_sim.io import parquet, source
from mvrs_sim.io.files import open_source
from mvrs_sim.io.read_options import ReadOptions
from mvrs_sim.models import get_loss
from mvrs_sim.models.rows import Batch

# Booleans and %in% are left to test_as_in_r.py, as there formulaic departs from R.
FACTORS = ["x", "z", "i", "g", "h", "C(i)", "C(g, contr.sum)", "log(z)", "I(x - z + i)"]
FACTORS += ["center(z)", "scale(z)", "poly(z, 2)", "bs(z, df=4)", "C(z > 2)"]


def joined(parts):
    pairs = st.builds("({} {} {})".format, parts, st.sampled_from("+*:/"), parts)
    return pairs | st.builds("{} + {}".format, parts, parts) | parts.map("({})**2".format)


formulas = st.builds(
    "y ~ {}{} + z:i - {}".format,
    st.sampled_from(["", "0 + "]),
    st.recursive(st.sampled_from(FACTORS), joined, max_leaves=4),
    st.sampled_from(["1", "x", "g", "g:x", "z:h"]),
)


@st.composite
def frames(draw):
    rng, N = np.random.default_rng(draw(st.integers(0, 1000))), draw(st.integers(300, 400))
    frame = pd.DataFrame({"y": rng.normal(size=N), "x": rng.normal(size=N)})
    frame["z"], frame["i"] = rng.uniform(1, 3, N), rng.integers(-1, 2, N)
    frame["g"] = rng.choice(["b", "a", "Ç"][: draw(st.integers(2, 3))], N)
    frame["h"] = pd.Categorical(rng.choice(["low", "high"], N), ["low", "high"])
    for name in draw(st.sets(st.sampled_from("yxg"))):
        frame[name] = frame[name].mask(rng.random(N) < 0.1)
    # Sorted, a part lacks some levels, or has no complete row.
    return frame.sort_values(draw(st.sampled_from("yxzigh")), ignore_index=True)


@settings(max_examples=60, derandomize=True, database=None, deadline=None)
@given(formulas, frames(), st.integers(30, 200), st.booleans())
def test_the_design_is_formulaic_s(formula, frame, part_rows, from_file):
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.object(source, "BATCH_ROWS", part_rows),
        patch.object(parquet, "BATCH_ROWS", part_rows),
    ):
        frame.to_parquet(f"{folder}/table.parquet", row_group_size=part_rows)
        table = open_source(folder if from_file else frame, ReadOptions())
        rows = apply_formula(table, formula, get_loss("linear"))[0]
        batch = Batch.concatenate(list(rows.map(lambda _, batch: batch)))
    y, X = formulaic.model_matrix(formula, frame)
    assert len(rows.index.chunks) > 1
    assert ["Intercept"] * rows.encoder.formula.intercept + rows.columns == list(X.columns)
    np.testing.assert_allclose(batch.X, X[rows.columns].to_numpy(float), atol=1e-10)
    np.testing.assert_array_equal(batch.y, y.y)
