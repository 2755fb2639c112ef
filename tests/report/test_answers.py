"""What a report concludes about budgets, options and solvers, on studies whose truth is planted."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from planted import LINE, on_grid, study
from scipy import stats as scipy_stats
from study_support import command, run

import rpvm
from rpvm import stats
from rpvm.cli import printing
from rpvm.report import findings, tables
from rpvm.report.analysis import Analysis
from rpvm.stats.solvers import flip_test

GRID = {"method": on_grid, "k_max": [1, 3, 10], "n_sto": [1, 3, 10]}
MANY = [LINE | {"name": f"p{i}"} for i in range(8)]


def said(results):
    return " ".join(findings(results))


@pytest.mark.parametrize(
    ("truth", "verdict", "words"),
    [
        ({}, "product", "The product k_max × n_sto decides on line"),
        ({"k_gain": 2, "n_gain": 0.2}, "k_max", "does not decide: k_max matters more"),
        ({"k_gain": 0.2, "n_gain": 2}, "n_sto", "does not decide: n_sto matters more"),
        ({"bend": 3}, "neither", "Neither the product"),
        ({"k_gain": 0, "n_gain": 0}, "unclear", "do not show whether"),
        ({"level": -20}, "nothing", "change nothing"),
    ],
)
def test_the_answer_on_the_budget_comes_first(tmp_path, truth, verdict, words):
    results = study(tmp_path, GRID | truth, repeats=10)
    effects = stats.budget_effects(results).iloc[0]
    assert effects["decides"] == verdict and words in findings(results)[0]
    if verdict in ("product", "k_max", "n_sto"):
        gains = [truth.get("k_gain", 1), truth.get("n_gain", 1)]
        assert effects[["k_max_gain", "n_sto_gain"]].tolist() == pytest.approx(gains, abs=0.25)


def test_the_terminal_opens_with_the_answer_and_keeps_rates_from_gaps(tmp_path, capsys):
    results = study(tmp_path, GRID | {"level": -5, "k_max": [1, 3, 10, 30, 99]}, repeats=6)
    printing.results(Analysis(results), None)
    lines = [line for line in capsys.readouterr().out.splitlines() if line.strip()]
    assert lines[1] == f"• {findings(results)[0]}"
    assert any(line.split()[:2] == ["gap", "success"] for line in lines)
    assert any("E of x" in line and "V of x" in line for line in lines)
    best = Analysis(results).leaders["cell"][0]
    x = np.stack(results.runs.loc[results.runs["cell"] == best, "x"])
    points = tables.points(Analysis(results)).data.iloc[0]
    assert points["x_var"] == pytest.approx(x.var(axis=0, ddof=1), rel=1e-9, abs=0)


def test_cells_that_never_move_decide_no_finding(tmp_path):
    solver = GRID | {"n_sto": [0, 1, 3, 10], "k_gain": 3, "n_gain": 0.3}
    results = study(tmp_path, solver, repeats=10)
    assert "without n_sto=0, where runs never move: k_max matters most" in said(results)
    assert stats.variance_shares(results).set_index("source")["share"]["n_sto"] < 0.05


def test_the_papers_method_without_descent_or_points_is_idle(tmp_path):
    solver = {"method": "paper", "descent": False, "k_max": [2, 200], "n_sto": [0, 10, 20]}
    results = run({"problems": "wolfe", "solvers": solver, "repeats": 20}, tmp_path)
    shares = stats.variance_shares(results).set_index("source")["share"]
    assert "without n_sto=0" in said(results) and shares["k_max"] > 10 * shares["n_sto"]


def test_where_the_product_decides_the_wider_range_does_not_matter_most(tmp_path):
    text = said(study(tmp_path, GRID | {"k_max": [1, 10, 100]}, repeats=10))
    assert "k_max × n_sto decides" in text and "k_max has" in text and "matters most" not in text


def test_a_small_share_does_not_hide_a_change_of_the_rate(tmp_path):
    """The middle k_max ends beside the target, where n_sto's 0.6 decades tip it over."""
    solver = GRID | {"k_max": [1, 10, 100], "n_sto": [1, 10], "k_gain": 5.7, "n_gain": 0.6}
    results = study(tmp_path, solver, repeats=40)
    low, high = results.summary.query("k_max == 10")["success_rate"]
    assert low < 0.35 and high > 0.65
    words = f"with k_max=10, {low:.0%} of runs succeed with n_sto=1 and {high:.0%} with n_sto=10"
    assert words in said(results) and "matter little" not in said(results)


def test_the_caption_of_the_advice_claims_only_what_is_shown(tmp_path):
    """The cheap setting succeeds in 93 % of runs, which 60 repeats cannot show."""
    cheap, dear = {"level": -7.476, "noise": 1}, {"level": -9, "delay": 9}
    table = tables.advice(Analysis(study(tmp_path, cheap, dear, repeats=60)))
    assert "delay=9" in table.data["solver"].iloc[0]
    assert "cheapest setting that is shown to reach" in table.caption


def ending(fun, rng, raises=False):
    for exponent in range(2, -2 - rng.integers(8), -1):
        fun([0.9 * 10.0**exponent, 0.0])
    if raises:
        raise RuntimeError("roundoff limited")


def test_targets_reached_before_a_solver_raises_count_and_it_is_named(tmp_path):
    calm = {"method": ending, "label": "calm"}
    results = study(tmp_path, calm, calm | {"label": "loud", "raises": True}, repeats=20)
    last = stats.ecdf(results).groupby("solver")["share"].last()
    gaps = results.runs.query("label == 'calm'")["fun"].to_numpy()
    truth = (gaps[:, None] <= np.logspace(2, -8, 51)).mean()
    assert last.tolist() == pytest.approx([truth, truth])
    assert "20 of 40 runs failed, on line: 20 with loud" in said(results)
    assert stats.ert(results)["ert"].nunique() == 1


def test_columns_differ_by_more_than_case(tmp_path):
    def model(p, Seed, FUN):
        return {"fun": (p["R"] - 1) ** 2 + (p["r"] - 2) ** 2, "T": 3.0, "t": 4.0}

    problem = {
        "objective": model,
        "variables": {"R": [0, 5], "r": [0, 5]},
        "args": {"Seed": [7, 8], "FUN": 1},
    }
    results = run({"problems": problem, "solvers": {"max_evals": 200}, "repeats": 1}, tmp_path)
    for name in ("runs", "summary", "traces"):
        names = pq.read_schema(tmp_path / f"{name}.parquet").names
        assert len({name.lower() for name in names}) == len(names)
    assert results.runs["arg_Seed"].tolist() == [7, 8]
    named = results.runs.filter(regex="^(param|output)_").iloc[0]
    assert sorted(named) == pytest.approx([1, 2, 3, 4], abs=1e-3)
    assert named.filter(regex="^param_R").item() == pytest.approx(1, abs=1e-3)


def test_a_better_solver_is_named_with_its_factors(tmp_path):
    quick, slow = {"label": "quick", "level": -9, "delay": 3}, {"label": "slow", "level": -9}
    results = study(tmp_path, quick, slow | {"delay": 11}, problems=MANY, repeats=5)
    target = stats.compare_solvers(results).set_index("on").loc["target"]
    assert target[["wins", "losses", "better"]].tolist() == [8, 0, "first"]
    assert target["factor"] == pytest.approx(3) and target["across_problems"]
    assert findings(results)[0].startswith("quick is better than slow across problems")
    ratios = stats.performance_ratios(results).groupby("solver")["ratio"].unique()
    assert ratios.map(list).to_dict() == {"quick": [1], "slow": [3]}
    lines = rpvm.report.performance_profile(results).axes[0].lines
    assert [line.get_xdata()[line.get_ydata() == 1][0] for line in lines] == [1, 3]


def test_solvers_are_compared_at_the_budget_that_both_had(tmp_path):
    def steady(fun, count, pace):
        for step in range(1, count + 1):
            fun([10 ** (-pace * step), 0.0])

    short, long = {"count": 4, "pace": 1.0}, {"count": 10, "pace": 0.5}
    results = study(tmp_path, *({"method": steady} | one for one in (short, long)), problems=MANY)
    budget = stats.compare_solvers(results).iloc[0]
    assert (budget["better"], budget["factor"]) == ("first", pytest.approx(100))


def test_equal_solvers_have_no_winner(tmp_path):
    one, other = {"noise": 1, "level": -6}, {"noise": 1, "level": -6, "style": "longer"}
    results = study(tmp_path, one, other, problems=MANY, repeats=10)
    assert findings(results)[0].startswith("Neither ")


def test_a_lead_on_one_problem_is_not_claimed_for_others(tmp_path):
    text = findings(study(tmp_path, {"level": [-3, 0]}, problems=MANY[:2], repeats=10))[0]
    assert "on these problems taken together" in text and "across problems" not in text


@pytest.mark.parametrize("count", [5, 12, 40, 300])
def test_the_test_across_problems_is_wilcoxons(count):
    values = np.random.default_rng(count).normal(1.5 / count**0.5, size=count)
    ranks = scipy_stats.rankdata(abs(values)) * np.sign(values)
    assert flip_test(ranks) == pytest.approx(scipy_stats.wilcoxon(values).pvalue, abs=0.01)


def test_a_report_takes_problems_a_tolerance_and_a_folder(tmp_path, capsys):
    study(tmp_path / "in", {"level": -3}, problems=MANY[:3], repeats=2)
    flags = "--problems", "p0,p2", "--tolerance", "0.01", "--out", tmp_path / "out"
    assert command("report", tmp_path / "in", *flags) == 0
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "2 problems of the study" in page and "On p1" not in page
    assert "Runs reached the target on 2 of 2 problems" in capsys.readouterr().out
    assert not (tmp_path / "in" / "report.html").exists()


def test_a_verdict_on_the_budget_says_when_the_tolerance_may_decide_it(tmp_path):
    results = study(tmp_path, GRID | {"level": -5}, repeats=10)
    share = (results.runs["fun"] <= 1e-6).mean()
    assert f"Of these runs, {share:.0%} reach the target" in findings(results)[0]
    assert "another tolerance" not in " ".join(findings(results, tolerance=1e-12))


def test_a_variant_is_compared_with_its_original_though_a_third_solver_leads(tmp_path):
    def other(fun):
        fun([1e-5, 0.0])

    solvers = [{"label": name, "level": level} for name, level in (("old", 0), ("new", -1))]
    results = study(tmp_path, *solvers, {"method": other}, problems=MANY[:7], repeats=3)
    assert findings(results)[0].startswith("new is better than old on these problems")
    assert "needs at least 8 different problems" in said(results)
    enough = study(tmp_path, *solvers, {"method": other}, problems=MANY, repeats=3)
    assert findings(enough)[0].startswith("new is better than old across problems")


def test_runs_that_stop_at_the_target_are_not_said_to_end_at_distinct_points(tmp_path):
    keys = {"problems": "wolfe", "repeats": 6, "random_start": True, "tolerance": 0.05}
    results = run(keys | {"stop_at_target": True}, tmp_path)
    assert len(stats.minimisers(results)) > 1 and "distinct points" not in said(results)
