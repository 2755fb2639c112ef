"""Reading a study's journal: the rows that its cells have, as their code is now."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import acero

from rpvm.journal.parts import Parts
from rpvm.journal.rows import LONG_COLUMNS, failed_if_short, points_as_bytes

_CALL = ["x", "call_seed", "finished"]


def present_rows(
    parts: Parts, cells: dict[str, str], repeats: int, columns: list[str], chosen: Any
) -> Any:
    """`cells` gives the version of each. The long columns are read for the chosen rows alone."""
    long = [name for name in LONG_COLUMNS if name in columns]
    needed = {"cell", "version", "repeat", "evaluation", *columns, *[*_CALL, "refers"] * bool(long)}
    needed |= {"model", "length"}
    present = pa.array([key + version for key, version in cells.items()], pa.string())
    name = pc.binary_join_element_wise(pc.field("cell"), pc.field("version"), "")
    chosen &= name.isin(present) & (pc.field("repeat") < repeats) & (pc.field("evaluation") > 0)
    while True:
        every = parts.read([*needed - {*long}])
        numbered = _failed_if_short(every).append_column("row", [np.arange(len(every))])
        rows = rows_where(numbered, chosen)
        try:
            whole = parts.take(_origins(every)[rows["row"].to_numpy()], long) if long else {}
        except FileNotFoundError:  # A running driver has merged a part.
            continue
        for name in long:
            rows = rows.append_column(name, whole[name])
        return rows


def rows_where(table: Any, condition: Any) -> Any:
    """As `table.filter(condition)`, but in this thread.

    Arrow's threads may let go of a column of NumPy's after the call has returned. That takes
    Python's lock, which aborts the process if Python is exiting by then.
    """
    source = acero.Declaration("table_source", acero.TableSourceNodeOptions(table))
    chosen = acero.Declaration("filter", acero.FilterNodeOptions(condition), [source])
    return chosen.to_table(use_threads=False)


def _failed_if_short(rows: Any) -> Any:
    lengths = rows["length"].to_numpy()
    models = pc.index_in(rows["model"], rows["model"].unique()).to_numpy()
    longest = np.zeros(models.max(initial=0) + 1, np.int64)
    np.maximum.at(longest, models, np.nan_to_num(lengths).astype(np.int64))
    return failed_if_short(rows, lengths < longest[models], longest[models])


def _origins(rows: Any) -> Any:
    """For each row, the one that holds its long columns."""
    origins, refers = np.arange(len(rows)), rows["refers"].fill_null(False).to_numpy()
    if refers.any():
        times, seeds = rows["finished"].cast(pa.int64()).to_pylist(), rows["call_seed"].to_pylist()
        calls = [*zip(points_as_bytes(rows), seeds, times, strict=True)]
        made = {calls[row]: row for row in np.flatnonzero(~refers).tolist()}
        origins[refers] = [made.get(calls[row], row) for row in np.flatnonzero(refers).tolist()]
    return origins
