"""Numbers as simulators write them. What is in doubt is never taken for one."""

import math
import re

from rpvm.text import decoded

_DIGITS = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)"
# Fortran writes D or Q for E, and leaves the letter out of an exponent with three digits.
_FINITE = rf"(?P<digits>{_DIGITS})(?:[edq](?P<power>[-+]?\d+)|(?P<bare>[-+]\d{{3}})(?![\d.]))?"
_NAN = r"[-+]?(?:[qs]?nan[qs]?(?:\(\w*\))?|1\.#(?:[qs]nan|ind)0*)"
_INFINITY = r"[-+]?(?:infinity|inf|1\.#inf0*)"
_NUMBER = re.compile(rf"(?:(?P<nan>{_NAN})|(?P<inf>{_INFINITY}))(?!\w)|{_FINITE}", re.I | re.ASCII)
_GAP = re.compile(
    r"""[-+\d.]*\*{2,30}[-+\d.]*|--?|[–—?]|""|n[/.]?a\.?|<na>|none|null|nil|missing|undef(ined)?"""
    r"|error|fail(ed)?|diverged|aborted|overflow|#(n/a|div/0!|value!|num!|ref!)|",
    re.I,
)
# An SI prefix, an exponent that is cut off, or the rest of a time, a fraction or a range.
_GOES_ON = re.compile(
    r"[fpnuµμmkKMGTx*\0]|[eEdDqQ](?![a-zA-Z])|[.:/'’_\u00a0\u202f]\d|-(?!\S)"
    r"| ?[×x*·] ?10| [eE][-+]?\d"
)
_GROUPED = re.compile(r"[-+]?(?:\d+,\d|\d{1,3}(?:\.\d{3})+,\d|\d{1,3} \d{3}(?!\d))")
_COLOUR = re.compile(r"\x1b\[[\d;]*[A-Za-z]")
_SWAPPED = str.maketrans(",.", ".,")


def plain_text(raw: bytes) -> str:
    text = decoded(raw).replace("\ufeff", "").replace("\N{MINUS SIGN}", "-")
    return _COLOUR.sub("", text)


def number_in(word: str, decimal: str = ".") -> float | None:
    """None unless the word is one number."""
    found = _NUMBER.fullmatch(word if decimal == "." else word.translate(_SWAPPED))
    return _value(found) if found else None


def number_that_begins(text: str, decimal: str = ".") -> float | None:
    """A unit or further text may follow it, but nothing that could be a part of it."""
    text = text if decimal == "." else text.translate(_SWAPPED)
    if not (found := _NUMBER.match(text)) or _GOES_ON.match(text, found.end()):
        return None
    summed = not found["power"] and re.match(r"[-+]\.?\d", text[found.end() :])
    return None if summed or _GROUPED.match(text) else _value(found)


def is_gap(word: str) -> bool:
    """Whether it stands where a number is missing, as Fortran's ****** does."""
    return bool(_GAP.fullmatch(word))


def _value(found: re.Match[str]) -> float | None:
    if found["nan"]:
        return math.nan
    if found["inf"]:
        return -math.inf if found[0].startswith("-") else math.inf
    if found["bare"] and "." not in found["digits"]:
        return None
    return float(f"{found['digits']}e{found['power'] or found['bare'] or 0}")
