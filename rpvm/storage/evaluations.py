"""The table `evaluations`, which is made from the journal whenever it is read."""

import json
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rpvm.arrays import Floats
from rpvm.files.folder import Folder
from rpvm.journal.parts import Parts
from rpvm.journal.present import present_rows, rows_where
from rpvm.journal.rows import COLUMNS, model_misses
from rpvm.storage.keys import varying_keys
from rpvm.storage.manifest import Manifest
from rpvm.storage.named_columns import NamedColumns
from rpvm.storage.sources import Source
from rpvm.study.columns import is_among
from rpvm.study.info import ARGUMENT, Model, StudyInfo


def evaluations_table(
    read: Callable[[list[str]], Any], summary: Any, info: StudyInfo, wanted: list[str] | None
) -> Any:
    """`read` gives columns of the journal. Long ones are read only if they are `wanted`."""
    keys = pq.read_table(summary, columns=varying_keys(info))
    unwanted = {"parts", "gradient"} - {*wanted} if wanted else set()
    stored = [name for name in ("repeat", *COLUMNS.names) if name not in unwanted]
    rows = read(stored)
    place = pc.index_in(rows["cell"], keys["cell"].combine_chunks().cast(pa.string()))
    rows = rows.append_column("place", place).filter(pc.is_valid(place))
    rows = rows.sort_by([(name, "ascending") for name in ("place", "repeat", "evaluation")])
    labels = pq.read_table(summary, columns=["instance"])["instance"].take(rows["place"])
    models = [*map(info.models_by_instance().get, labels.to_pylist())]
    named = NamedColumns(info.models, rows["outputs"].drop_null().to_pylist())
    # The journal knows nothing of the constraints that are given apart from the model.
    unknown = np.array([bool(model and model.has_constraints) for model in models], dtype=bool)
    unknown |= rows["fun"].is_null().to_numpy()
    columns = {name: rows[name] for name in stored if name != "outputs"}
    columns["maxcv"] = pa.array(misses_of(rows, models), mask=unknown)
    columns |= zip((field.name for field in named.fields), named.of(models, rows), strict=True)
    table = keys.take(rows["place"])  # An argument may have the name of one of these columns.
    table = table.rename_columns(
        [ARGUMENT * is_among(n, {*columns, *unwanted}) + n for n in table.column_names]
    )
    for name, column in columns.items():
        table = table.append_column(name, column)
    return table


def journal_rows(
    folder: Folder, sources: Sequence[Source], joined: bool, chosen: Any, columns: list[str]
) -> Any:
    """In joined results, a run that several sources hold comes from the first of them."""
    if not joined:
        return _present(folder, [one.manifest for one in sources], columns, chosen)
    tables: list[Any] = []
    for one in sources:
        rows = one.moved(_present(one.store.folder, [one.manifest], columns, pc.scalar(True)))
        rows = rows_where(rows, chosen)
        for earlier in tables:
            rows = rows.filter(pc.invert(pc.is_in(_runs_of(rows), _runs_of(earlier))))
        tables.append(rows)
    return pa.concat_tables(tables)


def misses_of(rows: Any, models: list[Model | None]) -> Floats:
    """The most by which each evaluation misses a constraint that it gave, or a requirement."""
    misses = model_misses(rows)
    if any(model and model.goal.requirements for model in models):
        each = zip(models, rows["fun"].to_pylist(), rows["outputs"].to_pylist(), strict=True)
        for row, (model, fun, text) in enumerate(each):
            if model and fun is not None:
                outputs = {model.goal.output: fun} | json.loads(text or "{}")
                misses[row] = max(misses[row], model.goal.miss(outputs))
    return misses


def _present(folder: Folder, manifests: list[Manifest], columns: list[str], chosen: Any) -> Any:
    parts = Parts(folder, in_study=True)
    versions = {cell.key: cell.version for one in manifests for cell in one.cells}
    repeats = max((one.info.repeats for one in manifests), default=0)
    rows = present_rows(parts, versions, repeats, columns, chosen)
    for path in parts.damaged:
        warnings.warn(f"{path} is damaged, and its evaluations are left out.", stacklevel=6)
    return rows


def _runs_of(rows: Any) -> Any:
    cells, repeats = (rows[name].cast(pa.string()) for name in ("cell", "repeat"))
    return pc.binary_join_element_wise(cells, repeats, " ").combine_chunks()
