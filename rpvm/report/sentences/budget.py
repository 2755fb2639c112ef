"""The findings on the paper's question: how to split a budget between k_max and n_sto."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rpvm.arrays import Ints
from rpvm.formatting import capitalised, count, listed, number, percent
from rpvm.report.analysis import Analysis
from rpvm.stats.budget import budget_planes, counts_evaluations

_PRODUCT = "the product k_max × n_sto"
_DECIDES = {
    "product": "the product decides",
    "k_max": "k_max matters more",
    "n_sto": "n_sto matters more",
    "neither": "neither decides",
}
_PREFER = {
    "either": "the split matters less than the budget's size",
    "k_max": "favour iterations",
    "n_sto": "favour trial points",
    "neither": "no one rule holds",
}
_MANY_AT_THE_TARGET = 0.25


def on_budget(analysis: Analysis) -> Iterator[str]:
    """Three sentences at most. Grids with the same verdict are told together."""
    effects = analysis.budget_effects
    if effects.empty:
        return
    verdicts = effects.groupby("setting", sort=False)["decides"].transform(_usual)
    groups = [group for _, group in effects.groupby(verdicts, sort=False)]
    if len(groups) != 2:
        groups = [effects]
    which = [f"with {listed(g['setting'].unique(), 3)}, " * (len(groups) > 1) for g in groups]
    for words, group in zip(which, groups, strict=True):
        verdict = capitalised(words + _decides(group))
        yield f"{verdict}.{_floor(analysis, group)}{analysis.scope_of_detail}"
    shown = effects[effects["decides"] == _usual(effects["decides"])]
    if len(groups) == 1 and shown["decides"].isin(["product", "k_max", "n_sto"]).any():
        k_max, n_sto = (_gain(shown[f"{name}_gain"].mean()) for name in ("k_max", "n_sto"))
        yield f"There ten times k_max makes the gap {k_max}, and ten times n_sto makes it {n_sto}."
    splits = [w + _prefer(g) for w, g in zip(which, groups, strict=True) if _prefer(g)]
    if splits:
        yield f"To split a budget: {'; '.join(splits)}.{_cost(analysis) * (len(groups) == 1)}"
    elif _usual(effects["decides"]) not in ("unclear", "nothing"):
        yield f"These runs do not show how best to split a number of evaluations.{_cost(analysis)}"


def _rows(analysis: Analysis, group: pd.DataFrame) -> Ints:
    planes = (one for one in budget_planes(analysis.detail) if one.label in {*group["setting"]})
    return np.concatenate([one.rows for one in planes])


def _floor(analysis: Analysis, group: pd.DataFrame) -> str:
    """The verdict knows nothing of what happens below the target."""
    cells = analysis.detail.cells.iloc[_rows(analysis, group)]
    share = cells["successes"].sum() / cells["runs"].sum()
    if not _MANY_AT_THE_TARGET <= share < 1:
        return ""
    return (
        f" Of these runs, {percent(share)} reach the target and count as equal, so another "
        "tolerance may give another answer."
    )


def _cost(analysis: Analysis) -> str:
    """This is why the product and the number of evaluations can give different answers."""
    design, rows = analysis.detail, _rows(analysis, analysis.budget_effects)
    each = design.column("nfev_mean") / design.numbers("k_max") - design.numbers("n_sto")
    if not counts_evaluations(design, rows) or (cost := float(np.median(each[rows]))) < 2:
        return ""
    return f" An iteration costs about {number(cost)} evaluations besides its trial points."


def _usual(verdicts: pd.Series) -> str:
    """The most frequent of those that show something, or "mixed" if it is not most of them."""
    counts = verdicts[~verdicts.isin(["unclear", "nothing"])].value_counts()
    if counts.empty:
        return "nothing" if (verdicts == "nothing").all() else "unclear"
    return str(counts.index[0]) if 2 * counts.iloc[0] > counts.sum() else "mixed"


def _where(group: pd.DataFrame, chosen: pd.Series) -> str:
    if len(group) == 1:
        return f"on {group['instance'].iloc[0]}"
    place, noun = ("on", "problems") if group["instance"].is_unique else ("in", "grids")
    return f"{place} {count(chosen.sum())} of {count(len(group))} {noun}"


def _each(group: pd.DataFrame, column: str, phrases: dict[str, str]) -> str:
    found = [key for key in phrases if (group[column] == key).any()]
    return listed(f"{phrases[key]} {_where(group, group[column] == key)}" for key in found)


def _decides(group: pd.DataFrame) -> str:
    verdict = _usual(group["decides"])
    chosen = group["decides"] == verdict
    where = _where(group, chosen)
    match verdict:
        case "product":
            share = percent(group.loc[chosen, "product_share"].mean())
            explained = f"{share} of the differences between settings"
            return f"{_PRODUCT} decides {where}, where it explains {explained}"
        case "k_max" | "n_sto":
            return f"{_PRODUCT} does not decide: {_DECIDES[verdict]} {where}"
        case "neither":
            return f"neither {_PRODUCT} nor one of its factors decides {where}"
        case "mixed":
            return f"whether {_PRODUCT} decides varies: {_each(group, 'decides', _DECIDES)}"
        case "nothing":
            return "k_max and n_sto change nothing: all runs end alike or within the target"
    return (
        f"these runs do not show whether {_PRODUCT} decides, which takes enough repeats and two "
        "values of each above 0"
    )


def _prefer(group: pd.DataFrame) -> str:
    verdict = _usual(group["prefer"])
    if verdict not in _PREFER:
        return _each(group, "prefer", _PREFER)
    chosen = group["prefer"] == verdict
    advice = _PREFER[verdict] + f" {_where(group, chosen)}" * (len(group) > 1)
    if verdict not in ("k_max", "n_sto"):
        return advice
    change = "ten times" if verdict == "k_max" else "a tenth of"
    gain = _gain(abs(group.loc[chosen, "split_gain"].mean()))
    return f"{advice}, where {change} k_max for the same budget makes the gap {gain}"


def _gain(decades: float) -> str:
    if abs(decades) < 0.02:
        return "no smaller"
    factor = 10 ** min(abs(decades), 300)
    size = "smaller" if decades > 0 else "larger"
    return f"{number(factor, 3 if factor < 1.1 else 2)} times {size}"
