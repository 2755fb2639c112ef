"""Finding a study file, and reading it as editors save it and people type it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from rpvm.errors import InputError, unknown
from rpvm.study.source import StudyText
from rpvm.text import decoded

_MOST_BYTES = 2**20

_UNDECODED = "\N{REPLACEMENT CHARACTER}"
_QUOTED = r'"[^"\n]*"'
_ARGS = r"\bargs[ \t]*=[ \t]*\{[^}]*|\bargs\.\w+|\.args\](?:[^\n]*\n(?![ \t]*\[))*[^\n]*"
_PATH_VALUE = re.compile(
    rf"""{_ARGS}|(?P<path>
    \b(?:objective|jac|method|data|output|file|constraints|start_from|points|perturbation|xi|n_sto)
    [ \t]*=[ \t]*(?:{_QUOTED}|\[(?:{_QUOTED}|\#[^\n]*+|[\s,])*+))""",
    re.VERBOSE,
)
_AMBIGUOUS = (
    (
        r'"[^"]*[\w.:]\\[btnfr][^"]*\.[A-Za-z]\w{0,6}"',
        "TOML reads this backslash as an escape. In a path, write / or use 'single quotes'.",
    ),
    (
        r"\b(repeats|count|max_evals|k_max|n_sto|evals_per_variable)\s*="
        r"[^=]*(?<![\d.])[1-9]\d*\.000(?![\de])",
        "Write a count with no separator, as in 1000, or with _, as in 1_000.",
    ),
)
_BACKSLASH = re.compile(r"\\\\|\\(?!u[0-9a-fA-F]{4})")
_HINTS = (
    (r"[“”‘’„]", 'Use straight quotes: ".'),
    (r"[\u00a0\u200b\u202f\ufeff]", "The line holds an invisible character: type it again."),
    (r"[−–—]", "Use a plain hyphen for a minus sign."),
    (r"\b(True|False|TRUE|FALSE|Inf|INF|Infinity)\b", "Write true, false and inf in lower case."),
    (r"\b(None|null)\b", "Leave the key out for its default, and write inf for an open bound."),
    (r"=\s*-?\d+,\d|\b0,0\d", "Write a decimal point, no thousands comma, and lists in [ ]."),
    (r"(?<![\w.])\.\d|\d\.(?!\d)", "A decimal point needs a digit on both sides."),
    (r"=\s*\[*\s*\(", "Write lists in square brackets."),
    (r"\\", "Put text with backslashes in 'single quotes'."),
    (r"=\s*\[?\s*[A-Za-z][\w .:/-]*[\],]?.*$", "Put text in quotes."),
)


def shipped_folder() -> Path:
    """Inside the package when installed from a wheel, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / "studies" if (package / "studies").is_dir() else package.parent / "studies"


def find_study(name: str | Path) -> Path:
    """A file, a folder with a study.toml, or the name of a shipped study."""
    path = Path(name).expanduser()
    shipped = {file.stem: file for file in shipped_folder().glob("*.toml")}
    for candidate in (path, path / "study.toml", Path(f"{path}.toml"), shipped.get(str(name))):
        if candidate and candidate.is_file():
            return candidate.parent.resolve() / candidate.name
    nearby = [str(file) for file in path.parent.glob("*.toml")]
    raise InputError(unknown("study", str(name), [*shipped, *nearby]))


def read_study(path: Path) -> tuple[dict[str, Any], StudyText]:
    if path.suffix in (".py", ".ipynb", ".yaml", ".yml", ".json", ".csv", ".parquet"):
        raise InputError(f"{path.name} is not a study file in TOML. `rpvm init` writes one.")
    try:
        with path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > _MOST_BYTES:
        raise InputError(f"{path.name} is larger than a study file may be: {_MOST_BYTES:,} bytes")
    source = StudyText(path.name, decoded(raw))
    text = _PATH_VALUE.sub(_with_slashes, source.text or "")
    try:
        keys = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise _syntax_error(path.name, text, error) from None
    _refuse_undecoded(path.name, text, keys)
    _refuse_ambiguous(path.name, text)
    return keys, source


def _with_slashes(found: re.Match[str]) -> str:
    r"""In TOML, "data\new.csv" holds a line break. In a path it can only be Windows' separator."""
    return _BACKSLASH.sub("/", found[0]) if found["path"] else found[0]


def _refuse_ambiguous(name: str, text: str) -> None:
    """Valid TOML that most likely means something else to its writer."""
    for number, line in enumerate(text.split("\n"), 1):
        for pattern, hint in _AMBIGUOUS:
            if re.search(pattern, line.partition("#")[0][:1000]):
                raise InputError(f"{name}, line {number}: {line.strip()[:200]}\n{hint}")


def _refuse_undecoded(name: str, text: str, keys: dict[str, Any]) -> None:
    """A legacy code page cannot be told from another, which is harmless in comments alone."""
    if _UNDECODED not in repr(keys):
        return
    lines = [
        (number, line) for number, line in enumerate(text.split("\n"), 1) if _UNDECODED in line
    ]
    in_values = [found for found in lines if _UNDECODED in found[1].partition("#")[0]] or lines
    for number, line in in_values[:1]:
        raise InputError(
            f"{name}, line {number}: {line.strip()}\nThe file is in a legacy code page, so this "
            "text cannot be read for certain. Save the file as UTF-8."
        )


def _syntax_error(name: str, text: str, error: Exception) -> InputError:
    found = re.search(r"\(at line (\d+), column \d+\)", str(error))
    lines = text.rstrip().split("\n")
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line, cause = lines[number - 1].strip()[:200], str(error).partition(" (at ")[0]
    hints = [hint for pattern, hint in _HINTS if re.search(pattern, line.partition("#")[0])]
    if _UNDECODED in line:
        hints = ["Save the file as UTF-8."]
    elif re.search("overwrite|twice", cause):
        hints = ["Give a key once. Each problem or solver has its own [[double-bracketed]] header."]
    return InputError(
        f"{name}, line {number}: not valid TOML ({cause}): {line}\n{''.join(hints[:1])}".strip()
    )
