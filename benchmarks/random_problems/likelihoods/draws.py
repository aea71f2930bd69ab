"""Random parameters for each kind of model. Each draw adds to the `common` ones."""

from math import log, sqrt

from ..parts import Dice
from ..symbols import Values

Drawn = dict[str, float]


def _reverting(p: Values, rate: float) -> Drawn:
    """The rate, and the noise that makes `length` the stationary deviation."""
    return {"rate": rate, "sigma": p["length"] * sqrt(2 * rate)}


def common(dice: Dice, gap: float) -> Drawn:
    """Scales in odd units, for rows about `gap` apart. `blur` is a reading's relative error."""
    length, blur = dice.unit(), dice.decades(0.15, 3)
    p = {"gap": gap, "length": length, "centre": dice.origin(length), "start": dice.uniform(-1, 1)}
    p |= {"noise": blur * length, "blur": blur / 3, "spread": dice.uniform(0.4, 1)}
    p |= {name: dice.decades(0.1, 2) / gap for name in ("rate2", "omega")}
    p |= {"mix": dice.uniform(0.3, 0.9), "size": dice.decades(2.5, 20)}
    return p | _reverting(p, dice.decades(0.05, 2) / gap) | {"gain": dice.decades(1, 20)}


def plain(dice: Dice, p: Values) -> Drawn:
    return {}


def linear(dice: Dice, p: Values) -> Drawn:
    """Slower, faster and sharper than a grid could follow."""
    noise = p["length"] * dice.decades(0.01, 10)
    return _reverting(p, dice.decades(0.003, 30) / p["gap"]) | {"noise": noise}


def forced(dice: Dice, p: Values) -> Drawn:
    """A force, and a table of it that starts from 0 after t0."""
    force = p["length"] * p["rate"] * dice.uniform(1, 4)
    knots = {f"knot{i}": p["t0"] + p["span"] * (i + dice.uniform(0.1, 0.9)) / 4 for i in range(4)}
    return knots | {f"force{i}": force * dice.uniform(-1, 1) * (i > 0) for i in range(4)}


def sharp(dice: Dice, p: Values) -> Drawn:
    """Readings that say far more than the move before them."""
    return {"noise": p["length"] * dice.decades(0.05, 0.15)} | _reverting(
        p, dice.decades(0.2, 1) / p["gap"]
    )


def stiff(dice: Dice, p: Values) -> Drawn:
    return _reverting(p, dice.decades(10, 100) / p["gap"])


def relative(dice: Dice, p: Values) -> Drawn:
    """Noise in a logarithm, whose stationary deviation is about `width`."""
    width = dice.uniform(0.15, 0.5)
    return {"width": width, "sigma": width * sqrt(2 * p["rate"]), "blur": p["blur"] * 3 * width}


def volatility(dice: Dice, p: Values) -> Drawn:
    """The logarithm of a variance."""
    scales = {"length": dice.uniform(0.3, 1), "centre": 2 * log(dice.unit())}
    return scales | _reverting(scales, dice.decades(0.05, 0.5) / p["gap"])


def mild_volatility(dice: Dice, p: Values) -> Drawn:
    """A narrower one, since the truth's cost grows with the range of the variance."""
    scales = volatility(dice, p) | {"length": dice.uniform(0.25, 0.5)}
    return scales | _reverting(scales, scales["rate"])


def feller(dice: Dice, p: Values, least: float = 1.2, most: float = 10) -> Drawn:
    """A square-root process with the mean `length`, whose 2 a / sigma² lies in the range."""
    sigma = sqrt(2 * p["rate"] * p["length"] / dice.decades(least, most))
    return {"sigma": sigma, "start": dice.uniform(0.6, 1.3), "noise": p["blur"] * p["length"]}


def broken_feller(dice: Dice, p: Values) -> Drawn:
    return feller(dice, p, 0.35, 0.95) | {"noise": p["length"] * dice.decades(0.2, 1)}


def price(dice: Dice, p: Values) -> Drawn:
    """A price without jumps, whose logarithm moves by `width` in a gap."""
    width = dice.decades(0.01, 0.15)
    p = {
        "sigma": width / sqrt(p["gap"]),
        "mu": dice.sign() * dice.uniform(0.02, 0.2) * width / p["gap"],
    }
    return p | {"width": width, "lam": 0, "leap": 0, "delta": width}


def elastic(dice: Dice, p: Values) -> Drawn:
    drawn, beta = price(dice, p), dice.uniform(0.3, 0.9)
    return drawn | {"beta": beta, "sigma": drawn["sigma"] * p["length"] ** (1 - beta)}


def jumping(dice: Dice, p: Values) -> Drawn:
    """Merton's jumps. `reach` is four deviations of the last log price, and the largest jumps."""
    drawn, often = price(dice, p), dice.decades(0.03, 0.5)
    width, leap, delta = drawn["width"], dice.uniform(-2, 1), dice.uniform(1, 3)
    reach = width * (4 * sqrt(p["span"] / p["gap"] * (1 + often * (leap**2 + delta**2))) + 15)
    drawn |= {"lam": often / p["gap"], "leap": leap * width, "delta": delta * width}
    return drawn | {"reach": reach, "blur": width * dice.decades(0.5, 3)}


def regimes(dice: Dice, p: Values) -> Drawn:
    rates = {name: dice.decades(0.03, 0.5) / p["gap"] for name in ("lam", "lam2")}
    return rates | {
        "leap": p["length"] * dice.uniform(1, 3),
        "noise": p["length"] * dice.decades(0.4, 2),
    }


def births(dice: Dice, p: Values) -> Drawn:
    mean = dice.decades(2, 30)
    return {"lam": mean * p["rate"], "n": round(mean * dice.uniform(0.3, 1.5))}


def epidemic(dice: Dice, p: Values) -> Drawn:
    """An outbreak among few enough for a dense matrix, which lasts about as long as the data."""
    well, rate = round(dice.uniform(10, 18)), dice.uniform(2, 4) / p["span"]
    return {"U": well, "I": 3, "rate": rate, "lam": dice.uniform(1.5, 4) * rate / well}


def walled(dice: Dice, p: Values) -> Drawn:
    """A walk that starts a few moves from a wall, and drifts towards it."""
    move = p["length"] * dice.decades(0.2, 2)
    return {"sigma": move / sqrt(p["gap"]), "mu": -dice.uniform(0.05, 0.5) * move / p["gap"]}
