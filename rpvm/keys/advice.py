"""The message for an unknown key."""

import re
import tomllib
from collections.abc import Collection, Iterable

from rpvm.errors import MOST_LISTED, did_you_mean, likeness, unknown
from rpvm.formatting import listed
from rpvm.keys.other_words import HINTS, LOCAL_METHODS, Hint
from rpvm.keys.tables import CALL, OF_A_PROBLEM, OF_A_STUDY, PROBLEM, SOLVER, Table

_MISSPELT = 0.9
"""The least likeness at which a key is taken for one of another table or another tool."""
_REFERENCE = "docs/reference/study-file.md"
_OPTIONS = "The methods' options are described in docs/reference/methods.md."


def unknown_key(
    key: object,
    table: Table,
    known: Iterable[str] | None = None,
    kind: str = "key",
    methods: Collection[str] = (),
    reference: str = _REFERENCE,
) -> str:
    """`known` has the keys that this table takes here, and `methods` those with such an option."""
    known = [one for one in (table.keys if known is None else known) if one != key]
    advice = _advice(str(key), table, known, is_option=bool(methods))
    if methods:
        owners = listed(map(repr, methods), MOST_LISTED)
        if advice:
            advice += f" If you meant the option of {owners}, choose another method."
        else:
            advice = f"It belongs to {owners}, and not to this method."
    if not advice:
        likely, noun = did_you_mean(key, known), "keywords" if table is CALL else "keys"
        advice = f"{likely} All {noun} are listed in {reference}.".strip()
        if not likely and len(known) <= MOST_LISTED:
            advice = f"The keys here are {listed(known, MOST_LISTED)}."
        if table is SOLVER or kind == "option":
            advice += f" {_OPTIONS}"
    return f"unknown {kind} {key!r}. {advice}"


def unknown_method(name: object, known: Iterable[str]) -> str:
    is_local = any(likeness(name, one) == 1 for one in LOCAL_METHODS)
    advice = " For a single local search, leave method out and give restarts=0."
    return unknown("method", name, known) + advice * is_local


def _advice(key: str, table: Table, known: list[str], is_option: bool) -> str:
    """Nothing if the key is most likely a misspelling of a known one."""
    hints = [hint for hint in HINTS if _applies(hint, table, known)]
    homes = {} if key in table.keys else _homes(table)
    words = [*known, *homes, *(word for hint in hints for word in _words(hint, table))]
    word = max(words, key=lambda word: likeness(key, word))
    if word in known or likeness(key, word) < (1 if is_option else _MISSPELT):
        return ""
    hints = [hint for hint in hints if word in _words(hint, table)]
    for hint in (hint for hint in hints if _fits(hint, table, known)):
        return _worded(hint, table)
    if word in homes and table is CALL and homes[word] in OF_A_STUDY:
        return "" if is_option else f"{word} is a key of rpvm.Study, but not of this function."
    if word in homes:
        return f"{word} belongs {_place(word, homes[word], table)}."
    return _worded(hints[0], table, elsewhere=True)


def _homes(table: Table) -> dict[str, Table]:
    """For each key that this table lacks, the first table that has it."""
    tables = reversed((*OF_A_STUDY, *OF_A_PROBLEM))
    return {key: one for one in tables for key in one.keys if key not in table.keys}


def _words(hint: Hint, table: Table) -> list[str]:
    local = hint.table is table or (table is CALL and hint.table in OF_A_STUDY)
    return hint.words.split() + hint.local_words.split() * local


def _fits(hint: Hint, table: Table, known: list[str]) -> bool:
    """Whether the user can follow the hint in the table at hand."""
    if hint.table is table:
        return not hint.key or hint.key in known
    return hint.table in OF_A_STUDY and table not in OF_A_PROBLEM and hint.key in known


def _applies(hint: Hint, table: Table, known: list[str]) -> bool:
    """Whether the user can follow the hint in this table or in another."""
    if _fits(hint, table, known):
        return True
    if table is CALL:
        return hint.table in OF_A_PROBLEM or (not hint.key and hint.table is PROBLEM)
    return hint.table not in (table, CALL)


def _worded(hint: Hint, table: Table, elsewhere: bool = False) -> str:
    if not (example := hint.example):
        return hint.note
    if table is CALL:
        example = f"{hint.key}={tomllib.loads(example)[hint.key]!r}"
    if re.search(r"=.*\d", example):
        example += " (with your own value)"
    if elsewhere:
        example += f", which belongs {_place(hint.key, hint.table, table)}"
    return f"Write it as {example}. {hint.note}".strip()


def _place(key: str, home: Table, table: Table) -> str:
    if not home.parent:
        return home.place
    if table is CALL:
        return f"{home.place}, as in {home.parent}={{'NAME': {{{key!r}: ...}}}}"
    return f"{home.place}, as in {home.parent}.NAME = {{ {key} = ... }}"
