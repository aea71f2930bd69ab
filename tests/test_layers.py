"""The rules of docs/architecture.md: which folder imports which, and how large a folder gets."""

import ast
from collections import Counter
from pathlib import Path

import pytest

from tests.imports import COMPUTED, Import, cycles_within, imports_in

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "codegen"
ORDER = ["runtime", "output", "symbolic", "model", "flows", "time_dependence", "structure"]
ORDER += ["evaluation", "calculus", "analysis", "smoothing", "program", "schemes", "boundaries"]
ORDER += ["steps", "payoffs", "events", "loops", "emit", "native", "compiler", "estimators"]
ORDER += ["inference", "studies", "models", "commands"]
MOST_FILES = 25  # beside `__init__.py`: a listing that fits on a screen

UPWARD = {
    Import("model.sde", "calculus.transform", "transformed"): (
        "`SDE.transform` is a public method, and the change of variables builds an SDE. "
        "The import is made when the method is called."
    ),
}
IMPORTS = imports_in(SOURCE, "nvsde")


def folder_of(module):
    return module.partition(".")[0]


def upward(imports, order):
    """The imports of a later folder by an earlier one, and those that cannot be read."""
    rank = {folder: k for k, folder in enumerate(order)}
    return [
        each
        for each in imports
        if each.imported == COMPUTED
        or rank.get(folder_of(each.imported), -1) > rank.get(folder_of(each.importer), len(rank))
    ]


def folders_in(root):
    return sorted({path.parent for path in root.rglob("*.py")})


def crowded(root):
    """The folders that hold too many source files."""
    counts = Counter(path.parent for path in root.rglob("*.py") if path.name != "__init__.py")
    return [folder for folder, count in counts.items() if count > MOST_FILES]


def test_the_order_is_that_of_the_manual_and_has_every_folder():
    manual = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    table = manual.partition("| folder | holds |")[2].partition("\n\n")[0]
    cells = [row.split("|")[1] for row in table.splitlines()[2:]]
    assert [name.strip(" `/") for cell in cells for name in cell.split(",")] == ORDER
    assert sorted(ORDER) == [each.name for each in folders_in(SOURCE) if each.parent == SOURCE]


def test_a_folder_imports_only_from_those_before_it():
    assert upward(IMPORTS, ORDER) == list(UPWARD)


def test_the_algebra_of_expressions_imports_no_other_folder():
    found = {folder_of(each.imported) for each in IMPORTS if folder_of(each.importer) == "symbolic"}
    assert found == {"symbolic"}


def test_later_stages_learn_of_the_model_only_through_its_structure():
    later = ORDER[ORDER.index("program") : ORDER.index("compiler")]
    found = [
        each
        for each in IMPORTS
        if folder_of(each.importer) in later
        and folder_of(each.imported) in ("structure", "analysis")
    ]
    assert found and [each for each in found if not each.name[:1].isupper()] == []


@pytest.mark.parametrize("folder", ORDER)
def test_imports_between_subfolders_go_one_way(folder):
    nested = [".".join(each.relative_to(SOURCE).parts) for each in folders_in(SOURCE / folder)]
    assert [cycle for name in nested for cycle in cycles_within(SOURCE, name, IMPORTS)] == []


def test_no_folder_is_crowded():
    assert crowded(SOURCE) + crowded(ROOT / "tests") == []


def test_no_two_public_classes_share_a_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in SOURCE.glob("*/**/*.py"))
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []


# The rules, on made-up packages that break them.


def made_up(root, sources):
    for name, source in sources.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(source, encoding="utf-8")
    return imports_in(root, "pack")


@pytest.mark.parametrize(
    ("source", "imported"),
    [
        ("from ..high.b import thing", "high.b"),
        ("from ..high import b", "high.b"),
        ("from .. import high", "high"),
        ("import pack.high.b as b", "high.b"),
        ("from pack.high.b import thing", "high.b"),
        ("def f():\n    from ..high.b import thing", "high.b"),
        ("if TYPE_CHECKING:\n    from ..high.b import Thing", "high.b"),
        ("import_module('..high.b', __package__)", "high.b"),
        ("importlib.import_module('.b', package='pack.high')", "high.b"),
        ("importlib.import_module('pack.high.b')", "high.b"),
        ("__import__('pack.high.b')", "high.b"),
        ("__import__('high.b', globals(), level=2)", COMPUTED),
        ("import_module(f'..{stage}.b', __package__)", COMPUTED),
        ("import_module(name)", COMPUTED),
    ],
)
def test_an_import_is_seen_however_it_is_made(tmp_path, source, imported):
    imports = made_up(tmp_path, {"low/a.py": source, "high/__init__.py": "", "high/b.py": ""})
    assert [each[:2] for each in upward(imports, ["low", "high"])] == [("low.a", imported)]


def test_imports_of_earlier_folders_and_of_other_packages_pass(tmp_path):
    sources = {
        "low/__init__.py": "import_module(f'.{name}', __name__)",
        "low/a.py": "import package.high\nimport_module('matplotlib.pyplot')",
        "high/b.py": "from ..low import a",
    }
    assert upward(made_up(tmp_path, sources), ["low", "high"]) == []


@pytest.mark.parametrize(
    ("closing", "cycles"),
    [
        ("", []),
        ("from . import other", []),
        ("from .first.a import thing", [["first", "result", "second"]]),
        ("import_module('pack.top.entry')", [["entry", "first", "result", "second"]]),
    ],
)
def test_a_cycle_through_subfolders_and_loose_files_is_found(tmp_path, closing, cycles):
    sources = {
        "top/entry.py": "from .first import a",
        "top/first/a.py": "from ..second.deep.b import thing",
        "top/second/deep/b.py": "from ...result import Result",
        "top/result.py": closing,
        "top/other.py": "from .result import Result",
    }
    assert cycles_within(tmp_path, "top", made_up(tmp_path, sources)) == cycles


def test_one_file_too_many_crowds_a_folder(tmp_path):
    made_up(tmp_path, {f"top/full/{name}.py": "" for name in ["__init__", *range(MOST_FILES)]})
    assert crowded(tmp_path) == []
    made_up(tmp_path, {"top/full/more.py": ""})
    assert crowded(tmp_path) == [tmp_path / "top" / "full"]
