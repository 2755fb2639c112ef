"""Tables as CSV, Markdown and LaTeX. Whatever a name holds, it stays text."""

import os
import re
import unicodedata
from collections.abc import Callable
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from rpvm.errors import InputError, unknown
from rpvm.fitting.fit import Fit
from rpvm.formatting import number
from rpvm.report.fits.text import rows_of

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

Format = Literal["csv", "markdown", "latex"]
SUFFIXES: dict[str, Format] = {".csv": "csv", ".md": "markdown", ".tex": "latex"}

_DIGITS, _MOST_DIGITS = 10, 17
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|∞)")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_MARKDOWN = re.compile(r"[\\`*\[\]<>|$~&!#]|(?<![^\W_])_|_(?![^\W_])")
# Variables often have Greek names, which pdfLaTeX does not read.
_GREEK = {
    letter: unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
}
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    # After the \\ that ends a row, a bare [ or * would be read as its argument.
    | {"[": "{[}", "]": "{]}", "*": "{*}"}
    | {"×": r"$\times$", "∞": r"$\infty$", "±": r"$\pm$", "…": r"\dots{}", "–": "--"}
    | {"≤": r"$\le$", "≥": r"$\ge$", "†": r"\dag{}", "²": "$^2$"}
    | {k: f"$\\{name.lower() if k.islower() else name.title()}$" for k, name in _GREEK.items()}
)


def export(
    table: "pd.DataFrame | OptimizeResult",
    path: str | os.PathLike[str],
    *,
    digits: int | None = None,
) -> None:
    """Write `table` to a local .csv, .md or .tex file, in UTF-8, as `format_table` gives it."""
    file = Path(path)
    if file.suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot export to {file}: the name must end in .csv, .md or .tex")
    text = format_table(table, SUFFIXES[file.suffix.lower()], digits=digits)
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(text.encode())
    except OSError as error:
        raise InputError(f"cannot export to {file}: {error.strerror}") from None


def format_table(
    table: "pd.DataFrame | OptimizeResult",
    format: Format = "markdown",
    *,
    digits: int | None = None,
) -> str:
    """Return `table` as text, in the format "markdown", "csv" or "latex".

    `table` is a DataFrame, or the result of a fit, whose table is written as it is printed.
    `digits` is the number of significant digits for a DataFrame. By default, CSV keeps every digit,
    and the other formats keep ten. The LaTeX table needs the package `booktabs`. A named index is
    written as columns, and an index without a name is left out.
    """
    if digits is not None and not (isinstance(digits, Integral) and 1 <= digits <= _MOST_DIGITS):
        raise InputError(f"digits must be a whole number from 1 to {_MOST_DIGITS}, not {digits!r}")
    if not isinstance(table, pd.DataFrame):
        if not isinstance(fit := getattr(table, "_fit", None), Fit):
            kind = type(table).__name__
            raise InputError(f"the table must be a DataFrame or a fit's result, not a {kind}")
        if digits:
            raise InputError("a fit is rounded by its errors. With digits, give fit.parameters")
        table = pd.DataFrame(rows_of(fit))
    if format not in _WRITERS:
        raise InputError(unknown("format", format, _WRITERS))
    named = any(name is not None for name in table.index.names)
    return _WRITERS[format](table.reset_index(drop=not named, allow_duplicates=True), digits)


def _csv(table: pd.DataFrame, digits: int | None) -> str:
    if digits:
        table = table.astype(object).map(lambda value: _rounded(value, digits))
    safe = pd.DataFrame(
        {
            place: column if _is_numeric(column) else column.astype(object).map(_csv_cell)
            for place, (_, column) in enumerate(table.items())
        }
    )
    header = [_csv_cell(name) for name in _header(table)]
    return safe.to_csv(index=False, header=header, lineterminator="\r\n")


def _rounded(value: Any, digits: int) -> Any:
    if isinstance(value, np.ndarray | list | tuple):
        return [_rounded(item, digits) for item in np.asarray(value, dtype=object)]
    return float(f"{value:.{digits}g}") if isinstance(value, float | np.floating) else value


def _csv_cell(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return str(value.tolist())
    # A spreadsheet runs text that starts like a formula, unless an apostrophe comes first.
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value


def _markdown(table: pd.DataFrame, digits: int | None) -> str:
    header, *body = _rows(table, digits, lambda text: _MARKDOWN.sub(r"\\\g<0>", text))
    rule = ["---:" if _is_numeric(column) else "---" for _, column in table.items()]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *body))


def _latex(table: pd.DataFrame, digits: int | None) -> str:
    rows = _rows(table, digits, lambda text: text.translate(_LATEX))
    header, *body = (" & ".join(row) + r" \\" for row in rows)
    alignment = "".join("r" if _is_numeric(column) else "l" for _, column in table.items())
    opening = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", header, r"\midrule"]
    return "\n".join([*opening, *body, r"\bottomrule", r"\end{tabular}", ""])


def _rows(table: pd.DataFrame, digits: int | None, escape: Callable[[str], str]) -> list[list[str]]:
    rows = [_header(table), *table.itertuples(index=False, name=None)]
    return [
        [escape(" ".join(_text(value, digits or _DIGITS).split())) for value in row] for row in rows
    ]


def _header(table: pd.DataFrame) -> list[str]:
    parts = (name if isinstance(name, tuple) else (name,) for name in table.columns)
    return [" ".join(str(word) for word in words if word != "") for words in parts]


def _text(value: Any, digits: int) -> str:
    if isinstance(value, np.ndarray | list | tuple):
        return f"({', '.join(_text(item, digits) for item in value)})"
    if pd.isna(value):
        return ""
    return number(float(value), digits) if isinstance(value, float | np.floating) else str(value)


def _is_numeric(column: pd.Series) -> bool:
    return bool(pd.api.types.is_numeric_dtype(column))


_WRITERS = {"csv": _csv, "markdown": _markdown, "latex": _latex}
