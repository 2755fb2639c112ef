"""A model's best point against the arguments that a study sweeps."""

from typing import NamedTuple

import pandas as pd

from rpvm.stats.design import Design
from rpvm.study.columns import names_behind
from rpvm.study.info import OUTPUT, Model


class Swept(NamedTuple):
    """Both tables have a row for each instance, in the study's order."""

    problem: str
    model: Model
    arguments: pd.DataFrame
    quantities: pd.DataFrame
    """The minimum, the variables and the outputs, in that order. Names may repeat."""
    errors: pd.Series
    """Under noise the minimum is the mean of the best setting's runs, with this standard error."""


def swept_models(design: Design) -> list[Swept]:
    models, found = design.info.models_by_instance(), []
    cells = design.cells[design.cells["instance"].isin(models)].drop_duplicates("instance")
    records = design.records().set_index("instance")
    records = records.rename(columns=names_behind(records.columns))
    means = _noisy_means(design, [name for name, model in models.items() if model.noisy])
    for problem, instances in cells.set_index("instance").groupby("problem", sort=False):
        arguments, best = instances[design.info.arguments], records.reindex(instances.index)
        arguments = arguments.loc[:, arguments.nunique(dropna=False) > 1]
        points = best["x_best"].dropna()
        if arguments.empty or points.empty:
            continue
        params = [models[str(name)].space.params(x) for name, x in points.items()]
        outputs = best.loc[:, best.columns.str.startswith(OUTPUT)].dropna(axis=1, how="all")
        noisy = means.reindex(best.index)
        tables = [
            noisy["mean"].fillna(best["fun_best"]).rename("minimum").to_frame(),
            pd.DataFrame(params, points.index).reindex(best.index),
            outputs.rename(columns=lambda name: name.removeprefix(OUTPUT)),
        ]
        model = models[instances.index[0]]
        found.append(Swept(str(problem), model, arguments, pd.concat(tables, axis=1), noisy["sem"]))
    return found


def _noisy_means(design: Design, instances: list[str]) -> pd.DataFrame:
    """The lowest of several means is a lucky one, and more so the larger the noise."""
    leaders = design.leaders()["instance"]
    if (leaders := leaders[leaders.isin(instances)]).empty:
        return pd.DataFrame(columns=["mean", "sem"], dtype=float)
    error = design.run_column("fun_se")
    runs = design.read("runs", ["fun", error], leaders.index.to_numpy())
    groups = runs.groupby(runs["row"].map(leaders))
    found = groups["fun"].agg(["mean", "sem"])
    return found.assign(sem=found["sem"].fillna(groups[error].mean()))
