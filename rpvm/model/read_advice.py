"""When a program's output cannot be read: the `read` lines that would fit it."""

import difflib
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice

from rpvm.model.columns import cells_of, separator_of
from rpvm.model.numbers import number_in, plain_text
from rpvm.model.readings import Reading, label_pattern

Texts = Mapping[str, bytes]
"""What a program has written, by the name of each file, and by "" what it has printed."""

_MOST_LINES, _MOST_SHOWN, _MOST_TRIED = 2000, 8, 60
_ALIKE = 0.7
_LABEL = re.compile(r"(?<!\S)([^\W\d][^=:\n]{0,60}?\s*[=:])\s*[-+]?\.?\d\S*")
_WORDS_THEN_NUMBER = re.compile(r"\s*([^\W\d][^\d=:]{0,60}?)\s+[-+]?\.?\d\S*(?: \w{1,5})?\s*")


def lines_for_any(texts: Texts) -> list[str]:
    """For a program without `read`: lines for its most likely outputs, and a goal."""
    ranks = {one: _rank(one, _counts(one, texts)) for one in _fitting(texts)}
    found: dict[str, Reading] = {}
    for one in (one for one in ranks if ranks[one] <= max(min(ranks.values()), 1)):
        found.setdefault(_name_for(one), one)
    names = sorted(found, key=lambda name: ranks[found[name]])[:_MOST_SHOWN]
    lines = [f"read.{name} = {found[name].as_written()}" for name in names]
    single = [n for n in names if not found[n].column or len(_numbers(found[n], texts)) == 1]
    guess = "# This goal is a guess. Name the output that you want, after min or max."
    return [*lines, guess, f'goal = "min {single[0]}"'] if single else lines


def lines_in_place_of(name: str, readings: Mapping[str, Reading], texts: Texts) -> list[str]:
    """One suggestion: a line for this reading, and lines for the later ones that also fail."""
    if not (lines := _line_for(name, readings, texts)):
        return []
    later = [*readings][[*readings].index(name) + 1 :]
    for other in (one for one in later if not _numbers(readings[one], texts)):
        lines += _line_for(other, readings, texts)
    return ["\n  ".join(lines)]


def _line_for(name: str, readings: Mapping[str, Reading], texts: Texts) -> list[str]:
    """A line for the most similar reading that works, and that no other output uses.

    One file of several is never offered: it would leave out the corner that has failed.
    """
    wanted = readings[name]
    if wanted.pattern or len(wanted.files) > 1 or re.search(r"[*?[]", "".join(wanted.files)):
        return []
    taken = {_subject(one) for other, one in readings.items() if other != name}
    alike = [one for one in _fitting(texts) if (one.column is None) == (wanted.column is None)]
    alike = [replace(one, take=wanted.take, count=wanted.count) for one in alike]
    alike = [one for one in (*alike, *_respelt(wanted, texts)) if one.files == wanted.files]
    alike = [one for one in alike if _likeness(wanted, one) >= _ALIKE]
    alike.sort(key=lambda one: -_likeness(wanted, one))
    below = replace(wanted, column=1)
    tried = [below] * (wanted.column is None and _is_alone_below(below, texts)) + alike
    own = plain_text(texts.get("".join(wanted.files), b"")).lower()
    if _subject(wanted) and _subject(wanted) not in " ".join(re.findall(r"\w+", own)):
        tried[:0] = [replace(wanted, files=(file,) * bool(file)) for file in texts]
    tried = [one for one in tried if one != wanted and _subject(one) not in taken]
    working = (one for one in tried if _numbers(one, texts))
    return [f"read.{name} = {one.as_written()}" for one in islice(working, 1)]


def _is_alone_below(reading: Reading, texts: Texts) -> bool:
    """Whether its label is the title of a table with one column."""
    return bool(reading.after) and not _numbers(replace(reading, column=2), texts)


def text_near(reading: Reading, raw: bytes) -> str:
    """The lines around the one that is most like what was sought, or else the last ones."""
    lines = [line.rstrip()[:200] for line in _last_lines(raw) if line.strip()]
    words = set(re.findall(r"\w{2,}", _subject(reading) or (reading.pattern or "").lower()))
    shared = [sum(word in line.lower() for word in words) for line in lines]
    most = max(shared, default=0)
    place = len(shared) - 1 - shared[::-1].index(most) if most else len(lines) - 3
    near = "\n".join(f"  | {line}" for line in lines[max(place - 2, 0) : place + 3])
    return near + _on_whole_words(reading.after, near)


def _on_whole_words(label: str | None, text: str) -> str:
    """Otherwise the text would seem to hold the label that it is said to lack."""
    if not label or re.search(label_pattern(label), text):
        return ""
    found = re.search(rf"[\w.-]*{label_pattern(label, whole_words=False)}\w*", text)
    return (
        f"\nA label matches whole words, so {label!r} does not match {found[0]!r}." if found else ""
    )


def _last_lines(raw: bytes) -> list[str]:
    return plain_text(raw).rsplit("\n", _MOST_LINES)[-_MOST_LINES:]


def _subject(reading: Reading) -> str:
    named = reading.column if isinstance(reading.column, str) else reading.after
    return " ".join(re.findall(r"\w+", named or "")).lower()


def _likeness(wanted: Reading, found: Reading) -> float:
    """A label may be abbreviated, or have a prefix: ngspice prints "gain" as "ac1.gain"."""
    bare = replace(found, after=re.sub(r"^(\w+\.)+(?=\w)", "", found.after or ""))
    sought, subjects = _subject(wanted), [_subject(found), _subject(bare)]
    begins = bool(sought) and subjects[0].startswith(f"{sought} ")
    begins |= sought.isalpha() and len(subjects[1]) > 3 and sought.startswith(subjects[1])
    ratios = (difflib.SequenceMatcher(None, sought, one).ratio() for one in subjects)
    return max(*ratios, _ALIKE * begins)


def _name_for(reading: Reading) -> str:
    if reading.after and reading.column:  # Brackets there name all of the table's columns.
        reading = replace(reading, after=reading.after.partition(" (")[0])
    return re.sub(r"\W", "", "_".join(_subject(reading).split()[:2]), flags=re.ASCII) or "value"


def _rank(reading: Reading, counts: bool = False) -> int:
    """Banners and timings have several words and no =, and a program's sizes are whole numbers."""
    label = reading.after or ""
    if reading.column is not None:
        return 1 + 4 * counts
    return 4 * counts + (0 if re.fullmatch(r"\S+ ?[=:]", label) else 3 - label.endswith("="))


def _counts(reading: Reading, texts: Texts) -> bool:
    return all(one.is_integer() for one in _numbers(reading, texts))


def _respelt(wanted: Reading, texts: Texts) -> Iterator[Reading]:
    """With the words at the start of a line as the text above its table."""
    if wanted.after and wanted.column is not None:
        lines = _last_lines(texts.get("".join(wanted.files), b""))
        starts = {" ".join(line.split()[: len(wanted.after.split())]) for line in lines}
        yield from (replace(wanted, after=one) for one in sorted(starts) if one[:1].isalpha())


def _numbers(reading: Reading, texts: Texts) -> list[float]:
    try:
        return reading.numbers_in(texts.get("".join(reading.files), b""))
    except ValueError:
        return []


def _fitting(texts: Texts) -> Iterator[Reading]:
    for file, raw in texts.items():
        lines = [line[:300] for line in _last_lines(raw) if re.search(r"[^\s=_-]", line)]
        found = dict.fromkeys([*_labels(lines), *_tables(lines)])
        tried = [replace(one, files=(file,) * bool(file)) for one in found]
        yield from (one for one in sorted(tried, key=_rank)[:_MOST_TRIED] if _numbers(one, texts))


def _labels(lines: list[str]) -> Iterator[Reading]:
    for line, below in reversed([*zip(lines, [*lines[1:], ""], strict=False)]):
        # The title of a table may end in a number too, such as its time.
        alone = None if _are_numbers(below.split()) else _WORDS_THEN_NUMBER.fullmatch(line)
        for label in _LABEL.findall(line) or ([alone[1]] if alone else []):
            yield Reading(after=" ".join(label.split()))


def _tables(lines: list[str]) -> Iterator[Reading]:
    for above, line in zip(["", *lines], lines, strict=False):
        cells, heading = (cells_of(one, separator_of(one)) for one in (line, above.lstrip("#% ")))
        if not _are_numbers(cells) or _are_numbers(heading):
            continue
        if len(heading) == len(cells) and all(number_in(cell) is None for cell in heading):
            yield from (Reading(column=cell) for cell in reversed(heading))
        elif label := re.match(r"\s*([^\W\d].*?)(\s+[-+]?\d\S*)?\s*$", above):
            yield Reading(after=" ".join(label[1].split()), column=len(cells))
        elif not above:
            yield Reading(column=len(cells))


def _are_numbers(cells: list[str]) -> bool:
    return bool(cells) and all(number_in(cell) is not None for cell in cells)
