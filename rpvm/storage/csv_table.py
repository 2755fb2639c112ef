"""A CSV file as people type it, or as spreadsheets save it."""

import codecs
import io
from pathlib import Path

import pandas as pd
from pyarrow import csv


def read_csv(path: Path) -> pd.DataFrame:
    """The header tells the separator. With semicolons, decimals may have a comma."""
    lines = [line for line in _decoded(path.read_bytes()).splitlines() if line.strip()]
    separator = max(",;\t", key="".join(lines[:1]).count)
    commas = separator == ";" and "." not in "".join(lines[1:])
    table = csv.read_csv(
        io.BytesIO("\n".join([*lines, ""]).encode()),
        parse_options=csv.ParseOptions(delimiter=separator),
        convert_options=csv.ConvertOptions(decimal_point="," if commas else "."),
    ).to_pandas()
    return pd.DataFrame(table.rename(columns=str.strip).replace(r"^\s+|\s+$", "", regex=True))


def _decoded(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252")
