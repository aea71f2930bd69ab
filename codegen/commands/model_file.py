"""Running a user's Python file and finding the model and the payoff in it."""

import argparse
import codecs
import io
import os
import sys
import tokenize
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

import sympy as sp

from ..model.sde import SDE, arrays_of
from .ending import BadInput

_MODULE = "__nvsde_model__"  # not __main__, so that a script's own work does not start
_SLIPS = {  # what Python or NumPy says, and what to do
    "loop of ufunc does not": "NumPy cannot take symbols. Use sympy.sqrt, sympy.exp and so on.",
    "convert expression to float": "The math module cannot take symbols. Use SymPy's functions.",
    "truth value of Relational": "Python's max, min, if and `and` cannot take symbols. "
    "Use sympy.Max, sympy.Min, sympy.Piecewise and &.",
}


def add_model_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model",
        metavar="FILE[:NAME]",
        help="a Python file, which is run, and the variable that holds the model if it has several",
    )


def load_model(target: str) -> SDE:
    path, name = split_target(target)
    return choose_model(load_variables(path), name, path)


def split_target(target: str) -> tuple[Path, str | None]:
    """The file and the name, if any, in "file:name".

    A colon may also follow a drive letter, or be part of a file's name.
    """
    file, colon, name = target.rpartition(":")
    if colon and not os.path.exists(target) and (name.isidentifier() or os.path.isfile(file)):
        return Path(file), name or None
    return Path(target), None


def load_variables(path: Path) -> dict[str, Any]:
    """Run the file as `python` would, able to import its neighbours, and return its globals."""
    source, file = _read(path), path.resolve()
    module = sys.modules[_MODULE] = ModuleType(_MODULE)
    module.__file__ = str(file)
    search, argv, folder = list(sys.path), sys.argv, os.getcwd()
    sys.path.insert(0, str(file.parent))
    sys.argv = [str(path)]
    try:
        exec(compile(source, file, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise BadInput(explain(error, path, file)) from error
    finally:
        # Neighbours must not shadow our own later imports, nor a chdir move the output.
        sys.path[:], sys.argv = search, argv
        os.chdir(folder)
    return vars(module)


def _read(path: Path) -> str:
    if os.path.isdir(path):
        raise BadInput(f"{path} is a folder. Name the Python file that defines the model.")
    try:
        data = path.read_bytes()
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror}.") from error
    if path.suffix == ".ipynb":
        raise BadInput(f"{path} is a notebook. Put the model in a .py file.")
    if b"\0" in data or data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise BadInput(f"{path} is UTF-16 or binary, which Python cannot run. Save it as UTF-8.")
    try:
        # The declaration is ASCII. Other bytes are left to `decode`, which says where they are.
        head = data.decode(errors="replace").encode()
        encoding, _ = tokenize.detect_encoding(io.BytesIO(head).readline)
        return data.decode(encoding)
    except (SyntaxError, LookupError) as error:
        raise BadInput(f"{path}: {error}. Correct its coding line.") from error
    except UnicodeDecodeError as error:
        line = len(error.object[: error.start + 1].splitlines())
        raise BadInput(
            f"{path}, line {line}: byte {error.object[error.start]:#x} is not {error.encoding}. "
            "Save the file as UTF-8, or start it with a line such as `# coding: cp1252`."
        ) from error


def explain(error: BaseException, path: Path, file: Path) -> str:
    """The error under the user's own lines: the model file's last, and a neighbour's after it."""
    places = [
        (frame.filename, frame.lineno, frame.line)
        for frame in traceback.extract_tb(error.__traceback__)
    ]
    message = f"{type(error).__name__}: {error}".removesuffix(": ")
    if isinstance(error, SyntaxError) and error.filename:
        places.append((error.filename, error.lineno, error.text))
        message = f"{type(error).__name__}: {error.msg}"
    elif isinstance(error, SystemExit):
        message = 'The file exits when run. Put that under `if __name__ == "__main__":`.'
    message += next((f"\n{fix}" for sign, fix in _SLIPS.items() if sign in message), "")
    own = [place for place in places if place[0] == str(file)]
    beside = [place for place in places if _is_neighbour(Path(place[0]), file)]
    lines = []
    for name, number, text in dict.fromkeys(own[-1:] + beside[-1:]):
        lines.append(f"{path if name == str(file) else name}, line {number}:")
        lines += [f"    {text.strip()}"] if text else []
    return "\n".join([*(lines or [f"{path}:"]), message])


def _is_neighbour(other: Path, file: Path) -> bool:
    """Whether `other` is one of the user's own files, under the model file's folder.

    A virtual environment, or nvsde's own source, may lie under the same folder.
    """
    installed = "site-packages" in other.parts or other.is_relative_to(Path(__file__).parents[1])
    return other.is_relative_to(file.parent) and not installed


def choose_model(variables: dict[str, Any], name: str | None, path: Path) -> SDE:
    models = {key: value for key, value in variables.items() if isinstance(value, SDE)}
    if name in models:
        return models[name]
    if name is None and len(set(map(id, models.values()))) == 1:
        return next(iter(models.values()))
    if models:
        advice = f"Choose from {', '.join(models)}, as in {path}:{next(iter(models))}."
    else:
        advice = (
            "Assign an nvsde.SDE to a variable at the top level of the file, outside any "
            'function and `if __name__ == "__main__":`.'
        )
    if name is None:
        raise BadInput(f"{path} has {'several models' if models else 'no model'}. {advice}")
    if name not in variables:
        raise BadInput(f"{path} has no variable {name!r}. {advice}")
    kind = type(variables[name]).__name__
    raise BadInput(f"{name} in {path} has type {kind}, not nvsde.SDE. {advice}")


def state_names(sde: SDE) -> list[str]:
    """The names of the variables, or of their families."""
    arrays = arrays_of(sde)
    return [x.name for x in (arrays.system.variables if arrays else sde.state)]


def choose_payoff(variables: dict[str, Any], name: str, sde: SDE, path: Path) -> Any:
    """The payoff in the file's variable of this name."""
    if name not in variables:
        state = set(state_names(sde))
        offered = [
            key
            for key, value in variables.items()
            if isinstance(value, sp.Expr) and not state.isdisjoint(map(str, value.free_symbols))
        ]
        advice = f"Choose from {', '.join(offered)}." if offered else "Define one in the file."
        raise BadInput(f"{path} has no variable {name!r}, and --payoff takes only a name. {advice}")
    payoff = variables[name]
    if not callable(payoff) or isinstance(payoff, sp.Basic | sp.FunctionClass):
        return payoff

    def explained(states: Any) -> Any:
        try:
            return payoff(states)
        except Exception as error:
            raise BadInput(explain(error, path, Path(variables["__file__"]))) from error

    return explained
