"""What a study of methods opens with: how to spend a budget, and which solver is better."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from rpvm.formatting import capitalised, count, counted, listed, number, percent
from rpvm.report.analysis import Analysis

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
_MOST_RIVALS = 3


def on_success_rates(analysis: Analysis) -> Iterator[str]:
    lines = analysis.rivals
    if lines.empty or not lines["successes"].any():
        return
    rates = lines.groupby("line", sort=False)["success_rate"].mean()
    rates = rates.sort_values(ascending=False, kind="stable")
    shares = "; ".join(f"{percent(rate)} with {name}" for name, rate in rates.items())
    yield f"The share of runs that reached the target is {shares}."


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
        yield f"{capitalised(words + _decides(group))}.{analysis.scope_of_detail}"
    shown = effects[effects["decides"] == _usual(effects["decides"])]
    if len(groups) == 1 and shown["decides"].isin(["product", "k_max", "n_sto"]).any():
        k_max, n_sto = (_gain(shown[f"{name}_gain"].mean()) for name in ("k_max", "n_sto"))
        yield f"There ten times k_max makes the gap {k_max}, and ten times n_sto makes it {n_sto}."
    splits = [w + _prefer(g) for w, g in zip(which, groups, strict=True) if _prefer(g)]
    if splits:
        yield f"To split a budget: {'; '.join(splits)}."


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
            return f"{_PRODUCT} decides {where}, where it explains {share} of the differences"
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
    return f"{_times(10 ** min(abs(decades), 300))} {'smaller' if decades > 0 else 'larger'}"


def _times(factor: float) -> str:
    return f"{number(factor, 3 if factor < 1.1 else 2)} times"


def on_solvers(analysis: Analysis) -> Iterator[str]:
    """The leader against those that come nearest."""
    table = analysis.comparison
    if table.empty:
        return
    flipped = table.rename(columns=_SIDES).assign(score=-table["score"])
    flipped[["factor", "factor_low", "factor_high"]] **= -1.0
    flipped["better"] = table["better"].map({"first": "second", "second": "first", "": ""})
    both, lines = pd.concat([table, flipped]), _with_largest_budgets(analysis)
    both = both[both["first"].isin(lines) & both["second"].isin(lines)]
    if both.empty:
        return
    leader, *others = both.groupby("first", sort=False)["score"].mean().nlargest(99).index
    for other in others[:_MOST_RIVALS]:
        pair = both[(both["first"] == leader) & (both["second"] == other)]
        if len(pair):
            budget, target = pair.to_dict("records")
            yield f"{_verdict(pair)} {_at_budget(budget)} {_at_target(target)}"
    if rest := others[_MOST_RIVALS:]:
        yield f"The table of pairs also compares {leader} with {listed(rest, 8)}."


def _with_largest_budgets(analysis: Analysis) -> set[str]:
    """Of lines that differ in max_evals alone, the longest stands for the solver."""
    design, lines = analysis.design, analysis.rivals
    if "max_evals" not in design.settings:
        return {*lines["line"]}
    keys = design.settings.assign(_label=design.labels).loc[lines.index]
    keys = keys.sort_values("max_evals").drop(columns="max_evals").assign(_on=lines["instance"])
    return {*lines["line"][keys.drop_duplicates(keep="last").index]}


_SIDES = {"first": "second", "wins": "losses", "factor_low": "factor_high"}
_SIDES |= {value: key for key, value in _SIDES.items()}


def _verdict(pair: pd.DataFrame) -> str:
    first, second, problems = pair[["first", "second", "problems"]].iloc[0]
    shown = pair[pair["better"] != ""]
    if shown.empty:
        return f"Neither {first} nor {second} is shown to be better."
    if shown["better"].nunique() > 1:
        lower, sooner = shown["first"].where(shown["better"] == "first", shown["second"])
        return f"Each has a lead: {lower} ends lower, and {sooner} reaches the target sooner."
    winner, loser = (first, second) if shown["better"].iloc[0] == "first" else (second, first)
    opening = f"{winner} is better than {loser}"
    if (across := shown[shown["across_problems"]]).size:
        return f"{opening} across problems ({_p(across['p_problems'].min())})."
    p = _p(shown["p_runs"].min())
    if problems == 1:
        return f"{opening} on this problem ({p})."
    return f"{opening} on these problems taken together ({p}), but perhaps not on others."


def _p(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def _at_budget(row: dict[Any, Any]) -> str:
    if not row["wins"] + row["losses"] and row["factor"] == 1:
        return "At equal budgets they end alike."
    tally = f" ends lower on {_tally(row, 'higher')}, and" * (row["problems"] > 1)
    if not row["factor_problems"]:
        return f"At equal budgets, {row['first']} ends lower on {_tally(row, 'higher')}."
    opening = f"At equal budgets, {row['first']}{tally}"
    return f"{opening} has a gap that is {_factor(row, 'smaller', 'larger')}."


def _at_target(row: dict[Any, Any]) -> str:
    if not row["factor_problems"] + row["wins"] + row["losses"]:
        return "Neither reaches the target."
    if not row["factor_problems"]:
        alone = {row["first"]: row["wins"], row["second"]: row["losses"]}
        where = listed(f"{name} on {counted(n, 'problem')}" for name, n in alone.items() if n)
        return f"Only one reaches the target: {where}."
    needs = f"{row['first']} needs {_factor(row, 'fewer evaluations', 'more evaluations')}"
    if row["problems"] == 1:
        return f"To reach the target, {needs}."
    both = f"On the {count(row['factor_problems'])} that both solve"
    return f"It reaches the target sooner on {_tally(row, 'later')}. {both}, {needs}."


def _tally(row: dict[Any, Any], otherwise: str) -> str:
    wins = f"{count(row['wins'])} of {counted(row['problems'], 'problem')}"
    return wins + f" and {otherwise} on {count(row['losses'])}" * bool(row["losses"])


def _factor(row: dict[Any, Any], less: str, more: str) -> str:
    factor, low, high = row["factor"], row["factor_low"], row["factor_high"]
    if factor < 1:
        factor, low, high, less = 1 / factor, 1 / high, 1 / low, more
    digits = 3 if factor < 1.1 or high < 1.2 * low else 2
    interval = f" (95% interval: {number(low, digits)} to {number(high, digits)})"
    return f"{number(factor, digits)} times {less}{interval * bool(low < high)}"
