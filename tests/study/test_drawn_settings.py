"""Settings that `count` draws or that are written one by one: the draws, indices and best one."""

import numpy as np
import pandas as pd
import planted
import pytest
from study_support import ROOT, command

import rpvm
from rpvm.errors import InputError
from rpvm.report.plots.indices import draw_indices
from rpvm.study.outline import Outline
from rpvm.study.source import StudyText

UNIT = {"from": 0.0, "to": 1.0}
LOG = {"from": 0.01, "to": 1, "scale": "log"}
TWO = [planted.LINE, planted.LINE | {"name": "other"}]


def plan(solver, home=ROOT, **keys):
    keys = {"problems": "crescent", "solvers": solver} | keys
    return Outline(keys, StudyText("study"), home, None).plan(stays_here=True)


def drawn(solver, **keys):
    settings = plan({"method": "paper"} | solver, **keys).workload.settings
    return pd.DataFrame([one.options | {"max_evals": one.max_evals} for one in settings])


def scattered(fun, rng, u=0.0, v=0.0, w=0.0, slope=0.0, noise=0.1, fails=0.0):
    """The log gap is slope (2u + v), so u has 80 % of its variance. It spends more with w."""
    if u < fails:
        raise ArithmeticError("u is too small")
    own = np.random.default_rng([rng.integers(2**62), *(round(1e6 * x) for x in (u, v, w))])
    fun(np.tile([[10 ** (slope * (2 * u + v) + noise * own.normal())], [0]], 1 + int(9 * w)))


def run(folder, count=30, problems=TWO[:1], repeats=3, seed=0, **options):
    solver = {"method": scattered, "count": count, "u": UNIT, "v": UNIT, "w": UNIT} | options
    return planted.study(folder, solver, problems=problems, repeats=repeats, seed=seed)


@pytest.fixture(scope="module")
def sloped(tmp_path_factory):
    return run(tmp_path_factory.mktemp("sloped"), 32, TWO, 4, slope=1.0)


def test_draws_fill_their_ranges_evenly():
    found = drawn(
        {
            **{"count": 256, "a": LOG, "b_step": {"from": 0.1, "to": 0.5}},
            **{"k_max": {"from": 1, "to": 4}, "metric": ["shor", "dfp"]},
            **{"d": {"from": 2, "to": 5, "step": 1}, "max_evals": LOG | {"from": 10, "to": 1e6}},
        }
    )
    assert len(found) == 256
    assert np.quantile(found["a"], [0, 0.5, 1]) == pytest.approx([0.01, 0.1, 1], rel=0.03)
    assert np.quantile(found["b_step"], [0, 0.5, 1]) == pytest.approx([0.1, 0.3, 0.5], rel=0.03)
    assert found["k_max"].value_counts().to_dict() == dict.fromkeys([1, 2, 3, 4], 64)
    assert found["d"].value_counts().to_dict() == dict.fromkeys([2, 3, 4, 5], 64)
    assert found["metric"].value_counts().to_dict() == {"shor": 128, "dfp": 128}
    assert all(float(f"{x:.3g}") == x for x in found[["a", "b_step", "max_evals"]].to_numpy().flat)


def test_a_narrow_range_keeps_more_digits():
    found = drawn({"count": 50, "a": {"from": 1000, "to": 1001, "scale": "log"}})["a"]
    assert found.nunique() == 50 and found.between(1000, 1001).all()


def test_the_draws_depend_on_the_seed_alone():
    keys = {"a": LOG, "n_sto": [1, 2, 3], "sigma": LOG}
    few = drawn({"count": 7} | keys)
    assert few.equals(drawn(dict(reversed(keys.items())) | {"count": 20}).head(7))
    assert not {*few["a"]} & {*drawn({"count": 7} | keys, seed=1)["a"]}


def test_settings_that_come_up_twice_count_once():
    keys = {"k_max": {"from": 1, "to": 12, "scale": "log"}}
    assert sorted(drawn({"count": 12} | keys)["k_max"]) == [*range(1, 13)]
    assert drawn({"count": 9} | keys).equals(drawn({"count": 12} | keys).head(9))


def test_a_drawn_setting_is_the_one_that_its_label_names(tmp_path):
    solver = {"method": "paper", "k_max": 1, "count": 3, "a": LOG, "n_sto": [1, 2]}
    study = rpvm.Study(problems="crescent", solvers=solver, repeats=1)
    results = study.run(tmp_path, workers=0, report=False, progress=False)
    assert {"a", "n_sto"} <= {*results.runs}
    for label, cell in results.summary[["solver", "cell"]].to_numpy():
        typed = dict(pair.split("=") for pair in label[len("paper (") : -1].split(", "))
        assert plan({"method": "paper", "k_max": 1} | typed).cells[0].key == cell


def test_a_larger_count_keeps_the_stored_runs(tmp_path):
    run(tmp_path, 3, repeats=2)
    assert [launch.runs for launch in run(tmp_path, 5, repeats=2).info.launches] == [6, 4]


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"count": 5}, "nothing to draw"),
        ({"count": 5, "a": {"from": 1, "to": 1}}, "nothing to draw"),
        ({"count": 5, "a": LOG, "vary": {"d": [3]}}, "count and vary"),
        ({"count": 10**9, "a": LOG}, "a study may have 100,000"),
        ({"count": 0, "a": LOG}, "count = 0"),
        ({"count": 2.5, "a": LOG}, "count = 2.5"),
        ({"count": True, "a": LOG}, "count = True"),
        ({"count": [3, 4], "a": LOG}, r"count = \[3, 4\]"),
        ({"count": 5, "a": [1, 2], "d": [2, 3]}, "only 4 different settings. Without count"),
        ({"count": 5000, "a": LOG}, "different settings. Lower it"),
        ({"a": LOG}, "a: a range takes either count or step. To draw"),
        ({"vary": {"count": [1]}}, "unknown option of paper: 'count'"),
        ({"cuont": 5, "a": [1, 2]}, "Did you mean 'count'"),
        ({"count": 5, "a": LOG | {"from": 0}}, "positive numbers"),
        ({"count": 5, "a": {"from": 1}}, "no 'to'"),
        ({"count": 5, "b_step": {"from": 0.1, "to": 2}}, "b_step = 2"),
    ],
)
def test_bad_input_is_refused_at_once(keys, said):
    with pytest.raises(InputError, match=said):
        rpvm.Study(problems="crescent", solvers={"method": "paper"} | keys)


SOLVERS = """
def named(fun, count, size=1): ...
def open_ended(fun, **options): ...
def plain(fun, size=1, rate=1.0, depth: int = 0): ...
"""


@pytest.mark.parametrize("in_a_file", [False, True])
def test_a_solver_that_took_count_still_gets_it(tmp_path, in_a_file):
    (tmp_path / "mine.py").write_text(SOLVERS)
    exec(SOLVERS, functions := {})

    def options(name, **keys):
        method = f"mine.py:{name}" if in_a_file else functions[name]
        return [one.options for one in plan({"method": method} | keys, tmp_path).workload.settings]

    for name in ("named", "open_ended"):
        assert options(name, count=1, size=[3, 4]) == [{"count": 1, "size": n} for n in (3, 4)]
        assert options(name, count=["a", "b"]) == [{"count": "a"}, {"count": "b"}]
    with pytest.raises(InputError, match="count is an option of this solver"):
        options("named", count=3, size=UNIT)
    assert [[*one] for one in options("open_ended", count=3, size=UNIT)] == [["size"]] * 3
    assert len(options("plain", count=3, size=[*range(1000)], depth=[*range(1000)])) == 3
    span = {"from": 1, "to": 9}
    (found,) = options("plain", count=1, size=span, rate=span, depth=UNIT)
    assert [*map(type, found.values())] == [int, float, int]


def test_the_indices_are_those_planted(sloped):
    found = rpvm.stats.option_indices(sloped)
    assert [*found["instance"].unique()] == ["all problems", "line", "other"]
    assert found["total"].to_numpy() == pytest.approx([0.8, 0.2, 0] * 3, abs=0.07)
    assert found["influential"].tolist() == [True, True, False] * 3
    said = rpvm.report.findings(sloped)
    assert "u matters most" in said[0] and "No effect is shown for w" in said[0]
    assert "merely by spending more" in said[2]


def test_drawn_settings_are_no_grid(sloped):
    assert rpvm.stats.variance_shares(sloped).empty and rpvm.stats.compare(sloped).empty
    with pytest.raises(InputError):
        rpvm.report.heat_maps(sloped, "line")
    assert len(rpvm.report.convergence(sloped).legends[0].get_texts()) == 3
    assert len(rpvm.report.importance(sloped).axes) == 3
    assert [one.get_xlabel() for one in rpvm.report.sensitivity(sloped, options="v").axes] == [
        "v"
    ] * 3


def test_the_best_setting_is_found_with_its_cost(sloped):
    found = rpvm.stats.best_settings(sloped)
    cells = sloped.summary.drop_duplicates("solver").set_index("solver").loc[found["solver"]]
    truth = (2 * cells["u"] + cells["v"]).to_numpy()
    assert found["may_be_best"][truth.argmin()] and not found["may_be_best"][truth > 1].any()
    assert np.log10(found["gap"].to_numpy()) == pytest.approx(truth, abs=0.2)
    assert found["nfev_mean"].tolist() == cells["nfev_mean"].tolist()
    assert f"It spends {found['nfev_mean'][0]:.0f} evaluation" in rpvm.report.findings(sloped)[1]


def test_a_clear_winner_is_named(tmp_path):
    results = run(tmp_path, 4, repeats=8, u=[0, 1, 2, 3], v=0, w=0, slope=1.0)
    assert "The best setting on line is u=0: it is shown" in rpvm.report.findings(results)[1]


class Replanted:
    def __init__(self, results, runs):
        self.info, self.summary, self._runs = results.info, results.summary, runs

    def read(self, table, columns, cells=None, repeats=None):
        return self._runs[list(columns)]


def test_the_luckiest_of_equal_settings_fools_nobody(sloped):
    """Each has a true gap of 0.1. The mean of 60 fresh gaps varies by 0.02 decades."""
    runs, rng, firsts, winners = sloped.runs, np.random.default_rng(0), [], 0
    for _ in range(60):
        values = 10 ** rng.normal(-1, 0.3, len(runs))
        found = rpvm.stats.best_settings(Replanted(sloped, runs.assign(fun=values)))
        firsts.append(np.log10(found.loc[0, ["gap", "fresh_gap"]].to_numpy(dtype=float)))
        winners += found["may_be_best"].sum() == 1
    seen, fresh = np.mean(firsts, axis=0)
    assert seen < -1.15 and fresh == pytest.approx(-1, abs=0.08) and winners <= 3


def test_a_setting_that_fails_is_not_the_cheapest_of_those_that_succeed(tmp_path):
    results = run(tmp_path, 8, u=UNIT, v=5, slope=-2.0, fails=0.5)
    found = rpvm.stats.best_settings(results)
    assert found["failed"].tolist() == [0] * 4 + [3] * 4
    assert "4 of the 8 settings reached the target in every run" in rpvm.report.findings(results)[2]


def test_runs_that_all_fail_rank_nothing(tmp_path):
    results = run(tmp_path, 3, repeats=1, fails=2.0)
    assert rpvm.stats.best_settings(results).empty and rpvm.stats.option_indices(results).empty
    assert rpvm.report.findings(results)[0].startswith("No run ended well")


def test_an_unfinished_study_counts_what_all_settings_have_run(sloped):
    runs = sloped.runs
    late = (runs["cell"] == runs["cell"].iloc[0]) & (runs["repeat"] > 1)
    assert {*rpvm.stats.best_settings(Replanted(sloped, runs[~late]))["repeats"]} == {2}
    never = runs["cell"] == runs["cell"].iloc[0]
    assert {*rpvm.stats.best_settings(Replanted(sloped, runs[~never]))["problems"]} == {1}


def written(folder, points):
    solvers = [
        {"method": scattered, "label": f"<b>{i}", "slope": 1.0, "u": u, "v": v}
        for i, (u, v) in enumerate(points.round(3).tolist())
    ]
    return planted.study(folder, *solvers, repeats=2)


def test_settings_written_by_hand_get_indices(tmp_path):
    results = written(tmp_path, np.random.default_rng(0).random((30, 2)))
    assert "Among 30 settings of scattered on line, u" in rpvm.report.findings(results)[0]
    assert rpvm.stats.option_indices(results)["total"][0] == pytest.approx(0.8, abs=0.2)


def test_options_that_rise_together_get_a_figure_but_no_indices(tmp_path, capsys):
    results = written(tmp_path, np.linspace([0, 0], [1, 1], 30))
    assert rpvm.stats.option_indices(results)["total"].isna().all()
    assert command("report", str(tmp_path)) == 0
    assert "do not vary independently" in capsys.readouterr().out
    figures = {file.stem for file in (tmp_path / "figures").iterdir()}
    assert "options-line" in figures and "option-indices" not in figures
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;0" in page and "<b>" not in page


def test_the_report_has_both_answers(sloped, tmp_path):
    rpvm.report.write_report(sloped, problems="line", out=tmp_path)
    figures = {file.stem for file in (tmp_path / "figures").iterdir()}
    assert {"gap-by-cost", "option-indices", "options-line"} <= figures
    assert not {"importance", "sensitivity", "heat-line", "data-profile"} & figures
    assert len(pd.read_csv(tmp_path / "tables" / "best-settings.csv")) == 32
    assert len(pd.read_csv(tmp_path / "tables" / "option-indices.csv")) == 3


def test_only_the_best_drawn_setting_meets_another_solver(tmp_path):
    entry = {"method": scattered, "count": 10, "u": UNIT, "slope": 1.0}
    results = planted.study(tmp_path, entry, {"level": 5}, repeats=12)
    budget = rpvm.stats.compare_solvers(results).query("on == 'budget'")
    assert budget[["first", "second", "better"]].to_numpy().tolist() == [
        ["scattered", "jump", "first"]
    ]
    # Two ways for each of ten settings, each of which wins all twelve pairs.
    assert budget["p_runs"].item() == pytest.approx(2 * 10 * 2 / 2**12)


def test_draws_of_two_seeds_are_joined_as_one_sample(tmp_path):
    for seed in (0, 1):
        run(tmp_path / str(seed), 4, repeats=1, seed=seed, v=0, w=0)
    both = rpvm.load([tmp_path / "0", tmp_path / "1"])
    assert rpvm.report.findings(both)[0].startswith("Among 8 drawn settings")


def test_the_figure_of_indices_keeps_names_as_text():
    names = {"panel": ["$a$", "$a$", "b", "b"], "variable": ["$x$", "y"] * 2}
    numbers = dict.fromkeys(["first", "total", "total_low", "total_high"], (0.7, 0.1, None, None))
    table = pd.DataFrame(names | numbers | {"influential": [True, False, np.nan, np.nan]})
    first, second = draw_indices(table).axes
    assert [bar.get_width() for bar in first.patches] == [0.7, 0.1] * 2
    assert first.get_yticklabels()[0].get_text() == r"\$x\$"
    assert [text.get_text() for text in second.texts] == ["none claimed"]
