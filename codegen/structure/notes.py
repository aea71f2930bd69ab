"""What a step does beyond the paper's scheme, in words."""

from ..model.sde import SDE
from .drifts import noise_discontinuities
from .ends import bounded, cusps, fed_ends, finite_ends, may_repel, square_root_factors


def notes(sde: SDE) -> list[str]:
    """What the step does beyond the paper's scheme, in words."""
    if noise_discontinuities(sde):
        return []
    lines = []
    for factor in square_root_factors(sde):
        variance = factor.variance(sde)
        lines.append(
            f"{factor.coordinate} is a square-root factor. Where {variance} <= {4 * factor.level} "
            "the step is the scheme's own. Otherwise, decided at run time, the factor takes a "
            "non-negative law with its exact mean and variance (Andersen's QE), and the other "
            "variables are stepped given its path."
        )
    for x, ends in fed_ends(sde).items():
        lines.append(
            f"Near {x} = {' or '.join(str(end.at) for end in ends)}, where the drift points in "
            "and the Stratonovich correction outweighs it, a law that matches mean and variance "
            "replaces the flows. If paths go there the weak order is 1."
        )
    for u, _ in cusps(sde):
        lines.append(
            f"The noise has a cusp where {u} = 0. Near it the step is Euler's, and if paths go "
            "there the weak order is 1 at best."
        )
    for x in bounded(sde):
        for end in finite_ends(sde, x):
            if end.singular and sde.boundary[x] == "absorb" and may_repel(sde, x, end):
                lines.append(
                    f"{x} is absorbed at {end.at}, where the drift does not vanish: near it, the "
                    "law of a Bessel process, or one that matches mean and variance, replaces the "
                    "flows. The weak order is 1 at best."
                )
                continue
            if end.singular:
                how = "near it, a law that matches mean and variance replaces the flows"
            else:
                how = "crossings within a step are found by the Brownian bridge"
            lines.append(f"{x} is {sde.boundary[x]}ed at {end.at}: {how}. The weak order is 1.")
    return lines
