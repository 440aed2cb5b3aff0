"""A study's results depend on its settings alone: not on the grid, nor on what was run before."""

import errno
import os

import numpy as np
import pandas as pd
import pytest

from mvrs_sim import Dataset
from mvrs_sim.errors import InputError, MvrsError
from mvrs_sim.study import configure, load_results, replay, run_studies, run_study


def estimates(results, query="N > 0"):
    return np.stack(results.replications.query(query)["theta"])


def work(results):
    job = results.manifest["jobs"][-1]
    return job["computed"], job["reused"]


@pytest.mark.parametrize("target", ["full", "population"])
def test_a_cell_gives_the_same_bits_alone_and_in_a_grid(tiny, target):
    grid = {"n": [200, 300], "k": [3, 10], "refine": [0, 1], "outliers": [0.02, 0]}
    samplers = ["omvrs", "unif", "opt", "mvrs_u", "mvrs_o", "iboss", "l_opt"]
    common = tiny | {"target": target, "R": 2}
    large = run_study(**common | grid, case=["EXP", "mzNormal"], sampler=samplers)
    assert not large.summary["failed"].any()
    for sampler in ("unif", "opt", "mvrs_u", "mvrs_o", "omvrs_o", "iboss"):
        alone = run_study(**common, sampler=sampler)
        cell = alone.summary["cell"][0]
        np.testing.assert_array_equal(estimates(alone), estimates(large, f"cell == '{cell}'"))
    unrefined = estimates(large, "refine == 0")
    assert len(np.unique(unrefined, axis=0)) == len(unrefined)


def test_more_replications_equal_one_longer_run(tiny, tmp_path):
    keys = tiny | {"sampler": "mvrs_o"}
    run_study(**keys | {"R": 100}, out=tmp_path)
    grown = run_study(**keys | {"R": 200}, out=tmp_path)
    at_once = run_study(**keys | {"R": 200})
    assert work(grown) == (100, 100)
    np.testing.assert_array_equal(estimates(grown), estimates(at_once))
    pd.testing.assert_frame_equal(load_results(tmp_path).summary, at_once.summary, check_exact=True)
    assert work(run_study(**keys | {"R": 33}, out=tmp_path)) == (0, 33)


def test_a_larger_grid_computes_only_its_new_cells(tiny, tmp_path):
    run_study(**tiny, sampler=["unif", "mvrs_u"], out=tmp_path)
    larger = tiny | {"sampler": ["opt", "unif", "mvrs_u"], "n": [300, 400], "k": [5, 10]}
    assert work(run_study(**larger, out=tmp_path)) == (6 * 6, 2 * 6)


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"N": 4001},
        {"n0": 301},
        {"refine": 1},
        {"outliers": 0.01},
        {"target": "population"},
        {"case": {"mzNormal": {"mean": 0.1}}},
        {"case": {"mzNormal": {"ridge": 0.1}}},
        {"case": {"mzNormal": {"mixing": 0.1}}},
        {"case": {"mzNormal": {"model": "linear"}}},
        {"sampler": {"opt": {"draw": "poisson"}}},
    ],
    ids=str,
)
def test_a_changed_setting_reuses_nothing(tiny, tmp_path, change):
    keys = tiny | {"sampler": "opt", "R": 2, "out": tmp_path}
    before, after = run_study(**keys), run_study(**keys | change)
    assert work(after) == (2, 0)
    assert not np.array_equal(estimates(before), estimates(after))
    assert load_results(tmp_path).summary["cell"].tolist() == after.summary["cell"].tolist()


def test_damaged_blocks_are_reported_and_computed_again(tiny, tmp_path, caplog):
    keys = tiny | {"sampler": "unif", "R": 8, "out": tmp_path}
    first = run_study(**keys)
    cut, flipped, *_ = sorted(tmp_path.rglob("*.npz"))
    cut.write_bytes(cut.read_bytes()[:100])
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 1
    flipped.write_bytes(content)
    second = run_study(**keys)
    assert caplog.text.count("is damaged") == 2
    assert work(second) == (4, 4)
    np.testing.assert_array_equal(estimates(first), estimates(second))


def test_a_full_disk_loses_only_the_block_being_written(tiny, tmp_path, monkeypatch):
    keys = tiny | {"sampler": "unif", "R": 8}
    room = iter(range(4))  # for format.json, the facts of the case, and two blocks

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(MvrsError, match="No space left"):
            run_study(**keys, out=tmp_path)
    assert not list(tmp_path.rglob("*.tmp"))
    resumed = run_study(**keys, out=tmp_path)
    assert work(resumed) == (4, 4)
    np.testing.assert_array_equal(estimates(resumed), estimates(run_study(**keys)))


def test_a_newer_store_is_refused(tiny, tmp_path):
    (tmp_path / "format.json").write_text('{"format": 99}')
    with pytest.raises(InputError, match="has format 99, newer than"):
        run_study(**tiny, store=tmp_path)


def test_studies_run_together_keep_their_own_results(tiny):
    one, two = ({"sampler": "opt", "R": 3}, {"sampler": ["opt", "mvrs_o"], "R": 5})
    together = run_studies([configure(**tiny | keys) for keys in (one, two)])
    for keys, results in zip((one, two), together, strict=True):
        pd.testing.assert_frame_equal(results.summary, run_study(**tiny | keys).summary)


def test_timings_are_measured_once(tiny, tmp_path):
    keys = tiny | {"sampler": ["mvrs_o", "full", "default"], "timing": 3, "R": 1, "out": tmp_path}
    first = run_study(**keys)
    assert list(first.summary["n"]) == [300, 4000, 4000]
    assert not first.summary["failed"].any()
    assert list(first.timings["repeats"]) == [3, 3, 3]
    pd.testing.assert_frame_equal(first.timings, run_study(**keys).timings)


def test_precision_stops_a_cell_or_reaches_the_cap(tiny, tmp_path, caplog):
    keys = tiny | {"sampler": "unif", "out": tmp_path}
    (row,) = run_study(**keys | {"R": 10**9}, precision=0.02).summary.itertuples()
    assert 50 < row.R < 1000
    assert row.mse_cv_mcse <= 0.02 * row.mse_cv < row.mse_mcse
    assert caplog.text == ""
    capped = run_study(**keys | {"R": row.R + 5}, precision=0.001)
    assert work(capped) == (5, row.R)
    assert "1 of 1 cells did not reach" in caplog.text
    assert run_study(**keys | {"R": 10**9}, precision=0.02).summary["R"][0] == row.R


def test_replay_gives_the_studys_estimate(tiny):
    replayed = replay(4, **tiny, sampler="mvrs_o")
    in_study = estimates(run_study(**tiny), "sampler == 'mvrs_o' and replication == 4")
    np.testing.assert_array_equal(replayed.theta, in_study[0])


@pytest.mark.parametrize("target", ["full", "population"])
def test_errors_and_intervals_refer_to_the_target(tiny, target):
    """With n = N, the error about the truth is twice that about the full fit."""
    keys = tiny | {"N": 2000, "n": 2000, "R": 150, "sampler": "unif", "target": target}
    results = run_study(**keys)
    (row,) = results.summary.itertuples()
    assert (results.coefficients["reference"] == 0.1).all() == (target == "population")
    assert row.mse_estimated == pytest.approx(row.mse, abs=4 * row.mse_mcse)
    assert row.coverage == pytest.approx(0.95, abs=4 * row.coverage_mcse)


def test_other_data_behind_one_name_keep_their_own_rows(tiny, tmp_path):
    def case(noise):
        def line(N, rng):
            return Dataset(rng.normal(size=(N, 1)), noise * rng.normal(size=N))

        return {"line": {"function": line, "model": "linear"}}

    studies = [configure(**tiny, case=case(x), sampler="unif", out=tmp_path) for x in (1, 10)]
    mse = [results.summary["mse"][0] for results in run_studies(studies)]
    both = load_results(tmp_path).summary
    assert dict(zip(both["case"], both["mse"], strict=True)) == {"line#1": mse[0], "line#2": mse[1]}


@pytest.mark.parametrize("change", [{"R": 7}, {"seed": 1}])
def test_tables_of_two_runs_are_not_read_as_one(tiny, tmp_path, change):
    run_study(**tiny, sampler="unif", out=tmp_path)
    older = (tmp_path / "summary.csv").read_bytes()
    run_study(**tiny | change, sampler="unif", out=tmp_path)
    (tmp_path / "summary.csv").write_bytes(older)
    with pytest.raises(InputError, match="from different runs"):
        load_results(tmp_path)


@pytest.mark.parametrize(("model", "warned"), [("logistic", False), ("linear", True)])
def test_a_truth_that_belongs_to_another_model_is_pointed_out(tiny, caplog, model, warned):
    cases = {name: {"model": model} for name in ("mzNormal", "nzNormal", "ueNormal", "EXP")}
    run_study(**tiny | {"R": 1}, case=cases, sampler="unif", target="population")
    assert caplog.text.count("do not suit") == 4 * warned


def test_a_right_truth_with_rare_events_is_not_doubted(tiny, caplog):
    def rare(N, rng):
        X, theta = rng.random((N, 1)) < 0.1, np.array([-4, -1])
        return Dataset(X, rng.logistic(size=N) < theta[0] + X @ theta[1:], theta=theta)

    cases = {f"rare{i}": rare for i in range(20)}  # each name seeds its own trial rows
    run_study(**tiny | {"R": 1}, case=cases, sampler="unif", target="population")
    assert "do not suit" not in caplog.text
