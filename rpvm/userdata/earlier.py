"""Reading what `start_from` names: a table, the journal of one run, or a study's results."""

import json
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rpvm.arrays import Floats
from rpvm.errors import InputError
from rpvm.files.folder import Folder
from rpvm.formatting import listed
from rpvm.goal.goal import Goal
from rpvm.goal.loss import Loss, loss_of
from rpvm.goal.observed import Observed
from rpvm.journal.entry import Entry, answer_of
from rpvm.journal.journal import Journal
from rpvm.journal.replay import asked
from rpvm.model.call import Answer
from rpvm.model.numbers import number_in
from rpvm.model.returned import given_outputs
from rpvm.model.variables import Variable, Variables
from rpvm.run.starts import Earlier
from rpvm.sampling.marginals import NoValue
from rpvm.storage.results import Results, load, sample_rows
from rpvm.storage.store import Store
from rpvm.study.columns import names_behind
from rpvm.study.info import OUTPUT, PARAM
from rpvm.study.instances import Instance
from rpvm.usercode.files import path_from
from rpvm.usercode.identity import key_of
from rpvm.userdata.csv_table import CsvTable, name_in, read_table
from rpvm.userdata.points_table import variable_in

_FLAGS = {"true": "1", "false": "0"}


class Found(NamedTuple):
    points: Earlier
    answers: dict[bytes, Answer]
    """The complete answers that are known, by their points."""


def opened(source: Any, home: Path) -> pd.DataFrame | CsvTable | Results | Folder:
    """A `Folder` is the journal of one run."""
    if isinstance(source, pd.DataFrame | Results):
        return source
    if not isinstance(source, str | os.PathLike) or not os.fspath(source):
        raise InputError(f"start_from must be a table, a folder or Results, not {source!r:.80}")
    text = str(os.fspath(source))
    if "://" not in text:
        if not (path := path_from(home, text)).exists():
            raise InputError(f"start_from: {path} does not exist")
        if path.is_file():
            try:
                return read_table(path)
            except InputError as error:
                raise InputError(f"start_from: {error}") from None
        text = str(path)
    return Folder(text) if Folder(text).exists("_run.json") else load(text)


def for_one_run(
    source: Any, variables: Variables | None, n: int | None, loss: Loss | None, goal: Goal
) -> Found:
    """Whether the answers are those of the present function is left to the caller."""
    source, entries = opened(source, Path.cwd()), list[Entry]()
    table: pd.DataFrame | CsvTable
    if isinstance(source, Folder):
        table, entries = journal_table(source)
    elif isinstance(source, Results):
        sampled = (one.instance for one in source.info.samples)
        if len(labels := [*dict.fromkeys([*source.summary["instance"], *sampled])]) > 1:
            raise InputError(
                f"start_from: these results have {len(labels)} problems. Give a table with the "
                "rows of one problem, taken from their runs or their evaluations."
            )
        table = rows_of(source, labels[0])
        if manifest := Store(source.folder).manifest():
            entries = [
                *Journal(source.folder, in_study=True).values_of(manifest.instances[0].model)
            ]
    else:
        table = source
    points = in_table(table, variables, n, loss, goal)
    if entries or loss or goal:
        return Found(points, answers_in(entries))
    pairs = zip(points.x, points.values[:, None], strict=True)
    return Found(points, {x.tobytes(): Answer(value, reused=True) for x, value in pairs})


def rows_of(results: Results, label: str, with_evaluations: bool = True) -> pd.DataFrame:
    """The best points of an instance's runs, its samples, and its evaluations if not noisy."""
    cells = results.summary.loc[results.summary["instance"] == label, "cell"]
    model = results.info.models_by_instance().get(label)
    names = ["runs", "evaluations"][: 1 + bool(with_evaluations and model and not model.noisy)]
    tables = [results.read(name, cells=cells) for name in names]
    wanted = [PARAM + "*", "x", "fun", OUTPUT + "*", "maxcv", "status"]
    for one in (one for one in results.info.samples if one.instance == label):
        tables.append(sample_rows(results, one, wanted).astype({"status": str}))
    tables = [table.rename(columns=names_behind(table.columns)) for table in tables]
    tables = [table.dropna(axis=1, how="all") for table in tables if len(table)]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()


def in_table(
    table: pd.DataFrame | CsvTable,
    variables: Variables | None,
    n: int | None,
    loss: Loss | None,
    goal: Goal,
) -> Earlier:
    """By the variables' names where it has them, and else by its column x."""
    members = variables.members if variables else ()
    table = _from_csv(table, members, goal) if isinstance(table, CsvTable) else table
    table = _with_our_names(table, members, goal)
    columns = [next((c for c in (PARAM + m.name, m.name) if c in table), None) for m in members]
    if len(table) and not (any(columns) or "x" in table or "status" in table):
        wanted = (
            f"a column for a variable, such as {members[0].name!r}" if members else "a column x"
        )
        raise InputError(f"start_from needs {wanted}, but has only {[*table.columns]!r:.200}")
    try:
        x = _points(table, members, columns, len(members) or n)
        outputs = {name: table.get(OUTPUT + name, table.get(name)) for name in goal.names}
        own = None if goal.observed else outputs[goal.output]
        aimed = table.get("fun") if own is None else own
        values = np.zeros(len(x)) if aimed is None else goal.sign * aimed.to_numpy(dtype=float)
        misses = table["maxcv"].fillna(0).to_numpy(float) if "maxcv" in table else np.zeros(len(x))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"start_from has a point or a value that cannot be read: {error}"
        ) from None
    for row, parts in enumerate(table["parts"]) if loss and "parts" in table else ():
        values[row] = loss_of(loss or "l2", np.array(parts)) if np.iterable(parts) else values[row]
    if goal.observed:
        values = _by_predictions(table, goal.observed, values)
    if goal.requirements and all(column is not None for column in outputs.values()):
        rows: Any = pd.DataFrame(outputs).to_dict("records")
        misses = np.fmax(misses, [*map(goal.miss, rows)])
    values[np.isnan(x).all(axis=1)] = np.nan
    return Earlier(x, values, misses, np.zeros(len(x), dtype=bool))


def _by_predictions(table: pd.DataFrame, observed: Observed, values: Floats) -> Floats:
    """The table's own values may be those of other data."""
    outputs = table.filter(regex=f"^{OUTPUT}").rename(columns=lambda n: n.removeprefix(OUTPUT))
    values = values.copy()
    for row, given in enumerate(outputs.to_dict("records")):
        with suppress(InputError):
            lists = {str(k): list(one) for k, one in given.items() if np.ndim(one)}
            values[row] = observed.compared(lists)[0]
    return values


def _with_our_names(table: pd.DataFrame, members: Sequence[Variable], goal: Goal) -> pd.DataFrame:
    """A heading may differ from its name in case, or have a unit."""
    table = table.rename(columns=names_behind(table.columns))
    names = [*(member.name for member in members), "fun", "maxcv", *goal.names]
    lacking = [name for name in dict.fromkeys(names) if name not in table]
    meant = {name_in(str(one), lacking): one for one in table.columns[::-1] if one not in names}
    return table.rename(columns={heading: name for name, heading in meant.items() if name})


def _from_csv(csv: CsvTable, members: Sequence[Variable], goal: Goal) -> pd.DataFrame:
    """The columns of the variables and of the goal, as numbers where they must be numbers."""
    if not (names := [member.name for member in members]):
        raise InputError(f"start_from: {csv.name} can be used only with named variables")
    try:
        table = csv.below_heading(
            lambda cell: any(variable_in(one, names) for one in (cell, cell.rpartition("__")[0])),
            f"a column for a variable: {listed(map(repr, names), 12)}",
        )
    except InputError as error:
        raise InputError(f"start_from: {csv.name}: {error}") from None
    table, columns = _with_our_names(table, members, goal), dict[str, Any]()
    outputs = [prefix + name for name in goal.names for prefix in ("", OUTPUT)]
    numeric = dict.fromkeys(["fun", "maxcv", *outputs], True)
    numeric |= {prefix + one.name: one.is_ordered for one in members for prefix in ("", PARAM)}
    for name, cells in ((str(name), cells) for name, cells in table.items() if name in numeric):
        if name in columns:
            raise InputError(f"start_from: {csv.name} has several columns {name!r}")
        try:
            texts = cells.map(lambda cell: _FLAGS.get(cell.lower(), cell))
            columns[name] = csv.numbers_or_gaps(texts) if numeric[name] else cells.to_numpy()
        except NoValue as error:
            line = table.index[error.place]
            raise InputError(f"start_from: line {line} of {csv.name}, {name}: {error}") from None
    return pd.DataFrame(columns)


def in_entries(entries: Iterable[Entry], n: int, loss: Loss | None, goal: Goal) -> Earlier:
    """The points of journal entries that the present model has made."""
    entries = [one for one in entries if len(one.x) == n]
    answers = (goal.for_search(asked(answer_of([one]), loss, goal)) for one in entries)
    pairs = zip(entries, answers, strict=True)
    rows = [[*one.x, answer.values.item(), _miss(answer)] for one, answer in pairs]
    table = np.array(rows).reshape(-1, n + 2)
    return Earlier(table[:, :n], table[:, n], table[:, -1], np.ones(len(table), dtype=bool))


def answers_in(entries: Iterable[Entry]) -> dict[bytes, Answer]:
    return {
        one.x.tobytes(): answer_of([one])._replace(
            seconds=one.seconds, host=one.host, folder=None, reused=True
        )
        for one in entries
        if one.call_size == 1 and not one.by_seed
    }


def _points(
    table: pd.DataFrame, members: tuple[Variable, ...], columns: list[str | None], n: int | None
) -> Any:
    if any(columns):
        pairs = zip(members, columns, strict=True)
        numbers = [
            _numbers(one, table[name]) if name else [np.nan] * len(table) for one, name in pairs
        ]
        return np.array(numbers, dtype=float).T.copy()
    given = [list(x) if np.iterable(x) else None for x in table.get("x", [None] * len(table))]
    lengths = {len(x) for x in given if x is not None}
    n = n or max(lengths, default=1)
    if lengths - {n}:
        raise InputError(f"its points have {max(lengths - {n})} variables, and not {n}")
    return np.array([[np.nan] * n if x is None else x for x in given], dtype=float).reshape(-1, n)


def _numbers(variable: Variable, column: pd.Series) -> list[float]:
    if not variable.values:
        return list(column.to_numpy(dtype=float, na_value=np.nan))
    pairs = [*zip(variable.values, variable.numbers, strict=True)][::-1]
    exact: dict[Any, float] = {one: n for one, n in pairs if isinstance(one, str | float | int)}
    spelt = {str(one).lower(): n for one, n in pairs} | {str(one): n for one, n in pairs}

    def number(value: Any) -> float:
        if isinstance(value, str | float | int) and value in exact:
            return exact[value]
        as_number = exact.get(number_in(text := str(value)), np.nan)
        return spelt.get(text, spelt.get(text.lower(), as_number))

    return [*map(number, column.astype(object).to_numpy(na_value=np.nan))]


def _miss(entry: Entry | Answer) -> float:
    return float(entry.extras.misses[0]) if entry.extras else 0.0


def journal_table(folder: Folder) -> tuple[pd.DataFrame, list[Entry]]:
    entries = [*Journal(folder, in_study=False).values_of("")]
    members = json.loads(folder.read("_run.json")).get("variables")
    variables = Variables(tuple(Variable(**member) for member in members or ()))
    return pd.DataFrame(
        {"x": one.x, "fun": one.fun, "parts": one.parts, "maxcv": _miss(one)}
        | {PARAM + k: v for k, v in (variables.params(one.x) if members else {}).items()}
        | {
            OUTPUT + k: v
            for k, v in given_outputs(one.extras.outputs[0] if one.extras else {}).items()
        }
        for one in entries
    ), entries


def nearest_labels(results: Results, instance: Instance) -> list[str]:
    """The most similar instance of the same problem, or else of the only problem, if any."""
    cells = (results.summary if len(results.summary) else results.yields).drop_duplicates(
        "instance"
    )
    if cells["problem"].nunique() > 1 or instance.name in {*cells["problem"]}:
        cells = cells[cells["problem"] == instance.name]
    if not instance.box.variables:
        sizes = {one.instance: len(one.axes) for one in results.info.samples}
        cells = cells[cells.get("variables", cells["instance"].map(sizes)) == instance.n]

    def shared(cell: dict[Any, Any]) -> int:
        return sum(
            key_of(cell.get(name)) == key_of(one) for name, one in instance.arguments.items()
        )

    return [cell["instance"] for cell in sorted(cells.to_dict("records"), key=shared)[-1:]]
