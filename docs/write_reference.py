"""Makes reference/api.md from the public docstrings: python docs/write_reference.py"""

import inspect
import re
from functools import cached_property
from pathlib import Path

import rpvm

HEAD = """\
# The Python interface

These are the public names. `python docs/write_reference.py` makes this page from their docstrings.
"""
_SECTION = re.compile(r"^(\w+)\n-{3,}\n", re.MULTILINE)
_ITEM = re.compile(r"^(\S.*)\n((?:    .*\n?)+)", re.MULTILINE)
_EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


def markdown(docstring):
    """From NumPy's style, whose sections list names with indented text below them."""
    text, *rest = _SECTION.split(docstring)
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        items = [f"| `{name}` | {' '.join(words.split())} |" for name, words in _ITEM.findall(body)]
        table = "\n".join([f"| {title} | |", "|---|---|", *items]) + "\n\n"
        text += body if title == "Examples" else table
    return _EXAMPLE.sub(r"```pycon\n\g<0>\n```", text).strip()


def call(name, function):
    signature = inspect.signature(function)
    bare = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name != "self"
    ]
    return name + str(inspect.Signature(bare))


def members(name, owner):
    for key, member in vars(owner).items():
        if not key.startswith("_"):
            if isinstance(member, property | cached_property):
                yield f"`{name}.{key}`", member
            elif inspect.isroutine(member):
                yield f"`{call(f'{name}.{key}', getattr(owner, key))}`", getattr(owner, key)


def page():
    parts = [HEAD.strip()]
    for module in (rpvm, rpvm.problems, rpvm.stats, rpvm.report):
        parts += [f"## `{module.__name__}`", inspect.getdoc(module)]
        for name in module.__all__:
            if inspect.ismodule(thing := getattr(module, name)):
                continue
            parts.append(f"### `{module.__name__}.{name}`")
            if inspect.isfunction(thing) or name in ("Command", "Optimizer", "Study"):
                parts.append(f"`{call(name, thing)}`")
            parts.append(markdown(inspect.getdoc(thing)))
            for title, member in members(name, thing) if inspect.isclass(thing) else ():
                parts.append(f"{title}\\\n{markdown(inspect.getdoc(member))}")
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    (Path(__file__).parent / "reference" / "api.md").write_text(page(), encoding="utf-8")
