"""A sweep gets the same checks, table, report and exit code, however it is defined."""

from pathlib import Path

import pytest

from mvrs_sim.study import load_results

TINY = ["N=4e3", "n0=300", "n=300", "R=2", "n_jobs=1", "sampler=unif"]
PRESET = "# @package _global_\nhydra:\n  mode: MULTIRUN\n  sweeper:\n    params:\n      {}\n"


@pytest.fixture
def preset(tmp_path):
    """Write a preset that sweeps one key, and give the arguments that choose it."""

    def write(swept):
        (tmp_path / "conf/experiment").mkdir(parents=True)
        (tmp_path / "conf/experiment/swept.yaml").write_text(PRESET.format(swept))
        return "--config-dir", "conf", "experiment=swept"

    return write


@pytest.mark.parametrize(
    ("arguments", "folders"),
    [
        ("++hydra.mode=MULTIRUN seed=1,2 out=o", 1),
        ("-m seed=1,2 out=o/${now:%H-%M-%S-%f}", 1),
        ("-m seed=1,2 out=out --config-dir=.", 1),
        ("-m seed=1,2 out=o hydra.job.chdir=true", 1),
        ("-m seed=1,2 out=${hydra:runtime.output_dir} hydra.sweep.subdir=${hydra.job.num}", 2),
    ],
)
def test_one_table_and_a_report_in_each_folder(main, undrawn, arguments, folders):
    code, out, err = main(*arguments.split(), *TINY)
    assert (code, err) == (0, "")
    assert "4 estimates computed" in out
    written = sorted(path.parent for path in Path().rglob("summary.csv"))
    assert undrawn == [folder.name for folder in written]
    assert len(written) == len(list(Path().rglob("store"))) == folders
    assert [seed for folder in written for seed in load_results(folder).summary["seed"]] == [1, 2]


def test_a_presets_sweep_is_concluded(main, undrawn, preset):
    arguments = *preset("case.mean: 0,1"), *TINY, "n=16"
    code, out, err = main(*arguments)
    assert (code, undrawn) == (1, ["swept"])
    assert "every replication failed in 2 of 2 cells" in err
    hint = out.partition("to see the first, add ")[2].partition(")\n")[0]
    assert "Traceback" in main(*arguments, *hint.split())[2]


@pytest.mark.parametrize(
    ("swept", "message"),
    [("k: 2,301", "k = 301 is more than"), ("sed: 1,2", "Did you mean 'seed'")],
)
def test_a_presets_bad_job_is_refused_before_any_work(main, preset, swept, message):
    code, out, err = main(*preset(swept), *TINY, "sampler=mvrs_u")
    assert (code, out) == (2, "")
    assert message in err


def test_the_command_line_replaces_a_presets_values(main, undrawn, preset):
    assert main(*preset("seed: 1,2"), "seed=3", *TINY)[0] == 0
    assert list(load_results("outputs/swept").summary["seed"]) == [3]


def test_results_that_went_elsewhere_are_an_error(main, undrawn):
    only_in_the_job = "+hydra.job.env_set.WHERE=there", "out=${oc.env:WHERE,here}"
    code, _, err = main("-m", *only_in_the_job, *TINY)
    assert code == 1
    assert "no job's results reached" in err
