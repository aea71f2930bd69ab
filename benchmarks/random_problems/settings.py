"""How each family's parameters are drawn: groups without dimension first, then the units."""

from dataclasses import replace
from math import exp, log, pi, sqrt

from .parts import Dice, Setting

REACH = 7  # standard deviations: a normal passes it with a chance of 1e-12
_SHARP = 0.004  # tol over the spread, at which the stalled bias of a barrier is many tolerances


def around(spread: float, *places: float) -> tuple[float, float]:
    return min(places) - REACH * spread, max(places) + REACH * spread


def around_log(level: float, spread: float, *places: float) -> tuple[float, float]:
    """The same for a positive variable. The spread and the places are of log(variable / level)."""
    least, most = around(spread, *places)
    return level * exp(least), level * exp(most)


def settled(sigma: float, rate: float, time: float) -> float:
    """About the standard deviation that noise builds up against a restoring rate."""
    return sigma / sqrt(2 * rate + 1 / time)


def ornstein_uhlenbeck(dice: Dice) -> Setting:
    T, width, pace = dice.unit(), dice.unit(), dice.decades(1e-2, 1e3)
    rate, centre = pace / T, dice.origin(width)
    away = dice.decades(0.1, 100)
    start = centre + dice.sign() * away * width
    values = {"x": start, "rate": rate, "centre": centre, "T": T}
    values["sigma"] = width / settled(1, rate, T)
    span = around(width, start, centre + (start - centre) * exp(-pace))
    return Setting(values, start, span, width, pace, sweep=away * min(pace, 1))


def geometric(dice: Dice) -> Setting:
    T, start, spread = dice.unit(), dice.unit(), dice.decades(1e-3, 1.5)
    growth = dice.sign() * min(spread * dice.decades(0.03, 10), 2)
    values = {"S": start, "mu": growth / T, "sigma": spread / sqrt(T), "T": T}
    span = around_log(start, spread, 0, growth - spread**2 / 2, growth + spread**2)
    return Setting(values, start, span, start * min(spread, 0.3), 1, sweep=abs(growth) / spread)


def brownian(dice: Dice) -> Setting:
    T, width, sweep = dice.unit(), dice.unit(), dice.decades(0.03, 30)
    start, travel = dice.origin(width), dice.sign() * sweep * width
    values = {"x": start, "mu": travel / T, "sigma": width / sqrt(T), "T": T}
    return Setting(values, start, around(width, start, start + travel), width, 1, sweep)


def phase(dice: Dice) -> Setting:
    T, length, blur = dice.unit(), dice.unit(), dice.decades(0.03, 30)
    # Whole numbers of turns are common in practice, and a grid of 2^k steps aliases them.
    whole = 2 * pi * 2 ** int(dice.uniform(0, 8))
    angle = whole if dice.chance(0.3) else dice.decades(1, 2000)
    start = length * dice.uniform(-3, 3)
    values = {"x": start, "mu": angle * length / T, "sigma": blur * length / sqrt(T)}
    span = around(blur * length, start, start + angle * length)
    values |= {"length": length, "T": T}
    return Setting(values, start, span, length * min(blur, 1), angle + blur**2)


def two_factor(dice: Dice) -> Setting:
    T, pace, spread = dice.unit(), dice.decades(1, 1e3), dice.decades(0.01, 0.6)
    rate, slow = pace / T, dice.decades(0.01, 1) / T
    values = {"rate": rate, "rate2": slow, "rho": dice.uniform(-0.9, 0.9), "T": T}
    values["sigma"] = spread / settled(1, rate, T)
    values["sigma2"] = spread * dice.decades(0.1, 1.5) / sqrt(T)
    values |= {"x": spread * dice.uniform(-2, 2), "y": log(dice.unit())}
    start = exp(values["x"] + values["y"])
    return Setting(values, start, around_log(1, 2 * spread, 0, values["y"]), spread, pace)


def oscillator(dice: Dice) -> Setting:
    T, width, angle = dice.unit(), dice.unit(), dice.decades(1, 300)
    omega = angle / T
    rate = omega * dice.decades(1e-3, 3)
    start = dice.sign() * width * dice.decades(0.1, 30)
    values = {"x": start, "y": omega * width * dice.uniform(-2, 2), "omega": omega, "rate": rate}
    values |= {"sigma": omega * width * sqrt(2 * rate + 2 / T), "T": T}
    return Setting(values, start, around(2 * width, -start, start), width, 3 * angle + rate * T)


def double_well(dice: Dice) -> Setting:
    T, length, relaxations = dice.unit(), dice.unit(), dice.decades(0.3, 300)
    rate, noise = relaxations / T, dice.decades(0.03, 1.2)
    on_ridge = dice.chance(0.3)
    start = length * (noise * dice.uniform(-1, 1) if on_ridge else dice.uniform(-2, 2))
    values = {"x": start, "rate": rate, "length": length, "sigma": noise * length * sqrt(rate)}
    values |= {"force": rate * length * noise * dice.uniform(-0.2, 0.2), "T": T}
    edge = max(length * sqrt(1 + 7 * noise), abs(start) + 2 * noise * length) + noise * length
    width = settled(values["sigma"], 2 * rate, T)
    return Setting(values, start, (-edge, edge), width, 4 * relaxations, sweep=0.5 / noise)


def sheared_well(dice: Dice) -> Setting:
    well = double_well(dice)
    unit, rate = dice.unit(), well.values["rate"] * dice.decades(0.03, 10)
    mix, y = dice.sign() * dice.decades(0.1, 3) * well.values["length"] / unit, unit * 0.5
    sigma = unit * dice.decades(0.1, 1) * sqrt(rate)
    well = well.having(x=well.start + mix * y, y=y, mix=mix, rate2=rate, sigma2=sigma)
    return replace(well, pace=well.pace + rate * well.values["T"])


def logistic(dice: Dice) -> Setting:
    T, length, pace = dice.unit(), dice.unit(), dice.decades(1, 500)
    noise = dice.decades(0.02, 0.8)
    share = dice.uniform(0.45, 0.55) if dice.chance(0.3) else dice.decades(1e-3, 2)
    start = share * length
    values = {"S": start, "rate": pace / T, "length": length, "sigma": noise * sqrt(pace / T)}
    span = (0, max(start, length) * (1 + 6 * noise + 10 * noise**2))
    width = noise * min(start, length)
    return Setting(values | {"T": T}, start, span, width, pace, (1 + abs(log(share))) / noise / 2)


def washboard(dice: Dice) -> Setting:
    T, length, pace = dice.unit(), dice.unit(), dice.decades(1, 100)
    force, tilt, noise = pace * length / T, dice.uniform(0, 1.5), dice.decades(0.15, 1.5)
    start = length * dice.uniform(-3, 3)
    values = {"x": start, "force": force, "mu": tilt * force, "length": length, "T": T}
    values["sigma"] = noise * length * sqrt(pace / T)
    span = around(length * (0.5 + noise * sqrt(pace)), start, start + tilt * pace * length)
    return Setting(values, start, span, length * min(noise, 1), 3 * pace, sweep=tilt * pace)


def seasonal(dice: Dice) -> Setting:
    T, width, pace = dice.unit(), dice.unit(), dice.decades(0.3, 300)
    cycles = 2 ** int(dice.uniform(0, 5)) if dice.chance(0.5) else dice.decades(0.5, 20)
    rate, omega, swing = pace / T, 2 * pi * cycles / T, dice.decades(0.3, 5)
    start = width * dice.uniform(-2, 2)
    values = {"x": start, "rate": rate, "omega": omega, "sigma": width / settled(1, rate, T)}
    values |= {"force": swing * width * sqrt(rate**2 + omega**2), "T": T}
    span = around(width, start - 2 * swing * width, start + 2 * swing * width)
    return Setting(values, start, span, width, pace + 3 * omega * T, sweep=omega * T)


def limit_cycle(dice: Dice) -> Setting:
    T, length, relaxations = dice.unit(), dice.unit(), dice.decades(0.5, 100)
    rate, angle, noise = relaxations / T, dice.decades(1, 200), dice.decades(0.03, 0.7)
    values = {"x": length * dice.decades(0.03, 1.5), "y": length * dice.uniform(-0.1, 0.1)}
    start = values["x"] ** 2 + values["y"] ** 2
    values |= {"rate": rate, "omega": angle / T, "length": length, "T": T}
    values["sigma"] = noise * length * sqrt(rate)
    span = (0, max(start, length**2) * (1 + 9 * noise))
    width = noise * length * min(length, sqrt(start))
    return Setting(values, start, span, width, 4 * relaxations + 3 * angle, sweep=0.5 / noise)


def trap(dice: Dice) -> Setting:
    T, width = dice.unit(), dice.unit()
    slow, fast = dice.decades(1e-3, 1) / T, dice.decades(10, 2000) / T
    share = dice.decades(1e-3, 0.5)
    switch = T * (share if dice.chance(0.5) else 1 - share)
    rate, rate2 = (slow, fast) if dice.chance(0.75) else (fast, slow)
    sigma2 = width / settled(1, rate2, T - switch)
    sigma = sigma2 * (1 if dice.chance(0.5) else dice.decades(0.1, 3))
    before, start = settled(sigma, rate, switch), width * dice.uniform(-3, 3)
    values = {"x": start, "rate": rate, "rate2": rate2, "sigma": sigma, "sigma2": sigma2}
    span = around(width + before, 0, start)
    return Setting(values | {"switch": switch, "T": T}, start, span, min(width, before), fast * T)


def ramp(dice: Dice) -> Setting:
    T, width, last = dice.unit(), dice.unit(), dice.decades(10, 2000)
    folds = dice.uniform(3, 12)
    rate, sigma = last * exp(-folds) / T, width * sqrt(2 * last / T)
    start = sigma * sqrt(T) * dice.uniform(-2, 2)
    values = {"x": start, "rate": rate, "duration": T / folds, "sigma": sigma, "T": T}
    return Setting(values, start, around(settled(sigma, rate, T), 0, start), width, last, folds)


def burst(dice: Dice) -> Setting:
    T, width, share = dice.unit(), dice.unit(), dice.decades(3e-4, 0.05)
    start, gain = dice.origin(width), dice.decades(0.3, 5)
    values = {"x": start, "sigma": width / sqrt(T), "sigma2": gain * width / sqrt(share * T)}
    values |= {"switch": T * dice.uniform(0.05, 0.95), "duration": share * T, "T": T}
    return Setting(values, start, around(width * (1 + 1.2 * gain), start), width, 1 / share)


def threshold(dice: Dice) -> Setting:
    T, width, sweep = dice.unit(), dice.unit(), dice.decades(0.5, 40)
    centre, mu = dice.origin(width), sweep * width / T
    start, mu2 = centre - mu * T * dice.uniform(0.02, 0.6), mu * dice.uniform(-1, 1.5)
    values = {"x": start, "centre": centre, "mu": mu, "mu2": mu2, "sigma": width / sqrt(T), "T": T}
    span = around(width * max(1, mu2 / mu), start, centre + max(mu2, 0) * T)
    layer = width / max(sweep, 1) if mu2 < 0 else width
    return Setting(values, start, span, layer, 3 * sweep**2, sweep)


def layer(dice: Dice) -> Setting:
    T, width, thinness = dice.unit(), dice.unit(), dice.decades(0.01, 0.3)
    centre, length, sigma = dice.origin(width), thinness * width, width / sqrt(T)
    start, height = centre - width * dice.uniform(0.1, 1), dice.sign() * dice.decades(0.3, 6)
    values = {"x": start, "centre": centre, "length": length, "sigma": sigma, "T": T}
    values["force"] = height * sigma**2 / (4 * length)
    pace = (1 + abs(height)) / thinness**2
    return Setting(values, start, around(width, start, centre), width, pace)


def square_root(dice: Dice) -> Setting:
    T, centre, pace = dice.unit(), dice.unit(), dice.decades(0.05, 200)
    rate, feller = pace / T, dice.decades(0.1, 100)  # below 1, paths reach zero
    start, sigma = centre * dice.decades(0.05, 5), sqrt(2 * rate * centre / feller)
    values = {"S": start, "rate": rate, "centre": centre, "sigma": sigma, "T": T}
    root = settled(sigma, rate / 2, T) / 2  # the spread of the square root
    span = (0, (sqrt(max(start, centre)) + REACH * root) ** 2)
    pace += sigma**2 * T / max(start, centre)
    return Setting(values, start, span, root * sqrt(min(start, centre)), pace, sqrt(feller))


def near_zero(dice: Dice, fellers: tuple[float, float] = (0.2, 1)) -> Setting:
    """A square-root factor that spends much of its time near 0, with a power for its payoff."""
    T, centre, pace = dice.unit(), dice.unit(), dice.decades(0.5, 10)
    rate, feller = pace / T, dice.decades(*fellers)
    start, sigma = centre * dice.decades(0.3, 3), sqrt(2 * rate * centre / feller)
    values = {"S": start, "rate": rate, "centre": centre, "sigma": sigma, "T": T}
    values["beta"] = dice.uniform(0.1, 0.5)
    root = settled(sigma, rate / 2, T) / 2
    span = (0, (sqrt(max(start, centre)) + REACH * root) ** 2)
    return Setting(values, start, span, root * sqrt(min(start, centre)), pace / min(feller, 1))


def volatility(dice: Dice) -> Setting:
    """The root of such a factor, which only just reaches 0 or misses it, and a floor near 0."""
    factor = near_zero(dice, fellers=(0.9, 1.5))
    start, top = sqrt(factor.start), sqrt(factor.span[1])
    setting = replace(factor, start=start, span=(0, top), width=start, share=_SHARP)
    return setting.having(low=start * dice.decades(0.01, 0.1))


def target(dice: Dice) -> Setting:
    """A plane Brownian motion, and a disc that is small beside its spread."""
    T, width = dice.unit(), dice.unit()
    start, radius = width * dice.decades(0.3, 1.5), width * dice.decades(0.01, 0.1)
    values = {"x": 0.6 * start, "y": 0.8 * start, "sigma": width / sqrt(T), "low": radius, "T": T}
    span = (0, start + REACH * width)
    return Setting(values, start, span, start, (width / radius) ** 2, share=_SHARP)


def absorbed_root(dice: Dice) -> Setting:
    T, start, pace = dice.unit(), dice.unit(), dice.decades(1, 50)
    sigma = sqrt(pace * start / T)
    values = {"S": start, "sigma": sigma, "mu": sigma**2 * dice.uniform(-0.3, 0.4), "T": T}
    span = (0, start * (1 + REACH * sqrt(pace) / 2) ** 2)
    return Setting(values, start, span, start, 10 * pace)


def elastic(dice: Dice) -> Setting:
    T, start, spread = dice.unit(), dice.unit(), dice.decades(0.3, 3)
    beta = dice.uniform(0.2, 0.8)
    values = {"S": start, "beta": beta, "sigma": spread * start ** (1 - beta) / sqrt(T), "T": T}
    span = (0, start * (1 + REACH * (1 - beta) * spread) ** (1 / (1 - beta)))
    return Setting(values, start, span, start * min(spread, 1), 30 * spread**2)


def bessel(dice: Dice) -> Setting:
    T, width, dimension = dice.unit(), dice.unit(), dice.decades(2, 10)
    start, sigma = width * dice.decades(0.03, 3), width / sqrt(T)
    values = {"S": start, "force": (dimension - 1) * sigma**2 / 2, "sigma": sigma, "T": T}
    span = (0, start + width * (REACH + sqrt(dimension)))
    return Setting(values, start, span, min(start, width), 10 + (width / start) ** 2)


def colatitude(dice: Dice) -> Setting:
    T, length, spread = dice.unit(), dice.unit(), dice.decades(0.2, 5)
    start, sigma = length * dice.uniform(0.1, 3), spread * length / sqrt(T)
    values = {"x": start, "length": length, "sigma": sigma, "T": T}
    values["force"] = (dice.decades(2, 6) - 1) * sigma**2 / (2 * length)
    return Setting(values, start, (0, pi * length), length * min(spread, 0.3), 30 * spread**2)


def heston(dice: Dice) -> Setting:
    T, start, spread = dice.unit(), dice.unit(), dice.decades(0.03, 1)
    centre, pace, feller = spread**2 / T, dice.decades(0.1, 100), dice.decades(0.1, 10)
    sigma = sqrt(2 * pace / T * centre / feller)
    values = {"S": start, "v": centre * dice.decades(0.3, 3), "rate": pace / T, "centre": centre}
    values |= {"sigma": sigma, "rho": dice.uniform(-0.9, 0.6), "T": T}
    span = (start * exp(-6 * spread), start * exp(5 * spread))
    return Setting(values, start, span, start * spread, pace * (1 + 2 / feller))


def mutation(dice: Dice) -> Setting:
    T, drift = dice.unit(), dice.decades(0.02, 30)
    rate, rate2 = (dice.decades(0.1, 10) * drift / T for _ in range(2))
    start = dice.uniform(0.02, 0.98)
    values = {"x": start, "rate": rate, "rate2": rate2, "sigma": sqrt(drift / T), "T": T}
    return Setting(values, start, (0, 1), 0.05, (rate + rate2) * T + 10 * drift)


def selection(dice: Dice) -> Setting:
    T, drift, start = dice.unit(), dice.decades(0.05, 30), dice.decades(0.02, 0.9)
    mu = dice.uniform(-1, 5) * drift / T
    values = {"x": start, "mu": mu, "sigma": sqrt(drift / T), "T": T}
    return Setting(values, start, (0, 1), 0.05, abs(mu) * T + 30 * drift)


def box(dice: Dice) -> Setting:
    T, spread, peclet = dice.unit(), dice.decades(0.1, 15), dice.decades(0.1, 20)
    start, sigma = dice.uniform(0.02, 0.98), spread / sqrt(T)
    values = {"x": start, "mu": dice.sign() * peclet * sigma**2 / 2, "sigma": sigma, "T": T}
    return Setting(values, start, (0, 1), min(spread, 1 / peclet, 1), spread**2 * (4 + peclet))


def two_assets(dice: Dice) -> Setting:
    T, start, spread = dice.unit(), dice.unit(), dice.decades(0.01, 0.7)
    rho = 1 - dice.decades(0.01, 1.9)
    values = {"S": start, "C": start * exp(spread * dice.decades(0.003, 0.5)), "rho": rho, "T": T}
    values |= {"sigma": spread / sqrt(T), "sigma2": spread * dice.decades(0.7, 1.4) / sqrt(T)}
    span = around_log(start, spread, 0)
    return Setting(values, start, span, start * spread, 30)


def basket(dice: Dice) -> Setting:
    """A sum of two assets or, half of the time, a spread."""
    T, start, other, spread = dice.unit(), dice.unit(), dice.unit(), dice.decades(0.01, 0.8)
    weight, second = dice.sign() * dice.decades(0.2, 3), spread * dice.decades(0.3, 1.5)
    values = {"S": start, "C": other, "mix": weight * start / other, "T": T}
    values |= {"sigma": spread / sqrt(T), "sigma2": second / sqrt(T)}
    values["rho"] = dice.uniform(-0.95, 0.95)
    ends = [
        start * (exp(a * spread) + weight * exp(b * second))
        for a in (-REACH, REACH)
        for b in (-REACH, REACH)
    ]
    return Setting(values, start * (1 + weight), (min(ends), max(ends)), start * spread, 1)
