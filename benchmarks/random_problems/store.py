"""A JSON file of problems with their truths, which is dropped when the generator changes."""

import hashlib
import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from .path_problems import PathProblem, path_problem
from .problems import Problem, problem

_NOT_GENERATOR = {"__init__.py", "__main__.py", "outcomes.py", "path_outcomes.py", "store.py"}


def _generator_digest() -> str:
    files = sorted(p for p in Path(__file__).parent.glob("*.py") if p.name not in _NOT_GENERATOR)
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _read(path: Path) -> dict[str, list[dict[str, Any]]]:
    """The entries for `expectation` under "problems", and any for `simulate` under "paths"."""
    if not path.exists():
        return {}
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        digest = stored["generator"]
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is not a file of truths. Name another, or remove it.") from None
    return stored if digest == _generator_digest() else {}


def load(numbers: list[int], path: Path | None, paths: bool = False) -> list[Problem | PathProblem]:
    """The problems, from the file if it holds them. The others are worked out and added to it."""
    key, kind = ("paths", PathProblem) if paths else ("problems", Problem)
    stored = _read(path) if path else {}
    known = {entry["number"]: kind.restored(entry) for entry in stored.get(key, [])}
    missing = [number for number in numbers if number not in known]
    try:
        for number in missing:
            known[number] = path_problem(number) if paths else problem(number)
    finally:  # an interrupted run keeps what it has
        if path and missing:
            entries = [asdict(known[number]) for number in sorted(known)]
            draft = path.with_name(f"{path.name}.{os.getpid()}")
            text = json.dumps(stored | {"generator": _generator_digest(), key: entries})
            draft.write_text(text, encoding="utf-8")
            draft.replace(path)
    return [known[number] for number in numbers]
