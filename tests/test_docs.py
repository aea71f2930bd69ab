"""The documentation's code runs, its links resolve and docs/api.md lists what is public.

A page's Python blocks run in order, as a script in an empty folder, and then any `test_` functions
that they define. A block is left out if the line above it is an HTML comment that says why.
"""

import ast
import importlib
import pkgutil
import re
import sys
from collections import Counter
from pathlib import Path
from types import ModuleType
from urllib.parse import unquote

import nvsde
import nvsde.generated
import pytest
from markdown_it import MarkdownIt
from matplotlib import pyplot
from nvsde.cli import COMMANDS

ROOT = Path(__file__).parent.parent
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def tokens_of(page):
    return MarkdownIt("commonmark").enable("table").parse(page.read_text("utf-8"))


def plain(inline):
    return "".join(t.content for t in inline.children if t.type in ("text", "code_inline"))


def run_page(page):
    lines = ["", *page.read_text("utf-8").splitlines()]
    script = sys.modules["__main__"] = ModuleType("__main__")
    for token in tokens_of(page):
        if token.type == "fence" and token.info.split()[:1] == ["python"]:
            above = token.map[0]
            source = "\n" * (above + 1) + token.content  # tracebacks give the page's own lines
            tree = ast.parse(source, str(page))
            if not re.fullmatch(r"\s*<!--.*\w.*-->\s*", lines[above]):
                exec(compile(tree, str(page), "exec"), vars(script))
    for name, function in list(vars(script).items()):
        if name.startswith("test_") and callable(function):
            function()


def anchors_of(page):
    """As GitHub names them."""
    tokens = tokens_of(page)
    titles = [plain(tokens[i + 1]) for i, t in enumerate(tokens) if t.type == "heading_open"]
    slugs = Counter(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles)
    return {f"{slug}-{k}" if k else slug for slug, count in slugs.items() for k in range(count)}


def broken_links(page):
    for token in tokens_of(page):
        for child in token.children or ():
            link = unquote(child.attrGet("href") or child.attrGet("src") or "")
            if link and not re.match(r"[a-z]+:", link):
                path, _, anchor = link.partition("#")
                target = page.parent / path if path else page
                if not target.exists() or (
                    anchor and target.suffix == ".md" and anchor not in anchors_of(target)
                ):
                    yield link


def listed_under(heading):
    """The names in backticks that start the rows of the section's tables, up to a subheading."""
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    section = text.split(f"\n## {heading}\n")[1].split("\n##")[0]
    return set(re.findall(r"^\| *`(?:nvsde[. ])?(\w+)", section, re.MULTILINE))


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])
    before = set(sys.modules)
    yield tmp_path
    pyplot.close("all")
    for name in set(sys.modules) - before:  # two pages may generate modules of one name
        if (tmp_path / f"{name}.py").exists():
            del sys.modules[name]


@every_page
def test_the_python_blocks_run(page, empty_folder):
    run_page(page)


@every_page
def test_links_and_images_resolve(page):
    assert list(broken_links(page)) == []


def test_the_manual_is_under_36000_words():
    words = {page.name: len(page.read_text("utf-8").split()) for page in MANUAL}
    assert 0 < sum(words.values()) < 36_000, words


def test_the_api_page_lists_the_package():
    assert listed_under("The package") == set(nvsde.__all__)


def test_the_api_page_lists_what_generated_modules_export():
    modules = pkgutil.iter_modules(nvsde.generated.__path__, "nvsde.generated.")
    exports = {frozenset(importlib.import_module(module.name).__all__) for module in modules}
    assert exports == {frozenset(listed_under("Generated modules"))}


def test_the_api_page_lists_the_commands():
    assert listed_under("Commands") == set(COMMANDS)


def test_a_failing_block_is_noticed_unless_a_comment_excuses_it(empty_folder):
    page = empty_folder / "page.md"
    text = "```python\nx = 0\n```\n{}\n```python\ndef test_it():\n    1 / x\n```\n"
    page.write_text(text.format("<!-- needs a cluster -->"))
    run_page(page)
    page.write_text(text.format("<!-- -->"))
    with pytest.raises(ZeroDivisionError):
        run_page(page)


def test_a_missing_page_image_or_heading_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `b`!\n[1](#a-b) [2](page.md#c) [3](lost.md) ![4](lost.png) `[5](x)`")
    assert list(broken_links(page)) == ["page.md#c", "lost.md", "lost.png"]
