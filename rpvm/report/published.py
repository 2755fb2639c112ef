"""Tables 1 to 4 of El Mouatasim, Ellaia and Souza de Cursi (2006), and the cells that match them.

The values are text, to keep the digits as printed. CPU times are left out.
"""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from rpvm.stats.design import Design
from rpvm.study.info import OPTION, StudyInfo

PROBLEMS = {
    "crescent": "Crescent",
    "mifflin2": "Mifflin 2",
    "wolfe": "Wolfe",
    "colville1": "Colville 1",
    "gill": "Gill",
}
_VARIABLES = {"crescent": 2, "mifflin2": 2, "wolfe": 2, "colville1": 5, "gill": 10}

_TABLE_1 = """
omega_max 1      0.00000 -1.00000 -8.0000 -32.2795   8.2452
omega_max 10     0.00001 -0.99998 -7.9994 -32.2714   8.2976
omega_max 100    0.00015 -0.99952 -7.9855 -32.1958  10.7980
omega_max 500    0.00379 -0.99647 -7.9521 -32.2835 189.022
omega_max 1000   0.00585 -0.98763 -7.7064 -32.2835 189.022
k_max     10     0.00384 -0.99706 -7.9855 -30.7826  66.4160
k_max     50     0.00015 -0.99827 -7.9855 -32.1562  15.3921
k_max     100    0.00015 -0.99952 -7.9855 -32.1958  10.7980
k_max     500    0.00003 -1.00000 -7.9912 -32.3344  10.7980
k_max     1000   0.00003 -1.00000 -7.9978 -32.3365  10.0830
n_sto     0      4.25000  4.75000 60.208   20.0000 189.022
n_sto     10     0.01022 -0.99127 -7.7394 -32.0894  22.2780
n_sto     50     0.00699 -0.99879 -7.9888 -32.0173  31.4441
n_sto     100    0.00101 -0.99983 -7.9815 -32.1694  17.4487
n_sto     500    0.00015 -0.99952 -7.9855 -32.1958  10.7980
n_sto     1000   0.00011 -0.99997 -7.9889 -32.3253  13.8606
b_step    0.001  0.00015 -0.99952 -7.9855 -32.2500  14.1922
b_step    0.01   0.00015 -0.99952 -7.9855 -32.2500  15.2089
b_step    0.1    0.00015 -0.99952 -7.9855 -32.1958  10.7980
a         0.01   0.00000 -1.00000 -8.0000 -32.2795   8.2460
a         0.1    0.00002 -0.99999 -8.0000 -32.2714   8.2940
a         1      0.00015 -0.99952 -7.9855 -32.1958  10.7980
"""
_TABLE_2 = """
omega_max 1      0.00000 -1.00000 -8.0000 -32.2860   8.2444
omega_max 10     0.00000 -1.00000 -7.9999 -32.3385   8.2876
omega_max 100    0.00002 -1.00000 -7.9912 -32.3344  10.0830
omega_max 500    0.00101 -0.99898 -7.9968 -32.3226 189.022
omega_max 1000   0.00172 -0.99939 -7.9343 -32.3226 189.022
n_sto     0      4.25000  4.75000 60.2079  20.0000 189.022
n_sto     10     0.00166 -0.99942 -7.8961 -32.1431  19.9605
n_sto     50     0.00058 -0.99943 -7.9933 -32.1960  14.2083
n_sto     100    0.00078 -0.99982 -7.9937 -32.2367  13.2332
n_sto     500    0.00002 -1.00000 -7.9912 -32.3344  10.0830
n_sto     1000   0.00003 -0.99997 -7.9979 -32.3362  11.7762
b_step    0.001  0.00002 -1.00000 -7.9912 -32.3344  10.9185
b_step    0.01   0.00002 -1.00000 -7.9912 -32.3344  10.7423
b_step    0.1    0.00002 -1.00000 -7.9912 -32.3344  10.0830
a         0.01   0.00000 -1.00000 -8.0000 -32.2860   8.2444
a         0.1    0.00000 -1.00000 -8.0000 -32.3464   8.2904
a         1      0.00002 -1.00000 -7.9912 -32.3344  10.0830
"""
_TABLE_3 = {
    "NVMA": "0.00000 -1.00000 -8.0000 -32.3306 9.7873",
    "SIGMA": "0.00000 -1.00000 -8.0000 -32.3386 8.2722",
    "RPVM": "0.00000 -1.00000 -8.0000 -32.3464 8.2444",
}
_TABLE_4 = {
    "E": "0.000 -1.000 -8.000 -32.3464 8.245",
    "V": "5e-28 2e-15 1e-13 1.8e-12 3e-7",
    "x": "(0.001,0.000) (1.000,0.000) (-1.000,0.000) (0.2999,0.3329,0.3999,0.4284,0.2255) "
    "(0.456,0.362,0.164,0.087,0.071,0.441,0.256,0.110,0.077,0.060)",
}

_CASE_2: dict[str, Any] = {
    **{"method": "paper", "omega_max": 100, "k_max": 500, "n_sto": 500, "b_step": 0.1, "a": 1},
    **{"d": 2, "sigma": 1, "metric": "uryasev", "step": "optimal", "direction": "normalized"},
}
_AS_PRINTED = {"perturbation": "gaussian", "xi": "log", "dynamics": "elitist"}
# Tables 3 and 4 name no parameters. Their values are nearest to this row of Table 2.
_UNNAMED = _CASE_2 | {"a": 0.01}


def rows() -> Iterator[tuple[int, str, dict[str, Any], list[str]]]:
    """Each printed row: its table, its name, the settings behind it and its five values."""
    for table, text, case in ((1, _TABLE_1, _CASE_2 | {"k_max": 100}), (2, _TABLE_2, _CASE_2)):
        for line in text.strip().splitlines():
            option, value, *values = line.split()
            yield table, f"{option}={value}", case | {option: float(value)}, values
    for name, text in _TABLE_3.items():
        yield 3, name, _UNNAMED if name == "RPVM" else {"method": name.lower()}, text.split()
    for name, text in _TABLE_4.items():
        yield 4, name, _UNNAMED, [value.replace(",", ", ") for value in text.split()]


def beside_published(design: Design) -> pd.DataFrame:
    """The tables of which the study has every row: each value with its cell's statistics."""
    cells = _candidates(design.cells, design.info)
    records, lacking = [], set()
    for table, name, settings, values in rows() if len(cells) else ():
        if table in lacking:
            continue
        printed = dict(zip(PROBLEMS, values, strict=True))
        same = (cells.reindex(columns=list(settings)) == pd.Series(settings)).all(axis=1)
        if not same.any():
            lacking.add(table)
        for cell in cells[same].drop_duplicates(["problem", "descent"]).to_dict("records"):
            value = printed[cell["problem"]]
            half_digit = 0.5 * 10.0 ** -len(value.partition(".")[2])
            place = {"table": table, "row": name, "published": value, "half_digit": half_digit}
            records.append(cell | place)
    columns = ["table", "row", "problem", "published", "half_digit", "cell", "descent", "runs"]
    columns += ["f_star", "fun_mean", "fun_var", "fun_best", "fun_worst", "x_mean", "x_var"]
    found = pd.DataFrame(records, columns=columns)
    return found[~found["table"].isin(lacking) & found["fun_mean"].notna()]


def _candidates(cells: pd.DataFrame, info: StudyInfo) -> pd.DataFrame:
    """Cells on the paper's problems, from its starts, that no limit cut short."""
    extra = cells.reindex(columns=["descent", "max_evals", "f_target"])
    keep = (cells["variables"] == cells["problem"].map(_VARIABLES)) & cells["f_star"].notna()
    if info.as_published is not None:
        keep &= cells["instance"].isin(info.as_published)
    for name, value in _AS_PRINTED.items():  # Older results lack these columns.
        for column in {name, OPTION + name} & {*info.options}:
            keep &= cells[column].isna() | (cells[column] == value) | (cells["method"] != "paper")
    keep &= extra[["max_evals", "f_target"]].isna().all(axis=1) | (cells["method"] != "paper")
    return cells.assign(descent=~extra["descent"].isin([False]))[keep].astype(object)
