"""The rules that docs/architecture.md gives for the estimators' source."""

import ast
import re
from collections import Counter
from pathlib import Path

from nvsde import estimators

ROOT = Path(estimators.__file__).parent
TEXTS = {p.relative_to(ROOT).as_posix(): p.read_text(encoding="utf-8") for p in ROOT.rglob("*.py")}


def thresholds():
    """(name, the lines of its definition with the one above) for each module-level number."""
    for text in TEXTS.values():
        for node in ast.parse(text).body:
            first = node.value if isinstance(node, ast.Assign) else None
            if first and re.match(r"[-(\d]+[\d.,e]*( |$|\*)", ast.unparse(first)):
                lines = text.splitlines()[node.lineno - 1 : node.end_lineno]
                above = text.splitlines()[node.lineno - 2]
                for name in re.findall(r"\w+", ast.unparse(node.targets[0])):
                    yield name.lstrip("_"), "\n".join([above * above.startswith("#"), *lines])


def test_no_two_thresholds_share_a_name():
    names = Counter(name for name, _ in thresholds())
    assert len(names) > 100 and [name for name, count in names.items() if count > 1] == []


def test_every_threshold_has_a_comment():
    assert [name for name, lines in thresholds() if "#" not in lines] == []


def test_only_the_controller_replaces_a_plan():
    pattern = r"replace\((run\.)?plan[,)]|\bplan=|\bPlan\("
    makers = {name for name, text in TEXTS.items() if re.search(pattern, text)}
    assert makers == {"control/controller.py", "planning/run.py"}  # which makes the first


def test_the_only_exception_of_their_own_is_one_for_users():
    found = re.findall(r"class (\w+)\([^)]*(?:Error|Exception)", "".join(TEXTS.values()))
    assert found == ["PayoffError"]
