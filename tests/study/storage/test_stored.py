"""Each folder in stored/ is an `out` as one format wrote it. Add to them, and never edit one."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

from mvrs_sim.errors import InputError
from mvrs_sim.report.study_figures import write_figures
from mvrs_sim.study import load_results, run_study
from mvrs_sim.study.rerun import Options, rerun
from mvrs_sim.study.storage.results import TABLES
from mvrs_sim.study.storage.store import FORMAT, Store

STORED = Path(__file__).parent / "stored"


@pytest.fixture(params=range(1, FORMAT + 1))
def out(request, tmp_path):
    return shutil.copytree(STORED / f"format_{request.param}", tmp_path / "out")


def test_stored_tables_open_whole(out):
    results = load_results(out)
    assert [len(getattr(results, name)) for name in TABLES] == [4, 4 * 15, 4 * 4, 4]
    assert list(results.summary["failed"]) == [3, 0, 3, 0]
    means = results.replications.groupby("cell")["squared_error"].mean()
    np.testing.assert_allclose(results.summary["mse"], means[results.summary["cell"]])


def test_stored_blocks_hold_the_tables_replications(out):
    store = Store(out / "store")
    blocks = list(out.glob("store/*/*.npz"))
    (scenario,) = {block.parent.name for block in blocks}
    keys = {key for block in blocks for key in np.load(block)["cell"]}
    stored = [store.outcomes(scenario, key, R=4) for key in keys]
    for _, rows in load_results(out).replications.groupby("cell"):
        theta = np.stack(rows["theta"])
        (outcomes,) = (x for x in stored if np.array_equal(x.theta, theta, equal_nan=True))
        assert list(outcomes.failure) == list(rows["failure"])


def test_a_stored_archive_keeps_its_own_columns_and_runs_again():
    out = STORED / "format_3_own_method"
    results = load_results(out)
    assert (results.metrics, results.extras) == (["worst_error"], ["largest_se"])
    assert np.stack(results.replications["interval_lower"]).shape == (4, 15)
    comparison = rerun(out, Options(n_jobs=1))
    assert (comparison.compared, comparison.differences) == (4, [])


def test_stored_tables_have_todays_columns_and_can_be_drawn(out, tiny):
    old, new = load_results(out), run_study(**tiny, sampler="unif")
    for name in TABLES:
        assert set(getattr(new, name)) <= set(getattr(old, name))
    assert out / "report.html" in write_figures(old.with_plain_names(), out)


def test_stored_config_still_runs_and_gives_every_column(out):
    old = load_results(out)
    new = run_study(**old.manifest["jobs"][0]["config"] | {"out": None})
    for name in TABLES:
        assert set(getattr(old, name)) <= set(getattr(new, name))


def test_newer_tables_are_refused(tmp_path):
    (tmp_path / "manifest.json").write_text(f'{{"format": {FORMAT + 1}}}')
    with pytest.raises(InputError, match="upgrade mvrs_sim"):
        load_results(tmp_path)


def test_results_that_were_pickled_with_no_archive_open():
    results = load_results(STORED / "format_2")
    expected = results.table("mse")
    del vars(results)["archived_files"]  # which version 0.2 did not have
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.archived_files == {}
    assert loaded.table("mse").equals(expected)
