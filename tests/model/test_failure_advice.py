"""A model that fails is told where, and gets only the advice that would help."""

import pytest
from study_support import run

import rpvm
from rpvm.report import findings

RATES = {"beta": {"bounds": [0, 9], "start": 1}, "gamma": {"bounds": [0, 2], "start": 1}}


def undefined_on_a_bound(p):
    return p["gamma"] + (p["beta"] - 3) ** 2 + 0 / p["gamma"]


def notes_of(kind, fun, **keys):
    with pytest.raises(kind) as caught:
        rpvm.minimize(fun, seed=0, **keys)
    return "\n".join(caught.value.__notes__)


@pytest.mark.parametrize("journal", [False, True])
def test_a_study_names_the_point_the_bound_and_the_way_past(tmp_path, capsys, journal):
    problem = {"objective": undefined_on_a_bound, "variables": RATES, "journal": journal}
    results = run({"problems": problem, "repeats": 2}, tmp_path)
    printed = capsys.readouterr().err
    assert printed.count("A run failed") == 1
    for text in (printed, *results.runs["error"]):
        assert "'gamma': 0.0}" in text and "the lower bound of gamma" in text
        assert 'on_error = "skip"' in text and "give bounds" not in text
    assert "first cause is: ZeroDivisionError" in " ".join(findings(results))


def test_bounds_that_were_given_are_not_asked_for():
    notes = notes_of(ZeroDivisionError, lambda x: x[0] + 0 / float(x[0]), x0=[1], bounds=[(0, 2)])
    assert "lower bound of x[0]" in notes and 'on_error="skip"' in notes
    assert "give bounds" not in notes


@pytest.mark.parametrize(
    ("fun", "keys", "said"),
    [
        (lambda t, beta, gamma: t, {"variables": RATES}, 'def model(p), where p["beta"]'),
        (lambda p: p["beta"].value, {"variables": RATES}, 'def model(p), where p["beta"]'),
        (lambda p: p.valuesdict(), {"variables": RATES}, 'def model(p), where p["beta"]'),
        (lambda p: p[0], {"variables": RATES}, 'def model(p), where p["beta"]'),
        (lambda t, beta, gamma: t, {"x0": [1, 1]}, "def model(x), where x[0]"),
    ],
)
def test_a_model_of_another_form_is_told_ours(tmp_path, fun, keys, said):
    notes = notes_of((TypeError, AttributeError, KeyError), fun, **keys)
    assert said in notes and "on_error" not in notes
    with pytest.raises(rpvm.InputError) as caught:
        run({"problems": {"objective": fun, **keys}}, tmp_path)
    assert said in str(caught.value) and "objective.py" not in str(caught.value)


def test_a_mistake_inside_the_model_is_not_blamed_on_its_form():
    assert "def model" not in notes_of(TypeError, lambda p: len(p["beta"]), variables=RATES)


@pytest.mark.parametrize("keys", [{}, {"observed": [1, 2, 3]}, {"vectorized": True}])
def test_a_result_of_the_wrong_shape_is_not_blamed_on_its_point(keys):
    assert "on_error" not in notes_of(rpvm.InputError, lambda x: [1, 2], x0=[1], **keys)


def test_predictions_that_are_short_at_some_points_only_can_be_skipped():
    keys = {"x0": [1], "observed": [5, 5]}
    assert "on_error" in notes_of(rpvm.InputError, lambda x: [x[0]] * (1 + (x[0] < 2)), **keys)
