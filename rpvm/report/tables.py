"""The report's tables: the numbers, and the same as text for people."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rpvm.formatting import MISSING, count, counted, measured, number, percent, point
from rpvm.report.analysis import Analysis
from rpvm.report.published import PROBLEMS
from rpvm.stats.advice import CONFIDENCE, splits_for
from rpvm.stats.benchmarking import ert_for
from rpvm.stats.intervals import ENOUGH_RUNS, may_be_trusted
from rpvm.stats.paired import LEVEL, Measure, comparisons_for
from rpvm.stats.summary import SAME_POINT

MOST_ROWS = 3000
_MOST_MINIMISERS = 4


@dataclass(frozen=True)
class Table:
    """`data` goes to CSV in full; `text` goes to the page, Markdown and LaTeX.

    A `folded` table has a closed part for each value of its first column.
    """

    name: str
    caption: str
    data: pd.DataFrame
    text: pd.DataFrame
    folded: bool = False


def minima(analysis: Analysis) -> Table:
    leaders = analysis.true(analysis.leaders)
    shown = leaders.head(MOST_ROWS)
    best = "best" if analysis.maximises else "lowest"
    known = [
        "unknown"
        if np.isnan(f)
        else measured(f) + " (best known)" * (i in analysis.info.best_known)
        for i, f in zip(shown["instance"], shown["f_star"], strict=True)
    ]
    text = {
        "problem": shown["instance"],
        "f*": known,
        f"{best} value": shown["lowest"].map(measured),
        "best setting": analysis.name_of(shown["cell"]),
        "E": shown["fun_mean"].map(measured),
        "V": shown["fun_var"].map(number),
        **_rates(analysis, shown),
    }
    columns = ["instance", "f_star", "lowest", "x_lowest", "solver", "fun_mean", "fun_var"]
    caption = (
        f"The {best} value of any run, and the setting with the most successes (then the smallest "
        "gap, then the fewest evaluations). E and V are the mean and the variance of that "
        "setting’s final values. Brackets hold 95% intervals."
    )
    if analysis.setting_groups:
        caption += " Each problem has its own best setting here, whose figures may be lucky ones."
    return Table("minima", caption, leaders[[*columns, "success_rate"]], pd.DataFrame(text))


def points(analysis: Analysis) -> Table:
    """As in the paper's Table 4."""
    leaders = analysis.true(analysis.leaders)
    shown = leaders.head(MOST_ROWS)
    text = {
        "problem": shown["instance"],
        "E": shown["fun_mean"].map(measured),
        "V": shown["fun_var"].map(number),
        "E of x": shown["x_mean"].map(point),
        "V of x": shown["x_var"].map(lambda x: point(x, 1)),
    }
    caption = "The mean E and the variance V of the minimum and of its point, at the best setting."
    if analysis.models:  # It must not pass for the variance of an estimate.
        text["V of x between runs"] = text.pop("V of x")
    columns = ["instance", "solver", "fun_mean", "fun_var", "x_mean", "x_var"]
    return Table("points", caption, leaders[columns], pd.DataFrame(text))


def minimisers(analysis: Analysis) -> Table:
    found = analysis.minimisers
    lines = []
    for instance, points in found.groupby("instance", sort=False):
        # The lowest point, and the most frequent of the others.
        common = points.iloc[1:].nlargest(_MOST_MINIMISERS - 1, "runs").index
        kept = points.loc[sorted([points.index[0], *common])]
        for fun, x, runs, share in zip(
            *(kept[c] for c in ("fun", "x", "runs", "share")), strict=True
        ):
            lines.append(
                (
                    instance,
                    measured(fun),
                    analysis.point(str(instance), x),
                    count(runs),
                    percent(share),
                )
            )
        if len(rest := points.drop(kept.index)):
            span = f"up to {number(rest['fun'].iloc[-1], 6)}", counted(len(rest), "more point")
            lines.append((instance, *span, count(rest["runs"].sum()), percent(rest["share"].sum())))
    text = pd.DataFrame(lines, columns=["problem", "value", "x", "runs", "share"])
    caption = (
        "Where the runs of each best setting ended: the best point and the most frequent. Points "
        f"that agree to {SAME_POINT:.0%} in every variable, or nearly so at 0, count as one."
        + analysis.scope_of_detail
    )
    return Table("minimisers", caption, found, text, folded=len(text) > 30)


def cells(analysis: Analysis) -> Table:
    every = analysis.design.cells
    shown = every.head(MOST_ROWS)
    reference, several = shown["f_ref"], every["solver"].nunique() > 1
    low, high = shown["fun_mean_low"] - reference, shown["fun_mean_high"] - reference
    low = low.mask((low < 0) & (shown["fun_best"] >= reference), 0.0)  # No gap is below 0 then.
    same = shown["cell"].isin(analysis.identical) | (shown["runs"] == 1)
    skews = shown.reindex(columns=["fun_skew"])["fun_skew"]
    marks = np.where(may_be_trusted(shown["runs"], skews), "", "†")
    text = {
        "problem": shown["instance"],
        **({"setting": analysis.design.names.head(MOST_ROWS)} if several else {}),
        "runs": shown["runs"].map(count),
        **({"failed": shown["failed"].map(count)} if every["failed"].any() else {}),
        "E": analysis.true(shown)["fun_mean"].map(measured),
        "gap of E": with_interval(shown["gap_mean"], low, high, marks),
        "V": with_interval(shown["fun_var"], shown["fun_var_low"], shown["fun_var_high"], marks),
        "median gap": (shown["fun_median"] - reference).map(number),
        "worst gap": (shown["fun_worst"] - reference).map(number),
        **_rates(analysis, shown),
        "evaluations": shown["nfev_mean"].map(count),
        "ERT": with_interval(shown["ert"], shown["ert_low"].mask(same), shown["ert_high"]),
    }
    caption = (
        "E and V are the mean and the variance of the minimum. ERT is the expected number of "
        "evaluations until a success, with restarts. Brackets hold 95% intervals, and are left out "
        "where the runs show no spread. † marks one that may be far too short, since there are "
        f"under {ENOUGH_RUNS} runs or a few of them dominate: then rely on the median and the rate."
    )
    return Table(
        "summary",
        caption,
        analysis.true(every),
        pd.DataFrame(text),
        folded=several and len(every) > 32,
    )


def advice(analysis: Analysis) -> Table:
    shown = analysis.advice.head(MOST_ROWS)
    verdicts = {
        "reached": "use",
        "unproven": "too few repeats; likeliest",
        "unreached": "none; nearest",
    }
    tallies = zip(shown["successes"], shown["runs"], strict=True)
    same, unknown = shown["cell"].isin(analysis.identical), (shown["rate_of"] != "success").any()
    text = {
        "problem": shown["instance"],
        "advice": shown["verdict"].map(verdicts),
        "setting": analysis.name_of(shown["cell"]),
        "evaluations": shown["nfev_mean"].map(count),
        "successes": [f"{count(successes)} of {count(runs)}" for successes, runs in tallies],
        "at least": (np.floor(100 * shown["assured_rate"]) / 100)
        .map(percent)
        .mask(same, "identical runs"),
        **({"rate of": shown["rate_of"]} if unknown else {}),
    }
    caption = (
        f"The cheapest setting that is shown to reach the target in at least {CONFIDENCE:.0%} of "
        "runs. A cheaper one may do so too, and need more repeats to show it. The rate's 95% lower "
        "bound allows for picking one setting among many."
        + " Without f*, it is a rate of agreement with the best value found."
        * bool(unknown)
    )
    return Table("advice", caption, analysis.advice, pd.DataFrame(text))


def budget_effects(analysis: Analysis) -> Table:
    found = analysis.budget_effects
    shown = found.head(MOST_ROWS)
    text = {
        "problem": shown["instance"],
        **({"setting": shown["setting"]} if shown["setting"].nunique() > 1 else {}),
        "what decides": shown["decides"],
        "the product explains": shown["product_share"].map(percent),
        "10 × k_max": shown["k_max_gain"].map(_factor),
        "10 × n_sto": shown["n_sto_gain"].map(_factor),
        "for one budget, prefer": shown["prefer"],
        "10 × k_max, same budget": shown["split_gain"].map(_factor),
    }
    caption = (
        "The factors by which ten times k_max or n_sto makes the gap smaller, on average over the "
        "grid. The product decides if they are alike, and it explains most of the differences. The "
        "last two columns hold the number of evaluations fixed: a factor above 1 favours more "
        "iterations, and counts only if the column before it names an option."
        + analysis.scope_of_detail
    )
    return Table("budget-effects", caption, found, pd.DataFrame(text))


def _factor(decades: float) -> str:
    return number(10 ** min(decades, 300))


def splits(analysis: Analysis) -> Table:
    found = splits_for(analysis.detail)
    shown = found.head(MOST_ROWS)
    levels = analysis.design.settings.set_axis(analysis.design.cells["cell"]).loc[shown["cell"]]
    pairs = levels.reindex(columns=["k_max", "n_sto"]).to_numpy()
    outcomes = [
        f"{k_max} × {n_sto} ({percent(rate) if rate else f'gap {number(gap)}'})"
        for (k_max, n_sto), rate, gap in zip(
            pairs, shown["success_rate"], shown["gap_mean"], strict=True
        )
    ]
    keys = ["instance", "setting"] if shown["setting"].nunique() > 1 else ["instance"]
    text = pivot(shown.assign(outcome=outcomes), keys, "budget")
    budgets = sorted(shown["budget"].unique())
    text = text[keys + budgets]
    text.columns = ["problem", *keys[1:], *(f"≤ {count(budget)}" for budget in budgets)]
    caption = (
        "The best k_max × n_sto within each budget of evaluations, with its success rate or, "
        f"where it has no success, its mean gap.{analysis.scope_of_detail}"
    )
    return Table("splits", caption, found, text)


def shares(analysis: Analysis) -> Table:
    found = analysis.shares
    shown = found.head(MOST_ROWS)
    text = pivot(shown.assign(outcome=shown["share"].map(percent)), ["instance", "sweep"], "source")
    text = text.rename(columns={"instance": "problem"})
    text.insert(0, "sweep", text.pop("sweep"))
    return Table("shares", "The shares of variance, as numbers.", found, text, folded=True)


def solvers(analysis: Analysis) -> Table:
    lines = analysis.rivals
    shown = lines.head(MOST_ROWS)
    pairs = zip(shown["ert"], shown["success_rate"], strict=True)
    outcomes = [f"{count(ert)} ({percent(rate)})" if rate else "unsolved" for ert, rate in pairs]
    text = pivot(shown.assign(outcome=outcomes), ["instance"], "line")
    data = lines[["instance", "solver", "ert", "ert_low", "ert_high", "success_rate"]]
    caption = "ERT, the expected evaluations until a success, and in brackets the success rate."
    return Table("solvers", caption, data, text.rename(columns={"instance": "problem"}))


def comparison(analysis: Analysis) -> Table:
    found = analysis.comparison
    winners = found["first"].where(found["better"] == "first", found["second"])
    scope = np.where(found["across_problems"], ", across problems", ", on these problems")
    text = {
        "first against second": found["first"] + " against " + found["second"],
        "at an equal": found["on"],
        **{name: found[name].map(count) for name in ("wins", "losses")},
        "factor": with_interval(found["factor"], found["factor_low"], found["factor_high"]),
        "p, these problems": found["p_runs"].map(_p_value),
        "p, across problems": found["p_problems"].map(_p_value),
        "better": (winners + scope).where(found["better"] != "", "not shown"),
    }
    caption = (
        "Each pair is compared in two ways. At an equal budget, the first wins a problem if most "
        "of its runs end lower. At an equal target, it wins if its expected number of evaluations "
        "(ERT) is lower. The factor is the second’s gap or ERT divided by the first’s, as a "
        "geometric mean with a 95% interval. Gaps within the target count as equal. The p-values "
        "have Holm’s correction."
    )
    return Table("solvers-compared", caption, found, pd.DataFrame(text))


def _p_value(p: float) -> str:
    return "< 0.001" if p < 0.001 else number(p)


def pooled(analysis: Analysis) -> Table:
    found = ert_for(analysis.design) if analysis.info.absolute else pd.DataFrame()
    caption = "ERT over all instances of a function, and in brackets its successes and runs."
    if found.empty:
        return Table("ert", caption, found, found)
    rows = found.head(MOST_ROWS)
    outcomes = rows["ert"].map(count) + [
        f" ({k}/{m})" for k, m in rows[["successes", "runs"]].values
    ]
    text = pivot(rows.assign(outcome=outcomes), ["n", "function"], "solver")
    return Table("ert", caption, found, text.sort_values("n", kind="stable"))


def comparisons(analysis: Analysis, on: Measure) -> Table:
    found = comparisons_for(analysis.design if analysis.info.absolute else analysis.detail, on)
    pairs = found["wins"] + found["losses"] + found["ties"]
    if not (2.0 ** (1 - pairs) * found.groupby("instance")["p"].transform("size") <= LEVEL).any():
        found = found.iloc[:0]  # The runs are too few for any outcome to show something.
    shown = found.head(MOST_ROWS)
    text = {
        "problem": shown["instance"],
        "first": analysis.name_of(shown["first_cell"]),
        "second": analysis.name_of(shown["second_cell"]),
        **{name: shown[name].map(count) for name in ("wins", "losses", "ties")},
        "p (Holm)": shown["p_holm"].map(_p_value),
        "better": shown["better"].replace("", "not shown"),
    }
    tie = "tie" if on == "value" else "are ranked by which reached it sooner"
    caption = (
        f"By {'final value' if on == 'value' else 'value and speed'}: sign tests on runs with the "
        "same seed, with Holm's correction for each problem. The lower "
        f"value wins; two runs that reach the target {tie}."
        + analysis.scope_of_detail
        * (not analysis.info.absolute)
    )
    return Table(f"comparisons-{on}", caption, found, pd.DataFrame(text), folded=len(found) > 12)


def published(analysis: Analysis) -> Iterator[Table]:
    subjects = {
        1: "Case 1 (k_max=100), one option changed at a time",
        2: "Case 2 (k_max=500), one option changed at a time",
        3: "three methods, RPVM being Case 2 with a=0.01",
        4: "robustness, in Case 2 with a=0.01",
    }
    for table, found in analysis.published.groupby("table"):
        records = []
        for cell in found.sort_values("descent", ascending=False, kind="stable").to_dict("records"):
            place = {"row": cell["row"], "problem": PROBLEMS[cell["problem"]]}
            source = "ours" if cell["descent"] else "ours, descent off"
            records.append(place | {"source": "published", "outcome": cell["published"]})
            records.append(place | {"source": source, "outcome": _ours(cell)})
            if cell["row"] == "x":
                of_x = {"source": f"{source}, V of x", "outcome": point(cell["x_var"], 1)}
                records.append(place | of_x)
        text = pivot(pd.DataFrame(records), ["row", "source"], "problem")
        order = pd.Index(found["row"].unique()).get_indexer(text["row"])
        columns = ["row", "source", *(name for name in PROBLEMS.values() if name in text)]
        spread = "" if table == 4 else " Ours is E ± the standard deviation."
        caption = f"Table {table}: {subjects[int(str(table))]}.{spread}"
        text = text.iloc[np.argsort(order, kind="stable")][columns]
        yield Table(f"paper-table-{table}", caption, found.drop(columns="half_digit"), text)


def _ours(cell: dict[Any, Any]) -> str:
    if cell["row"] == "V":
        return number(cell["fun_var"])
    if cell["row"] == "x":
        return f"({', '.join(f'{x:.4f}' for x in np.round(cell['x_mean'], 4) + 0.0)})"
    mean = f"{round(cell['fun_mean'], 5) + 0.0:.5f}"
    if cell["row"] == "E" or np.isnan(cell["fun_var"]):
        return mean
    return f"{mean} ± {number(cell['fun_var'] ** 0.5, 1 if cell['fun_var'] < 1e-4 else 2)}"


def with_interval(
    values: pd.Series, lows: pd.Series, highs: pd.Series, marks: Any = None
) -> list[str]:
    marks = [""] * len(values) if marks is None else marks
    return [
        number(value) + (f" [{number(low)}, {number(high)}]{mark}" if low < high else "")
        for value, low, high, mark in zip(values, lows, highs, marks, strict=True)
    ]


def _rates(analysis: Analysis, rows: pd.DataFrame) -> dict[str, list[str]]:
    """A column, unless it would be empty. Without f*, runs can only agree with the best of them."""
    unknown = rows["f_star"].isna()
    name = "agreement" if unknown.all() else "success or agreement" if unknown.any() else "success"
    texts = [_rate(row, row["cell"] in analysis.identical) for row in rows.to_dict("records")]
    return {name: texts} if {*texts} - {MISSING} else {}


def _rate(row: dict[Any, Any], identical: bool) -> str:
    rate = row["success_rate"]
    if np.isnan(rate) or (row["runs"] == 1 and np.isnan(row["f_star"])):
        return MISSING
    if row["runs"] == 1:
        return f"{count(row['successes'])} of 1"
    ends = f"[{percent(row['success_low'])}, {percent(row['success_high'])}]"
    return f"{percent(rate)} {'(identical runs)' if identical else ends}"


def pivot(long: pd.DataFrame, keys: list[str], across: str) -> pd.DataFrame:
    """The column `outcome` by `keys` and `across`, both in their order of appearance."""
    rows: dict[tuple[Any, ...], dict[Any, Any]] = {}
    for record in long[[*keys, across, "outcome"]].to_dict("records"):
        key = {name: record[name] for name in keys}
        rows.setdefault(tuple(key.values()), key)[record[across]] = record["outcome"]
    return pd.DataFrame(list(rows.values()), columns=[*keys, *long[across].unique()]).fillna("")
