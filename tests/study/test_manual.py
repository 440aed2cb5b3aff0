"""The shell examples of the README and the two pages on studies, at a tiny size."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from mvrs_sim.cli import rerun
from mvrs_sim.study import load_results

DOCS = Path(__file__).parents[2] / "docs"
TEXT = "".join((DOCS / name).read_text("utf-8") for name in ("studies.md", "extending.md"))
COMMANDS = "".join(re.findall(r"```sh\n(.*?)```", TEXT, re.S)).splitlines()
(RERUN,) = [line for line in COMMANDS if line.startswith("python -m mvrs_sim.cli.rerun ")]
COMMANDS = [line for line in COMMANDS if line != RERUN and " pip install " not in line]
COMMANDS += re.findall(
    r"^python -m mvrs_sim [^#\n]*", (DOCS.parent / "README.md").read_text("utf-8"), re.M
)


@pytest.mark.parametrize("line", COMMANDS)
def test_a_documented_command_runs(main, examples, tmp_path, request, line):
    if "report." not in line:
        request.getfixturevalue("undrawn")
    shutil.copytree(examples, tmp_path / "examples")
    rows = (f"{i % 3},{i % 47},{'ab'[i % 2]},{1 + i % 5}\n" for i in range(3000))
    (tmp_path / "claims.csv").write_text("claims,age,region,exposure\n" + "".join(rows))
    arguments = shlex.split(line)
    assert arguments[:3] == ["python", "-m", "mvrs_sim"]
    kept = [x for x in arguments[3:] if not x.startswith("R=")]
    code, out, _ = main(*kept, "N=3000", "R=2", "n_jobs=1")
    assert code == 0
    assert "estimates computed" in out or "squared error" in out


def test_the_documented_rerun_agrees_with_a_study_of_the_example(main, undrawn, examples, capsys):
    arguments = shlex.split(RERUN)[3:]
    keys = ["experiment=intervals", "N=3000", "R=2", "n_jobs=1"]
    assert main("--config-dir", str(examples), *keys, f"out={arguments[0]}")[0] == 0
    command = " ".join(["python -m mvrs_sim --config-dir examples", *keys])
    assert load_results(arguments[0]).commands == [command]
    rerun.main([*arguments, "--n-jobs", "1"])
    assert "The 8 estimates agree, bit for bit" in capsys.readouterr().out
