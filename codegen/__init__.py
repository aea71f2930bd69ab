"""nvsde: a compiler for stochastic differential equations.

Names load on first use, so that `nvsde.generated` can be imported without SymPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import models, testing
    from .analysis.analyze import analyze
    from .calculus.ito import ito
    from .compiler.modules import compile, generate
    from .estimators.expectation import expectation
    from .estimators.quantile import quantile, shortfall
    from .estimators.result import Estimate
    from .flows.brackets import lie_bracket, rk4_error
    from .inference.filter import filter
    from .inference.fit import fit
    from .model.equations import dt, wiener
    from .model.errors import ModelError
    from .model.events import event, poisson
    from .model.exercise import exercise
    from .model.functionals import (
        at,
        delayed,
        exit_time,
        integral,
        largest,
        maximum,
        minimum,
        smallest,
        survives,
    )
    from .model.marks import truncated
    from .model.schedules import fixings, previous
    from .model.sde import SDE
    from .model.tables import table
    from .runtime.solver.monitor import DomainError
    from .studies.convergence import strong_convergence, weak_convergence
    from .studies.paths import plot_paths
    from .studies.simulate import simulate

__version__ = "0.1.0"

__all__ = [
    "SDE",
    "DomainError",
    "Estimate",
    "ModelError",
    "analyze",
    "at",
    "compile",
    "delayed",
    "dt",
    "event",
    "exercise",
    "exit_time",
    "expectation",
    "filter",
    "fit",
    "fixings",
    "generate",
    "integral",
    "ito",
    "largest",
    "lie_bracket",
    "maximum",
    "minimum",
    "models",
    "plot_paths",
    "poisson",
    "previous",
    "quantile",
    "rk4_error",
    "shortfall",
    "simulate",
    "smallest",
    "strong_convergence",
    "survives",
    "table",
    "testing",
    "truncated",
    "weak_convergence",
    "wiener",
]

_HOMES = {
    "analysis.analyze": ["analyze"],
    "calculus.ito": ["ito"],
    "flows.brackets": ["lie_bracket", "rk4_error"],
    "compiler.modules": ["compile", "generate"],
    "estimators.expectation": ["expectation"],
    "estimators.quantile": ["quantile", "shortfall"],
    "estimators.result": ["Estimate"],
    "inference.filter": ["filter"],
    "inference.fit": ["fit"],
    "model.equations": ["dt", "wiener"],
    "model.errors": ["ModelError"],
    "model.events": ["event", "poisson"],
    "model.exercise": ["exercise"],
    "model.functionals": [
        "at",
        "delayed",
        "exit_time",
        "integral",
        "largest",
        "maximum",
        "minimum",
        "smallest",
        "survives",
    ],
    "model.marks": ["truncated"],
    "model.schedules": ["fixings", "previous"],
    "model.sde": ["SDE"],
    "model.tables": ["table"],
    "runtime.solver.monitor": ["DomainError"],
    "studies.convergence": ["strong_convergence", "weak_convergence"],
    "studies.simulate": ["simulate"],
    "studies.paths": ["plot_paths"],
}


def __getattr__(name: str) -> Any:
    if name in ("models", "testing"):
        return import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
