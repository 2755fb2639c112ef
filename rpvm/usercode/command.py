"""`Command`: a program as its owner describes it, checked before anything is run."""

import os
import re
import shlex
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from rpvm.errors import InputError
from rpvm.goal.goal import check_names
from rpvm.model.decks import formats_in, places_of, template_text
from rpvm.model.program import Program, has_folder, on_the_path
from rpvm.model.variables import Variable, Variables, rounded
from rpvm.usercode.code_files import present_hash
from rpvm.usercode.files import is_users_file, missing, names_in_folder, path_from
from rpvm.usercode.read_keys import inside, read_readings, read_texts

File = str | os.PathLike[str]
_OPERATOR = re.compile(r"\d?(>>?|<)&?\S*|&>\S*|\|\|?|&&?|;")
_QUOTED = re.compile(r"""'[^']*'|"(?:[^"\\]|\\.)*"|\\.""")
_SCRIPTS = ".py", ".sh", ".R", ".jl"
_SYSTEM = ("/usr/bin", "/bin", "/usr/sbin", "/sbin")


class Prepared(NamedTuple):
    program: Program
    data: dict[str, str]
    """The file for each name in an evaluation's folder."""
    installed: str
    """The hash of a program that is not shipped."""
    variables: Variables
    args: dict[str, list[Any]]
    """The variables and args as the program gets them, once formats have rounded them."""
    has_formats: bool


class Command:
    """A program as the model. Give it to `minimize` as `fun`, or to `Study` as `objective`.

    Each evaluation runs the program in a new folder, without a shell. The problem must have named
    `variables`.

    Parameters
    ----------
    command
        A command line, or a list of its words. `{name}` is replaced by the value of that variable,
        and `{name:12.5e}` writes the value in the given format.
    templates
        A dict that maps each input file of the program to its template. Before each evaluation,
        every `{name}` in the template is filled in, and the file is written into the folder.
    output
        The file to which the program writes its result. By default, the result is the last line
        that the program prints. In either case it consists of numbers, or of a JSON object with the
        key "fun".
    data
        Files, folders or glob patterns to copy into the folder. The files that `command` names are
        copied in any case.
    read
        A dict that says where to find each output. Give the label that stands before the number, or
        a dict with `after`, `pattern` or `column`, and optionally `file`, `take`, `count` and
        `decimal`.
    success_text, failure_text
        An evaluation fails if the program does not print `success_text`, or if it prints
        `failure_text`. With `success_text`, the exit code is ignored. To look for the text in a
        file, give a dict with `text` and `file`.

    Examples
    --------
    >>> model = Command("./simulate deck.in", {"deck.in": "deck.template"}, data=["mesh.dat"])
    """

    def __init__(
        self,
        command: str | Sequence[File],
        templates: Mapping[str, File] | None = None,
        output: File | None = None,
        data: File | Iterable[File] = (),
        *,
        read: Mapping[str, Any] | None = None,
        success_text: Any = None,
        failure_text: Any = None,
    ) -> None:
        if not isinstance(templates, Mapping | None):
            raise InputError(
                'templates must give the template of each file, as in {"deck.in": "deck.template"}'
            )
        self.words = _words(command)
        self.templates = {
            inside(_text(name)): _text(one) for name, one in (templates or {}).items()
        }
        self.output = None if output is None else inside(_text(output))
        self.data = [*map(_text, [data] if isinstance(data, str | os.PathLike) else data)]
        self.readings = read_readings(read, self.output)
        self.success_texts = read_texts(success_text, "success_text")
        self.failure_texts = read_texts(failure_text, "failure_text")
        read_from = {name for reading in self.readings.values() for name in reading.files}
        for name in {self.output, *read_from} & {*self.templates}:
            raise InputError(f"{name} is both the output and made from a template")

    def __repr__(self) -> str:
        return f"Command({shlex.join(self.words)!r})"


def name_of(command: Command) -> str:
    """The program's name, or the script's if an interpreter runs one."""
    scripts = [word for word in command.words[:3] if word.endswith(_SCRIPTS)]
    return Path([*scripts, command.words[0]][0]).stem


def prepared(
    command: Command,
    home: Path,
    variables: Variables | None,
    args: Mapping[str, list[Any]],
    vector: bool,
    needed: list[str],
    data: Iterable[str] = (),
) -> Prepared:
    """Check a command, and read its files. `args` has lists of values, `needed` names outputs."""
    if not variables:
        raise InputError("a command needs variables, which it uses by name, as in {width}")
    for name in set(args) & set(variables.names):
        raise InputError(f"{name!r} is both a variable and among args")
    names = [*variables.names, *args]
    words, first, installed = command.words, command.words[0], ""
    templates = {name: _read(path_from(home, one)) for name, one in command.templates.items()}
    texts = [*words, *map(template_text, templates.values())]
    formats = formats_in(texts, {one.name: _examples(one) for one in variables.members} | {**args})
    _check_use(names, texts)
    if command.readings:
        check_names(needed, [*command.readings])
    reading = command.readings, command.success_texts, command.failure_texts
    program = Program(words, templates, command.output, vector, frozenset(), *reading)
    made = {*templates, *program.results}
    _check_words(words, names, made, home)
    named = [
        word
        for word in words[0 if has_folder(first) else 1 :]
        if _normal(word) not in made and _names_a_file(home, word)
    ]
    if not (places_of(names).search(first) or _normal(first) in templates):
        found = _find_program(first, home)
        installed = "" if first in named or _is_common(found, home) else present_hash(found)
    outside = frozenset(word for word in named if _normal(word).startswith("../"))
    patterns = [*command.data, *data, *(word for word in named if word not in outside)]
    files = {k: v for k, v in names_in_folder(patterns, home).items() if k not in made}
    if any(map(formats.get, variables.names)):
        each = [(one, formats.get(one.name)) for one in variables.members]
        variables = Variables(tuple(one.with_formats(own) if own else one for one, own in each))
    written = {k: [rounded(v, formats[k]) if formats.get(k) else v for v in args[k]] for k in args}
    program = replace(program, outside=outside)
    return Prepared(program, files, installed, variables, written, bool(formats))


def _examples(variable: Variable) -> list[Any]:
    return [*variable.values] or [1 if variable.integer else 0.5]


def _normal(word: str) -> str:
    return os.path.normpath(word).replace(os.sep, "/")


def _is_path(thing: Any) -> bool:
    return isinstance(thing, str | os.PathLike)


def _text(path: Any) -> str:
    if not _is_path(path):
        raise InputError(f"expected the name of a file, not {path!r:.80}")
    return str(os.fspath(path))


def _words(command: Any) -> tuple[str, ...]:
    if isinstance(command, str):
        line = command.replace("\\\n", " ")
        if os.sep == "\\":  # There a backslash is part of a path, and escapes nothing.
            line = re.sub(r"'[^']*'|\\", lambda found: found[0] * (1 + (found[0] == "\\")), line)
        try:
            words = shlex.split(line)
        except ValueError as error:
            raise InputError(f"the command {command!r:.200} cannot be read: {error}") from None
        bare = _QUOTED.sub("_", line).split()
        shell = [word for word in bare if _OPERATOR.fullmatch(word) or word.endswith(";")]
        for word in shell or [word for word in bare[:1] if re.match(r"\w+=", word)]:
            raise InputError(
                f"the command runs without a shell, so {word} would be passed on as it is. Put "
                "such lines in a script, and give that as the command."
            )
    else:
        many = isinstance(command, Sequence)
        words = [os.fspath(w) if _is_path(w) else str(w) for w in (command if many else [command])]
    if not words or not words[0] or any("\0" in word for word in words):
        raise InputError(f"the command must name a program, not {command!r:.80}")
    return tuple(words)


def _names_a_file(home: Path, word: str) -> bool:
    return not Path(word).anchor and os.path.isfile(home / word)  # noqa: PTH113


def _read(file: Path) -> bytes:
    if not file.is_file():
        raise missing("template", file)
    try:
        return file.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the template {file}: {error.strerror}") from None


def _check_use(names: list[str], texts: list[str]) -> None:
    for name in names:
        if not any(map(places_of([name]).search, texts)):
            near = re.compile(rf"\$?\{{\s*{re.escape(name)}\b[^{{}}\n]{{0,20}}\}}", re.IGNORECASE)
            seen = [found[0] for found in map(near.search, texts) if found]
            raise InputError(
                f"{name!r} is used nowhere: write {{{name}}} in the command or in a template"
                + "".join(f", and not {text}" for text in seen[:1])
            )


def _check_words(words: Sequence[str], names: list[str], made: set[Any], home: Path) -> None:
    for word in words[1:2]:
        script = word.endswith(_SCRIPTS) and not re.search(r"[\s{=]", word)
        if script and _normal(word) not in made and not (home / word).exists():
            raise missing("script", Path(os.path.normpath(home / word)))
    found = (re.fullmatch(r"[-\w./=]*\{([A-Za-z_]\w*)\}[\w./]*", word) for word in words)
    for name in {one[1] for one in found if one} - {*names}:
        text = f"{{{name}}} in the command names no variable, and is passed on as it is"
        warnings.warn(text, RuntimeWarning, stacklevel=2)


def _find_program(word: str, home: Path) -> Path:
    if not has_folder(word):
        if found := on_the_path(word):
            return Path(found)
        hint = f" For the file of that name, write ./{word}" * _names_a_file(home, word)
        raise InputError(f"the program {word!r} cannot be found on the PATH.{hint}")
    file = home / word
    if not file.is_file():
        raise missing("program", Path(os.path.normpath(file)))
    if not os.access(file, os.X_OK):
        raise InputError(f"the program {word} may not be run. Allow it: chmod +x {word}")
    with file.open("rb") as stream:
        first = stream.readline(500)
    if first.startswith(b"#!") and first.endswith(b"\r\n") and os.name == "posix":
        raise InputError(f"the script {word} has Windows' line ends, and cannot be started")
    return file


def _is_common(program: Path, home: Path) -> bool:
    """An interpreter or a system tool differs between machines, and is no part of a model."""
    same = program.resolve() == Path(sys.executable).resolve()
    return same or str(program.parent) in _SYSTEM or not is_users_file(program, home)
