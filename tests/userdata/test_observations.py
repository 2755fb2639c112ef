"""A file of observations is read as it is meant. What is in doubt is refused or warned of."""

import subprocess
import sys
from datetime import date

import numpy as np
import pandas as pd
import pytest

from rpvm import InputError
from rpvm.userdata.observations import read_observed

pytestmark = pytest.mark.filterwarnings("error")


def read(folder, text, **keys):
    (folder / "data.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_observed({"q": {"file": "data.csv", **keys}}, None, folder).series[0]


@pytest.mark.parametrize(
    "text",
    [
        "t,q,e\n1,1.5,0.1\n2,,\n3,2500,0.2\n",
        "\ufeff# gauge 7\r\nt;Q (m3/s);e\r\n1;1,5;0,1\r\n2;NA;\r\n3;2.500,0;0,2\r\n",
        "t\tq\te\tnote\n1\t1.5\t.1\tdry\n2\t-999\t-999\t\n3\t2.5E3\t.2\twet\n".encode("utf-16"),
        "t,q,e\n-,-,-\n1,1.5,0.1\n2,#N/A,\n3,2500,0.2\n",
        "# t q e\n1 1.5 0.1\n2 nan nan\n3 2.5D+03 0.2\n",
    ],
)
def test_a_file_is_read_as_people_save_it(tmp_path, text):
    series = read(tmp_path, text, against="t", sigma="e", missing=-999)
    np.testing.assert_equal([series.values, series.axis], [[1.5, np.nan, 2500], [1, 2, 3]])
    assert series.divisors.tolist() == [0.1, 0.2]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,q\n1,<0.5\n", "line 2 of data.csv, q: '<0.5' is no number"),
        ("t,q\nh,mg\n1,2\n", "line 2 of data.csv, q: 'mg' is no number"),
        ("t;q\n1;1,500\n", "a mark for thousands"),
        ("t,q\n1,1,5\n", "line 2 has 3 cells"),
        ("t,q\n1,2\n3\n", "line 3 has 1 cell, but the heading has 2"),
        ("t,q,q\n1,1,5\n", "2 columns 'q'"),
        ("t,flow\n1,2\n", "no column 'q', but 't' and 'flow'"),
        ("t,q\n1,2\n,3\n", "line 3 of data.csv has an observation, but nothing for against"),
        ("t,q\n1,2\n2,3\nTotal,5\n", "'Total' is no number"),
        ("t,q\n01/02/2024,2\n03/02/2024,3\n", "the day or the month may come first"),
        ("t,q\n2024-02-30,2\n", "'2024-02-30', which is no number, and no date"),
    ],
)
def test_what_is_in_doubt_in_a_file_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text, against="t")


@pytest.mark.parametrize(
    ("first", "second", "keys"),
    [
        ("2024-02-01", "2024-02-13 12:00", {}),
        ("2024-02-01T01:00:00+01:00", "2024-02-13T12:00:00Z", {}),
        ("1.2.2024", "13.02.2024 12:00", {}),
        ("2/1/2024", "2/13/2024 12:00:00", {}),
        ("01/02/2024", "13/02/2024 12:00", {}),
        ("2024020100", "2024021312", {"date_format": "%Y%m%d%H"}),
    ],
)
def test_dates(tmp_path, first, second, keys):
    series = read(tmp_path, f"day,q\n{first},1\n{second},2\n", against="day", **keys)
    assert read(tmp_path, "day,q\n1 Feb 2024,1\n", against="day").axis[0] == series.axis[0]
    days = (date(2024, 2, 1) - date(1970, 1, 1)).days
    assert series.dates and series.axis.tolist() == [days, days + 12.5]
    indexed = pd.Series([1, 2], pd.to_datetime(["2024-02-01 00:00", "2024-02-13 12:00"]))
    assert read_observed(indexed, None, tmp_path).series[0].axis.tolist() == [days, days + 12.5]


def test_where_chooses_the_rows_of_a_long_table(tmp_path):
    text = "site,dose,q\nA,1.0,5\nB,1.0,6\nA,2.0,7\n\x1b[1mA\x1b[0m,1,8\n"
    assert read(tmp_path, text, where={"site": "A", "dose": 1}).values.tolist() == [5, 8]
    with pytest.raises(InputError, match="unknown site value 'a'"):
        read(tmp_path, text, where={"site": "a"})


def long_table(*groups):
    return "side,q\n" + "".join(f"{group},{q}\n" for q, group in enumerate(groups))


@pytest.mark.parametrize(
    ("wanted", "typed"),
    [
        ("up", "Up"),
        ("up", "up."),
        ("up", "upp"),
        ("control", "contorl"),
        ("wild type", "Wild-type"),
        ("a1", "a_1"),
        (2, "2*"),
    ],
)
def test_a_where_cell_that_is_nearly_the_wanted_value_is_named(tmp_path, wanted, typed):
    text = long_table(wanted, "down", typed, wanted, wanted)
    with pytest.warns(UserWarning, match="line 4 of data.csv is left out") as caught:
        assert read(tmp_path, text, where={"side": wanted}).values.tolist() == [0, 3, 4]
    assert len(caught) == 1 and repr(typed) in str(caught[0].message)


@pytest.mark.parametrize(
    ("wanted", "other"),
    [
        ("a1", "a2"),
        ("sample1", "sample10"),
        ("pSTAT5A", "pSTAT5B"),
        ("CD4+", "CD4-"),
        ("run1.1", "run11"),
        ("up", ""),
        (1, -1),
        (5, ".5"),
    ],
)
def test_distinct_groups_give_no_warning(tmp_path, wanted, other):
    text = long_table(wanted, wanted, other, wanted)
    assert read(tmp_path, text, where={"side": wanted}).values.tolist() == [0, 1, 3]


def test_nor_do_groups_that_another_series_or_another_column_tells_apart(tmp_path):
    table = pd.DataFrame({"gene": ["AA", "Aa", "aa"], "day": [1, 1, 2], "q": [5, 6, 7]})
    keys = {"file": table, "column": "q"}
    observed = {gene: keys | {"where": {"gene": gene, "day": 1}} for gene in ("AA", "Aa")}
    assert [one.values[0] for one in read_observed(observed, None, tmp_path).series] == [5, 6]


def test_the_empty_rows_of_a_merged_cell_are_named(tmp_path):
    with pytest.warns(UserWarning, match="line 3 of data.csv is left out, since its side is empty"):
        read(tmp_path, long_table("up", "", "", "down", ""), where={"side": "up"})


def test_the_command_line_prints_such_a_warning_once_and_plainly(tmp_path):
    (tmp_path / "data.csv").write_text(long_table("up", "Up", "up"))
    (tmp_path / "model.py").write_text("def f(x):\n    return {'q': [x[0], x[0]]}\n")
    (tmp_path / "study.toml").write_text(
        '[[problems]]\nobjective = "model.py:f"\nx0 = [1]\n'
        'observed.q = { file = "data.csv", where = { side = "up" } }\n'
    )
    words = [sys.executable, "-m", "rpvm", "run", "study.toml", "--dry-run"]
    said = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=True).stderr
    assert said.startswith("Warning: line 3 of data.csv is left out") and said.count("line 3") == 1
