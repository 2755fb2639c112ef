"""The figures: what they show, and that their text stays text and inside the frame."""

import io
from itertools import combinations

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from planted import LINE, lottery, on_grid, study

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


def pair(tmp_path):
    """The first is a decade lower at each setting, but does best at another n_sto."""

    def solve(fun, k_max, n_sto, worse):
        fun([10.0 ** (worse + 0.9 * worse * (n_sto == 1) + 0.01 * n_sto * (1 - worse)) / k_max, 0])

    solver = {"method": solve, "k_max": [1, 10], "n_sto": [1, 50], "worse": [0, 1]}
    return study(tmp_path, solver, repeats=2)


def test_the_lines_of_a_sensitivity_panel_are_held_at_one_value_that_it_names(tmp_path):
    results = pair(tmp_path)
    axes = report.sensitivity(results, options="k_max").axes[0]
    held = results.summary.query(axes.get_title("left").removeprefix("line, ").replace("=", "=="))
    for worse, line in enumerate(axes.lines[-2:]):
        assert line.get_ydata() == pytest.approx(held.query(f"worse == {worse}")["fun_median"])


def test_a_worse_value_is_darker_in_whichever_map_it_stands(tmp_path):
    figure = report.heat_maps(pair(tmp_path))
    meshes = [axes.collections[0] for axes in figure.axes if axes.get_title("left")[0] == "E"]
    values = np.concatenate([mesh.get_array().ravel() for mesh in meshes])
    colours = np.concatenate([mesh.to_rgba(mesh.get_array().ravel()) for mesh in meshes])
    lightness = colours[np.argsort(values), :3] @ [0.3, 0.59, 0.11]
    assert len(meshes) == 2 and (np.diff(lightness) <= 0).all() and np.ptp(lightness) > 0.3


@pytest.fixture(scope="module")
def budget(tmp_path_factory):
    """The gap is 1 / (k_max n_sto), or a tenth of it, after one more evaluation than that."""
    solver = {"method": on_grid, "k_max": [1, 5, 25], "n_sto": [1, 5, 25], "noise": 0}
    return study(tmp_path_factory.mktemp("budget"), solver | {"level": [0, -1]}, repeats=2)


def test_the_budget_figure_shows_each_cells_gap_at_its_cost(budget):
    lines = report.budget(budget, panel="level=-1").axes[0].lines[:3]
    for n_sto, line in zip([1, 5, 25], lines, strict=True):
        product = n_sto * np.array([1, 5, 25])
        assert line.get_xydata() == pytest.approx(np.column_stack([product + 1, 0.1 / product]))


def test_lines_of_equal_budget_run_between_the_cells(budget):
    axes = report.heat_maps(budget, panel=0).axes[0]
    edges = np.concatenate([lines.get_segments() for lines in axes.collections[1:]])
    assert (edges == edges.round()).all()
    assert {tuple(edge.mean(axis=0)) for edge in np.array(axes.collections[-1].get_segments())} == {
        *((1, 2.5), (1.5, 2), (2, 1.5), (2.5, 1))
    }


@pytest.mark.parametrize("plot", ["budget", *PLOTS[:-1]])
@pytest.mark.parametrize(("inches", "points"), [(3.4, 8), (3.4, 10), (7, 12)])
def test_a_figure_has_the_width_and_the_fonts_that_the_caller_asks(budget, plot, inches, points):
    with mpl.rc_context({"font.size": points, "font.family": "serif"}):
        figure = getattr(report, plot)(budget, width=inches)
    FigureCanvasAgg(figure).draw()
    drawn, label = figure.get_tightbbox(), figure.axes[0].xaxis.label
    assert figure.get_figwidth() == pytest.approx(inches)
    assert min(drawn.x0, drawn.y0) >= 0 and drawn.x1 <= inches
    assert (label.get_fontsize(), label.get_fontname()) == (points, "DejaVu Serif")
    for axes in figure.axes:
        for labels in (axes.texts, axes.get_xticklabels(), axes.get_yticklabels()):
            boxes = [one.get_window_extent() for one in labels if not one.get_rotation()]
            assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


@pytest.mark.parametrize("plot", ["budget", *PLOTS[:-1]])
def test_one_panel_goes_into_the_callers_axes(budget, plot):
    figure = Figure(layout="constrained")
    left, right = figure.subplots(1, 2)
    assert getattr(report, plot)(budget, ax=right) is figure
    FigureCanvasAgg(figure).draw()
    assert figure.axes == [left, right] and right.has_data() and not left.has_data()


def test_colours_and_lines_follow_the_callers_settings(tmp_path):
    results = study(tmp_path, {"level": [-7, -8]}, repeats=2)
    settings = {"axes.prop_cycle": "cycler(color=['r', 'g'])", "lines.linewidth": 4}
    with mpl.rc_context(settings | {"figure.figsize": (4, 3), "text.usetex": True}):
        figure = report.data_profile(results)
    looks = [(line.get_color(), line.get_linewidth()) for line in figure.axes[0].lines]
    assert looks == [("r", 4), ("g", 4)] and figure.get_figwidth() == pytest.approx(4)
    assert not any(text.get_usetex() for text in figure.findobj(Text))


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
        ("heat_maps", {"panel": 9}, r"The panels are 0 \(E above"),
        ("spread", {"width": 0}, "in inches"),
        ("spread", {"width": 1}, "too narrow"),
        ("spread", {"ax": [1]}, "one Axes"),
        ("budget", {}, "grid of k_max and n_sto"),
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
