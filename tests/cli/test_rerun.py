"""A results folder is enough to run its study again, wherever it has gone."""

import json
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest

from mvrs_sim import InputError, run_study
from mvrs_sim.cli import rerun as command
from mvrs_sim.study import configure, load_results, run_studies
from tests.helpers import contents

FILES = {
    "sampler/idea.yaml": "idea:\n  probabilities: idea.py:masses\n  power: 1.0\n",
    "sampler/unused.yaml": "unused:\n  probabilities: uniform\n",
    "sampler/idea.py": (
        "from archived_tools.sizes import size\n\n\n"
        "def masses(context, power):\n    return size(context.X) ** power\n"
    ),
    "library/archived_tools/__init__.py": "",
    "library/archived_tools/sizes.py": (
        "import yaml\n\n\ndef size(X):\n    return 1 + abs(X[:, 0])\n"
    ),
    "experiment/unused.yaml": "# @package _global_\nR: 1\n",
    "experiment/small.yaml": "# @package _global_\nN: 400\nn: 200\nn0: 200\n",
    "experiment/mine.yaml": (
        "# @package _global_\ndefaults: [small, _self_, override /sampler: [unif, idea]]\n"
        "R: 3\nsampler:\n  idea:\n    power: [1, 2]\n"
    ),
}


@pytest.fixture
def rerun(capsys, caplog):
    """Run the command, and give its exit code and all that it said."""

    def rerun(*arguments):
        caplog.clear()
        try:
            command.main([*map(str, arguments), "--n-jobs", "1"])
            code = 0
        except SystemExit as stop:
            code = stop.code
        return code, caplog.text + "".join(capsys.readouterr())

    return rerun


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A user's config folder, whose code imports a package from another folder."""
    for name, text in FILES.items():
        path = tmp_path / (name if name.startswith("library") else f"project/{name}")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    monkeypatch.syspath_prepend(tmp_path / "library")
    yield tmp_path / "project"
    forget_users_package()


def forget_users_package():
    for name in ("archived_tools", "archived_tools.sizes"):
        sys.modules.pop(name, None)


def test_a_moved_folder_runs_again_from_its_own_code(rerun, project, tmp_path):
    out = project / "results"
    study = configure(config_dir=project, experiment="mine", n_jobs=1, out=out)
    typed = ("--config-dir", str(project), "experiment=mine", "n_jobs=1", f"out={out}")
    run_studies([replace(study, command=typed)])
    moved = out.rename(tmp_path / "with a referee")
    shutil.rmtree(project)
    shutil.rmtree(tmp_path / "library")
    forget_users_package()

    expected = "python -m mvrs_sim --config-dir project experiment=mine n_jobs=1"
    assert load_results(moved).commands == [expected]
    assert "PyYAML==" in (moved / "archive" / "requirements.txt").read_text()
    assert {x.name for x in moved.rglob("*.yaml")} == {"idea.yaml", "mine.yaml", "small.yaml"}
    before = contents(moved)
    code, said = rerun(moved)
    assert (code, contents(moved)) == (0, before)
    assert "runs the folder's code" in said
    assert "The 9 estimates agree, bit for bit" in said
    assert "So do the numbers in summary.csv" in said
    code, said = rerun(moved, "--R", 1)
    assert (code, "The 3 estimates agree" in said, "So do" in said) == (0, True, False)

    (sizes,) = moved.rglob("sizes.py")
    sizes.write_text(sizes.read_text().replace("1 +", "0.1 +"))
    code, said = rerun(moved)
    assert code == 1
    assert "sizes.py is missing, or has been edited" in said
    assert (
        "sampler=idea sampler.idea.power=2: 3 of 3 replications differ in their estimates" in said
    )
    assert "differ in 2 places" in said


def test_the_archive_follows_the_latest_results_and_travels_with_them(project, tmp_path):
    keys = {"config_dir": project, "experiment": "mine", "n_jobs": 1, "out": tmp_path / "out"}
    run_study(**keys)
    source = project / "sampler" / "idea.py"
    source.write_text(source.read_text().replace("** power", "+ power"))
    results = run_study(**keys)
    (archived,) = (tmp_path / "out").rglob("idea.py")
    assert archived.read_text() == source.read_text()
    assert len(list((tmp_path / "out" / "archive").iterdir())) == 2
    assert load_results(tmp_path / "out").archived_files == results.archived_files != {}


def test_each_job_runs_its_own_version_of_a_file(project, tmp_path, rerun):
    other = shutil.copytree(project, tmp_path / "other")
    source = other / "sampler" / "idea.py"
    source.write_text(source.read_text().replace("** power", "+ power"))
    keys = {"experiment": "mine", "n_jobs": 1, "R": 1, "out": tmp_path / "out"}
    run_studies([configure(**keys, config_dir=folder) for folder in (project, other)])
    assert len(list((tmp_path / "out").rglob("idea.py"))) == 2
    assert rerun(tmp_path / "out")[0] == 0


@pytest.mark.parametrize(
    ("change", "code", "verdict"),
    [
        (1e-12, 0, "to a relative error of 1e-06"),
        (1e-4, 1, "in their estimates; the first is number 2"),
    ],
)
def test_only_rounding_error_is_forgiven(tiny, tmp_path, rerun, change, code, verdict):
    rows = run_study(**tiny, sampler="unif", out=tmp_path).replications
    rows["theta"][2][5] *= 1 + change
    rows.to_parquet(tmp_path / "replications.parquet")
    found, said = rerun(tmp_path)
    assert found == code
    assert verdict in said


@pytest.mark.parametrize(
    ("file", "old", "new", "verdict"),
    [
        ("split.py", "0.95", "0.9", "differ in their intervals;"),
        ("split.py", "se.max()", "se.min()", "differ in their largest_se;"),
        ("worst_error.py", ".max()", ".min()", "differ in their worst_error;"),
        ("summary.csv", ",300.0,300.0,", ",299.0,300.0,", "summary.csv differs in rows,"),
        ("coefficients.csv", ",x1,", ",x0,", "coefficients.csv differs in"),
    ],
)
def test_any_difference_is_named_and_fails(
    tiny, examples, tmp_path, rerun, file, old, new, verdict
):
    keys = tiny | {"case": "linear", "sampler": ["unif", "split"], "metric": "worst_error", "R": 2}
    run_study(**keys, config_dir=examples, out=tmp_path)
    (path,) = tmp_path.rglob(file)
    path.write_text(path.read_text().replace(old, new))
    code, said = rerun(tmp_path)
    assert code == 1
    assert verdict in said


def test_a_data_file_is_found_by_its_hash_or_named(frame, tmp_path, rerun):
    (tmp_path / "data").mkdir()
    frame.to_csv(path := tmp_path / "data" / "table.csv", index=False)
    case = {"file": {"path": path, "formula": "y ~ x"}}
    run_study(case=case, sampler="unif", n=200, R=2, n_jobs=1, out=tmp_path / "out")
    moved = path.parent.rename(tmp_path / "elsewhere")
    code, said = rerun(tmp_path / "out")
    assert code == 1
    assert "table.csv is missing" in said
    assert rerun(tmp_path / "out", "--data-dir", moved)[0] == 0
    frame[1:].to_csv(moved / "table.csv", index=False)
    code, said = rerun(tmp_path / "out", "--data-dir", moved)
    assert code == 1
    assert "table.csv has changed" in said


def test_a_table_that_a_users_function_reads_is_known_by_its_hash(tiny, tmp_path, rerun):
    table = tmp_path / "table.npy"
    np.save(table, np.random.default_rng(0).normal(size=(4000, 2)))
    (tmp_path / "own.py").write_text(
        "import numpy as np\nfrom mvrs_sim import Dataset\n\n\ndef read():\n"
        f"    table = np.load({str(table)!r})\n    return Dataset(table[:, :1], table[:, 1])\n"
    )
    case = {"own": {"function": "own.py:read", "model": "linear"}}
    run_study(**tiny, case=case, sampler="unif", config_dir=tmp_path, out=tmp_path / "out")
    np.save(table, np.load(table) + 1)
    code, said = rerun(tmp_path / "out")
    assert code == 1
    assert "the data of case own is not the same" in said


def test_what_cannot_be_archived_is_said_beforehand(tiny, tmp_path, rerun, caplog):
    def live(context, n, k, rng):
        assert "sampler live cannot be archived" in caplog.text
        return context.fit(rng.choice(context.N, n))

    results = run_study(**tiny, sampler=["opt", {"live": live}], baseline="live", out=tmp_path)
    assert not results.summary["failed"].any()
    assert not results.has_archive
    code, said = rerun(tmp_path)
    assert code == 1
    assert said.index("sampler live could not be archived") < said.index("The 6 estimates agree")
    assert "1 cell could not be run again" in said


def test_other_versions_are_pointed_out_and_an_old_folder_is_refused(tiny, tmp_path, rerun):
    manifest = run_study(**tiny, sampler="unif", out=tmp_path).manifest
    manifest["versions"]["numpy"] = "1.0"
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    code, said = rerun(tmp_path)
    assert code == 0
    assert "the study ran with numpy 1.0" in said
    assert rerun(tmp_path, "--out", tmp_path / "inside")[0] == 2
    del manifest["jobs"][0]["archive"]
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    assert "has no archive" in rerun(tmp_path)[1]


HEADER = "# @package _global_\n"


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("n: 500\n", "lacks its first line"),
        (f"n: 500\n{HEADER}", "lacks its first line"),
        (f"{HEADER}mine:\n  n: 500\n", 'under "mine:"'),
        (f"{HEADER}sampler: [opt, unif]\n", 'sampler outside "defaults"'),
        (f"{HEADER}defaults:\n  - case: EXP\n", 'in the place of "override /case"'),
    ],
)
def test_the_error_for_a_wrong_experiment_file_shows_a_form_that_works(project, text, fault):
    path = project / "experiment" / "mine.yaml"
    path.write_text(text)
    with pytest.raises(InputError, match=fault) as error:
        configure(config_dir=project, experiment="mine")
    form = str(error.value).partition("An experiment's file")[2]
    path.write_text("\n".join(form.split('"')[1::2]))
    study = configure(config_dir=project, experiment="mine")
    assert [x.name for x in (*study.case, *study.sampler)] == ["ueNormal", "opt", "mvrs_o"]
    assert study.n == (1000,)


def test_a_baseline_that_was_not_run_is_archived(rerun, project, tmp_path):
    (project / "sampler" / "idea.yaml").write_text(
        FILES["sampler/idea.yaml"] + "  baseline: unused\n"
    )
    run_study(config_dir=project, experiment="mine", n_jobs=1, out=tmp_path / "out")
    code, said = rerun(tmp_path / "out")
    assert (code, "The 9 estimates agree" in said) == (0, True)


@pytest.mark.parametrize("exists", [False, True])
def test_a_setting_that_only_looks_like_code_is_passed_on(project, tmp_path, exists):
    net = tmp_path / "net.py"
    if exists:
        net.touch()
    (project / "sampler" / "own.py").write_text(
        "def own(context, n, k, rng, model):\n    return context.fit(rng.choice(context.N, n))\n"
    )
    sampler = {"own": {"function": "own.py:own", "model": f"{net}:Net"}}
    keys = {"experiment": "small", "R": 2, "n_jobs": 1, "out": tmp_path / "out"}
    assert run_study(config_dir=project, sampler=sampler, **keys).summary["failed"].sum() == 0
