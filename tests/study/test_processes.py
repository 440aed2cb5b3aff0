"""Real processes: workers, kills, launchers, a cluster and an installed wheel."""

import os
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import psutil
import pytest

from mvrs_sim.study import load_results, run_study

# Uniform sampling that leaves a line for each call, and waits while the file `hold` exists once
# 16 calls have been made: a study can then be killed midway however fast the machine is.
GATED = """
import os, time
from pathlib import Path
import numpy as np
from mvrs_sim import Subsample

def gated(context, n, k, rng):
    here = Path(__file__).parent
    with (here / "calls").open("a") as calls:
        print(os.getpid(), file=calls)
    if len((here / "calls").read_text().split()) > 16:
        (here / f"waiting-{os.getpid()}").touch()
        while (here / "hold").exists():
            time.sleep(0.02)
    return Subsample(rng.integers(context.N, size=n), np.full(n, context.N / n))
"""
# More than one batch of rows, and enough for BLAS to use threads if it were let.
KEYS = {"N": 140_000, "n0": 300, "n": 300, "R": 32}
SAMPLERS = ["mvrs_o", "gated"]
BLOCK = 4


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def estimates(results):
    return np.stack(results.replications.sort_values(["sampler", "replication"])["theta"])


def write_gated(folder):
    (folder / "sampler").mkdir()
    (folder / "sampler" / "gated.yaml").write_text("gated:\n  function: gated.py:gated\n")
    (folder / "gated.py").write_text(GATED)
    return folder


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = write_gated(tmp_path_factory.mktemp("serial"))
    return estimates(run_study(**KEYS, sampler=SAMPLERS, config_dir=folder, n_jobs=1))


@pytest.fixture
def gated(tmp_path):
    """Arguments of a study that stops midway in `tmp_path`."""
    (write_gated(tmp_path) / "hold").touch()
    yield "--config-dir=.", "sampler=[mvrs_o,gated]", "out=out"
    (tmp_path / "hold").unlink(missing_ok=True)


def stopped_midway(folder):
    """Wait for both workers to reach the gate, and for the blocks before it to be stored."""
    wait_until(lambda: len(list(folder.glob("waiting-*"))) == 2)
    calls = (folder / "calls").read_text().split()
    finished = sum((calls.count(worker) - 1) // BLOCK for worker in set(calls))
    wait_until(lambda: len(list(folder.glob("out/store/*/*.npz"))) == finished)
    return finished


def test_a_killed_study_goes_on_to_the_same_estimates(start, gated, serial, tmp_path):
    study = start(*gated, **KEYS, n_jobs=2)
    stored = stopped_midway(tmp_path)
    workers = psutil.Process(study.pid).children(recursive=True)
    study.kill()
    wait_until(lambda: all(map(ended, workers)), seconds=30)

    (tmp_path / "hold").unlink()
    (tmp_path / "calls").unlink()
    resumed = run_study(
        **KEYS, sampler=SAMPLERS, config_dir=tmp_path, out=tmp_path / "out", n_jobs=1
    )
    assert stored >= 3
    assert len((tmp_path / "calls").read_text().split()) == KEYS["R"] - stored * BLOCK
    np.testing.assert_array_equal(estimates(resumed), serial)


@pytest.mark.skipif(os.name != "posix", reason="sends a signal to a process group")
def test_no_worker_outlives_ctrl_c(start, gated, tmp_path):
    study = start(*gated, **KEYS, n_jobs=2)
    stopped_midway(tmp_path)
    workers = [psutil.Process(int(x.name.split("-")[1])) for x in tmp_path.glob("waiting-*")]
    os.killpg(study.pid, signal.SIGINT)
    assert study.wait(timeout=60) == 130
    assert all(map(ended, workers))
    assert (
        study.stderr.read().strip() == "interrupted: the same command goes on from what is stored"
    )


def test_a_sweep_under_the_joblib_launcher(command, gated, serial, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    (tmp_path / "hold").unlink()
    launcher = "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"
    done = command("-m", "--config-dir=.", "sampler=mvrs_o,gated", "out=out", *launcher, **KEYS)
    assert (done.returncode, done.stderr) == (0, "")
    np.testing.assert_array_equal(estimates(load_results(tmp_path / "out")), serial)


def test_a_dask_cluster_that_loses_its_worker(gated, serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    settings = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    with ThreadPoolExecutor(1) as client, distributed.LocalCluster(n_workers=1, **settings) as pool:
        keys = {"config_dir": tmp_path, "scheduler": pool.scheduler_address}
        study = client.submit(run_study, **KEYS, **keys, sampler=SAMPLERS)
        wait_until(lambda: list(tmp_path.glob("waiting-*")) or study.done())
        assert (tmp_path / f"waiting-{pool.workers[0].pid}").exists()
        psutil.Process(pool.workers[0].pid).kill()
        (tmp_path / "hold").unlink()
        np.testing.assert_array_equal(estimates(study.result(timeout=300)), serial)


def test_the_wheel_holds_the_configs_and_presets(examples, tmp_path):
    source, installed = tmp_path / "source", tmp_path / "installed"
    for name in ("mvrs_sim", "conf", "experiments"):
        shutil.copytree(examples.parent / name, source / name, ignore=lambda *_: ["__pycache__"])
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(examples.parent / name, source)
    build = f"import setuptools.build_meta as b; b.build_wheel({str(tmp_path)!r})"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(installed)

    def files(folder):
        return {path.relative_to(folder) for path in folder.rglob("*.*")}

    for name in ("conf", "experiments"):
        assert files(installed / "mvrs_sim" / name) == files(source / name)
    assert files(installed / "mvrs_sim") >= files(source / "mvrs_sim")
    shutil.rmtree(source)
    shown = subprocess.run(
        [sys.executable, "-m", "mvrs_sim", "experiment=mse_svm", "--cfg", "all"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(installed)},
        capture_output=True,
        text=True,
        check=True,
    )
    assert "svm4" in shown.stdout
    assert str(installed / "mvrs_sim" / "conf") in shown.stdout


def test_a_mistyped_name_is_refused_before_heavy_imports(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "mvrs_sim", "R=0"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 2
    assert "hydra" in imported
    assert imported.isdisjoint({"pandas", "scipy", "numba", "matplotlib"})
