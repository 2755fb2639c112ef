"""What the report says, on studies whose truth is planted."""

import numpy as np
import pandas as pd
import pytest
from planted import LINE, lottery, study
from study_support import command, run

import rpvm
from rpvm import report, stats


def said(results, **keywords):
    return " ".join(report.findings(results, **keywords))


def scaled(folder, f_unit=1.0, x_unit=1.0, top=None, **keys):
    problem = {"objective": lambda x: f_unit * abs(x / x_unit - 0.3).sum(), "name": "p", **keys}
    problem["bounds"] = [(-x_unit, x_unit)] * 2
    solvers = {"max_evals": [1, 10, 400]}
    return run({"problems": problem, "solvers": solvers, "repeats": 5, **(top or {})}, folder)


@pytest.mark.parametrize(
    "keys", [{}, {"f_star": 0}, {"f_star": 0, "top": {"stop_at_target": True}}]
)
@pytest.mark.parametrize(("f_unit", "x_unit"), [(1, 1), (1e-9, 1), (1e-200, 1e-7), (1e6, 1e9)])
def test_verdicts_do_not_depend_on_the_units(tmp_path, f_unit, x_unit, keys):
    results = scaled(tmp_path, f_unit, x_unit, **keys)
    assert results.summary["successes"].tolist() == [0, 0, 5]
    assert "max_evals=400" in said(results)
    assert len(stats.minimisers(results)) == 1
    assert len(stats.minimisers(results, solvers="adaptive (max_evals=1)")) == 5


def test_without_bounds_distinct_points_follow_the_size_of_x(tmp_path):
    def either(fun, rng):
        fun([rng.choice([-1e-6, 1e-6])])

    problem = {"objective": lambda x: abs(abs(x[0]) - 1e-6), "x0": [0]}
    assert len(stats.minimisers(run({"problems": problem, "solvers": either}, tmp_path))) == 2


def arriving(fun, at, then=0):
    """It reaches 1e-7 at evaluation `at`, and goes on to improve at each of `then` more."""
    for value in [1.0] * (at - 1) + [1e-7 * 0.9**step for step in range(then + 1)]:
        fun([value, 0.0])


@pytest.mark.parametrize("problem", [LINE, LINE | {"f_star": None}])
def test_the_paired_test_names_the_solver_that_arrives_sooner(tmp_path, problem):
    sooner, later = {"at": 1010, "then": 90}, {"at": 1050}
    solvers = [{"method": arriving} | one for one in (sooner, later)]
    results = study(tmp_path, *solvers, problems=[problem])
    assert results.runs.groupby("at")["evals_to_target"].max().tolist() == [1010, 1050]
    assert stats.compare(results, on="evaluations")["better"].tolist() == ["first"]


@pytest.mark.parametrize("method", ["paper", "adaptive", "differential_evolution"])
@pytest.mark.long
def test_arrival_on_a_built_in_problem_is_exact(tmp_path, method):
    problem, histories = rpvm.problems.get("wolfe"), []
    solver = {"method": method, "max_evals": 30_000}
    keys = {"problems": "wolfe", "solvers": solver, "repeats": 3, "tolerance": 3e-5}
    results = run(keys | {"random_start": True}, tmp_path)
    watched = lambda x: histories[-1].extend(values := problem.fun(x)) or values  # noqa: E731
    for seed in results.runs["seed"]:
        histories.append([])
        rpvm.minimize(watched, bounds=problem.box, vectorized=True, seed=seed, **solver)
    for tolerance in (None, 1e-2, 1e-4):
        spent = solved = 0
        for seen in histories:
            within = np.flatnonzero(np.array(seen) <= -8 + 8 * (tolerance or 3e-5))
            spent += within[0] + 1 if within.size else len(seen)
            solved += within.size > 0
        assert solved
        assert stats.ert(results, tolerance=tolerance)["ert"].item() == spent / solved


@pytest.mark.long
def test_the_terminal_and_the_findings_have_one_best_setting(tmp_path, capsys):
    """The one that always arrives costs more, and has the higher mean."""

    def nearly(fun, rng, kind):
        for _ in range(9 if kind == 30 else 0):
            fun([1.0, 0.0])
        fun([9e-7 if kind == 30 else 2e-6 * (rng.random() < 0.2) + kind * (kind > 30), 0.0])

    results = study(tmp_path, {"method": nearly, "kind": range(60)}, repeats=40)
    assert "With the best setting, kind=30," in said(results)
    assert command("report", tmp_path) == 0
    first = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("line "))
    assert "kind=30" in first and "40/40" in first


@pytest.mark.long
def test_the_terminal_shows_a_budget_grid_whole(tmp_path, capsys):
    grid = {"method": lottery, "k_max": [1, 2, 4, 50], "n_sto": [1, 2, 3, 7], "chance": 0.4}
    cells = study(tmp_path, grid).summary.set_index(["k_max", "n_sto"])
    assert command("report", tmp_path) == 0
    lines = [line.split() for line in capsys.readouterr().out.replace("*", "").splitlines()]
    assert ["line"] in lines and ["gap", "success"] in lines
    assert ["k_max", "1", "2", "3", "7"] * 2 in lines
    for k_max in grid["k_max"]:
        gaps = [f"{gap:g}" for gap in cells["gap_mean"][k_max]]
        rates = [f"{rate:.0%}" for rate in cells["success_rate"][k_max]]
        assert [str(k_max), *gaps, str(k_max), *rates] in lines


def test_the_figure_and_the_table_have_one_median(tmp_path):
    ends = iter([3e-5] * 5 + [5.77e-3] * 5 + [None] * 3)

    def two_groups(fun):
        end = next(ends)
        fun([end or 1e-5, 0.0])
        fun([1.0, -1.0 if end is None else 0.0])

    results = study(tmp_path, {"method": two_groups}, repeats=13)
    drawn = report.convergence(results).axes[0].lines[-1].get_ydata()[-1]
    assert drawn == pytest.approx(results.summary["fun_median"].item()) == pytest.approx(2.9e-3)


@pytest.mark.parametrize(
    ("problem", "beside"),
    [
        ({"name": "wolfe"}, True),
        ({"name": "wolfe", "x0": [3, 2]}, True),
        ({"name": "wolfe", "x0": [-1, 0]}, False),
        ({"name": "wolfe", "random_start": True}, False),
        ({"name": "wolfe", "builtin": "crescent"}, False),
        ({"name": "wolfe", "bounds": [[-9, 9]] * 2, "f_star": -8}, False),
        ({"name": "wolfe", "objective": lambda x: x[0] ** 2, "x0": [3, 2], "f_star": -8}, False),
    ],
)
def test_only_the_papers_own_problem_stands_beside_it(tmp_path, problem, beside):
    solver = {"method": "paper", "a": 0.01}
    problem = problem | ({"vectorized": True} if "objective" in problem else {})
    results = run({"problems": problem, "solvers": solver, "repeats": 1}, tmp_path)
    assert ("the paper's" in said(results)) == beside


def test_without_f_star_a_rate_is_one_of_agreement(tmp_path):
    results = study(tmp_path, {"level": [0, 1]}, problems=[LINE | {"f_star": None}], repeats=40)
    assert stats.advise(results)["rate_of"].tolist() == ["agreement"]
    assert "shown to reach the best value found, which may be no minimum," in said(results)
    report.write_report(results)
    page = (tmp_path / "report.html").read_text()
    assert "assured" not in page and ">success<" not in page and ">agreement<" in page


@pytest.mark.long
def test_an_interval_for_v_holds_or_is_marked(tmp_path):
    sigmas = [0.05, 0.4, 1.0]
    problems = [LINE | {"name": f"p{number}"} for number in range(12)]
    results = study(tmp_path, {"noise": sigmas}, problems=problems, repeats=40)
    report.write_report(results)
    lines = (tmp_path / "tables" / "summary.md").read_text().splitlines()[2:]
    cells = results.summary.assign(marked=["†" in line.split("|")[6] for line in lines])
    spread = np.exp((np.log(10) * cells["noise"]) ** 2)
    holds = pd.Series(spread * (spread - 1)).between(cells["fun_var_low"], cells["fun_var_high"])
    assert (~holds).sum() >= 8 and (~holds & ~cells["marked"]).sum() <= 2
    assert cells.loc[cells["noise"] == 0.05, "marked"].mean() < 0.2


@pytest.mark.long
def test_an_option_without_an_effect_is_rarely_said_to_matter(tmp_path):
    """Each style draws other numbers."""
    grid = {"style": ["a", "bb", "ccc"], "noise": 1.0}
    texts = [said(study(tmp_path / str(seed), grid, repeats=3, seed=seed)) for seed in range(20)]
    assert sum("no option is shown" not in text for text in texts) <= 3


@pytest.mark.long
def test_of_two_equal_effects_neither_is_often_said_to_matter_most(tmp_path):
    def jump(fun, rng, a, b):
        fun([10 ** (a + b - 4 + rng.spawn(3 * a + b + 1)[-1].normal()), 0])

    grid = {"method": jump, "a": [0, 1, 2], "b": [0, 1, 2]}
    line = LINE | {"x0": [1e9, 0]}
    studies = [
        study(tmp_path / str(i), grid, problems=[line], repeats=3, seed=i) for i in range(20)
    ]
    assert sum("matters most" in said(one) for one in studies) <= 2
    shares = pd.concat(map(stats.variance_shares, studies)).query("source in ('a', 'b')")
    assert 0.6 < shares["share_se"].mean() / shares["share"].std() < 1.6


@pytest.mark.long
def test_another_tolerance_gives_the_answers_of_a_study_with_it(tmp_path):
    solvers = [{"level": [-5, -3], "tilt": [0, 1], "noise": 1.0, "fails": 0.1}]
    solvers.append({"method": lottery, "k_max": [1, 3], "n_sto": [1, 2]})
    fine = study(tmp_path / "fine", *solvers)
    coarse = study(tmp_path / "coarse", *solvers, tolerance=1e-3)
    for name in set(stats.__all__) - {"ecdf", "sample_summary", "sobol_indices", "yields"}:
        ask = getattr(stats, name)
        pd.testing.assert_frame_equal(ask(fine, tolerance=1e-3), ask(coarse))
    assert said(fine, tolerance=1e-3) == said(coarse) != said(fine)
    figures = "convergence", "data_profile", "heat_maps", "importance", "sensitivity", "spread"
    for draw in (getattr(report, name) for name in (*figures, "repeats")):
        assert draw(fine, tolerance=1e-3)._repr_png_() == draw(coarse)._repr_png_()
    with pytest.raises(rpvm.InputError, match="tolerance must be"):
        stats.compare(fine, tolerance=-1)
