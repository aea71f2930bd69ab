"""The payoffs, and how their levels are put where the paths go."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import sympy as sp
from nvsde import SDE, at, event, exit_time, fixings, integral, survives

from .parts import CALL, DIGITAL, Claim, Dice, Family, Redraw, Setting
from .symbols import (
    CALL_DATES,
    DATES,
    K2,
    K,
    T,
    alive,
    beta,
    cash,
    date,
    high,
    length,
    low,
    prize,
    z,
)

SHARES = (0.003, 0.03)  # the range of tol, over the payoff's standard deviation
# Plain sampling takes 1 / share² paths, and some tens of steps for each unit of pace. This bound on
# pace / share² keeps that to a second or two.
_WORK = 3e6
_FINE_SHARES = (3e-4, 2e-3)  # at which variance reduction repays its pilots
_GENTLE = 30  # the most pace for those, and for rare events
_LEAST_SPREAD = 0.01  # of the mean: below it, a central fourth moment is lost to rounding

_STAYS = {"low": Claim(sp.S.One, below=low), "high": Claim(sp.S.One, above=high)}
_CORRIDOR = Claim(sp.S.One, below=low, above=high)


@dataclass(frozen=True)
class Payoff:
    claim: Claim
    place: Callable[[Dice, Family, Setting], Setting]  # gives values to the claim's own symbols
    by_events: bool = False  # whether events keep its books, in the variables `alive` and `cash`

    def contract(self, sde: SDE, observable: sp.Expr) -> tuple[SDE, sp.Expr]:
        """The model and the payoff that nvsde is given."""
        if not self.by_events:
            return sde, self.expression(observable)
        claim = self.claim
        if claim.called:
            goes_on = sp.Piecewise((alive, observable <= claim.called), (0, True))
            changes = {alive: goes_on, cash: cash + (alive - goes_on) * prize}
            events = [event(changes, at=CALL_DATES)]
        else:
            hits = [observable <= claim.below] if claim.below else []
            hits += [observable >= claim.above] if claim.above else []
            events = [event({alive: 0}, when=hit & (alive > 0)) for hit in hits]
        noise = sde.diffusion.col_join(sp.zeros(2, len(sde.drivers)))
        kept = {key: getattr(sde, key) for key in ("correlation", "time", "boundary")}
        with_books = SDE(
            [*sde.state, alive, cash], [*sde.drift, 0, 0], noise, events=events, **kept
        )
        return with_books, cash + alive * claim.terminal.subs(z, observable)

    def expression(self, observable: sp.Expr) -> sp.Expr:
        """The claim as nvsde takes it."""
        claim = self.claim
        read = integral(observable) / T if claim.averaged else observable
        paid = claim.terminal.subs(z, read)
        if claim.fixing != 0:
            paid += at(claim.fixing.subs(z, observable), date)
        if claim.scheduled != 0:
            paid += fixings(claim.scheduled.subs(z, observable), DATES).sum()
        if claim.called:
            calls = [(prize, at(observable, day) > claim.called) for day in CALL_DATES]
            return sp.Piecewise(*calls, (paid, True))
        if not claim.watched:
            return paid + (integral(claim.running.subs(z, observable)) if claim.running != 0 else 0)
        # A barrier on the least of several assets is written as users do, with one for each.
        lowest = observable.args if isinstance(observable, sp.Min) else [observable]
        conditions = [] if claim.below is None else [part > claim.below for part in lowest]
        conditions += [] if claim.above is None else [observable < claim.above]
        holds = sp.And(*conditions)
        if claim.stops:
            return at(paid, exit_time(holds))
        return claim.running * exit_time(holds) + paid * survives(holds)


def least_share(setting: Setting) -> float:
    """The tightest tolerances go to the problems that need few steps."""
    least, most = SHARES
    return min(max(least, math.sqrt(setting.pace / _WORK)), most)


def _chance(family: Family, claim: Claim, setting: Setting) -> float:
    return family.solve(claim, setting).mean(setting.values, 0)


def _level(
    family: Family,
    setting: Setting,
    claim: Claim,
    name: str,
    chance: float,
    between: tuple[float, float],
) -> Setting:
    """Bisects until the claim pays with about this chance, which rises along `between`."""
    seldom, often = between
    for _ in range(30):
        middle = seldom + (often - seldom) * 0.47  # off centre, so that levels are not round
        trial = setting.having(**{name: middle})
        found = _chance(family, claim, trial)
        if abs(found - chance) < 0.3 * min(chance, 1 - chance):
            return trial
        seldom, often = (middle, often) if found < chance else (seldom, middle)
    raise Redraw("no level has the chance that was drawn")


def _quantile(family: Family, setting: Setting, above: float, claim: Claim = DIGITAL) -> Setting:
    return _level(family, setting, claim, "K", above, setting.span[::-1])


def _strike(dice: Dice, family: Family, setting: Setting) -> Setting:
    above = dice.decades(0.005, 0.1) if dice.chance(0.25) else dice.uniform(0.1, 0.9)
    return _quantile(family, setting, above)


def _central(dice: Dice, family: Family, setting: Setting) -> Setting:
    return _quantile(family, setting, dice.uniform(0.2, 0.8))


def _near_mean(dice: Dice, family: Family, setting: Setting) -> Setting:
    """For oracles that know moments, and no quantiles."""
    solution = family.solve(Claim(z), setting)
    mean, spread = solution.mean(setting.values, 0), math.sqrt(max(solution.variance(), 0))
    if spread < _LEAST_SPREAD * abs(mean):
        raise Redraw("the payoff has no spread")
    return setting.having(K=mean + spread * dice.uniform(-1, 1))


def _near_start(dice: Dice, family: Family, setting: Setting) -> Setting:
    """For laws with atoms, which have no level for most chances."""
    return setting.having(K=setting.start * dice.uniform(0.3, 0.98))


def _average_strike(dice: Dice, family: Family, setting: Setting) -> Setting:
    return _quantile(family, setting, dice.uniform(0.05, 0.9), replace(DIGITAL, averaged=True))


def _early_date(dice: Dice, family: Family, setting: Setting) -> Setting:
    return _central(dice, family, setting).having(
        date=setting.values["T"] * dice.decades(1e-4, 0.3)
    )


def _window(dice: Dice, family: Family, setting: Setting) -> Setting:
    setting = _central(dice, family, setting)
    spread = math.sqrt(family.solve(Claim(z), setting).variance())
    top = setting.values["K"] + spread * dice.decades(0.05, 2)
    return setting.having(K2=top, prize=spread * dice.decades(0.3, 30))


def _band(dice: Dice, family: Family, setting: Setting) -> Setting:
    """Its lower edge is deep in the tail, where the steps of coarse grids may never land."""
    top = _central(dice, family, setting).values["K"]
    above = 1 - dice.decades(0.003, 0.05)
    return _quantile(family, setting, above).having(K2=top, prize=1)


def _remnant(dice: Dice, family: Family, setting: Setting) -> Setting:
    """The paths that are near an absorbing 0, and not on it."""
    top = setting.start * dice.decades(1e-3, 0.1)
    return setting.having(K=1e-12 * setting.start, K2=top, prize=1)


def _rare(dice: Dice, family: Family, setting: Setting) -> Setting:
    """A prize that few paths win, and a tolerance that is a fraction of its worth."""
    share = min(least_share(setting) * dice.decades(1, 3), SHARES[1])
    worth = dice.uniform(5, 12)  # in tolerances, so that to miss the prize is to be wrong
    chance = (worth * share) ** 2
    spread = math.sqrt(family.solve(Claim(z), setting).variance())
    setting = _quantile(family, setting, chance)
    setting = setting.having(prize=dice.sign() * spread * dice.decades(2, 30) / math.sqrt(chance))
    return replace(setting, share=share)


def _barrier(family: Family, setting: Setting, name: str, chance: float) -> Setting:
    far = setting.span[name == "high"]
    return _level(family, setting, _STAYS[name], name, chance, (setting.start, far))


def _floor(dice: Dice, family: Family, setting: Setting) -> Setting:
    return _barrier(family, setting, "low", dice.uniform(0.1, 0.95))


def _ceiling(dice: Dice, family: Family, setting: Setting) -> Setting:
    return _barrier(family, setting, "high", dice.uniform(0.1, 0.95))


def _knock_out(dice: Dice, family: Family, setting: Setting) -> Setting:
    return _floor(dice, family, _central(dice, family, setting))


def _reverse_knock_out(dice: Dice, family: Family, setting: Setting) -> Setting:
    """A call that jumps at its barrier."""
    setting = _ceiling(dice, family, setting)
    return setting.having(
        K=setting.start + dice.uniform(-1, 0.7) * (setting.values["high"] - setting.start)
    )


def _no_touch(dice: Dice, family: Family, setting: Setting) -> Setting:
    for name in ("low", "high"):
        setting = _barrier(family, setting, name, dice.uniform(0.5, 0.95))
    return setting


def _autocall(dice: Dice, family: Family, setting: Setting) -> Setting:
    if not CALL_DATES[-1] < setting.values["T"] < 5 * CALL_DATES[-1]:
        raise Redraw("the horizon does not suit the dates")
    level = _quantile(family, setting, dice.uniform(0.2, 0.6)).values["K"]
    setting = _quantile(family, setting, dice.uniform(0.65, 0.95))
    return setting.having(
        K2=level, prize=level + (level - setting.values["K"]) * dice.uniform(0, 1)
    )


def _corridor(dice: Dice, family: Family, setting: Setting) -> Setting:
    """Two barriers and, half of the time, a cap far beyond the last exit."""
    name, other = ("high", "low") if dice.chance(0.5) else ("low", "high")
    setting = _barrier(family, setting, name, dice.uniform(0.1, 0.7))
    distance = abs(setting.values[name] - setting.start) * dice.decades(0.5, 5)
    room = setting.span[other == "high"] - setting.start
    opposite = setting.start + math.copysign(min(distance, 0.9 * abs(room)), room)
    setting, horizon = setting.having(**{other: opposite}), setting.values["T"]
    all_leave = abs(_chance(family, _CORRIDOR, setting.having(T=30 * horizon))) < 1e-6
    if all_leave and dice.chance(0.5):
        return setting.having(T=horizon * dice.decades(3, 1e5))
    return setting


def _escape(dice: Dice, family: Family, setting: Setting) -> Setting:
    """One barrier, which from nearly none to most of the paths have not met by the cap."""
    return _barrier(family, setting, "high", dice.decades(1e-3, 0.8))


def _gentle(setting: Setting) -> Setting:
    if setting.pace > _GENTLE:
        raise Redraw("too stiff for so tight a tolerance")
    return setting


def _in_proportion(dice: Dice, setting: Setting, chance: float) -> Setting:
    """With a tolerance of 1% to 10% of what the rare event is worth."""
    return replace(setting, share=dice.decades(0.01, 0.1) * math.sqrt(chance))


def _far_strike(dice: Dice, family: Family, setting: Setting) -> Setting:
    chance = dice.decades(1e-9, 1e-4)
    return _in_proportion(dice, _quantile(family, _gentle(setting), chance), chance)


def _far_ceiling(dice: Dice, family: Family, setting: Setting) -> Setting:
    chance = dice.decades(1e-7, 1e-4)
    return _in_proportion(dice, _barrier(family, _gentle(setting), "high", 1 - chance), chance)


def _finely(payoff: Payoff) -> Payoff:
    def place(dice: Dice, family: Family, setting: Setting) -> Setting:
        placed = payoff.place(dice, family, _gentle(setting))
        return replace(placed, share=dice.decades(*_FINE_SHARES))

    return replace(payoff, place=place)


def _by_events(payoff: Payoff) -> Payoff:
    def place(dice: Dice, family: Family, setting: Setting) -> Setting:
        return payoff.place(dice, family, setting).having(alive=1, cash=0)

    return Payoff(payoff.claim, place, by_events=True)


def _as_drawn(dice: Dice, family: Family, setting: Setting) -> Setting:
    return setting


def _at_zero(dice: Dice, family: Family, setting: Setting) -> Setting:
    """A level that only an absorbed path is below."""
    return setting.having(K=1e-12 * setting.start)


_WINDOW = sp.Piecewise((prize, (z > K) & (z < K2)), (0, True))
_PROTECTED = sp.Piecewise((K2, z > K), (z, True))

PAYOFFS = {
    "mean": Payoff(Claim(z), _as_drawn),
    "square": Payoff(Claim((z - K) ** 2), _central),
    "spread": Payoff(Claim((z - K) ** 2), _near_mean),
    "wave": Payoff(Claim(sp.cos(z / length)), _as_drawn),
    "call": Payoff(CALL, _strike),
    "put": Payoff(Claim(sp.Max(K - z, 0), kinks=(K,)), _near_start),
    "early-call": Payoff(replace(CALL, fixing=CALL.terminal), _early_date),
    "strip": Payoff(Claim(scheduled=CALL.terminal, kinks=(K,)), _central),
    "asian": Payoff(replace(CALL, averaged=True), _average_strike),
    "digital": Payoff(DIGITAL, _strike),
    "alive": Payoff(DIGITAL, _at_zero),
    "window": Payoff(Claim(z + _WINDOW, kinks=(K, K2)), _window),
    "band": Payoff(Claim(_WINDOW, kinks=(K, K2)), _band),
    "remnant": Payoff(Claim(_WINDOW, kinks=(K, K2)), _remnant),
    "power": Payoff(Claim(z**beta), _as_drawn),
    "power-integral": Payoff(Claim(running=z**beta), _as_drawn),
    "rare": Payoff(Claim(z + prize * DIGITAL.terminal, kinks=(K,)), _rare),
    "square-integral": Payoff(Claim(running=(z - K) ** 2), _central),
    "wave-integral": Payoff(Claim(running=sp.cos(z / length)), _as_drawn),
    "occupation": Payoff(Claim(running=DIGITAL.terminal, kinks=(K,)), _central),
    "stays-above": Payoff(_STAYS["low"], _floor),
    "stays-clear": Payoff(_STAYS["low"], _as_drawn),
    "stays-below": Payoff(_STAYS["high"], _ceiling),
    "knock-out": Payoff(replace(CALL, below=low), _knock_out),
    "reverse-knock-out": Payoff(replace(CALL, above=high), _reverse_knock_out),
    "no-touch": Payoff(_CORRIDOR, _no_touch),
    "autocall": Payoff(Claim(_PROTECTED, called=K2, kinks=(K, K2)), _autocall),
    "exit": Payoff(Claim(running=sp.S.One, below=low, above=high), _corridor),
    "escape": Payoff(Claim(running=sp.S.One, above=high), _escape),
    "stopped": Payoff(Claim((z - low) ** 2, below=low, above=high, stops=True), _corridor),
    "far-digital": Payoff(DIGITAL, _far_strike),
    "far-call": Payoff(CALL, _far_strike),
    "far-ceiling": Payoff(_STAYS["high"], _far_ceiling),
}
PAYOFFS |= {
    f"{name}-events": _by_events(PAYOFFS[name]) for name in ("knock-out", "no-touch", "autocall")
}
PAYOFFS |= {f"fine-{name}": _finely(payoff) for name, payoff in PAYOFFS.items()}
