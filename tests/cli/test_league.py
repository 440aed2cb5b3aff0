import pandas as pd
import pytest

from mvrs_sim.cli.league import main
from mvrs_sim.report import league, style
from mvrs_sim.study import load_results, runner

# Far better than any sampler, far worse and apt to fail, one that takes too many rows, and three
# that read all rows more than they declare. The study cannot see the oracle's own fit.
ENTRIES = """
from mvrs_sim import Dataset, Estimate, fit

def oracle(context, n, k, rng, noise=0, rows=1500, steps=0, passes=0):
    if rows > 1500:
        return context.fit(rng.choice(context.N, rows, replace=False))
    if noise > 1 and rng.random() < 0.3:
        raise ValueError("bad luck")
    theta = fit(context.X, context.y, intercept=False).params
    for _ in range(steps):
        context.gradient(theta)
    for _ in range(passes):
        context.eta(theta)
    return Estimate(theta + noise * rng.normal(size=len(theta)), rows=rows)

def guessed(N, rng):
    X = rng.normal(size=(N, 2))
    chance = 1 / (1 + 20 ** -X.prod(axis=1))
    return Dataset(X, 1.0 * (rng.random(N) < chance), surrogate=chance)
"""
SETTINGS = {
    "sharp": "noise: 0.001",
    "blunt": "noise: 5",
    "greedy": "rows: 4900",
    "one_gradient": "noise: 0.001, steps: 1",
    "two_gradients": "noise: 0.001, steps: 2",
    "three_passes": "noise: 0.001, passes: 3",
}
SECOND_DIVISION = {"walk", "walk_by_class", "unif_raked", "opt_raked", "walk_raked", "one_step"}
PAID = "paid: {function: 'entries.py:guessed', model: logistic, labels: paid}"


def arguments(folder):
    sizes = ["--R", "4", "--N", "8000", "--n-jobs", "1", "--case", "T3", "paid"]
    return [*sizes, "--out", str(folder), "--config-dir", str(folder), "--sampler", *SETTINGS]


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("league")
    (folder / "sampler").mkdir()
    (folder / "case").mkdir()
    (folder / "case" / "paid.yaml").write_text(PAID)
    (folder / "entries.py").write_text(ENTRIES)
    for name, settings in SETTINGS.items():
        entry = f"{{function: 'entries.py:oracle', uses: [n], {settings}}}"
        (folder / "sampler" / f"{name}.yaml").write_text(f"{name}: {entry}")
    main(arguments(folder))
    return folder


def table(out, name):
    return pd.read_csv(out / "league_preview" / "tables" / f"{name}.csv").set_index("sampler")


def test_a_quick_look_leaves_the_league_alone(out):
    assert not (out / "league").exists()
    assert "Not the standard league" in (out / "league_preview/report.html").read_text("utf-8")


def test_methods_are_placed_by_what_they_declare_and_by_what_is_counted(out):
    ranking = table(out, "ranking")
    assert ranking["division"].is_monotonic_increasing
    assert set(ranking.index[ranking["division"] == 2]) == SECOND_DIVISION | {"one_gradient"}
    assert ranking.loc[["slev", "osumc", "sharp"], "division"].tolist() == [1, 1, 1]
    apart = {"greedy", "two_gradients", "three_passes", "negative", "averaging", "full"}
    assert set(table(out, "apart").index) == apart | {"mvrs_o", "walk"}
    assert not apart & set(ranking.index)


def test_the_first_division_has_equal_rows_and_one_step_has_those_of_the_walk(out):
    cells = table(out, "by_case")
    first = cells[cells["division"] == 1]
    # Poisson sampling falls short where, on so small a table, its probabilities reach 1.
    assert set(first["rows"].drop(["balanced", "lcc", "mscle"])) == {1500}
    assert cells.loc["one_step", "rows_held"] == pytest.approx(5500, rel=0.02)
    assert 2 * cells.loc["walk", "rows"] < cells.loc["walk", "rows_held"] < 1.1 * 5500


def test_error_against_time_is_in_units_of_the_exact_fit(out):
    cells = table(out, "error_against_time")
    assert cells.loc["full", ["error", "speedup"]].tolist() == [1, 1]
    assert cells.loc["unif_n0_plus_n", "error"] == pytest.approx(1 + 8000 / 1500, rel=1e-4)
    assert {"mvrs_o", "walk", "one_step", *SETTINGS} < set(cells.index)


def test_the_ranking_and_the_sentences_follow_the_errors(out):
    ranking, cells = (table(out, name).query("division == 1") for name in ("ranking", "by_case"))
    assert ranking.index[[0, -1]].tolist() == ["sharp", "blunt"]
    assert ranking.loc["unif_n0_plus_n", "mean"] == 1
    assert cells.loc[["sharp", "blunt"], "result"].tolist() == ["wins", "loses"]
    assert ranking["mahalanobis_rank"].iloc[[0, -1]].tolist() == [1, len(ranking)]
    over_uniform = cells["mahalanobis"] / cells.loc["unif_n0_plus_n", "mahalanobis"]
    assert ranking["mahalanobis_mean"].to_dict() == pytest.approx(over_uniform.to_dict(), rel=1e-4)


def test_the_findings_are_on_the_methods_entered(out):
    found = table(out, "findings").set_index("rival", append=True)
    assert set(found.index.get_level_values(0)) == set(SETTINGS)
    counts = found[["mse_wins", "mse_level", "mse_loses", "mahalanobis_wins"]]
    assert counts.loc["sharp", "mvrs_o"].tolist() == [1, 0, 0, 1]
    assert counts.loc["blunt", "mvrs_o"].tolist() == [0, 0, 1, 0]
    assert set(found.loc["one_gradient"].index) == SECOND_DIVISION
    page = (out / "league_preview/report.html").read_text("utf-8")
    assert "sharp has rank 1 by MSE and 1 by the Mahalanobis error" in page
    assert "greedy is not ranked" in page


def test_failures_are_counted_by_case(out):
    cells, failures = table(out, "by_case"), table(out, "failures")
    assert 0 < cells.loc["blunt", "failed"] < 4
    assert failures["T3"].to_dict() == {"blunt": cells.loc["blunt", "failed"] / 4}
    assert table(out, "ranking").loc["blunt", "most_failed"] == failures.loc["blunt", "T3"]


def test_only_methods_that_buy_equal_labels_are_ranked_at_equal_labels(out):
    cells = table(out, "labels")
    assert not {"sharp", "mvrs_o", "walk", "one_step"} & set(cells.index)  # They read every y.
    assert cells.index[cells["rank"].isna()].tolist() == ["greedy"]
    assert cells.loc["greedy", "labels"] == 4900
    ranked = cells.drop("greedy")
    assert ranked["rank"].tolist() == list(range(1, len(ranked) + 1))
    assert ranked["mahalanobis_rank"].tolist() == ranked["mahalanobis"].rank().tolist()
    bought = ranked.loc[["ppi", "ppi_tuned", "active", "recalibrated", "walk_surrogate"], "labels"]
    assert bought.tolist() == pytest.approx([1500] * 5, rel=0.1)


def test_the_ranking_shows_the_case_with_most_failures(out):
    cells = table(out, "by_case").reset_index()
    cells = pd.concat([cells.assign(case="EXP", failed=0), cells.assign(failed=1)])
    shown = league._ranking(cells, "").shown
    assert shown.iloc[0, -2:].tolist() == ["25.0", "T3"]


def test_the_ranking_s_caption_says_how_one_step_fared(out, tmp_path, monkeypatch):
    monkeypatch.setattr(style, "render", lambda *_: b"")
    runs = {x.name.replace("_", " "): load_results(x) for x in out.glob("runs/league_*/T3_*")}
    assert runs["T3 one step gradient"].summary["R"].tolist() == [4]
    runs["T3 one step gradient"].replications["squared_error"] *= 1e-9
    captions = []
    league.write_league(runs, [], tmp_path, "", lambda ranking, _: captions.append(ranking.caption))
    assert "one-step wins in 1, draws in 0 and loses in 0" in captions[0]


def test_a_costly_case_alone_has_a_league(tmp_path, monkeypatch):
    monkeypatch.setattr(style, "render", lambda *_: b"")
    main(["--case", "cox", "--R", "2", "--N", "5e3", "--n-jobs", "1", "--out", str(tmp_path)])
    assert table(tmp_path, "ranking").loc[["walk", "mvrs_o"], "rank"].notna().all()
    assert set(table(tmp_path, "error_against_time")["case"]) == {"cox"}


def test_every_float_compiles_and_fits_a_page(out, pdflatex):
    assert pdflatex(report=out / "league_preview") == []


def test_redrawing_computes_nothing(out, monkeypatch):
    before = table(out, "ranking")
    monkeypatch.setattr(runner, "run_studies", None)
    monkeypatch.setattr(style, "render", lambda *_: b"")
    main([*arguments(out), "--redraw"])
    pd.testing.assert_frame_equal(table(out, "ranking"), before)


def test_an_unknown_method_gets_one_line(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["--sampler", "mine", "--out", str(tmp_path)])
    assert "--config-dir" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_every_method_gets_the_rows_that_a_users_table_asks_for(tmp_path, monkeypatch):
    (tmp_path / "case").mkdir()
    (tmp_path / "case" / "mine.yaml").write_text("mine: {function: 'mine.py:table', N: 4000}")
    (tmp_path / "mine.py").write_text(
        "import numpy as np\nfrom mvrs_sim import Dataset\n\n"
        "def table():\n"
        "    X = np.random.default_rng(0).normal(size=(20_000, 3))\n"
        "    return Dataset(X[:, :2], 1.0 * (X[:, 2] > 0))\n"
    )
    monkeypatch.setattr(style, "render", lambda *_: b"")
    folders = ["--out", str(tmp_path), "--config-dir", str(tmp_path)]
    main(["--case", "mine", "--R", "2", "--n-jobs", "1", *folders])
    rows = table(tmp_path, "by_case")["N"]
    assert rows["one_step"] == 4000
    assert set(rows) == {4000}
