"""Tables as CSV, Markdown and LaTeX, and the formatting of numbers and file names."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest

from rpvm import InputError, formatting
from rpvm.report import export, format_table

NAMES = ["=1+1", "@SUM(A1)", "-2+3", "a|b", "<b>x</b>", "$x_1$ & 50%", 'a,"b"\nc', "模型 é"]


def test_csv_keeps_every_digit_and_no_name_is_a_formula():
    values = np.random.default_rng(0).normal(size=len(NAMES))
    text = format_table(pd.DataFrame({"=name": NAMES, "value": values}), "csv")
    header, *rows = csv.reader(io.StringIO(text, newline=""))
    assert header == ["'=name", "value"]
    assert [name for name, _ in rows] == [f"'{name}" for name in NAMES[:3]] + NAMES[3:]
    assert [float(value) for _, value in rows] == list(values)


def test_markdown_keeps_its_columns_and_has_no_live_markup():
    lines = format_table(pd.DataFrame({"name": NAMES, "n_sto": 1})).splitlines()
    assert lines[:2] == ["| name | n_sto |", "| --- | ---: |"]
    assert len(lines) == len(NAMES) + 2
    for line in lines[2:]:
        bare = re.sub(r"\\.", "", line)
        assert bare.count("|") == 3
        assert not set(bare) & set("<>$&")


def test_latex_escapes_its_special_characters():
    text = format_table(pd.DataFrame({"a_b": [r"[$x^2$] & 5% \input{y} ~ #", "≤ 1 × 2"]}), "latex")
    assert r"a\_b \\" in text
    assert r"{[}\$x\textasciicircum{}2\${]} \& 5\% \textbackslash{}input\{y\}" in text
    assert text.isascii()


@pytest.mark.parametrize("form", ["csv", "markdown", "latex"])
def test_points_gaps_and_a_named_index_are_written(form):
    table = pd.DataFrame({"problem": ["p", "q"], "x": [np.array([1.5, 2]), None], "f": np.nan})
    text = format_table(table.set_index("problem"), form)
    assert "problem" in text
    assert "1.5, 2" in text
    assert "nan" not in text.lower()
    assert "problem" in format_table(table.iloc[:0], form)


def test_export_follows_the_suffix(tmp_path):
    table = pd.DataFrame({"name": ["é"]})
    export(table, tmp_path / "new" / "table.MD")
    assert (tmp_path / "new" / "table.MD").read_text("utf-8") == format_table(table)
    with pytest.raises(InputError, match=r"\.csv, \.md or \.tex"):
        export(table, tmp_path / "table.xlsx")
    with pytest.raises(InputError, match="Did you mean 'latex'"):
        format_table(table, "LaTex")


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.0312, "0.031"), (4.24e-7, "4.2e-7"), (1234, "1200"), (-0.0, "0"), (3e12, "3e12")],
)
def test_numbers_are_short(value, text):
    assert formatting.number(value) == text


def test_a_rate_is_never_rounded_to_certainty():
    assert [formatting.percent(s) for s in (0, 0.001, 0.999, 1)] == ["0%", "<1%", ">99%", "100%"]


def test_file_stems_are_portable_and_distinct():
    stems = formatting.file_stems(["../a/b", "a b", "A B", "模型", "函数", "x" * 300, "gill"])
    assert len(set(stems)) == len(stems)
    assert all(re.fullmatch(r"[a-z0-9_-]{1,80}", stem) for stem in stems)
    assert stems[-1] == "gill"


def test_latex_gets_greek_letters_as_commands():
    text = format_table(pd.DataFrame({"λ": ["Δα"]}), "latex")
    assert r"$\lambda$" in text and r"$\Delta$$\alpha$" in text


def test_digits_are_significant_and_leave_whole_numbers_alone():
    table = pd.DataFrame({"n": [12345], "V": [2.7182e-17], "x": [np.array([1.2345, 678.9])]})
    assert format_table(table, digits=2).endswith("| 12345 | 2.7e-17 | (1.2, 680) |\n")
    assert format_table(table, "csv", digits=2).endswith('12345,2.7e-17,"[1.2, 680.0]"\r\n')
    assert "3.14159265359 " in format_table(pd.DataFrame({"pi": [np.pi]}), "latex", digits=12)
    for digits in (0, 2.5, "3"):
        with pytest.raises(InputError, match="digits must be a whole number"):
            format_table(table, digits=digits)
