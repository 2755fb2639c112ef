"""Each reader's page holds what concerns that reader, and claims no more than the runs show."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from planted import LINE, study
from study_support import command, run

import rpvm
from rpvm import formatting
from rpvm.report import figures, findings, tables
from rpvm.report.analysis import Analysis
from rpvm.report.columns import column_groups
from rpvm.report.plots.axes import tick_labels
from rpvm.report.plots.canvas import NothingToDraw

SOLVERS_WORDS = r"\b(?:gaps?|targets?|ERT|V|success(?:es)?)\b|f\*"
UNKNOWN = LINE | {"f_star": None}


def can(p):
    return {"area": p["r"] * (p["r"] + p["h"]), "volume": p["r"] ** 2 * p["h"]}


def ring(p):
    return {"fun": p["a"] + p["b"], "ineq": [1 - p["a"] ** 2 - p["b"] ** 2]}


def decay(p):
    return p["a"] * np.exp(-p["b"] * np.arange(6))


DESIGN = {"objective": can, "variables": {"r": [1, 9], "h": [1, 9]}, "goal": "min area"}
AB = {"variables": {"a": [-3, 3], "b": [-3, 3]}}
MODELS = {
    "design": (DESIGN | {"require": {"volume": {"min": 16}}}, "constraint"),
    "curve": (DESIGN | {"require": {"volume": {"min": [16, 54]}}}, "constraint on volume binds"),
    "constrained": (AB | {"objective": ring}, "meets the model's constraints"),
    "fit": (
        AB | {"objective": decay, "observed": {"y": [2.0, 1.1, 0.5, 0.2, 0.15, 0.05]}},
        "The best fit to 6 observations",
    ),
}


def page_of(results, folder):
    rpvm.report.write_report(results, out=folder)
    return (folder / "report.html").read_text("utf-8")


def text_of(page):
    return html.unescape(re.sub(r"(?s)<style.*?</style>|<pre>.*?</pre>|<[^>]*>", " ", page))


def lead_of(page):
    items = re.findall(r"<li>(.*)</li>", re.search(r'(?s)<ul class="lead">.*?</ul>', page)[0])
    return [html.unescape(re.sub("<[^>]*>", "", item)) for item in items]


@pytest.mark.parametrize("name", MODELS)
def test_a_models_owner_meets_no_statistics_of_solvers(tmp_path, capsys, no_figures, name):
    problem, words = MODELS[name]
    results = run({"problems": problem, "solvers": {"max_evals": 60}, "repeats": 3}, tmp_path)
    assert command("report", tmp_path) == 0
    page, printed = (tmp_path / "report.html").read_text("utf-8"), capsys.readouterr().out
    assert not re.findall(SOLVERS_WORDS, text_of(page) + printed.partition("Tables:")[0])
    assert words in text_of(page)
    assert 0 < len(lead := lead_of(page)) <= 3 and lead == findings(results)[: len(lead)]


def test_a_model_without_constraints_is_not_said_to_meet_any(tmp_path):
    problem = AB | {"objective": lambda p: {"fun": abs(p["a"]), "size": 1.0}}
    results = run({"problems": problem, "solvers": {"max_evals": 9}, "repeats": 1}, tmp_path)
    assert "constraint" not in " ".join(findings(results))


def test_a_comparison_leads_with_three_findings_and_shows_every_other(tmp_path, no_figures):
    solvers = [{"label": f"s{i}", "level": -i, "noise": 1, "fails": 0.04} for i in range(6)]
    results = study(tmp_path, *solvers, problems=[LINE, UNKNOWN | {"name": "other"}], repeats=12)
    page = page_of(results, tmp_path)
    assert len(lead_of(page)) == 3 < len(findings(results))
    shown = "".join(text_of(page).split())
    assert [one for one in findings(results) if "".join(one.split()) not in shown] == []
    assert "The table of pairs also compares s5 with s1 and s0." in findings(results)
    assert "ERT" in shown and "f*" in shown


def test_the_leading_comparison_is_not_between_two_budgets_of_one_solver(tmp_path):
    shared = {"noise": 0.1, "max_evals": [5, 9]}
    solvers = shared | {"label": "a", "level": 0}, shared | {"label": "b", "level": 1}
    first, second, *_ = findings(study(tmp_path, *solvers))
    assert first.startswith("a (max_evals=9) is better than b (max_evals=9)")
    assert "better" not in second


def test_findings_count_all_problems_or_say_that_they_do_not(tmp_path):
    """The minimum lies on the bound for the last 30 aims alone."""
    problem = {"objective": lambda p, aim: abs(p["a"] - aim), "variables": {"a": [0, 29.5]}}
    keys = {"problems": problem | {"args": {"aim": [i + 0.25 for i in range(60)]}}, "repeats": 1}
    results = run(keys | {"solvers": {"max_evals": 40}}, tmp_path / "own")
    assert "the upper bound of a on 30 of 60 problems" in " ".join(findings(results))
    many = [LINE | {"name": f"p{i}"} for i in range(50)]
    swept = study(tmp_path / "swept", {"level": [0, 1], "noise": 0.1}, problems=many, repeats=2)
    (share,) = (one for one in findings(swept) if one.startswith("Sweeping"))
    assert share.endswith("This covers the first 48 of the 50 problems.")


def test_a_point_is_given_whole_or_left_to_the_tables(tmp_path, no_figures):
    names = [f"v{i}" for i in range(12)]
    problem = {"objective": lambda p: sum(p.values()), "variables": dict.fromkeys(names, (1, 2))}
    results = run({"problems": problem, "solvers": {"max_evals": [5, 9]}, "repeats": 2}, tmp_path)
    assert "at a point whose 12 variables are in the tables" in " ".join(findings(results))
    assert "…" not in text_of(page_of(results, tmp_path))
    assert "v11 = " in tables.minimisers(Analysis(results)).text["x"][0]
    assert formatting.point(np.ones(203)).endswith("1, and 3 more)")


@pytest.mark.parametrize("seed", range(5))
def test_a_wide_table_is_cut_into_parts_that_fit_and_lose_nothing(seed):
    widths = np.random.default_rng(seed).integers(1, 14, 30)
    text = pd.DataFrame({f"c{i}": ["x" * width] * 2 for i, width in enumerate(widths)})
    text.insert(0, "name", ["a", "b"])
    parts = column_groups(text, 80)
    assert len(parts) > 1 and all(part.columns[0] == "name" for part in parts)
    assert [name for part in parts for name in part.columns[1:]] == [*text.columns[1:]]
    for part in parts:
        assert sum(max(len(name), len(part[name][0])) + 2 for name in part) <= 80


def test_single_and_identical_runs_get_no_rate_with_an_interval(tmp_path):
    def rates(name, noise, repeats):
        solver = {"level": [0, 1], "noise": noise}
        results = study(tmp_path / name, solver, problems=[UNKNOWN], repeats=repeats)
        return tables.cells(Analysis(results)).text.get("agreement"), " ".join(findings(results))

    assert rates("single", 1, 1)[0] is None
    shown, said = rates("identical", 0, 40)
    assert shown.tolist() == ["100% (identical runs)", "0% (identical runs)"]
    assert "interval for the rate" not in said and "are identical" in said
    shown, said = rates("different", 1e-9, 40)
    assert shown[0] == "100% [91%, 100%]" and "identical" not in said


def test_a_gap_that_cannot_be_negative_has_no_negative_interval(tmp_path):
    results = study(tmp_path, {"noise": [1, 2]}, problems=[UNKNOWN], repeats=3)
    summary = results.summary
    assert (summary["fun_mean_low"] < summary["fun_best"].min()).any()
    assert all("[0, " in one for one in tables.cells(Analysis(results)).text["gap of E"])


@pytest.mark.parametrize(("level", "named"), [(-6, True), (3, False)])
def test_the_target_is_named_only_where_its_line_is_drawn(tmp_path, level, named):
    (axes,) = rpvm.report.spread(study(tmp_path, {"level": level, "noise": [0.4, 0.5]})).axes
    assert [text.get_text() for text in axes.texts] == ["target"] * named
    assert any(line.get_ydata()[0] == 1e-6 for line in axes.lines) == named


def test_the_report_draws_no_constant_map_and_no_convergence_under_noise(tmp_path):
    def drawn(results):
        plans = figures.planned_figures(Analysis(results))
        return {kind: [draw for *_, draw in each] for kind, each in plans.items()}

    grid = {"tilt": [0, 1], "delay": [0, 1]}
    with pytest.raises(NothingToDraw):
        drawn(study(tmp_path / "solved", grid | {"level": -9}))["heat_maps"][0]()
    maps = drawn(study(tmp_path / "unsolved", grid))["heat_maps"][0]()
    assert [axes.get_title("left") for axes in maps.axes] == ["E above f*"]

    model = lambda p, u, v: (p["a"] - u) ** 2 + (p["b"] - 1) ** 2 + v  # noqa: E731
    problem = AB | {"objective": model, "args": {"u": [0, 1], "v": [0, 1]}}
    swept = run({"problems": problem, "solvers": {"max_evals": 60}, "repeats": 1}, tmp_path / "a")
    figure = drawn(swept)["sweep"][0]()
    assert [axes.get_title("left") for axes in figure.axes] == ["minimum", "a"]
    assert figure.texts[0].get_text().endswith("hardly change: b")

    problem = AB | {"objective": lambda p: p["a"] + np.random.normal(), "noisy": True}
    noisy = run({"problems": problem, "solvers": {"max_evals": 90}, "repeats": 2}, tmp_path / "b")
    assert drawn(noisy)["convergence"] == []


def test_the_ticks_of_an_axis_have_one_notation():
    assert tick_labels([0, 0.005, 0.01], 5) == ["0", "0.005", "0.01"]
    assert tick_labels([0, 5e5, 1e6], 5) == ["0", "5e5", "1e6"]
    assert tick_labels([5e4, 5e6], 5) == ["5e4", "5e6"]
