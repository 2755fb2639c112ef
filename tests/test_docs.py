"""The docs' examples run and print what is shown, and their links lead somewhere."""

import re
import runpy
import shlex

import pytest
from study_support import ROOT, command

import rpvm

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+)([^\n]*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def assert_shown(shown, printed):
    """`shown` is a part of `printed`. Spaces and rules do not count, and ... is any text."""
    shown, printed = (" ".join(text.replace("─", " ").split()) for text in (shown, printed))
    parts = (re.escape(part.strip()) for part in shown.split("..."))
    assert re.search(".*?".join(parts), printed), printed


@each_page
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    """A block with title="NAME" is a file. Lines of a `console` block are rpvm's commands.

    A `text output` block shows what the block before it prints.
    """
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, attributes, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        title, printed = re.search(r'title="(.*)"', attributes), capsys.readouterr().out
        if attributes.strip() == "output":
            assert_shown(text, printed)
        elif title or language == "toml":
            (tmp_path / (title[1] if title else "example.toml")).write_text(text, encoding="utf-8")
            if not title:
                rpvm.Study.from_file("example.toml")
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "console":
            for line in re.findall(r"^\$ rpvm (.*)", text, re.MULTILINE):
                assert command(*shlex.split(line, comments=True)) == 0, line


def anchors(page):
    headings = re.findall(
        r"^#+ (.*)", BLOCK.sub("", page.read_text(encoding="utf-8")), re.MULTILINE
    )
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_reference_is_that_of_the_docstrings():
    page = runpy.run_path(str(ROOT / "docs" / "write_reference.py"))["page"]()
    assert page == (ROOT / "docs/reference/api.md").read_text(encoding="utf-8")
