"""A Dask cluster says what is wrong and where."""

import os
import subprocess
import sys
from contextlib import nullcontext
from types import SimpleNamespace

import psutil
import pytest

from mvrs_sim import InputError, run_study
from mvrs_sim.errors import MvrsError
from mvrs_sim.study import cluster
from mvrs_sim.study.storage.versions import code_version

distributed = pytest.importorskip("distributed")


@pytest.fixture
def client():
    settings = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp", **settings
    ) as local:
        yield local.get_client()


def test_a_cluster_of_one_thread_does_the_work(tiny, client):
    def on_a_worker(estimate, case):
        return distributed.get_worker().name == 0

    keys = {"sampler": "unif", "metric": {"there": on_a_worker}}
    assert run_study(**tiny, **keys, scheduler=client.scheduler.address).summary["there"][0] == 1


def test_an_error_names_its_worker(tiny, client):
    keys = {"metric": {"mine": lambda estimate, case: 1 / 0}, "scheduler": client.scheduler.address}
    with pytest.raises(InputError, match=r"worker 0 on .*: metric mine failed"):
        run_study(**tiny, **keys)
    with pytest.raises(MvrsError, match=r"worker 0 on .*: ModuleNotFoundError"):
        list(cluster.run_tasks(client, [lambda: __import__("not_installed")]))


def test_the_scheduler_is_sent_nothing_that_it_must_import_from_us(client, monkeypatch):
    sent, submit = [], client.submit
    monkeypatch.setattr(client, "submit", lambda *x, **key: sent.append(x) or submit(*x, **key))
    assert list(cluster.run_tasks(client, [code_version]))
    script = "import sys, pickle; sys.modules['mvrs_sim'] = None; pickle.load(sys.stdin.buffer)"
    payload = distributed.protocol.pickle.dumps(sent)
    subprocess.run([sys.executable, "-c", script], input=payload, check=True)


def test_a_cluster_that_has_lost_its_workers_says_so_and_gives_up(client, monkeypatch, caplog):
    monkeypatch.setattr(cluster, "POLL_SECONDS", 0.02)
    monkeypatch.setattr(cluster, "QUEUE_SECONDS", 0.1)
    client.retire_workers(list(client.nthreads()))
    with pytest.raises(MvrsError, match="no worker came"):
        list(cluster.run_tasks(client, [os.getpid]))
    assert caplog.text.count("has no workers") == 1


def test_the_memory_of_every_worker_is_checked(tiny, monkeypatch):
    def scheduler_info(n_workers=5):  # as in distributed 2025.12
        limits = [2**40] * 5 + [0, 1000]
        listed = limits if n_workers == -1 else limits[:n_workers]
        return {"workers": {i: {"memory_limit": limit} for i, limit in enumerate(listed)}}

    client = SimpleNamespace(scheduler_info=scheduler_info)
    monkeypatch.setattr(cluster, "connected", lambda address: nullcontext(client))
    with pytest.raises(InputError, match=r"a Dask worker has 0\.0 MB"):
        run_study(**tiny, scheduler="imitated")


def test_showing_what_is_stored_needs_no_cluster_and_no_memory(frame, tmp_path, monkeypatch):
    frame.to_parquet(path := tmp_path / "table.parquet")
    case = ["EXP", {"file": {"path": path, "formula": "y ~ x"}}]
    keys = {"case": case, "sampler": "unif", "N": 400, "n": 200, "R": 2, "out": tmp_path}
    stored = run_study(**keys, n_jobs=1)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=1))
    monkeypatch.setattr(cluster, "connected", None)
    for gone in ({"n_jobs": 64}, {"scheduler": "gone"}):
        assert run_study(**keys, **gone, compute=False).summary.equals(stored.summary)
    frame.assign(x=-frame["x"]).to_parquet(path)
    with pytest.raises(InputError, match="holds the design in memory"):  # It is read anew.
        run_study(**keys, compute=False)
