import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from formulaic import model_matrix

import mvrs_sim
from mvrs_sim import InputError, fit_formula

SUBSAMPLE = {"n": 150, "n0": 100, "refine": 1, "seed": 0}
RATE = "count ~ x + town + offset(log(exposure))"


def test_poisson_with_an_offset_agrees_with_statsmodels(frame):
    y, X = model_matrix("count ~ x + town", frame)
    expected = sm.GLM(y, X, sm.families.Poisson(), exposure=frame.exposure).fit(cov_type="HC0")
    fit = fit_formula(RATE, frame, "poisson")
    pd.testing.assert_series_equal(fit.params, expected.params, atol=1e-6)
    pd.testing.assert_series_equal(fit.bse, expected.bse, rtol=1e-4)
    np.testing.assert_allclose(fit.conf_int(), expected.conf_int(), atol=1e-4)
    np.testing.assert_allclose(fit.predict(frame), expected.fittedvalues, rtol=1e-5)


def test_an_offset_is_not_applied_twice(frame):
    with pytest.raises(InputError, match="not in both"):
        fit_formula(RATE, frame, "poisson", offset="log(exposure)")


def test_the_three_ways_to_give_an_offset_agree(frame):
    frame.loc[:9, "x"] = np.nan
    expected, shift = fit_formula(RATE, frame, "poisson"), np.log(frame.exposure)
    for offset, again in [("log(exposure)", None), (shift, shift)]:
        fit = fit_formula("count ~ x + town", frame, "poisson", offset=offset)
        pd.testing.assert_series_equal(fit.params, expected.params)
        pd.testing.assert_series_equal(fit.predict(frame, again), expected.predict(frame))
    with pytest.raises(InputError, match="give one here too"):
        fit.predict(frame)
    with pytest.raises(InputError, match="different indexes"):
        fit_formula("count ~ x", frame, "poisson", offset=shift[::-1])


def test_a_formula_runs_the_same_sampler_as_arrays(frame):
    expected = mvrs_sim.fit(frame[["x"]], frame.y, intercept=False, **SUBSAMPLE)
    fit = fit_formula("y ~ 0 + x", frame, **SUBSAMPLE)
    assert list(fit.params.index) == ["x"]
    np.testing.assert_array_equal(fit.indices, expected.indices)
    np.testing.assert_allclose(fit.params, expected.params)


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda f: pl.from_pandas(f).lazy().with_columns(pl.col("town").cast(pl.Categorical)),
        pa.Table.from_pandas,
        lambda f: pl.from_pandas(f).to_arrow(compat_level=pl.CompatLevel.newest()),
        lambda f: f.to_dict("list"),
        lambda f: f.convert_dtypes(),
        lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
        lambda f: f.astype(object),
        lambda f: f.astype({"town": "category"}).set_index(np.zeros(len(f))),
    ],
)
def test_every_kind_of_frame_gives_the_same_fit(convert, frame):
    frame.loc[3, "x"], frame.loc[7, "town"] = np.nan, None
    formula = "y ~ scale(x) + town + C(month)"
    expected, fit = (fit_formula(formula, data, **SUBSAMPLE) for data in (frame, convert(frame)))
    pd.testing.assert_series_equal(fit.params, expected.params)
    assert (fit.n_rows, fit.n_dropped) == (398, 2)


@pytest.mark.parametrize("sampler", ["mvrs_o", "omvrs_u", "unif", "iboss", "full"])
@pytest.mark.parametrize("threads", [1, 3])
def test_a_streamed_file_gives_the_fit_of_the_rows_that_it_names(
    sampler, threads, frame, tmp_path, small_chunks
):
    frame.loc[np.r_[0:70, 100:400:9], "x"] = np.nan
    frame.to_csv(path := tmp_path / "table.csv")
    fit = fit_formula(
        "y ~ x", path, sampler=sampler, n=80, n0=80, refine=0, seed=0, threads=threads
    )
    rows = frame.iloc[fit.indices]
    family = sm.families.Binomial()
    expected = sm.GLM(rows.y, sm.add_constant(rows.x), family, var_weights=fit.weights).fit()
    np.testing.assert_allclose(fit.params, expected.params, atol=1e-5)


def test_a_frame_too_large_to_expand_is_streamed(frame, monkeypatch):
    expected = fit_formula("y ~ x + town", frame, **SUBSAMPLE)
    monkeypatch.setattr("mvrs_sim.api.fit_formula.MAX_HELD_BYTES", 0)
    monkeypatch.delattr("mvrs_sim.formula.rows.FormulaRows.load")
    fit = fit_formula("y ~ x + town", frame, **SUBSAMPLE)
    pd.testing.assert_series_equal(fit.params, expected.params)


def test_supplied_probabilities(frame):
    options = {"sampler": "opt", "n": 150, "n0": 100, "refine": 0, "seed": 0}
    frame.loc[:9, "x"] = np.nan
    for probabilities in ("exposure", frame.exposure.to_numpy()):
        fit = fit_formula("y ~ x", frame, probabilities=probabilities, **options)
        expected = frame.exposure[10:].sum() / frame.exposure[fit.indices] / 150
        np.testing.assert_allclose(fit.weights, expected, rtol=1e-5)
    with pytest.raises(InputError, match="finite and positive"):
        fit_formula("y ~ x", frame, probabilities="count", **options)


@pytest.mark.parametrize("labels", [("no", "yes"), (False, True), (-1, 1), (1.0, 2.0)])
def test_any_two_labels(labels, frame):
    fit = fit_formula("y ~ x", frame.assign(y=np.array(labels)[frame.y]))
    pd.testing.assert_series_equal(fit.params, fit_formula("y ~ x", frame).params)
    assert tuple(fit.classes) == labels
    assert f"Positive label: {fit.classes[1]}" in fit.summary()


def test_softmax_and_svm_speak_in_labels(frame):
    expected = sm.MNLogit(frame.town.astype("category").cat.codes, sm.add_constant(frame.x)).fit(
        disp=0
    )
    fit = fit_formula("town ~ x", frame, "softmax")
    assert list(fit.params.columns) == ["Köln", "St Ives"]
    np.testing.assert_allclose(fit.params, expected.params, atol=1e-5)
    np.testing.assert_allclose(
        fit.predict(frame)[sorted({*frame.town})], expected.predict(), atol=1e-5
    )

    svm = fit_formula("y ~ x", frame.assign(y=np.where(frame.y, "up", "down")), "svm")
    assert list(svm.predict({"x": [-5, None, 5]}).fillna("?")) == ["down", "?", "up"]


def test_predictions_keep_the_labels_of_a_dictionary_of_series(frame):
    fit = fit_formula("count ~ x + exposure", frame, "linear")
    new = frame.iloc[[9, 3, 5]]
    predicted = fit.predict({"x": new.x, "exposure": new.exposure[::-1]})
    pd.testing.assert_series_equal(predicted[new.index], fit.predict(new))


def test_predict_keeps_what_the_fit_learnt(frame, tmp_path):
    fit = fit_formula(
        "count ~ poly(x, 2) + C(month) + pd.cut(exposure, [0, 1, 2])", frame, "linear"
    )
    new = frame.loc[[5, 3, 9], ["x", "month", "exposure"]].astype(float)
    new.loc[3, "x"] = np.nan
    expected = fit.predict(frame)[[5, 3, 9]].mask(new.x.isna())
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(fit)).predict(new), expected)
    new.to_csv(tmp_path / "new.csv")
    np.testing.assert_allclose(fit.predict(tmp_path / "new.csv"), expected)
    with pytest.raises(InputError, match=r"unknown level of C\(month\) 7"):
        fit.predict(new.assign(month=7))
    with pytest.raises(InputError, match="unknown column 'x'"):
        fit.predict(new.drop(columns="x"))


def test_an_intercept_alone(frame):
    fit = fit_formula("x ~ 1", frame, "linear")
    np.testing.assert_allclose(fit.predict(frame[:3]), [frame.x.mean()] * 3)


def test_a_formula_sees_the_caller_s_names(frame):
    C, cap = 1.0, 0.5  # noqa: F841

    def squash(x):
        return np.minimum(x, cap)

    fit = fit_formula("y ~ squash(x) + I(x > cap) + C(month)", frame)
    expected = fit_formula("y ~ a + b + C(month)", frame.assign(a=squash(frame.x), b=frame.x > cap))
    np.testing.assert_allclose(fit.params, expected.params)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"sead": 1}, "Did you mean 'seed'"), ({"decimal": ","}, "does not apply to a frame")],
)
def test_bad_options(options, message, frame):
    with pytest.raises(InputError, match=message):
        fit_formula("y ~ x", frame, **options)
