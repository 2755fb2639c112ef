"""The shipped study `paper` has a cell for each published value, and the values are the paper's."""

import pytest

import rpvm
from rpvm.report.published import PROBLEMS, beside_published, rows
from rpvm.stats.design import Design


def test_the_rows_without_trial_points_are_the_starting_values():
    for _, name, _, values in rows():
        if name == "n_sto=0":
            problems = map(rpvm.problems.get, PROBLEMS)
            assert list(map(float, values)) == pytest.approx([p.fun(p.x0) for p in problems], 1e-5)


def test_the_shipped_study_fills_every_row(tmp_path):
    study = rpvm.Study.from_file("paper", problems=["wolfe"], repeats=1)
    results = study.run(out=tmp_path, workers=0, report=False, progress=False)
    ours = beside_published(Design(results)).query("descent")
    assert list(zip(ours["table"], ours["row"], strict=True)) == [row[:2] for row in rows()]
