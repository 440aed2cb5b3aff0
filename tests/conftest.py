import logging
import os
import re
import shutil
import signal
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mvrs_sim.cli import study
from mvrs_sim.io import archives, parquet, source
from mvrs_sim.study.config import compose


@pytest.fixture(scope="session", autouse=True)
def compose_each_built_in_config_once():
    """Hydra takes longer to compose a tiny study than the study takes to run."""
    anew, once = compose.compose_config, cache(compose.compose_config)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            compose,
            "compose_config",
            lambda x, folder: (anew if folder else once)(tuple(x), folder),
        )
        yield


@pytest.fixture(scope="session")
def real_file():
    """Find a real data file in $MVRS_SIM_DATA, or skip the test."""

    def find(name):
        path = Path(os.environ.get("MVRS_SIM_DATA", "no-data"), name).resolve()
        if not path.exists():
            pytest.skip(f"needs {name} in $MVRS_SIM_DATA")
        return path

    return find


RESPONSES = {
    "logistic": lambda eta, rng: rng.logistic(size=len(eta)) < eta,
    "linear": lambda eta, rng: eta + rng.standard_normal(len(eta)),
    "poisson": lambda eta, rng: rng.poisson(np.exp(eta)),
    "gamma": lambda eta, rng: rng.gamma(2, np.exp(eta) / 2),
    "softmax": lambda eta, rng: (np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(len(eta), 3))).argmax(
        1
    ),
    "svm": lambda eta, rng: rng.logistic(size=len(eta)) < 4 * eta,
}


@pytest.fixture(params=RESPONSES)
def model(request):
    return request.param


@pytest.fixture(scope="session")
def table():
    """Uncentred columns of unequal scale, so that a slip between θ and β shows."""

    def make(model="logistic", N=20_000, d=4, seed=0):
        rng = np.random.default_rng(seed)
        standard = rng.standard_normal((N, d))
        y = RESPONSES[model](0.2 + standard.sum(axis=1) * 0.6 / np.sqrt(d), rng)
        return (standard + 1) / np.arange(1, d + 1), y.astype(float)

    return make


@pytest.fixture
def frame():
    """A small table with a binary y, a count, two numbers and two categories."""
    rng = np.random.default_rng(0)
    N = 400
    x, exposure = rng.normal(size=N).round(4), rng.uniform(0.5, 2, N).round(2)
    return pd.DataFrame(
        {
            "y": (rng.random(N) < 1 / (1 + np.exp(-x))).astype(int),
            "count": rng.poisson(exposure * np.exp(0.3 * x)),
            "x": x,
            "exposure": exposure,
            "town": rng.choice(["Besançon", "Köln", "St Ives"], N),
            "month": rng.choice([1, 2, 10, 11], N),
        }
    )


@pytest.fixture
def small_chunks(monkeypatch):
    """Make a few hundred rows span many blocks, parts and batches."""
    monkeypatch.setattr(archives, "BLOCK_BYTES", 1001)
    monkeypatch.setattr(source, "BATCH_ROWS", 64)
    monkeypatch.setattr(parquet, "BATCH_ROWS", 64)


@pytest.fixture(scope="session")
def examples():
    return Path(__file__).parents[1] / "examples"


@pytest.fixture(scope="session")
def tiny():
    """Keys of a study that takes a few milliseconds a replication."""
    return {"N": 4000, "n0": 300, "n": 300, "R": 6, "n_jobs": 1}


def heed_ctrl_c(install=signal.signal):  # which the fixture `main` replaces
    """A shell has its background jobs ignore it, and their children inherit that."""
    install(signal.SIGINT, signal.SIG_DFL)


@pytest.fixture
def start(tmp_path):
    """Start the real command in a temporary folder and in a process group of its own."""
    started = []

    def start(*arguments, **keys):
        overrides = [f"{key}={value}" for key, value in keys.items()]
        started.append(
            subprocess.Popen(
                [sys.executable, "-m", "mvrs_sim", *arguments, *overrides],
                cwd=tmp_path,
                env=os.environ | {"PYTHONUTF8": "1"},
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                encoding="utf-8",
                start_new_session=True,
                preexec_fn=heed_ctrl_c if os.name == "posix" else None,
            )
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def command(start):
    def command(*arguments, **keys):
        process = start(*arguments, **keys)
        out, err = process.communicate(timeout=600)
        return subprocess.CompletedProcess(process.args, process.returncode, out, err)

    return command


@pytest.fixture
def undrawn(monkeypatch):
    """Leave out the command's figures, which take most of its time, and list their folders."""
    folders = []
    monkeypatch.setattr("mvrs_sim.cli.study_output.draw", lambda out: folders.append(out.name))
    return folders


@pytest.fixture
def main(tmp_path, monkeypatch, capsys):
    """Run the command in this process, and give its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    logger = logging.getLogger("mvrs_sim")
    for name in ("level", "propagate"):
        monkeypatch.setattr(logger, name, getattr(logger, name))

    def main(*arguments):
        monkeypatch.setattr(sys, "argv", ["mvrs_sim", *arguments])
        monkeypatch.setattr(logger, "handlers", [])
        root_handlers = list(logging.root.handlers)
        root_level = logging.root.level
        try:
            study.main()
        except SystemExit as stop:
            return stop.code, *capsys.readouterr()
        finally:  # For --help and --cfg, Hydra sends all logging to this test's output.
            logging.root.handlers[:] = root_handlers
            logging.root.setLevel(root_level)
        return 0, *capsys.readouterr()

    return main


@pytest.fixture
def pdflatex(tmp_path):
    """Compile a body, or all floats of a report's folder, and give LaTeX's errors and misfits."""
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")

    def compile_(body=r"\graphicspath{{figures/}}\input{floats}", report=None):
        if report:
            shutil.copytree(report, tmp_path, dirs_exist_ok=True)
        packages = r"\usepackage[margin=1in]{geometry}\usepackage{booktabs,graphicx}"
        text = rf"\documentclass[11pt]{{article}}{packages}\begin{{document}}{body}\end{{document}}"
        (tmp_path / "document.tex").write_text(text, encoding="utf-8")
        command = ["pdflatex", "-interaction=nonstopmode", "document"]
        subprocess.run(command, cwd=tmp_path, capture_output=True)
        log = (tmp_path / "document.log").read_text("utf-8", "replace")
        assert "Output written" in log, log
        return re.findall(r"^(?:!|Overfull|Missing character|.*Float too large).*", log, re.M)

    return compile_
