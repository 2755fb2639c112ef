"""A user's own table of points is read as it is meant, or refused."""

import numpy as np
import pandas as pd
import pytest

import rpvm
from rpvm.errors import InputError

VARIABLES = {
    "width": [-5, 5000],
    "ribs": {"bounds": [1, 9], "integer": True},
    "metal": {"values": ["Stähl", "brass, red"]},
}
MEANT = [[1250.5, 3, "Stähl"], [-0.25, 9, "brass, red"], [1250.5, 3, "Stähl"]]
PLAIN = 'width,ribs,metal\n1250.5,3,Stähl\n-0.25,9,"brass, red"\n1250.5,3,Stähl\n'
GERMAN = "width;ribs;metal\r\n1250,5;3;Stähl\r\n-0,25;9;brass, red\r\n1250,5;3;Stähl\r\n"


def read(points, variables=VARIABLES):
    table = rpvm.sample(lambda p: 0.0, variables, points=points)
    return table.filter(like="param_").to_numpy().tolist()


def saved(folder, content):
    (folder / "points.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / "points.csv"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace("ä", "a\N{COMBINING DIAERESIS}"),
        GERMAN.encode("cp1252"),
        GERMAN.replace(";", "\t").encode("utf-16"),
        GERMAN.replace("1250", "1.250"),
        PLAIN.replace("1250.5", '"1,250.5"'),
        PLAIN.replace("-0.25", "\N{MINUS SIGN}2.5E-01").replace(",3,", ", 3.0 ,"),
        "sep=;\r\nTrials of May;;\r\n;;\r\n" + GERMAN + ";;\r\n",
        PLAIN.replace("width,ribs,metal", "Width (mm), RIBS ,Metal"),
        'note,metal,ribs,width\na,Stähl,3,1250.5\n,"brass, red",9,-0.25\nc,Stähl,3,1250.5',
    ],
)
def test_as_spreadsheets_save_it(tmp_path, content):
    assert read(saved(tmp_path, content)) == MEANT


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("width;ribs;metal\n1,250;3;Stähl\n", "line 2, width: '1,250' may have a decimal mark"),
        ("width,ribs,metal\n1,5,3,Stähl\n", "line 2 has 4 cells"),
        (PLAIN.replace("-0.25", ""), "line 3, width: the cell is empty"),
        (PLAIN.replace("-0.25", "#N/A"), "line 3, width: '#N/A' is no number"),
        (PLAIN.replace("-0.25", "nan"), "line 3, width: nan is not a finite"),
        (PLAIN.replace("-0.25", "-6"), "line 3, width: -6.0 lies outside"),
        (PLAIN.replace(",9,", ",2.5,"), "line 3, ribs: 2.5 is not a whole"),
        (PLAIN.replace("brass, red", "gold"), "line 3, metal: 'gold' is not among"),
        (PLAIN.replace("width", "widht"), "no column for 'width'.*'widht'"),
        (PLAIN.partition("\n")[2], "needs a heading"),
        (PLAIN.partition("\n")[0], "no rows"),
        ("id,width,ribs,metal\n1,2,3,Stähl\nTotal,2,3,Stähl\n", "line 3 is a row of 'Total'"),
        (b"PK\x03\x04", "Save its sheet as CSV"),
    ],
)
def test_what_is_in_doubt_is_refused(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        read(saved(tmp_path, content))


def test_frames_parquet_and_earlier_samples(tmp_path):
    frame = pd.DataFrame(MEANT, columns=[*VARIABLES])
    frame.to_parquet(tmp_path / "points.parquet")
    earlier = rpvm.sample(lambda p: {"ribs": 1}, VARIABLES, points=frame)
    earlier.to_csv(tmp_path / "earlier.csv")
    tables = frame, frame.set_index("ribs"), frame.to_dict("records"), MEANT, earlier
    for points in (*tables, tmp_path / "points.parquet", tmp_path / "earlier.csv"):
        assert read(points) == MEANT
    assert read(frame, None) == MEANT


def test_numbers_come_back_to_the_bit(tmp_path):
    x = np.random.default_rng(0).normal(size=(200, 2)) * 10.0 ** np.arange(-100, 100)[:, None]
    np.savetxt(tmp_path / "x.txt", x, header="a b")
    assert read(tmp_path / "x.txt", {"a": {"start": 0}, "b": {"start": 0}}) == x.tolist()


def test_an_equal_row_costs_no_further_call():
    seen = []
    table = rpvm.sample(lambda p: seen.append(p) or p["ribs"], VARIABLES, points=MEANT)
    assert table["fun"].tolist() == [3, 9, 3] and len(seen) == 2
