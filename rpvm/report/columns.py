"""A table that is too wide for its page, cut into parts that stand below each other."""

import pandas as pd

_PADDING, _LEAST_WRAPPED, _MOST_WHOLE, _MOST_WORD, _MOST_KEYS = 2, 14, 32, 40, 3


def column_groups(text: pd.DataFrame, room: int) -> list[pd.DataFrame]:
    """Each part fits `room` characters, and repeats the first columns, which name its rows."""
    widths = [_least_width(str(name), column) + _PADDING for name, column in text.items()]
    if sum(widths) <= room:
        return [text]
    keys = 1
    while keys < _MOST_KEYS and text.iloc[:, :keys].astype(str).duplicated().any():
        keys += 1
    keys = keys if sum(widths[:keys]) < 0.7 * room else 1
    left, rest = max(room - sum(widths[:keys]), 1), sum(widths[keys:])
    even = rest / -(-rest // left) if rest else left
    groups: list[list[int]] = [[]]
    for place in range(keys, len(widths)):
        used = sum(widths[one] for one in groups[-1])
        if used and (used + widths[place] > left or used >= even):
            groups.append([])
        groups[-1].append(place)
    return [text.iloc[:, [*range(keys), *group]] for group in groups]


def stays_whole(cell: str) -> bool:
    """Short cells, and numbers with their intervals, are not wrapped."""
    return len(cell) <= _LEAST_WRAPPED or (len(cell) <= _MOST_WHOLE and " [" in cell)


def _least_width(name: str, column: pd.Series) -> int:
    """Headings and long cells wrap between words."""
    cells = {*map(str, column)}
    longest_word = max(len(word) for one in (name, *cells) for word in one.split(" "))
    whole = max((len(one) if stays_whole(one) else _LEAST_WRAPPED for one in cells), default=0)
    return max(min(longest_word, _MOST_WORD), whole)
