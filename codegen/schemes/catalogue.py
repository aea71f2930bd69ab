"""The schemes by name."""

from ..model.errors import ModelError
from ..runtime.data.arguments import one_of
from .euler import EULER
from .flow import FLOW_CHOICES
from .gs import GS
from .nn import NN
from .nv import NV
from .scheme import Scheme
from .split import ON_ALL_GRIDS, SPLIT
from .stiff import STIFF
from .strang32 import STRANG32

SCHEMES = {scheme.name: scheme for scheme in (NV, GS, EULER, NN, STRANG32, STIFF, SPLIT)}


def choose_scheme(name: str, flows: str) -> Scheme:
    is_internal = isinstance(name, str) and name in ON_ALL_GRIDS
    scheme = ON_ALL_GRIDS[name] if is_internal else SCHEMES[one_of("scheme", name, SCHEMES)]
    if one_of("flows", flows, FLOW_CHOICES) != "auto" and not scheme.has_flows:
        raise ModelError(
            f"The {scheme.title} scheme has no flows to choose. Leave flows={flows!r} out."
        )
    return scheme
