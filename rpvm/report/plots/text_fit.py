"""Users' names in figures: never read as mathematics, never unprintable, never too wide."""

from functools import cache

import matplotlib as mpl
from matplotlib import font_manager

FONT_SIZE = 9
"""Lengths in figures are inches at this size of text, and grow with the text."""
_FALLBACKS = (
    *("Noto Sans CJK JP", "Noto Sans CJK SC", "Arial Unicode MS", "PingFang SC"),
    *("Microsoft YaHei", "Malgun Gothic", "Droid Sans Fallback", "WenQuanYi Zen Hei"),
)


def font_families() -> list[str]:
    """The caller's font, then matplotlib's own and those installed here for further scripts."""
    chosen = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    installed = {font.name for font in font_manager.fontManager.ttflist}
    names = dict.fromkeys([chosen.family_name, "DejaVu Sans", *_FALLBACKS])
    return [name for name in names if name in installed]


def width(text: str) -> float:
    """In inches."""
    return sum(_advance(character) or 0.0 for character in _printable(text))


def fit(text: str, inches: float, lines: int = 1) -> str:
    """`text` for matplotlib, in so many lines of that width. Any excess is cut from the middle."""
    rest = _printable(text)
    done: list[str] = []
    while len(done) < lines - 1 and width(rest) > inches:
        end = _fitting(rest, inches)
        end = rest.rfind(" ", end // 2, end) + 1 or end
        done.append(rest[:end].rstrip())
        rest = rest[end:]
    if width(rest) > inches:
        half = (inches - width("…")) / 2
        rest = f"{rest[: _fitting(rest, half)]}…{rest[len(rest) - _fitting(rest[::-1], half) :]}"
    return "\n".join([*done, rest]).replace("$", r"\$")


def _fitting(text: str, inches: float) -> int:
    for length, character in enumerate(text):
        inches -= _advance(character) or 0.0
        if inches < 0:
            return length
    return len(text)


def _printable(text: str) -> str:
    """A character that no font has becomes its code, so that names stay distinct."""
    return "".join(c if _advance(c) is not None else ascii(c)[1:-1] for c in " ".join(text.split()))


def _advance(character: str) -> float | None:
    return _advance_in(tuple(mpl.rcParams["font.family"]), character)


@cache
def _advance_in(families: tuple[str, ...], character: str) -> float | None:
    for family in families:
        path = font_manager.findfont(font_manager.FontProperties(family=[family]))
        font = font_manager.get_font(path)
        if font.get_char_index(ord(character)):
            font.set_size(FONT_SIZE, 72)
            return float(font.load_char(ord(character)).linearHoriAdvance) / 65536 / 72
    return None
