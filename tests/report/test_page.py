"""report.html and the findings, for ordinary studies and odd ones."""

import shutil
import subprocess
import sys
from html.parser import HTMLParser

import pytest
from planted import LINE, lottery, study

import rpvm
from rpvm.report import findings, write_report

pytestmark = pytest.mark.filterwarnings("error")
UNKNOWN = {"name": "mine", "x0": LINE["x0"]}


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.sections, self.links, self.text = set(), [], [], ""
        write_report(rpvm.load(folder))
        self.feed((folder / "report.html").read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sections += [value for name, value in attributes if name == "id"]
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def said(results):
    return " ".join(findings(results))


def test_a_moved_folder_gets_a_whole_report_in_which_names_stay_text(tmp_path):
    name = "=<script>$x^$/../模型</script>"
    grid = {"method": lottery, "k_max": [1, 9], "n_sto": [1, 9]}
    other = {"style": name, "fails": 0.5}
    study(tmp_path / "old", grid, other, problems=[LINE | {"name": name}], title=name)
    folder = shutil.move(tmp_path / "old", tmp_path / "new")
    page = Page(folder)
    assert page.sections == [
        *("solvers", "best-points", "minima", "budget", "settings", "heat-maps", "options"),
        *("convergence", "spread", "tests", "failures", "provenance"),
    ]
    assert not page.tags & {"script", "link", "off"}
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    assert name in page.text
    assert "ArithmeticError: fell <off> the $edge$" in page.text
    files = list((folder / "figures").iterdir())
    assert len(files) == 16
    assert all(file.read_bytes()[:4] in (b"\x89PNG", b"%PDF") for file in files)
    assert f"'{name}," in (folder / "tables" / "minima.csv").read_text("utf-8")
    assert list(tmp_path.iterdir()) == [folder]


def test_one_run_gets_a_report(tmp_path):
    study(tmp_path, {"level": [0, 1]}, repeats=1)
    page = Page(tmp_path)
    assert "no variance" in page.text
    assert "no run reached the target" in page.text
    assert "nan" not in page.text.split()
    assert "spread" not in page.sections


def test_a_study_in_which_all_runs_fail_gets_a_report(tmp_path):
    study(tmp_path, {"level": [0, 1], "tilt": [0, 1], "fails": 1.0}, problems=[UNKNOWN], repeats=2)
    page = Page(tmp_path)
    assert "No run ended well: 8 runs failed." in page.text
    assert page.sections == ["settings", "failures", "provenance"]


@pytest.mark.parametrize("levels", [[], [-7]])
def test_an_unfinished_study_gets_a_report(tmp_path, levels):
    """The store of a smaller study stands in for that of an interrupted one."""
    whole, part = tmp_path / "whole", tmp_path / "part"
    problems = [LINE, UNKNOWN]
    study(whole, {"level": [-7, 0], "tilt": [0, 1]}, problems=problems, repeats=3)
    if levels:
        study(part, {"level": levels, "tilt": [0, 1]}, repeats=2)
    part.mkdir(exist_ok=True)
    shutil.copy(whole / "study.json", part)
    assert f"unfinished: {4 * len(levels)} of its 24 runs" in Page(part).text


def test_many_problems_are_named_briefly_and_tabled_in_full(tmp_path, no_figures):
    problems = [LINE | {"name": f"p{i}"} for i in range(50)]
    results = study(tmp_path, {"level": [0, 1]}, problems=problems, repeats=2)
    assert "on 0 of 50 problems" in said(results)
    assert len(said(results)) < 700
    assert "p49" in Page(tmp_path).text


def test_the_findings_answer_the_four_questions(tmp_path):
    text = said(study(tmp_path, {"level": [-9, 0], "delay": [0, 5]}, repeats=50))
    assert "The lowest value found is 1e-9, at x = (1e-9, 0)" in text
    assert "50 identical runs came within the tolerance of f* = 0" in text
    assert "level matters most, with 100%" in text
    assert "delay seems to matter little" in text
    assert "is level=-9, delay=0 on line (1 evaluation)" in text


def test_an_unknown_minimum_that_one_run_found_is_unconfirmed(tmp_path):
    text = said(study(tmp_path, {"noise": 1}, problems=[UNKNOWN]))
    assert "Only one run reached the lowest value, so it is unconfirmed" in text
    compared = study(tmp_path, {"noise": [1, 2]}, problems=[UNKNOWN])
    assert "f* is unknown for mine" in said(compared)


def test_a_wrong_f_star_is_pointed_out(tmp_path):
    assert "below the stated f_star" in said(study(tmp_path, {}, problems=[LINE | {"f_star": 5}]))


def test_the_findings_load_no_matplotlib():
    check = "import sys; from rpvm.report import findings; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)


def test_table_4_stands_beside_the_published_one(tmp_path, no_figures):
    table4 = rpvm.Study.from_file("table4", problems=["wolfe"], repeats=2)
    results = table4.run(out=tmp_path, workers=0, report=False, progress=False)
    assert "paper" in Page(tmp_path).sections
    assert [file.name for file in tmp_path.glob("tables/paper*.md")] == ["paper-table-4.md"]
    table = (tmp_path / "tables" / "paper-table-4.md").read_text("utf-8")
    assert "| E | published | -8.000 |\n| E | ours | -8.00000 |" in table
    assert "or lower, for 1 of 1 published value." in said(results)
