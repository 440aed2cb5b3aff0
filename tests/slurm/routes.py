"""Take each route to Slurm through a cancelled job and a time limit, to a serial run's bits.

`make test-slurm` runs this on a private Slurm. It takes some minutes, most of them in waiting.
"""

import shlex
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from dask_jobqueue import SLURMCluster

from mvrs_sim.study import load_results, run_study

# While the file `hold` exists, each process does some replications and then stalls inside one.
STALLING = """
import itertools, os, time
from pathlib import Path

calls, here = itertools.count(), Path(__file__).parent

def stalling(context, n, k, rng):
    if next(calls) > 20 and (here / "hold").exists():
        (here / f"stalled-{os.environ['SLURM_JOB_ID']}").touch()
        while (here / "hold").exists():
            time.sleep(0.2)
    return context.fit(rng.integers(context.N, size=n))
"""
KEYS = {"N": 5000, "n": 400, "R": 160}
SAMPLERS = ["mvrs_o", "stalling"]
COMMAND = [sys.executable, "-m", "mvrs_sim", "--config-dir=.", "out=out"]
COMMAND += [f"sampler=[{','.join(SAMPLERS)}]", *(f"{key}={x}" for key, x in KEYS.items())]


def prepared(folder):
    (folder / "sampler").mkdir(parents=True)
    (folder / "sampler" / "stalling.yaml").write_text("stalling: {function: 'own.py:stalling'}")
    (folder / "own.py").write_text(STALLING)
    return folder


def wait_for(condition):
    deadline = time.monotonic() + 600
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.5)
    return found


def state(job):
    query = ["squeue", "--noheader", "--states=all", "--format=%T", f"--jobs={job}"]
    return subprocess.check_output(query, text=True).strip()


def end_of_stalled_job(folder, cancel):
    """Wait for a job to stall, cancel it or leave it to its time limit, and give its last state."""
    job = wait_for(lambda: list(folder.glob("stalled-*")))[0].name.removeprefix("stalled-")
    if cancel:
        subprocess.run(["scancel", job], check=True)
    wait_for(lambda: state(job) not in ("RUNNING", "COMPLETING"))
    (folder / f"stalled-{job}").unlink()
    return state(job)


def partly_done(folder):
    results = load_results(folder / "out")
    assert not results.complete
    assert not results.summary["failed"].any()
    return results.summary["R"].min()


def plain_sbatch(folder):
    def blocks():
        return len(list(folder.glob("out/store/*/*.npz")))

    options = "--time=10", "--cpus-per-task=2", "--mem=4G", "--parsable"
    submit = ["sbatch", *options, f"--wrap=srun {shlex.join(COMMAND)} n_jobs=2"]
    subprocess.check_output(submit, cwd=folder)
    wait_for(lambda: blocks() == 2)
    assert end_of_stalled_job(folder, cancel=True) == "CANCELLED"
    assert partly_done(folder) == 40
    job = int(subprocess.check_output(submit, cwd=folder))
    wait_for(lambda: blocks() >= 4)
    # Shortened only now, as a busy machine may take the whole minute to start.
    subprocess.run(["scontrol", "update", f"JobId={job}", "TimeLimit=1"], check=True)
    assert end_of_stalled_job(folder, cancel=False) == "TIMEOUT"
    assert partly_done(folder) > 40
    (folder / "hold").unlink()
    subprocess.check_output([*submit, "--wait"], cwd=folder)


def submitit_launcher(folder):
    options = {"timeout_min": 2, "signal_delay_s": 10, "cpus_per_task": 1, "mem_gb": 4}
    submit = [*COMMAND, "hydra/launcher=submitit_slurm"]
    submit += [*(f"hydra.launcher.{key}={x}" for key, x in options.items()), "-m"]
    piped = {"cwd": folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(submit, **piped) as command:
        assert end_of_stalled_job(folder, cancel=True) == "CANCELLED"
        command.terminate()  # submitit would learn of it from Slurm's accounting, which is off.
        command.communicate()
    timed_out = subprocess.run(submit, **piped, timeout=600)
    assert timed_out.returncode == 1
    assert "Traceback" not in timed_out.stderr
    assert "timed-out" in timed_out.stderr.splitlines()[-1]
    assert partly_done(folder) > 0
    (folder / "hold").unlink()
    subprocess.run(submit, **piped, check=True, timeout=600)


def dask_jobqueue(folder):
    private = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"scheduler_options": private, "log_directory": folder / "logs"}
    options["worker_extra_args"] = ["--no-dashboard"]
    with (
        ThreadPoolExecutor(1) as client,
        SLURMCluster(cores=1, memory="4GB", walltime="00:01:00", **options) as cluster,
    ):
        cluster.adapt(maximum_jobs=1)
        keys = {"config_dir": folder, "out": folder / "out", "scheduler": cluster.scheduler_address}
        study = client.submit(run_study, **KEYS, **keys, sampler=SAMPLERS)
        assert end_of_stalled_job(folder, cancel=True) == "CANCELLED"
        assert end_of_stalled_job(folder, cancel=False) == "TIMEOUT"
        (folder / "hold").unlink()
        study.result(timeout=600)


def estimates(results):
    assert not results.summary["failed"].any()
    return np.stack(results.replications["theta"])


def main(root):
    serial = run_study(**KEYS, sampler=SAMPLERS, config_dir=prepared(root / "serial"), n_jobs=1)

    def check(route):
        (prepared(folder := root / route.__name__) / "hold").touch()
        route(folder)
        np.testing.assert_array_equal(estimates(load_results(folder / "out")), estimates(serial))
        print(f"{route.__name__}: {len(serial.replications)} estimates, the bits of a serial run")

    with ThreadPoolExecutor() as threads:
        list(threads.map(check, [plain_sbatch, submitit_launcher, dask_jobqueue]))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as root:
        main(Path(root))
