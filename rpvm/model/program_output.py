"""Reading the result at the end of a program's output: numbers, or JSON."""

import json
import math
import re
from typing import Any

from rpvm.model.numbers import is_gap, number_in, plain_text

_JSON_START = re.compile(r'^[ \t]*(?:\{\s*(?:"|\Z)|\[\s*(?:[-+\d.\[]|nan|inf|\Z))', re.M | re.I)
_JSON_WORD = re.compile(r'"(?:[^"\\\n]|\\.)*"|[^\s,:\[\]{}"]+')
_JSON_TOKEN = re.compile(rf"\s*(?:([\[{{])|([\]}}])|([,:])|({_JSON_WORD.pattern}))")
_WITH_DECIMAL_COMMA = re.compile(r"[-+]?\d+(\.\d{3})*,\d+([edq][-+]?\d+)?[,;]?", re.I)


def read_result(raw: bytes, vector: bool, whole_file: bool, decimal: str = ".") -> Any:
    """Raises ValueError with the cause.

    A vector may take several lines: in a file of its own, or if it has one number on each.
    """
    if not (text := plain_text(raw).rstrip()):
        raise ValueError("is empty")
    if (found := _json_at_end(text)) is not None:
        return found
    lines = [line for line in text.split("\n") if line.strip() or not whole_file]
    if not (rows := [_numbers(last := lines.pop(), decimal)])[0]:
        raise ValueError(f"must end in numbers or JSON, but ends in {last.strip()[-200:]!r}")
    used = [last]
    while vector and lines and (whole_file or len(rows[0]) == 1):
        if not (row := _numbers(line := lines.pop(), decimal)):
            _refuse_a_gap(lines, line.strip(), whole_file, decimal)
        if not row or not (whole_file or len(row) == 1 or _has_decimal_comma(line)):
            break
        rows.append(row)
        used.append(line)
    if decimal == ".":
        _refuse_decimal_commas(used)
    if len({line.lstrip().startswith("(") for line in used}) > 1:
        raise ValueError("has some of its numbers in brackets, which may stand for a minus sign")
    return [number for row in reversed(rows) for number in row]


def _has_decimal_comma(line: str) -> bool:
    return bool(_WITH_DECIMAL_COMMA.fullmatch(line.strip().replace('"', "")))


def _refuse_decimal_commas(lines: list[str]) -> None:
    """Unless another line shows that commas separate numbers."""
    doubtful = [*filter(_has_decimal_comma, lines)]
    if doubtful and len(doubtful) == sum("," in line for line in lines):
        raise ValueError(
            f"has {doubtful[0].strip()!r}, which may be one number or two. Separate numbers by "
            'spaces or, for a decimal comma, give read.fun = { decimal = "," }'
        )


def _refuse_a_gap(earlier: list[str], line: str, whole_file: bool, decimal: str) -> None:
    """A number that cannot be read, such as Fortran's ****, must not shorten the vector."""
    words = _words(line, decimal)
    garbled = line and all(is_gap(one) or number_in(one, decimal) is not None for one in words)
    stars = "**" in line and not re.search("[a-z]", line, re.I)
    if any(_numbers(one, decimal) for one in (earlier if whole_file else earlier[-1:] * stars)):
        raise ValueError(f"has {line[-200:]!r} between its numbers")
    if garbled or re.match(r'"?[-+]?\.?\d\S*$', line):
        raise ValueError(f"has {line[-200:]!r} in place of a number")


def _json_at_end(text: str) -> Any:
    """The last line of JSON that is cut off may well be a number. Each part is read once."""
    end, last_line = 0, text.rfind("\n") + 1
    while start := _JSON_START.search(text, end):
        end, closed = _end_of_json(text, start.start())
        if closed and end == len(text):
            try:
                return json.loads(_JSON_WORD.sub(_as_json, text[start.start() :]))
            except (ValueError, RecursionError):
                return None
        if start.start() == last_line:
            bare = _JSON_WORD.sub("", text[last_line:])
            closed = bare.count("{") + bare.count("[") <= bare.count("}") + bare.count("]")
        if not closed and (end == len(text) or start.start() == last_line):
            raise ValueError("is cut off in the middle of its JSON")
    return None


def _end_of_json(text: str, place: int) -> tuple[int, bool]:
    """How far the text reads as JSON from here, and whether its brackets are closed there."""
    depth, after_value = 0, False
    while token := _JSON_TOKEN.match(text, place):
        opening, closing, _, word = token.groups()
        is_value = word and (word[0] == '"' or word in ("true", "false", "null"))
        is_stray = word and not is_value and number_in(word) is None
        if (after_value and (opening or word)) or is_stray:
            break
        place, after_value = token.end(), bool(closing or word)
        if not (depth := depth + bool(opening) - bool(closing)):
            return place, True
    return place, False


def _as_json(word: re.Match[str]) -> str:
    if re.fullmatch(r"-?(0|[1-9]\d*)", word[0]):
        return word[0]
    number = math.nan if word[0] == "null" else number_in(word[0])
    return word[0] if number is None else json.dumps(number)


def _words(line: str, decimal: str) -> list[str]:
    line = line.strip()
    if line[:1] + line[-1:] in ("[]", "()"):
        line = line[1:-1].strip()
    marks = ",;" if decimal == "." else ";"
    words = re.split(rf"\s*[{marks}]\s*|\s+", line.rstrip(marks))
    return [word[1:-1] if len(word) > 2 and word[0] == word[-1] == '"' else word for word in words]


def _numbers(line: str, decimal: str) -> list[float]:
    """None at all, unless the line holds nothing else."""
    if decimal == "." and re.search(r"\d,\d", line) and re.search(r"[\d.][\s;]+[-+\d]", line):
        return []  # Decimal commas.
    numbers = [number_in(word, decimal) for word in _words(line, decimal)]
    return [] if None in numbers else [number for number in numbers if number is not None]
