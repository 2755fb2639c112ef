"""Runs on BBOB in the files that COCO's logger writes, which cocopp reads."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from rpvm.errors import InputError
from rpvm.formatting import file_stems
from rpvm.stats.design import Design, Names, Tables

_HEADER = (
    "suite = 'bbob', funcId = {function}, DIM = {n}, Precision = 1.000e-08, algId = '{name}', "
    "logger = 'bbob', data_format = 'bbob-new2'\n% Written by rpvm\n"
)
_OPENING = (
    "% f evaluations | g evaluations | best noise-free fitness - Fopt ({f_star:.12e}) + sum g_i+ "
    "| measured fitness | best measured fitness\n"
)


def export_coco(
    results: Tables,
    out: str | os.PathLike[str],
    *,
    solvers: Names = None,
    problems: Names = None,
) -> list[Path]:
    """Write the runs on BBOB in the format that cocopp reads, and return each solver's folder.

    The folder `out` must be new or empty. Each repeat becomes a trial on its instance, and problems
    other than BBOB are left out. The numbers of evaluations are exact at COCO's 51 targets. The
    coordinates of the points are not written.
    """
    design, out = Design(results, problems), Path(out).expanduser()
    cells = design.cells
    chosen = cells["instance"].isin(design.info.absolute) & (cells["runs"] > 0)
    cells = cells[chosen if solvers is None else chosen & design.of_solvers(solvers)]
    if cells.empty:
        raise InputError('COCO\'s format holds runs on the problem "bbob", and there are none')
    if out.is_file() or any(out.glob("*")):
        raise InputError(f"{out} is not an empty folder, and cocopp would read all that it holds")
    names = list(cells["solver"].unique())
    folders = [out / stem for stem in file_stems(names)]
    for name, folder in zip(names, folders, strict=True):
        _write_solver(design, cells[cells["solver"] == name], folder)
    return folders


def _write_solver(design: Design, cells: pd.DataFrame, folder: Path) -> None:
    for function, same_function in cells.groupby("function"):
        entries = []
        for n, same_size in same_function.groupby("variables"):
            blocks, trials = _trials(design, same_size)
            data = folder / f"data_f{function!s}" / f"bbobexp_f{function!s}_DIM{n!s}.dat"
            data.parent.mkdir(parents=True, exist_ok=True)
            for file in (data, data.with_suffix(".tdat")):  # COCO thins them in different ways.
                file.write_text("".join(blocks), newline="\n")
            entries.append(_HEADER.format(function=function, n=n, name=folder.name))
            entries.append(", ".join([data.relative_to(folder).as_posix(), *trials]) + "\n")
        (folder / f"bbobexp_f{function!s}.info").write_text("".join(entries), newline="\n")


def _trials(design: Design, cells: pd.DataFrame) -> tuple[list[str], list[str]]:
    """For each run: its lines of data, and its entry in the index."""
    rows = cells.index.to_numpy()
    traces = design.traces(rows, failed_too=True)
    places = traces.groupby(["row", "repeat"]).indices
    spent, values = traces["nfev"].to_numpy(), traces["fun"].to_numpy()
    blocks, trials = [], []
    for repeat, nfev, row in design.read("runs", ["repeat", "nfev"], rows).to_numpy():
        own, f_star = places.get((row, repeat), []), cells["f_star"][row]
        points = dict(zip(spent[own], values[own], strict=True))
        points[max(nfev, 1)] = best = np.min(values[own], initial=np.inf)
        lines = (
            f"{k} 0 {fun - f_star:+.16e} {fun:+.16e} {fun:+.16e}\n" for k, fun in points.items()
        )
        blocks.append(_OPENING.format(f_star=f_star) + "".join(lines))
        trials.append(f"{cells['arg_instance'][row]}:{max(nfev, 1)}|{best - f_star - 1e-8:.1e}")
    return blocks, trials
