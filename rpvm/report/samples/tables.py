"""The tables on a sample."""

import math
import re
from collections.abc import Callable
from typing import Any

import pandas as pd

from rpvm.formatting import MISSING, count, number, percent
from rpvm.report.samples.analysis import MOST_IN_DETAIL, SampleAnalysis, Sampled
from rpvm.report.samples.phrases import digits_for, limit_of, percent_for, swept_limits, wanted
from rpvm.report.samples.requirement_sentences import missed_most, shortest, to_blame
from rpvm.report.tables import MOST_ROWS, Table
from rpvm.stats.margins import SHARES
from rpvm.stats.sampled import ALL

_MOST_CAUSES = 20
_OUTPUTS = (
    "The mean, the variance, the standard deviation and quantiles of each output, over the points "
    "that gave it a value."
)
_SIGNS = {
    r"[\d%] \[\S+, \S+\]( †)?$": "Brackets hold 95% intervals.",
    "†$": "† The points are few or the output is skewed, so the interval may be too narrow.",
    r"∞\]$": "∞ means that there are too few points to find that end of the interval.",
    r"%, uncertain\)": "“Uncertain” means that the sample is too small to prove that effect.",
}
_INDICES = ("first", "first_low", "first_high", "total", "total_low", "total_high", "influential")


def tables_of(group: Sampled, stem: str) -> dict[str, Table]:
    """By kind, those that have rows."""
    makers = _outputs, _requirements, _margins, _indices, _causes, _variables
    found = {make.__name__.lstrip("_"): make(group) for make in makers}
    return {
        kind: _table(f"{stem}-{kind}", *parts) for kind, parts in found.items() if len(parts[1])
    }


Parts = tuple[str, pd.DataFrame, pd.DataFrame, bool]


def _table(
    name: str, caption: str, data: pd.DataFrame, text: pd.DataFrame, folded: bool = False
) -> Table:
    """The caption explains only the signs that the table has."""
    cells = "\n".join(map(str, text.to_numpy().ravel()))
    notes = [note for sign, note in _SIGNS.items() if re.search(sign, cells, re.MULTILINE)]
    return Table(name, " ".join([caption, *notes]), data, text, folded)


def _within(value: float, low: float, high: float, text: Callable[[float], str]) -> str:
    return text(value) + f" [{text(low)}, {text(high)}]" * (low < high and text(low) != text(high))


def _estimate(row: Any, name: str, digits: int) -> str:
    ends = row[f"{name}_low"], row[f"{name}_high"]
    return _within(row[name], *ends, lambda value: number(value, digits))


def _output_text(rows: pd.DataFrame) -> pd.DataFrame:
    lines = []
    for row in rows.head(MOST_ROWS).to_dict("records"):
        digits, doubt = (
            digits_for(row),
            " †" * (row["mean_low"] < row["mean_high"] and not row["trusted"]),
        )
        line = {"output": row["output"], "mean": _estimate(row, "mean", digits) + doubt}
        line |= {"variance": _estimate(row, "var", 3) + doubt, "std": number(row["std"], 3)}
        names = {"min": "min", "5%": "q05", "median": "median", "95%": "q95", "max": "max"}
        line |= {title: number(row[name], digits) for title, name in names.items()}
        lines.append(line | {"no value": count(row["failed"])} if rows["failed"].any() else line)
    return pd.DataFrame(lines)


def _outputs(group: Sampled) -> Parts:
    order = [*dict.fromkeys([*group.outputs, *group.summary.index])]
    rows = group.summary.loc[order].reset_index()
    return _OUTPUTS, rows, _output_text(rows), False


def _share(row: Any) -> str:
    return _within(row["share"], row["share_low"], row["share_high"], percent_for(row))


def _requirements(group: Sampled) -> Parts:
    """One that several instances have is listed once."""
    rows, lines = group.yields, {}
    rows = rows if (rows["requirement"] != ALL).any() else rows.iloc[:0]
    for row in rows.sort_values("requirement", key=lambda c: c == ALL, kind="stable").to_dict(
        "records"
    ):
        text = wanted(group.goals[row["instance"]], row["requirement"])
        if row["requirement"] == ALL:
            text = "all of them" + f", on {row['instance']}" * (len(group.infos) > 1)
        lines[text] = {"requirement": text, "points": count(row["met"]), "share": _share(row)}
    caption = "The points that meet each requirement."
    caption += " A point whose evaluation failed meets none." * bool(group.failures)
    return caption, rows, pd.DataFrame([*lines.values()]), False


def _margins(group: Sampled) -> Parts:
    data, text = [], []
    for instance, one in group.margins:
        row = {"instance": instance, "output": one.name, "kind": one.kind, "limit": one.limit}
        row["margin"] = one.present
        line = {"limit": limit_of(one)}
        line["margin now"] = number(one.present, 3)
        for share, needed in one.needed.items():
            names = (f"needed_{100 * share:.0f}{end}" for end in ("", "_low", "_high"))
            row |= dict(zip(names, needed, strict=True))
            line[f"needed for {percent(share)}"] = _within(*needed, lambda value: number(value, 3))
        data.append(row)
        text.append(line | {"most to blame": ", ".join(to_blame(group, one)[:3]) or MISSING})
    caption = (
        "The design’s margin from each limit, and the margin that it would need for a yield of 95% "
        "or 99% on that limit, if the output’s scatter stays as it is. Margins are in the "
        "output’s unit."
    )
    caption += " They are measured from the output’s median." * (not group.info.at_centre)
    return caption, pd.DataFrame(data), pd.DataFrame(text).drop_duplicates(), False


def indices_of(group: Sampled) -> pd.DataFrame:
    return pd.DataFrame(
        {"output": name, "variable": one.name}
        | {column: getattr(found, column)[place] for column in _INDICES}
        | {"explained": found.explained, "note": found.note}
        for name, found in group.indices.items()
        for place, one in enumerate(group.inputs)
    )


def _indices(group: Sampled) -> Parts:
    data, lines = indices_of(group), []
    if data.empty or data["total"].isna().all():
        return "", data.iloc[:0], data, True
    for name, rows in data.groupby("output", sort=False):
        claimed = rows.dropna(subset="total").sort_values("total", ascending=False)
        for place, row in enumerate(claimed.to_dict("records") or rows.to_dict("records")[:1]):
            line = {"output": name, "variable": row["variable"] if len(claimed) else MISSING}
            for kind, title in (("first", "first-order"), ("total", "total")):
                ends = row[f"{kind}_low"], row[f"{kind}_high"]
                line[title] = _within(
                    row[kind], *ends, lambda v: MISSING if math.isnan(v) else f"{v:.3f}"
                )
            lines.append(line | {"note": row["note"] * (not place)})
    text = pd.DataFrame(lines)
    caption = "The Sobol indices of each output."
    return caption, data, text if text["note"].any() else text.drop(columns="note"), True


def _causes(group: Sampled) -> Parts:
    data = pd.DataFrame(group.causes, columns=["cause", "points", "first point"])
    caption = "Why points failed. The column “error” of samples.parquet has the details."
    return caption, data, data.head(_MOST_CAUSES), False


def _variables(group: Sampled) -> Parts:
    data = pd.DataFrame({"variable": one.name, "values": one.text} for one in group.info.axes)
    return "Where the values of each variable come from.", data, data, False


def overview(samples: SampleAnalysis, name: str, stem: str) -> Table | None:
    """Of a sample that differs between instances: the yields, or else the outputs."""
    if samples.sizes[name] < 2:
        return None
    shares, rows = (samples.rows_of(table, name) for table in (samples.yields, samples.summary))
    if (shares["requirement"] == ALL).all():
        text = _output_text(rows)
        text.insert(0, "problem", rows["instance"].head(MOST_ROWS).tolist())
        return _table(f"{stem}-overview", _OUTPUTS, rows, text)
    groups = {i.instance: group for group in samples.by_name[name] for i in group.infos}
    scatters, lines = samples.by_name[name][0].scatters, []
    for row in shares[shares["requirement"] == ALL].head(MOST_ROWS).to_dict("records"):
        line = {"problem": row["instance"], "yield" if scatters else "share": _share(row)}
        if (group := groups.get(row["instance"])) and (
            missed := missed_most(group, row["instance"])
        ):
            worst = missed[0]
            line["missed most"] = wanted(group.goals[row["instance"]], worst["requirement"])
            if margin := shortest(group, row["instance"], worst["requirement"]):
                line["most to blame"] = ", ".join(to_blame(group, margin)[:3]) or MISSING
                line["margin now"] = number(margin.present)
                line[f"needed for {percent(SHARES[0])}"] = number(margin.needed[SHARES[0]][0])
        lines.append(line)
    caption = "The share of each problem’s points that meet all its requirements."
    return _table(f"{stem}-overview", caption, shares, pd.DataFrame(lines).fillna(MISSING))


def yields_by_limit(groups: list[Sampled], stem: str) -> Table | None:
    """If a limit is swept: each design's yield at every limit."""
    data, lines = [], []
    for group in groups if len(groups) > 1 else ():
        for design in group.goals if group.swept else ():
            each = group.yield_at.items()
            data += [{"instance": design, "limits_of": other} | row for other, row in each]
            cells = {f"yield at {swept_limits(group, other)}": _share(row) for other, row in each}
            lines.append({"design for": design} | cells)
    caption = (
        "Each design’s yield at every swept limit, with all other requirements met too. To choose "
        "a design, read the column of your real limit."
    )
    text = pd.DataFrame(lines).fillna(MISSING).iloc[:, : MOST_IN_DETAIL + 1]
    return _table(f"{stem}-by-limit", caption, pd.DataFrame(data), text) if lines else None
