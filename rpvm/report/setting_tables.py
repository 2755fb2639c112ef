"""The tables of settings that form no grid: the best of them, and the indices of their options."""

import pandas as pd

from rpvm.formatting import MISSING, count, number, percent
from rpvm.report.analysis import Analysis
from rpvm.report.tables import MOST_ROWS, Table, pivot, with_interval

_MOST_SETTINGS = 10


def best_settings(analysis: Analysis) -> Table:
    rankings = [ranking for ranking in analysis.rankings.values() if len(ranking)]
    if not rankings:
        return Table("best-settings", "", pd.DataFrame(), pd.DataFrame())
    shown = pd.concat([ranking.head(_MOST_SETTINGS) for ranking in rankings], ignore_index=True)
    text = {
        "setting": analysis.short_names(shown["solver"]),
        "may be best": shown["may_be_best"].map({True: "yes", False: "no"}),
        "gap": with_interval(shown["gap"], shown["gap_low"], shown["gap_high"]),
        "fresh gap": shown["fresh_gap"].map(number).replace(MISSING, ""),
        "at target": shown["success_rate"].map(percent),
        **({"failed": shown["failed"].map(count)} if shown["failed"].any() else {}),
        "evaluations": shown["nfev_mean"].map(count),
    }
    caption = (
        "The settings with the smallest gap, as a geometric mean over all problems and repeats in "
        "which none counts as less than its target. The 95% intervals hold for all settings at "
        "once, so they are wider than a paired test needs. The fresh gap is what the choice of the "
        "first gives on repeats that had no part in it."
    )
    return Table("best-settings", caption, pd.concat(rankings), pd.DataFrame(text))


def option_indices(analysis: Analysis) -> Table:
    found = analysis.indices
    shown = found[found["verdict"] == "ok"].head(MOST_ROWS)
    numbers = shown[["total", "total_low", "total_high", "influential"]].itertuples(index=False)
    outcomes = [
        f"{percent(total)} [{percent(low)}, {percent(high)}]" + "†" * (not influential)
        for total, low, high, influential in numbers
    ]
    keys = ["solver"] * (len(analysis.setting_groups) > 1) + ["instance"]
    text = pivot(shown.assign(outcome=outcomes), keys, "option")
    caption = (
        "Each option's share of the variance in log gap between settings, with its interactions: "
        "so the shares can add up to more than 100%. Brackets hold 95% intervals, and † marks an "
        "option for which no effect is shown."
    )
    return Table("option-indices", caption, found, text.rename(columns={"instance": "problem"}))
