"""Tables have a maximised output with its true sign. The store and the statistics minimise."""

import numpy as np
import pandas as pd

from rpvm.arrays import Floats
from rpvm.study.info import StudyInfo

_VALUES = "fun", "fun_best", "fun_median", "fun_worst", "fun_mean", "fun_skew"
_REFERENCES = "f_star", "f_ref", "target", "lowest"
_PAIRS = {"fun_mean_low": "fun_mean_high", "fun_q05": "fun_q95", "fun_q25": "fun_q75"}
_SOURCES = {name: name for name in (*_VALUES, *_REFERENCES)}
_SOURCES |= _PAIRS | {high: low for low, high in _PAIRS.items()}


def signs_of(instances: pd.Series, info: StudyInfo) -> Floats:
    maximised = [name for one in info.models if one.goal.maximize for name in one.instances]
    return np.where(instances.isin(maximised), -1.0, 1.0)


def turned(table: pd.DataFrame, info: StudyInfo) -> pd.DataFrame:
    """From true values to minimised ones, or back, for a table with the column `instance`."""
    if not (chosen := signs_of(table["instance"], info) < 0).any():
        return table
    present = {name: source for name, source in _SOURCES.items() if {name, source} <= {*table}}
    return table.assign(
        **{name: table[name].mask(chosen, 0.0 - table[source]) for name, source in present.items()}
    )
