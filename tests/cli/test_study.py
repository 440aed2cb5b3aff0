"""The command line, called in this process so that many cases cost little."""

import io
import json
import os
import re
import runpy
import sys

import numpy as np
import pandas as pd
import pytest
import yaml

from mvrs_sim import __version__
from mvrs_sim.api.samplers import SAMPLERS
from mvrs_sim.cli.overrides import checked
from mvrs_sim.study import configure, load_results, run_study
from mvrs_sim.study.config.definitions import options

TINY = ["N=4e3", "n0=300", "n=3e2", "R=4", "n_jobs=1"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("case=ueNormel", "Did you mean 'ueNormal'"),
        ("sampler=[unif,mvrs-oo]", "Did you mean 'mvrs_o'"),
        ("experiment=strta", "Did you mean 'strata'"),
        ("nn=3", "unknown key 'nn'. Did you mean 'n"),
        ("+nn=3", "unknown key 'nn'. Did you mean 'n"),
        ("case.maen=1", "Did you mean 'mean'"),
        ("case.model=logit", "Did you mean 'logistic'"),
        ("sampler.opt.draw=poison", "Did you mean 'poisson'"),
        ("sampler.optt.draw=poisson", "sampler optt is not among those chosen"),
        ("n=100 k=101", "k = 101 is more than n = 100"),
        ("n=15", "n = 15 must exceed the 15 coefficients"),
        ("case.mixing=1", "case.mixing must be at least 0 and below 1"),
        ("case=svm1 n0=60", "n0 = 60 must exceed the 66 coefficients"),
        ("N=2000", "n = 2500 exceeds the 2000 rows"),
        ("seed=100000000000000000000", "seed must be below"),
        ("sampler.opt.baseline=uniff", "Did you mean 'unif'"),
        ("case=svm1 sampler=iboss", "iboss is for the logistic or linear model"),
        ("R=0", "R must be at least 1"),
        ("R=1e15", "lower R"),
        ("N=1e12", "needs about 212.0 TB of memory"),
        ("n=1000.5", "n must be a whole number"),
        ("n=[]", "n is an empty list"),
        ("n=[1,", "cannot read"),
        ("n=500,600", '"n=[500,600]", or add -m'),
        ("mzNormal", "KEY=VALUE"),
        ("--R=3", "unrecognized arguments: --R=3"),
        ("seed=${nothing}", "'nothing' not found"),
        ("outliers=5", "between 0 and 1"),
        ("precision=5", "between 0 and 1"),
        ("case=misspecified target=population", "true coefficients"),
        ("case=file", "needs the setting 'path'"),
        ("replay=3 n=1000", "one value of sampler"),
        ("out=taken/results", "cannot write to out="),
        ("-m n=1000,5 k=2", "n = 5 must exceed"),
        ("-m case=glob(svm*) n=range(60,80,10)", "n = 60 must exceed the 66"),
        ("-m metric=accuracy,excess_loss", '"metric=[accuracy,excess_loss]"'),
        ("case.model.delta=2", "a model with settings needs `function"),
        ("report.item=mine", "unknown report.item 'mine'"),
        ("report.x=case.rh", "Did you mean 'case.rho'"),
        ("-m case=glob(x*)", "matches nothing"),
        ("-m n=sort(range(400,900,200),reverse=true)", "give n no sort()"),
        ("-m n=range(900,400)", "must hold some values"),
        ("total=1500 n=1000", "give no n"),
        ("-m case=EXP,EPX", "Did you mean 'EXP'"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(main, tmp_path, arguments, message):
    (tmp_path / "taken").touch()
    code, out, err = main(*arguments.split())
    assert code == 2
    assert out == ""
    assert len(err.splitlines()) == 1
    assert message in err
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]


def test_a_study_prints_its_table_and_writes_its_files(main, tiny, tmp_path):
    code, out, err = main("case=ueNormal", *TINY)
    assert (code, err) == (0, "")
    assert "16 estimates computed, 0 reused" in out
    folder = tmp_path / "outputs" / "ueNormal"
    assert [path.name for path in tmp_path.iterdir()] == ["outputs"]
    assert (folder / "mse.png").stat().st_size > 0
    summary = pd.read_csv(folder / "summary.csv")
    assert list(summary["sampler"]) == ["unif", "opt", "mvrs_u", "mvrs_o"]
    assert list(summary["k"]) == [1, 1, 10, 10]
    assert list(summary["gain"].notna()) == [False, False, True, True]
    assert summary["N"].tolist() == [4000] * 4
    manifest = json.loads((folder / "manifest.json").read_text())
    assert manifest["jobs"][0]["config"]["case"]["ueNormal"]["unequal"] is True
    assert manifest["versions"]["numpy"] == np.__version__
    assert manifest["versions"]["mvrs_sim"] == __version__
    assert manifest["blas"]

    run_study(**tiny, out=folder)
    assert not list(folder.glob("mse.*"))  # They would show the earlier run.


def test_jobs_of_a_sweep_add_up_to_one_summary(main, undrawn, tiny):
    code, _, err = main("-m", "sampler=unif,mvrs_u", "case.mean=0,1", "out=all", *TINY)
    assert (code, err) == (0, "")
    swept = load_results("all").summary.set_index(["case", "sampler"])
    assert len(swept) == 4
    case = {"mzNormal": {"mean": 1}}
    together = run_study(**tiny | {"R": 4}, case=case, sampler=["unif", "mvrs_u"]).summary
    np.testing.assert_array_equal(
        swept.loc["mzNormal[mean=1]"][["mse", "gain"]], together[["mse", "gain"]]
    )


def test_a_users_table(main, undrawn, tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=3000), "g": rng.choice(["a", "b"], 3000)})
    table["y"] = rng.poisson(np.exp(table["x"] / 2))
    arguments = ["case=file", "case.path=my table.csv", "case.formula=y ~ x + C(g)"]
    arguments += ["case.model=poisson", "case.delimiter=;", "out=1", *TINY[1:]]
    table.to_csv("my table.csv", index=False, sep=";")
    assert main(*arguments)[0] == 0
    terms = load_results("1").coefficients.groupby("term", sort=False)["reference"].first()
    assert list(terms.index) == ["Intercept", "x", "C(g)[T.b]"]
    assert terms["x"] == pytest.approx(0.5, abs=4 / np.sqrt(3000))

    table.assign(x=-table["x"]).to_csv("my table.csv", index=False, sep=";")
    assert "16 estimates computed, 0 reused" in main(*arguments)[1]
    assert load_results("1").coefficients["reference"][1] == pytest.approx(-terms["x"])


def test_a_cell_that_always_fails_gives_an_error_and_can_be_replayed(main, undrawn, tmp_path):
    (tmp_path / "broken.py").write_text("def draw(context, n, k, rng):\n    return 1 / 0\n")
    broken = "sampler.broken.function=broken.py:draw"
    code, out, err = main("sampler=unif", broken, "out=results", *TINY)
    assert code == 1
    assert "4 × ZeroDivisionError: division by zero" in out
    assert "every replication failed in 1 of 2 cells (broken)" in err
    assert list(load_results("results").summary["failed"]) == [0, 4]

    (tmp_path / "sampler").mkdir()
    (tmp_path / "sampler" / "broken.yaml").write_text("broken:\n  function: broken.py:draw\n")
    study = "--config-dir", ".", "sampler=[mvrs_u,broken]", *TINY
    hint = re.search(r"to see the first, add (.*)\)", main(*study)[1])[1]
    code, _, err = main(*study, *hint.split())
    assert code == 1
    assert 'broken.py", line 2, in draw' in err


def test_help_and_cfg(main):
    code, out, _ = main("--help")
    assert code == 0
    assert all(name in out for name in ("ueNormal", "omvrs_o", "mse_svm", "precision"))
    assert "--multirun" in main("--hydra-help")[1]
    shown = yaml.safe_load(main("case=EXP", "--cfg", "job", "sampler=omvrs")[1])
    assert list(shown["case"]) == ["EXP"]
    assert list(shown["sampler"]) == ["omvrs_u", "omvrs_o"]


def test_the_configs_define_the_librarys_samplers():
    study = configure(sampler=list(SAMPLERS))
    assert {method.name: repr(method.build()) for method in study.sampler} == {
        name: repr(sampler) for name, sampler in SAMPLERS.items()
    }


def test_every_case_composes():
    names = options("case", None)
    assert [case.name for case in configure(case=names).case] == names


def test_the_papers_names_serve(main):
    arguments = "experiment=figure4", "case=[3,EXP]", "sampler=MVRS-O", "--cfg", "job"
    shown = yaml.safe_load(main(*arguments, "sampler.MVRS-O.draw=poisson")[1])
    assert list(shown["case"]) == ["ueNormal", "EXP"]
    assert shown["sampler"]["mvrs_o"]["draw"] == "poisson"
    assert shown["report"]["item"] == "strata"
    assert main("--version")[1] == f"mvrs_sim {__version__}\n"


def test_a_users_definition_wins_over_a_built_in(main, examples):
    shown = yaml.safe_load(main("-cd", str(examples), "sampler=case_control", "--cfg", "job")[1])
    assert shown["sampler"]["case_control"]["function"] == "case_control.py:case_control"
    study = configure(config_dir=examples, sampler="unif", baseline="case_control")
    assert study.sampler[1].is_users_function


@pytest.mark.parametrize(
    ("case", "key", "values"),
    [("huber", "case.model.delta", [1, 2]), ("counts", "case.model", ["poisson", "tweedie(1.5)"])],
)
def test_a_models_setting_can_vary(main, undrawn, examples, case, key, values):
    listed = f"{key}=[{','.join(map(str, values))}]"
    assert main("-cd", str(examples), f"case={case}", listed, "sampler=unif", *TINY)[0] == 0
    summary = load_results(f"outputs/{case}").summary
    assert list(summary[key]) == values
    assert summary["mse"].nunique() == 2


def test_a_sweep_without_out_is_combined_too(main, undrawn):
    code, out, _ = main("-m", "case=1,3", "case.rho=0,0.5", "sampler=mvrs_o", "baseline=opt", *TINY)
    assert (code, out.count("estimates computed")) == (0, 1)
    assert undrawn == ["mzNormal", "ueNormal", "mzNormal+ueNormal"]
    assert len(load_results("outputs/ueNormal").summary) == 4
    summary = load_results("outputs/mzNormal+ueNormal").with_plain_names().summary
    gains = summary.dropna(subset="gain").set_index(["case", "case.rho"])
    assert sorted(gains.index) == [(x, rho) for x in ("mzNormal", "ueNormal") for rho in (0, 0.5)]


def test_a_sweep_names_every_job_that_failed_and_reports_the_others(main, undrawn, tmp_path):
    (tmp_path / "m.py").write_text("def m(estimate, case, by=1):\n    return 1 / (by % 2)\n")
    metric = "metric.m.function=m.py:m", "metric.m.by=2,3,4"
    code, out, err = main("-m", "sampler=unif", *metric, *TINY)
    assert code == 1
    assert "4 estimates computed" in out
    assert re.findall(r"by=(\d)", err.splitlines()[-1]) == ["2", "4"]


@pytest.mark.skipif(os.name != "posix", reason="imitates Slurm with shell scripts")
def test_a_sweep_for_slurm_is_not_judged_by_this_machine(main, tmp_path, monkeypatch):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    for name in ("sbatch", "srun"):
        (tmp_path / name).write_text("#!/bin/sh\necho the queue is closed >&2\nexit 1\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    sweep = "-m", "hydra/launcher=submitit_slurm", "hydra.launcher.mem_gb=9", "seed=1,2"
    code, _, err = main(*sweep, "N=1e12")
    assert code == 1
    assert re.search(r"2 of 2 jobs failed .* the queue is closed", err.splitlines()[-1])
    assert "no replication of this study is stored" in main(*sweep, "compute=false")[2]
    assert "n = 5 must exceed" in main(*sweep, "n=5", "k=2")[2]
    on_the_nodes = "case=file", "case.path=huge.csv", "case.formula=y ~ x"
    assert "the queue is closed" in main(*sweep, *on_the_nodes)[2]


@pytest.mark.parametrize(
    ("span", "values"),
    [("0,0.9,0.3", "0.0,0.3,0.6"), ("0.1,0.4,0.1", "0.1,0.2,0.3"), ("9,4,-2", "9,7,5")],
)
def test_a_range_stops_short_of_its_end(span, values):
    assert checked(f"outliers=range({span})", True, None) == f"outliers={values}"


def test_what_is_stored_is_shown_without_computing(main, undrawn):
    main("sampler=unif", *TINY)
    code, out, _ = main("sampler=[unif,opt]", *TINY[:3], "R=50", "compute=false")
    assert code == 0
    assert "not finished" in out
    assert "0 estimates computed, 4 reused" in out


def test_a_console_without_the_plus_minus_sign(main, undrawn, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    assert main("sampler=unif", *TINY)[0] == 0
    assert b" +/- " in console.buffer.getvalue()
    assert "2×10⁻¹⁷ to 10⁶".encode("ascii", "mvrs_sim") == b"2x10^-17 to 10^6"


def test_ctrl_c_while_the_command_loads(monkeypatch):
    class Interrupted:
        def __getattr__(self, name):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "mvrs_sim.cli.study", Interrupted())
        with pytest.raises(SystemExit, match="130"):
            runpy.run_module("mvrs_sim", run_name="__main__")
