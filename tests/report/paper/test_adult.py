from dataclasses import replace

import numpy as np
import pytest

from mvrs_sim.report.paper.adult import ADULT_ITEMS
from mvrs_sim.study import run_study


@pytest.fixture(scope="module")
def results():
    return run_study(sampler="osmac", N=3000, n=1000, R=5, n_jobs=1, progress=False)


def row(results, preset, **columns):
    changed = replace(results, summary=results.summary.assign(case="adult", **columns))
    return ADULT_ITEMS[preset].table(changed).values.iloc[0]


@pytest.mark.parametrize(
    ("mse", "error", "N", "matches"),
    [
        (0.18, 0.001, 48_842, "yes"),
        (0.20, 0.008, 48_842, "yes"),
        (0.20, 0.006, 48_842, "no"),
        (0.17, 0.006, 20_000, "–"),
    ],
)
def test_a_cell_matches_within_a_tenth_or_three_combined_errors(results, mse, error, N, matches):
    found = row(results, "adult_unweighted", mse=mse, mse_mcse=error, N=N, R=1000)
    assert found["matches"] == matches


def test_the_intercept_s_spread_is_about_its_own_mean(results):
    intercepts = np.stack(results.replications["theta"])[:, 0]
    assert row(results, "adult_osmac")["intercept_sd"] == pytest.approx(intercepts.std())
