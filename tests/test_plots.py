"""The figures: what they show, and that their text stays text and inside the frame."""

import io

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from planted import LINE, lottery, study

import rpvm
from rpvm import report
from rpvm.report import saving

pytestmark = pytest.mark.filterwarnings("error")
PLOTS = ["heat_maps", "importance", "sensitivity", "convergence", "spread", "data_profile"]
NAME = r"$\frac{a$ <b> 模型 " + "and so on " * 12


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    """Gaps of exactly 10^(level + tilt), the lowest being 0."""
    solver = {"level": [-400, -3, 0], "tilt": [0, 1]}
    return study(tmp_path_factory.mktemp("grid"), solver, repeats=3)


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    solver = {"level": [-8, 0], "style": ["$x^$", "=a/b", NAME], "noise": 1, "fails": 0.2}
    problem = {"name": NAME.strip(), "x0": LINE["x0"]}
    return study(tmp_path_factory.mktemp("awkward"), solver, problems=[problem], repeats=6)


def texts(artist):
    return [text.get_text() for text in artist.findobj(Text) if text.get_text()]


@pytest.mark.parametrize("plot", PLOTS)
def test_no_label_is_clipped_or_read_as_mathematics(awkward, plot):
    settings = dict(mpl.rcParams.copy().find_all("font|axes"))
    figure = getattr(report, plot)(awkward)
    FigureCanvasAgg(figure).draw()
    drawn = figure.get_tightbbox()
    assert min(drawn.x0, drawn.y0) >= 0
    assert (np.array([drawn.x1, drawn.y1]) <= figure.get_size_inches()).all()
    assert settings == dict(mpl.rcParams.find_all("font|axes"))


def test_heat_maps_show_each_cells_gap_on_the_chosen_axes(grid):
    axes = report.heat_maps(grid, x="level").axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("level", "tilt")
    assert [text.get_text() for text in axes.texts] == ["0", "1e-3", "1", "0", "0.01", "10"]


def test_heat_maps_of_a_budget_have_lines_of_equal_cost(tmp_path):
    results = study(tmp_path, {"method": lottery, "k_max": [2, 30], "n_sto": [2, 30]}, repeats=1)
    figure = report.heat_maps(results)
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("n_sto", "k_max")
    assert texts(figure.legends[0]) == ["10 evaluations", "100 evaluations"]
    assert "V" not in texts(figure)


def test_sensitivity_holds_the_other_options_at_the_best_setting(grid):
    axes = report.sensitivity(grid, options="level").axes[0]
    assert axes.lines[-1].get_ydata()[1:] == pytest.approx([1e-3, 1])
    assert axes.get_yticklabels()[0].get_text().startswith("≤")


def test_convergence_ends_at_the_median_gap(tmp_path):
    results = study(tmp_path, {"noise": 1, "delay": 50}, repeats=9)
    spent, gaps = report.convergence(results).axes[0].lines[-1].get_data()
    assert (spent[-1], gaps[0], gaps[-1]) == (51, 1e9, results.runs["fun"].median())


def test_a_data_profile_rises_to_the_success_rate_at_the_cost_of_a_success(tmp_path):
    results = study(tmp_path, {"level": -6, "noise": 1, "delay": 29}, {"level": 0}, repeats=20)
    solved, unsolved = report.data_profile(results).axes[0].lines
    budgets, shares = solved.get_data()
    assert shares[-1] == pytest.approx((results.runs["fun"] <= 1e-6).sum() / 20)
    assert budgets[shares > 0][0] == pytest.approx(30 / 3, rel=0.01)
    assert not unsolved.get_ydata().any()


@pytest.mark.parametrize(
    "solvers",
    [
        [{"level": list(range(12)), "tilt": [0, 1, 2, 3]}],
        [{"level": list(range(12))}, {"method": lottery}],
    ],
)
def test_many_settings_make_few_lines(tmp_path, solvers):
    figure = report.convergence(study(tmp_path, *solvers, repeats=1))
    assert len(figure.axes) <= 3
    assert len(texts(figure.legends[0])) <= 8
    assert len(solvers) == 1 or "lottery" in texts(figure.legends[0])


def test_limits_that_follow_from_the_problem_do_not_split_a_solver(tmp_path):
    problems = [LINE, {"name": "wider", "x0": [1e9, 0, 0], "f_star": -1e-7}, {"x0": [1e9, 0]}]
    solvers = {"level": -9, "vary": {"max_evals": [1]}}, {"method": lottery}
    limits = {"evals_per_variable": 10, "stop_at_target": True}
    results = study(tmp_path, *solvers, problems=problems, repeats=2, **limits)
    figure = report.data_profile(results)
    assert len(figure.axes[0].lines) == 3
    assert figure.axes[0].get_title("left").startswith("3 problems")
    assert "max_evals" in set(rpvm.stats.variance_shares(results)["source"])


def test_a_figure_can_be_saved_outside_our_style(grid):
    figure, saved = report.spread(grid), io.StringIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(saved, format="svg")
    assert ">gap to f*</text>" in saved.getvalue()


@pytest.mark.parametrize(
    ("plot", "keywords", "message"),
    [
        ("heat_maps", {"x": "levl"}, "Did you mean 'level'"),
        ("heat_maps", {"x": "tilt", "y": "tilt"}, "both 'tilt'"),
        ("heat_maps", {"problem": "lime"}, "Did you mean 'line'"),
        ("sensitivity", {"options": "noise"}, "unknown swept option"),
        ("convergence", {"solvers": "jmp"}, "Did you mean 'jump'"),
    ],
)
def test_bad_arguments_are_named(grid, plot, keywords, message):
    with pytest.raises(rpvm.InputError, match=message):
        getattr(report, plot)(grid, **keywords)


@pytest.mark.parametrize("plot", PLOTS)
def test_with_nothing_to_draw_a_plot_says_so(tmp_path, plot):
    results = study(tmp_path, {"level": [0, 1], "tilt": [0, 1], "fails": 1.0}, repeats=2)
    with pytest.raises(rpvm.InputError):
        getattr(report, plot)(results)


@pytest.mark.parametrize("fork_fails", [False, True])
@pytest.mark.long
def test_figures_that_are_saved_on_several_cores_have_the_same_bytes(monkeypatch, fork_fails):
    def figures():
        for number in range(5):
            figure = Figure((1, 1))
            figure.text(0.5, 0.5, str(number))
            yield figure

    monkeypatch.setattr(saving, "cores", lambda: 1)
    alone = list(saving.saved(figures()))
    monkeypatch.setattr(saving, "cores", lambda: 2)
    if fork_fails:
        monkeypatch.setattr(saving.pickle, "dump", lambda *_: 1 / 0)
    assert list(saving.saved(figures())) == alone and len(set(alone)) == 5
