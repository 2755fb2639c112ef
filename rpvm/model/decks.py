"""Filling values into a program's templates and command, as `{name}` or `{name:format}`."""

import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from rpvm.errors import InputError
from rpvm.text import encoding_of

# Python's formats for numbers and texts. A space after the colon is YAML's, unless a type follows.
_FORMAT = (
    r"(?P<align>[^{}\n\w]?[<>^]|0[<>^])?(?P<flags>(?:[-+]| (?=[#\d.]*[eEfFgGd]\}))?#?0?)"
    r"(?P<width>[1-9]\d{0,3})?(?P<digits>(?:\.\d{1,2})?[eEfFgGds]?)"
)
_OTHER_FORMAT = r"(?::[%(]?[A-Za-z]{0,2}[-+\d,_]*\.?\d+[A-Za-z%)]{0,2}|:%\w+|![rsa]|:,)"


def places_of(names: Iterable[str]) -> re.Pattern[str]:
    """But not the shell's `${name}`."""
    name = "|".join(map(re.escape, names))
    return re.compile(rf"(?<!\$)\{{(?P<name>{name})(?::(?P<format>{_FORMAT}))?\}}")


def filled(text: str, values: Mapping[str, Any]) -> str:
    """Raises ValueError for a value that is wider than its field, since it would be misread."""

    def field(place: re.Match[str]) -> str:
        written = _written(values[place["name"]], place)
        if place["width"] and len(written) > int(place["width"]):
            raise ValueError(
                f"{place[0]} has no room for {written}. Widen it, or narrow the bounds"
            )
        return written

    return places_of(values).sub(field, text)


def formats_in(texts: Iterable[str], examples: Mapping[str, list[Any]]) -> dict[str, list[str]]:
    """For each name with a format, those that round it. `examples` are values that it may have."""
    found: dict[str, list[str]] = {}
    names, places = "|".join(map(re.escape, examples)), places_of(examples)
    for text in texts:
        for other in re.finditer(rf"(?<!\$)\{{(?:{names}){_OTHER_FORMAT}\}}", places.sub("", text)):
            raise InputError(
                f"{other[0]} has no format that can be filled in. Write one as in Python, such as "
                "{name:12.5e}, {name:.3f} or {name:5d}"
            )
        for place in {one[0]: one for one in places.finditer(text) if one["format"]}.values():
            _check(place, examples[place["name"]])
            rounds = place["digits"] not in ("", "d", "s")
            found.setdefault(place["name"], []).extend([place["digits"]] * rounds)
        _warn_of_formulas(text, examples)
    return found


def _warn_of_formulas(text: str, names: Iterable[str]) -> None:
    """In SPICE, {L*0.1} is a formula, and the program knows L only if the deck defines it."""
    formulas = [
        one
        for one in re.findall(r"(?<!\$)\{[\w .,+*/^()-]+\}", text)
        if re.search(r"[-+*/^(]", one) and not re.search(r"\w +\w", one)  # Not a block of code.
    ]
    for name in names:
        word = rf"(?<![\w.]){re.escape(name)}(?![\w(])"
        used = next((one for one in formulas if re.search(word, one)), None)
        if used and not re.search(rf"{word} *=", text, re.IGNORECASE):
            mended = f"{{{name}}}".join(re.split(word, used))
            warnings.warn(
                f"{used} is passed on as it is, because only {{{name}}} is filled in. To use the "
                f"value of {name} there, write {mended}",
                RuntimeWarning,
                stacklevel=2,
            )


def _check(place: re.Match[str], values: list[Any]) -> None:
    for value in {type(one): one for one in values}.values():
        try:
            _written(value, place)
            if isinstance(value, str | bool) and place["digits"] not in ("", "s"):
                raise ValueError
        except (TypeError, ValueError):
            hint = ". For whole numbers, give integer = true" * (type(value) is float)
            raise InputError(f"{place[0]} cannot write a value such as {value!r}{hint}") from None


def _written(value: Any, place: re.Match[str]) -> str:
    if place["flags"] or place["digits"] not in (None, "", "s"):
        untyped = type(value) is int and place["digits"][-1:].isdigit()
        return format(float(value) if untyped else value, place["format"])
    text = str(value).lower() if isinstance(value, bool) else _spelt(value)
    align = place["align"] or ("<" if isinstance(value, str) else ">")
    return format(text, align + (place["width"] or ""))


def _spelt(value: Any) -> str:
    """A float has just the digits that give it back, and a point: to YAML, 1e-05 is a text."""
    if isinstance(value, float):
        return re.sub(r"^(-?\d)e", r"\1.0e", str(value))
    if isinstance(value, list):
        each = (_spelt(one) if isinstance(one, float | list) else repr(one) for one in value)
        return f"[{', '.join(each)}]"
    return str(value)


def template_text(template: bytes) -> str:
    """Bytes of any other code page pass through unchanged."""
    return template.decode(*_codec(template))


def filled_template(template: bytes, values: Mapping[str, Any]) -> bytes:
    return filled(template_text(template), values).encode(*_codec(template))


def _codec(template: bytes) -> tuple[str, str]:
    encoding = encoding_of(template)
    if encoding == "utf-8" or len(template) % 2:
        return "utf-8", "surrogateescape"
    return encoding, "surrogatepass"
