"""The candidates from which `condense` keeps its rows."""

import numpy as np
import pandas as pd
import pytest

import mvrs_sim
from mvrs_sim.sampling import coreset


def test_the_rows_shares_of_the_candidates_add_up_to_one(monkeypatch):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=3000), "y": rng.integers(2, size=3000)})
    find_shares, seen = coreset._shares, []

    def recording(*arguments):
        seen.append(find_shares(*arguments))
        return seen[-1]

    monkeypatch.setattr(coreset, "_shares", recording)
    mvrs_sim.condense("y ~ x", table, "logistic", n=50, seed=0)
    assert len(seen[0]) == len(table)
    assert seen[0].sum() == pytest.approx(1)
