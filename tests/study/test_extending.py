import shutil

import numpy as np
import pytest

from mvrs_sim import Dataset, Subsample
from mvrs_sim.errors import InputError
from mvrs_sim.models.losses import Linear
from mvrs_sim.study import check_sampler, configure, load_results, replay, run_study
from tests.helpers import uniform


def line(N, rng):
    X = rng.standard_normal((N, 1))
    return Dataset(X, X[:, 0] + rng.standard_normal(N), columns=["=1+1"])


@pytest.mark.parametrize(
    ("case", "sampler"), [("counts", "mvrs_o"), ("huber", "mvrs_o"), ("nzNormal", "case_control")]
)
def test_the_examples_recover_the_truth_with_honest_intervals(examples, tiny, case, sampler):
    keys = tiny | {"n": 2000, "N": 8000, "n0": 500, "R": 60, "target": "population"}
    results = run_study(**keys, config_dir=examples, case=case, sampler=sampler)
    (row,) = results.summary.itertuples()
    assert (row.case, row.sampler, row.failed) == (case, sampler, 0)
    assert row.coverage == pytest.approx(0.95, abs=4 * row.coverage_mcse)
    assert row.mse_estimated == pytest.approx(row.mse, abs=4 * row.mse_mcse)


def test_a_sampler_that_sometimes_raises_has_its_failures_counted(tiny):
    def moody(context, n, k, rng):
        if rng.random() < 0.5:
            raise RuntimeError("not\ntoday")
        return uniform(context, n, k, rng)

    keys = tiny | {"R": 20}
    results = run_study(**keys, sampler=["opt", {"moody": moody}])
    failed = results.replications.query("failure != ''")
    assert set(failed["failure"]) == {"RuntimeError: not today"}
    assert 0 < len(failed) < 20
    assert list(results.summary["failed"]) == [0, len(failed)]
    assert list(results.summary["R"]) == [20, 20]
    assert results.summary["mse"].notna().all()
    with pytest.raises(RuntimeError, match="today"):
        replay(failed["replication"].iloc[0], **keys, sampler={"moody": moody})


def test_editing_users_code_or_what_it_imports_computes_again(examples, tiny, tmp_path):
    folder = shutil.copytree(examples, tmp_path / "mine")
    source, helper = folder / "case_control.py", folder / "edited_helper.py"
    helper.write_text("SCALE = 1\n")
    scaled = source.read_text().replace("positives * n", "SCALE * positives * n")
    source.write_text(f"{scaled}\nfrom edited_helper import SCALE\n")

    def run():
        keys = {"sampler": ["unif", "case_control"], "out": tmp_path / "out"}
        results = run_study(**tiny, **keys, config_dir=folder)
        return results.manifest["jobs"][0]["computed"], results.summary["mse"][1]

    first = run()
    (folder / "unrelated.py").write_text("x = 1\n")
    assert run() == (0, first[1])
    helper.write_text("SCALE = 0.8\n")
    second = run()
    source.write_text(source.read_text().replace("SCALE * pos", "SCALE**2 * pos"))
    third = run()
    assert [first[0], second[0], third[0]] == [12, 6, 6]
    assert len({first[1], second[1], third[1]}) == 3


def test_live_functions_are_never_taken_from_the_store(tiny, tmp_path):
    for _ in range(2):
        results = run_study(**tiny, sampler={"mine": uniform}, out=tmp_path)
    assert results.manifest["jobs"][0]["reused"] == 0


def test_a_fixed_table_is_read_once_and_can_be_cut_to_size(tiny):
    reads = []

    def table():
        reads.append(line(5000, np.random.default_rng(0)))
        return reads[-1]

    case = {"mine": {"function": table, "model": "linear"}}
    assert set(run_study(**tiny, case=case).summary["N"]) == {4000}
    assert len(reads) == 1
    with pytest.raises(InputError, match="more than the 5000 rows"):
        run_study(**tiny | {"N": 5001}, case=case)


def test_users_names_stay_text(tiny, tmp_path):
    case = {"NA": {"function": line, "model": "linear"}}
    run_study(**tiny, case=case, sampler={"@mine": uniform}, out=tmp_path)
    assert "NA,'@mine," in (tmp_path / "summary.csv").read_text()
    assert ",'=1+1," in (tmp_path / "coefficients.csv").read_text()
    read = load_results(tmp_path).coefficients
    assert list(read.loc[1, ["case", "sampler", "term"]]) == ["NA", "@mine", "=1+1"]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda N, rng: (np.ones((N, 2)), np.ones(N)), "must return a mvrs_sim.Dataset"),
        (lambda N, rng: Dataset(np.ones((N, 2)), np.ones(3)), r"y must have shape \(1000,\)"),
        (lambda N, rng: Dataset(np.full((N, 2), np.nan), np.ones(N)), "NaN in row 0, column 0"),
        (lambda N, rng: Dataset(np.ma.masked_all((N, 2)), np.ones(N)), "X has masked values"),
        (lambda N, rng: Dataset(np.full((N, 2), 1j), np.ones(N)), "X must hold real numbers"),
        (lambda N, rng: line(N, rng), "but logistic needs 0 or 1"),
        (lambda N, rng: Dataset(np.ones((9, 2)), np.ones(9)), "gave 9 rows"),
        (lambda N, rng: Dataset(np.ones((N, 2)), np.ones(N), theta=[1, 2]), "3 coefficients"),
        (lambda N, rng: Dataset(np.random.default_rng().random((N, 1)), np.ones(N)), "reproduc"),
        (lambda N, rng: Dataset(X := rng.normal(size=(N, 1)), X[:, 0] > 0), "no full-data fit"),
        (lambda N, rng, size: None, "needs the setting 'size'"),
        (lambda N, rng: {}["x"], r"KeyError: 'x' \(test_extending.py, line"),
        ("nowhere.py:f", "cannot find nowhere.py"),
        ("no_such_package.module:f", "No module named 'no_such_package'"),
        ("mvrs_sim.data.simulated:normel", "Did you mean 'normal'"),
    ],
)
def test_a_faulty_case_is_refused_with_its_cause(tiny, function, message):
    with pytest.raises(InputError, match=message):
        run_study(**tiny, case={"mine": function})


def test_the_check_passes_sound_samplers(examples):
    for name in ("case_control", "mvrs_o"):
        table = check_sampler(name, config_dir=examples, draws=200)
        assert table.loc["all rows", "ratio"] == pytest.approx(1, abs=0.02)


def unweighted(context, n, k, rng):
    masses = 1 + 0.2 * context.y
    return Subsample(rng.choice(context.N, n, p=masses / masses.sum()), np.full(n, context.N / n))


def short_sighted(context, n, k, rng):
    return Subsample(rng.integers(context.N - 100, size=n), np.full(n, context.N / n))


@pytest.mark.parametrize(
    ("sampler", "message"),
    [
        (unweighted, r"biased: over rows with (low|high) y"),
        (short_sighted, "biased: over rows with high row number"),
        (lambda c, n, k, rng: Subsample(rng.integers(c.N, size=n), np.ones(n)), "add up to about"),
        (lambda c, n, k, rng: Subsample(rng.integers(c.N, size=n), np.full(n, 5)), "over all rows"),
        (lambda c, n, k, rng: uniform(c, n, k, np.random.default_rng()), "one seed gave two"),
        (lambda c, n, k, rng: uniform(c, n, k, np.random.default_rng(0)), "two seeds gave one"),
        (lambda c, n, k, rng: rng.integers(c.N, size=n), "must return a Subsample"),
    ],
)
def test_the_check_catches_faulty_samplers(sampler, message):
    with pytest.raises(AssertionError, match=message):
        check_sampler(sampler, draws=200)


def test_own_probabilities_are_refined_as_the_same_built_in_ones(tiny, caplog):
    def l_optimal(context):
        Z = np.column_stack([np.ones(context.N), context.X])
        residuals = context.y - 1 / (1 + np.exp(-Z @ context.pilot.theta))
        return np.abs(residuals) * np.linalg.norm(Z, axis=1)

    samplers = ["l_opt", {"mine": {"probabilities": l_optimal}, "whole": uniform}]
    mse = run_study(**tiny, sampler=samplers, refine=1).summary["mse"]
    assert mse[1] == pytest.approx(mse[0], rel=1e-3)  # the built-in masses are float32
    assert caplog.text.count("is a function") == caplog.text.count("sampler whole") == 1


def test_inclusion_gives_the_variance_without_replacement(tiny):
    def distinct(context, n, k, rng):
        rows, chance = rng.choice(context.N, n, replace=False), np.full(n, n / context.N)
        return Subsample(rows, 1 / chance, inclusion=chance)

    keys = tiny | {"n": 2000, "R": 200}
    (row,) = run_study(**keys, sampler={"distinct": distinct}).summary.itertuples()
    assert row.mse_estimated == pytest.approx(row.mse, abs=4 * row.mse_mcse)


def test_a_models_typo_is_refused_with_its_line(tiny):
    class Typo(Linear):
        def hessian(self, eta, y):
            return np.one_like(eta)

    with pytest.raises(InputError, match="model of case mine failed: AttributeError"):
        run_study(**tiny, case={"mine": {"function": line, "model": Typo()}})


def test_a_new_built_in_does_not_seep_into_a_definition_of_the_same_name():
    study = configure(case={"cox": line}, sampler={"ppi": uniform})
    assert (study.case[0].model, study.case[0].N) == ("logistic", configure().case[0].N)
    assert not study.case[0].data.settings
    assert configure(case={"cox": {"rho": 0.1}}).case[0].model == "cox"
    assert configure(case={"covertype": line}).case[0].k == 50  # as in version 0.1
