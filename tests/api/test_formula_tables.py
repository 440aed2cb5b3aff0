"""Weights, grouped data, long categories and the number of reads, through formulas."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from mvrs_sim import InputError, fit_formula
from mvrs_sim.formula import sample
from mvrs_sim.formula.apply import apply_formula
from mvrs_sim.io.files import open_source
from mvrs_sim.io.parquet import ParquetSource
from mvrs_sim.io.read_options import ReadOptions
from mvrs_sim.models import get_loss


def assert_same_fit(fit, expected):
    np.testing.assert_allclose(fit.params, expected.params, atol=1e-5)
    np.testing.assert_allclose(fit.bse, expected.bse, rtol=1e-4)


@pytest.fixture(params=["frame", "file", "dask"])
def stored(request, tmp_path, small_chunks, monkeypatch):
    monkeypatch.setattr("mvrs_sim.api.fit_formula.MAX_HELD_FILE_BYTES", 0)

    def store(frame):
        if request.param == "file":
            frame.to_csv(tmp_path / "table.csv", index=False)
            return tmp_path / "table.csv"
        return frame if request.param == "frame" else dd.from_pandas(frame, npartitions=3)

    return store


def test_frequency_weights_equal_repeated_rows(frame, stored):
    frame.loc[frame["count"] == 0, "town"] = "Nowhere"  # a level that only dropped rows have
    fit = fit_formula("y ~ x + town", stored(frame), freq_weight="count")
    assert_same_fit(fit, fit_formula("y ~ x + town", frame.loc[frame.index.repeat(frame["count"])]))
    assert fit.n_dropped == (frame["count"] == 0).sum()
    assert "weight of zero" in fit.notes[0]


def test_sample_weights_match_statsmodels_on_any_scale(frame, stored):
    expected = smf.wls("x ~ y + town", frame, weights=frame.exposure).fit(cov_type="HC0")
    fit = fit_formula("x ~ y + town", stored(frame), "linear", sample_weight="1000 * exposure")
    np.testing.assert_allclose(fit.params[expected.params.index], expected.params)
    np.testing.assert_allclose(fit.bse[expected.params.index], expected.bse)


def test_grouped_rows_equal_their_trials(frame, stored):
    frame["wins"] = frame["count"].where(frame.index > 100, 0)  # so that a chunk has no fractions
    frame["losses"] = np.random.default_rng(1).poisson(1, len(frame))
    frame["trials"] = frame.wins + frame.losses
    trials = pd.concat(
        frame.loc[frame.index.repeat(frame[name])].assign(y=y)
        for y, name in enumerate(["losses", "wins"])
    )
    expected = sm.Logit(trials.y, sm.add_constant(trials.x)).fit(disp=0, cov_type="HC0")
    assert_same_fit(fit_formula("wins + losses ~ x", stored(frame)), expected)
    assert_same_fit(
        fit_formula("I(wins / trials) ~ x", stored(frame), freq_weight="trials"), expected
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ town", {"sample_weight": "x"}, "row 1: x is -0.1321, but a weight"),
        ("y ~ x", {"freq_weight": "gappy"}, "row 7: gappy is missing"),
        ("y ~ x", {"freq_weight": "2 * gappy"}, "row 7: .* is missing"),
        ("y ~ x", {"freq_weight": "town"}, "town must be one column of numbers"),
        ("y ~ x", {"freq_weight": "0 * y"}, "every complete row has a weight of zero"),
        ("y ~ x", {"freq_weight": "y", "sample_weight": "y"}, "not both"),
        ("y + x ~ town", {}, "row 1: x is -0.1321, but a count"),
        ("exposure ~ x", {"freq_weight": "month"}, "a proportion must lie from 0 to 1"),
        ("I(exposure / 2) ~ x", {}, "Proportions need the numbers of trials"),
    ],
)
def test_bad_weights_and_counts_are_named(formula, options, message, frame):
    with pytest.raises(InputError, match=message):
        fit_formula(formula, frame.assign(gappy=frame.month.mask(frame.index == 7)), **options)


def test_what_cannot_be_estimated_is_named_and_predicted(frame):
    frame["late"] = np.where(frame.month > 5, "yes", "no")
    empty = (frame.town == "Köln") & (frame.late == "yes")
    frame.loc[(frame.town == "St Ives") & (frame.late == "yes"), "y"] = 0
    fit = fit_formula("y ~ town * late", frame[~empty])
    assert list(fit.params.isna()) == [False] * 4 + [True] * 2
    assert "town[St Ives]:late[yes]" in " ".join(fit.notes)
    with pytest.warns(UserWarning, match="estimated"):
        predicted = fit.predict(frame)
    means = frame.groupby(["town", "late"]).y.transform("mean")
    np.testing.assert_allclose(predicted, means.mask(empty), atol=1e-6)


@pytest.mark.parametrize("town", ["Besançon", "St Ives"])
def test_a_level_is_set_aside_under_any_contrasts(town, frame):
    frame.loc[frame.town == town, "y"] = 0
    fit, expected = (
        fit_formula(f"y ~ x + C(town, contr.{c})", frame) for c in ("sum", "treatment")
    )
    np.testing.assert_allclose(fit.predict(frame), expected.predict(frame), atol=1e-6)
    assert (fit.predict(frame)[frame.town == town] == 0).all()


def test_slopes_by_level_with_nothing_else(frame):
    expected = smf.logit("y ~ 0 + town:x", frame).fit(disp=0, cov_type="HC0")
    assert_same_fit(fit_formula("y ~ 0 + town:x", frame), expected)


def test_a_long_category_gives_the_within_estimator():
    rng, N = np.random.default_rng(0), 30_000
    frame = pd.DataFrame({"unit": rng.integers(5000, size=N), "x": rng.normal(size=N)})
    frame["y"] = frame.x + np.sin(frame.unit) + rng.normal(size=N)
    within = frame[["x", "y"]] - frame.groupby("unit").transform("mean")
    expected = sm.OLS(within.y, within.x).fit(cov_type="HC0")
    fit = fit_formula("y ~ x + C(unit)", frame, "linear")
    np.testing.assert_allclose([fit.params.x, fit.bse.x], [expected.params.x, expected.bse.x])
    np.testing.assert_allclose(frame.y - fit.predict(frame), expected.resid, atol=1e-8)
    with pytest.raises(InputError, match="If it is an identifier"):
        fit_formula("y ~ C(x)", frame, "linear")


@pytest.mark.parametrize("held_bytes", [0, 1 << 28])
def test_a_file_is_read_three_times_or_twice_if_it_can_be_held(held_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr("mvrs_sim.api.fit_formula.MAX_HELD_FILE_BYTES", held_bytes)
    rng, N = np.random.default_rng(0), 300_000
    frame = pd.DataFrame({"x": rng.normal(size=N), "g": rng.choice(["a", "b", "c"], N)})
    frame["y"] = frame.x + rng.normal(size=N)
    frame.sort_values("y").to_parquet(tmp_path / "table.parquet", index=False)
    reads, run = [], ParquetSource.map
    monkeypatch.setattr(ParquetSource, "map", lambda *given: reads.append(1) or run(*given))
    fit = fit_formula("y ~ x + g", tmp_path / "table.parquet", "linear", seed=0)
    assert len(reads) == (2 if held_bytes else 3)
    assert_same_fit(fit, fit_formula("y ~ x + g", frame, "linear", sampler="full"))


@pytest.mark.parametrize("cells", [1200, 1 << 22])
def test_the_first_pass_samples_unequal_parts_evenly(cells, tmp_path, small_chunks, monkeypatch):
    monkeypatch.setattr(sample, "SAMPLE_ROWS", 1500)
    monkeypatch.setattr(sample, "MAX_SAMPLE_CELLS", cells)
    for number, length in enumerate([3000, 1000]):
        part = pd.DataFrame({"y": np.full(length, float(number)), "x": np.arange(length)})
        part.to_parquet(tmp_path / f"{number}.parquet")
    source = open_source(tmp_path, ReadOptions())
    y = apply_formula(source, "y ~ x", get_loss("linear"), seed=0)[0].sample().y
    assert 2 * len(y) <= cells
    assert abs(y.mean() - 0.25) < 4 * np.sqrt(0.25 * 0.75 / len(y))


def test_a_weight_multiplies_a_row_s_trials(frame):
    frame["losses"] = frame.month
    fit = fit_formula("cbind(count, losses) ~ x", frame, freq_weight="1 + y")
    repeated = frame.loc[frame.index.repeat(1 + frame.y)]
    assert_same_fit(fit, fit_formula("cbind(count, losses) ~ x", repeated))
