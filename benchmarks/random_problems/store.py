"""A JSON file of problems with their truths, which is dropped when the generator changes."""

import hashlib
import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from .problems import Problem, problem
from .truth import Known

_NOT_GENERATOR = {"__init__.py", "__main__.py", "outcomes.py", "store.py"}


def _generator_digest() -> str:
    files = sorted(p for p in Path(__file__).parent.glob("*.py") if p.name not in _NOT_GENERATOR)
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _restored(entry: dict[str, Any]) -> Problem:
    slopes = {name: Known(**slope) for name, slope in entry["slopes"].items()}
    return Problem(**entry | {"truth": Known(**entry["truth"]), "slopes": slopes})


def _read(path: Path) -> dict[int, Problem]:
    if not path.exists():
        return {}
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        digest, entries = stored["generator"], stored["problems"]
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is not a file of truths. Name another, or remove it.") from None
    return {e["number"]: _restored(e) for e in entries} if digest == _generator_digest() else {}


def load(numbers: list[int], path: Path | None) -> list[Problem]:
    """The problems, from the file if it holds them. The others are worked out and added to it."""
    known = _read(path) if path else {}
    missing = [number for number in numbers if number not in known]
    try:
        for number in missing:
            known[number] = problem(number)
    finally:  # an interrupted run keeps what it has
        if path and missing:
            entries = [asdict(known[number]) for number in sorted(known)]
            draft = path.with_name(f"{path.name}.{os.getpid()}")
            text = json.dumps({"generator": _generator_digest(), "problems": entries})
            draft.write_text(text, encoding="utf-8")
            draft.replace(path)
    return [known[number] for number in numbers]
