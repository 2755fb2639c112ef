"""The findings on a sample."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from rpvm.formatting import count, counted, listed, number, percent
from rpvm.report.samples.analysis import MOST_OUTPUTS, TOLD_OUTPUTS, SampleAnalysis, Sampled
from rpvm.report.samples.phrases import digits_for, interval, share_of, share_text, with_index
from rpvm.report.samples.requirement_sentences import at_looser_limits, on_requirements
from rpvm.sampling.designs import DRAWN, GRID, ONE_AT_A_TIME, TABLE
from rpvm.sampling.scatter import on_percents_of_zero
from rpvm.stats.failed_region import Region
from rpvm.stats.sampled import ALL

_DESIGNS = {
    "sobol": "from Sobol’s sequence",
    "lhs": "of a Latin hypercube",
    "random": "drawn at random",
    GRID: "on a grid",
    ONE_AT_A_TIME: "that change one variable at a time",
    TABLE: "from a table",
}
_SLIGHT = 0.01


def described(group: Sampled) -> str:
    info = group.info
    around = f" around {'the best' if info.at_centre else 'one'} point" * bool(info.centre)
    repeats = f", each evaluated {info.repeats} times" * (info.repeats > 1)
    return f"{counted(info.count, 'point')} {_DESIGNS[info.design]}{around}{repeats}."


Headlines = list[tuple[str, str]]
"""Each with the section of the page that lacks it, if one does."""


def headlines(samples: SampleAnalysis) -> tuple[Headlines, Headlines, Headlines]:
    """The first findings on scatter, those on other samples, and the findings that follow them."""
    scatter: Headlines = []
    others: Headlines = []
    further: Headlines = []
    named = len(samples.by_name) > 1 or bool(samples.info.planned)
    for name, groups in samples.by_name.items():
        if not groups:
            continue
        if len(groups) == 1:
            section, own = "", _chief(groups[0]) if named else findings(groups[0])
        else:
            section, own = f"sample {name}", [*_across_instances(samples, name)]
        first = scatter if groups[0].scatters else others
        if not named:
            first += [(section, text) for text in own]
        elif own:
            first.append((section, f"Sample “{name}”: {own[0]}"))
            further += [("", f"Sample “{name}”: {' '.join(own[1:])}")] * (len(own) > 1)
    return scatter, others, further


def on_unfinished_samples(samples: SampleAnalysis) -> Iterator[str]:
    done = {(r["sample"], r["instance"]): r["points"] for r in samples.yields.to_dict("records")}
    for name in samples.by_name:
        infos = [one for one in samples.infos if one.name == name]
        if lacking := listed(one.instance for one in infos if not one.count):
            yield f"The sample “{name}” was skipped on {lacking}, where no point is feasible."
        distinct = [*{one.key or one.instance: one for one in infos}.values()]
        made = sum(done.get((name, one.instance), 0) for one in distinct)
        if made < (planned := sum(one.planned for one in distinct)):
            progress = f"{count(made)} of its {counted(planned, 'point')} are done"
            yield f"The sample “{name}” is unfinished: {progress}."


def _across_instances(samples: SampleAnalysis, name: str) -> Iterator[str]:
    """The range of the shares, and the first findings on the instance that does worst."""
    groups, rows = samples.by_name[name], samples.rows_of(samples.yields, name)
    whole = rows[rows["requirement"] == ALL].sort_values("share", kind="stable").to_dict("records")
    told: list[str] = []
    if has_limits := len(whole) < len(rows):
        what = "yield" if groups[0].scatters else "share of points that meet all requirements"
        low, high = (f"{share_of(row)} on {row['instance']}" for row in (whole[0], whole[-1]))
        own_limits = " at each design’s own limits" * bool(groups[0].swept)
        looser = (text for one in groups for text in at_looser_limits(one, one.info.instance))
        told = [*islice(looser, TOLD_OUTPUTS)]
        yield " ".join([f"The {what}{own_limits} ranges from {low} to {high}.", *told[:1]])
        yield from told[1:]
    elif output := next(iter(groups[0].outputs), None):
        rows = samples.rows_of(samples.summary, name).dropna(subset="mean")
        means = rows[rows["output"] == output].sort_values("mean").to_dict("records")
        if len(means) > 1:
            low, high = (
                f"{number(r['mean'], 4)} on {r['instance']}" for r in (means[0], means[-1])
            )
            yield f"The mean of {output} ranges from {low} to {high}."
    group = next((one for one in groups if one.info.instance == whole[0]["instance"]), groups[0])
    chief = _chief(group)[has_limits and group.failures < group.rows :]
    if own := [text for text in chief if text not in told]:
        which = "does worst" if has_limits else "serves as an example"
        yield f"{group.title} {which}. {' '.join(own)}"


def _chief(group: Sampled) -> list[str]:
    """For a page that has more to tell. The sample's own section has the rest."""
    if group.failures == group.rows:
        return findings(group)
    limits, outputs = [*on_requirements(group)], [*islice(_outputs(group), 1)]
    failed = [f"{count(group.failures)} of {counted(group.rows, 'point')} failed."]
    chief = limits if group.scatters and limits else limits[:1] + outputs
    return chief + _without_scatter(group) + failed * bool(group.failures)


def findings(group: Sampled) -> list[str]:
    if group.failures == group.rows:
        return [f"All {counted(group.rows, 'point')} have failed.", _first_cause(group)]
    parts = [*on_requirements(group), *_without_scatter(group), *_failures(group)]
    parts += _missing_outputs(group)
    if not group.outputs:
        parts.append(
            "No output is a number, so there are no statistics. The values are in samples.parquet."
        )
    parts += _outputs(group) if not (group.scatters and group.requirements) else []
    parts += _doubts_on_indices(group)
    if group.outside:
        parts.append(f"Some points lie beyond the bounds of {listed(group.outside)}.")
    if len(group.summary) > MOST_OUTPUTS:
        parts.append(f"Figures and indices cover the first {MOST_OUTPUTS} outputs.")
    return parts


def _without_scatter(group: Sampled) -> list[str]:
    names = [axis.name for axis in group.info.axes if axis.percent_of_zero]
    return [on_percents_of_zero(names)] if names else []


def _failures(group: Sampled) -> Iterator[str]:
    if not group.failures:
        return
    share = share_text(group.failures / group.rows)
    opening = f"{count(group.failures)} of {counted(group.rows, 'point')} failed ({share})."
    yield f"{opening}{_where(group, group.regions, group.failures, 'fail')} {_first_cause(group)}"


def _missing_outputs(group: Sampled) -> Iterator[str]:
    for names, lacking, regions in group.missing_outputs:
        opening = (
            f"{counted(lacking, 'point')} gave no value for {listed(names)}, but did not fail."
        )
        yield opening + _where(group, regions, lacking, "give none")


def _where(group: Sampled, regions: list[Region], points: int, verb: str) -> str:
    if not (regions and (region := regions[0]).shown):
        return " They do not clearly cluster in any one variable’s range." * (points > 1)
    one = group.inputs[region.variable]
    low, high = one.text(region.low), one.text(region.high)
    side = f"≤ {high}" if region.low <= one.values.min() else f"≥ {low}"
    side = f"= {low}" if region.low == region.high else side
    some = "All" if region.failed == points else count(region.failed)
    rate = share_text(region.failed / region.points)
    return f" {some} of them have {one.name} {side}, where {rate} of the points {verb}."


def _first_cause(group: Sampled) -> str:
    return f"The {'commonest ' * (len(group.causes) > 1)}cause is: {group.causes[0].text}"


def _outputs(group: Sampled) -> Iterator[str]:
    for name in [*group.outputs][:TOLD_OUTPUTS]:
        row: Any = group.summary.loc[name]
        if row["min"] == row["max"]:
            yield f"{name} is {number(row['min'], 6)} at every point."
        elif row["points"]:
            size = _size(row, group.info.design in DRAWN)
            yield f"{name} {size}. {_depends(group, name)}".strip()
    claimed = [one for one in group.indices.values() if one.verdict != "constant"]
    if claimed and all(one.verdict == "ok" for one in claimed):
        most = zip(group.inputs, np.max([one.total_high for one in claimed], axis=0), strict=True)
        if slight := [one.name for one, high in most if high < _SLIGHT]:
            verb = "causes" if len(slight) == 1 else "each cause"
            scope = "every output’s" if len(claimed) > 1 else "the"
            yield f"{listed(slight, 8)} {verb} less than {percent(_SLIGHT)} of {scope} variance."


def _size(row: Any, drawn: bool) -> str:
    digits = digits_for(row)
    if not drawn:
        return f"ranges from {number(row['min'], digits)} to {number(row['max'], digits)}"
    ends = interval(row["mean_low"], row["mean_high"], lambda value: number(value, digits))
    mean = number(row["mean"], digits) + ends * bool(row["trusted"])
    return f"has a mean of {mean} and a standard deviation of {number(row['std'], 3)}"


def _depends(group: Sampled, name: str) -> str:
    order = group.mattering(name)[:3]
    if group.info.design == ONE_AT_A_TIME and len(order) > 1:
        swings = [(group.inputs[i].name, group.swing(group.outputs[name], i)) for i in order]
        each = listed(f"{variable} (by {number(by, 3)})" for variable, by in swings if by)
        return f"When one variable changes at a time, it changes most with {each}." * bool(each)
    found = group.indices.get(name)
    if not found or found.verdict != "ok":
        return ""
    if not found.influential.any():
        return "The sample cannot tell which variables affect it."
    each = listed(with_index(group, found, place) for place in order)
    noise = f" These shares leave out noise, which is {percent(found.noise)} of its variance."
    return f"By total index, it depends most on {each}." + noise * bool(found.noise > _SLIGHT)


def _doubts_on_indices(group: Sampled) -> Iterator[str]:
    """Why an output has none, or what limits them. Outputs with one note are told together."""
    notes: dict[tuple[bool, str], list[str]] = {}
    for name, found in group.indices.items():
        if found.note and found.verdict != "constant":
            notes.setdefault((found.verdict == "ok", found.note), []).append(name)
    ordered = sorted(notes.items(), key=lambda pair: pair[0][0])
    for (claimed, note), names in ordered[:TOLD_OUTPUTS]:
        which = f" for {listed(names)}" * (len(names) < len(group.indices))
        opening = f"A note on the Sobol indices{which}: " * bool(which)
        yield (opening if claimed else f"There are no Sobol indices{which}. ") + note
    if rest := [name for _, names in ordered[TOLD_OUTPUTS:] for name in names]:
        yield f"The table of indices has notes on {listed(rest)} too."
