"""Heston written by hand in Numba, three ways. Nothing here uses nvsde.

Each function gives the undiscounted call at T = 1 in Ninomiya and Victoir's model, where ρ = 0.
The vector one cuts every corner that this model allows: its exp and log know no special values,
and no path is checked.
"""

import math

import numpy as np
from numba import float64, int64, njit, uint64
from numba.extending import intrinsic

from examples.exact import heston_call

from .timing import check

R, KAPPA, THETA, XI, STRIKE = 0.05, 2.0, 0.09, 0.1, 1.05
START = (1.0, THETA)
PARAMS = {"r": R, "kappa": KAPPA, "theta": THETA, "xi": XI, "rho": 0.0}
EXACT = math.exp(R) * heston_call(S=1.0, K=STRIKE, v=THETA, **PARAMS)
REST = THETA - XI**2 / (4 * KAPPA)  # the zero of the variance's Stratonovich drift
BLOCK = 256

compiled = njit(fastmath={"contract"}, error_model="numpy", nogil=True)
inlined = njit(fastmath={"contract"}, error_model="numpy", forceinline=True)

# Taylor coefficients, highest first; log m = 2 atanh((m − 1)/(m + 1)).
EXP_SERIES = tuple(1 / math.factorial(k) for k in reversed(range(13)))
ATANH_SERIES = tuple(2 / (2 * k + 1) for k in reversed(range(10)))
SIN_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(8)))
COS_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(8)))
LN2, LN2_HIGH, LN2_LOW = math.log(2), 0.6931471803691238, 1.9082149292705877e-10
ROUNDER = 3.0 * 2**51  # x + ROUNDER holds round(x) in its lowest bits
ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
MASK, SHIFT = uint64(2**32 - 1), uint64(32)


def check_call(name: str, answer: float, paths: int) -> None:
    check(name, answer, EXACT, 0.23 / math.sqrt(paths))  # the payoff's deviation is 0.23


def _reinterpret(context, builder, signature, arguments):
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def bits_of(_, x):
    return int64(float64), _reinterpret


@intrinsic
def float_of(_, bits):
    return float64(int64), _reinterpret


@inlined
def polynomial(series, x):
    value = series[0]
    for k in range(1, len(series)):
        value = value * x + series[k]
    return value


@inlined
def vector_exp(x):
    marked = x * (1 / LN2) + ROUNDER
    twos = marked - ROUNDER
    mantissa = polynomial(EXP_SERIES, x - twos * LN2_HIGH - twos * LN2_LOW)
    return float_of(bits_of(mantissa) + (bits_of(marked) << 52))


@inlined
def vector_log(x):
    twos = (bits_of(x) - ROOT_HALF_BITS) >> 52
    mantissa = float_of(bits_of(x) - (twos << 52))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return float64(twos) * LN2 + ratio * polynomial(ATANH_SERIES, ratio * ratio)


@inlined
def scramble(a, b, c, d, low_key, high_key):
    p, q = (a & MASK) * uint64(0xD2511F53), (c & MASK) * uint64(0xCD9E8D57)
    a, c = (q >> SHIFT) ^ b ^ low_key, (p >> SHIFT) ^ d ^ high_key
    return a, q, c, p, low_key + uint64(0x9E3779B9), high_key + uint64(0xBB67AE85)


@inlined
def philox(path, step, seed):
    """Philox4x32-10, two rounds a turn: LLVM unrolls five turns but not ten."""
    a, b, c, d, low_key, high_key = path & MASK, path >> SHIFT, step, uint64(0), seed, uint64(0)
    for _ in range(5):
        a, b, c, d, low_key, high_key = scramble(a, b, c, d, low_key, high_key)
        a, b, c, d, low_key, high_key = scramble(a, b, c, d, low_key, high_key)
    return (a << SHIFT) | (b & MASK), (c << SHIFT) | (d & MASK)


@inlined
def one_plus_uniform(word):
    return float_of(int64(word >> uint64(12) | uint64(0x3FF << 52)))


@compiled
def draw_block(noise, words, first, step, seed):
    """Rows of `noise`: two Box-Muller normals and η."""
    for i in range(BLOCK):
        words[i], words[BLOCK + i] = philox(uint64(first + i), uint64(step), uint64(seed))
    for i in range(BLOCK):
        word = words[BLOCK + i]
        length = math.sqrt(-2.0 * vector_log(2.0 - one_plus_uniform(words[i])))
        length = length if word & uint64(1) else -length
        angle = (one_plus_uniform(word) - 1.5) * (math.pi / 2)
        sine = angle * polynomial(SIN_SERIES, angle * angle)
        cosine = polynomial(COS_SERIES, angle * angle)
        mirrored = (word & uint64(2)) != 0
        noise[i] = length * (sine if mirrored else cosine)
        noise[BLOCK + i] = length * (cosine if mirrored else sine)
        noise[2 * BLOCK + i] = 1.0 if word & uint64(4) else -1.0


@inlined
def half_drift(h):
    """Over h/2, v − REST shrinks by `decay` and log S gains `gain` − `drag` (v − REST)."""
    decay = math.exp(-KAPPA * h / 2)
    return decay, (R - REST / 2) * h / 2, (1 - decay) / (2 * KAPPA)


@compiled
def step_block(x, noise, h):
    (decay, gain, drag), root_h = half_drift(h), math.sqrt(h)
    for i in range(BLOCK):
        excess = x[BLOCK + i] - REST
        S = x[i] * vector_exp(gain - drag * excess)
        old = math.sqrt(REST + decay * excess)
        new = old + XI / 2 * root_h * noise[BLOCK + i]
        S *= vector_exp((old if noise[2 * BLOCK + i] > 0 else abs(new)) * root_h * noise[i])
        excess = new * new - REST
        x[i], x[BLOCK + i] = S * vector_exp(gain - drag * excess), REST + decay * excess


@compiled
def vector_nv(paths, steps, seed):
    """NV vectorised across paths, as an expert would. `paths` is a multiple of BLOCK."""
    x, noise, words = np.empty(2 * BLOCK), np.empty(3 * BLOCK), np.empty(2 * BLOCK, np.uint64)
    payoffs = 0.0
    for first in range(0, paths, BLOCK):
        x[:BLOCK], x[BLOCK:] = START
        for step in range(steps):
            draw_block(noise, words, first, step, seed)
            step_block(x, noise, 1 / steps)
        for i in range(BLOCK):
            payoffs += max(x[i] - STRIKE, 0.0)
    return payoffs / paths


@compiled
def scalar_nv(paths, steps, rng):
    """The NV loop of a careful user."""
    (decay, gain, drag), root_h = half_drift(1 / steps), math.sqrt(1 / steps)
    payoffs = 0.0
    for _ in range(paths):
        S, excess = START[0], START[1] - REST
        for _ in range(steps):
            S *= math.exp(gain - drag * excess)
            old = math.sqrt(REST + decay * excess)
            new = old + XI / 2 * root_h * rng.standard_normal()
            volatility = old if rng.random() < 0.5 else abs(new)
            S *= math.exp(volatility * root_h * rng.standard_normal())
            excess = new * new - REST
            S *= math.exp(gain - drag * excess)
            excess *= decay
        payoffs += max(S - STRIKE, 0.0)
    return payoffs / paths


@compiled
def scalar_euler(paths, steps, rng):
    """The Euler loop of a careful user."""
    h, root_h, payoffs = 1 / steps, math.sqrt(1 / steps), 0.0
    for _ in range(paths):
        S, v = START
        for _ in range(steps):
            spread = math.sqrt(max(v, 0.0)) * root_h
            S += S * (R * h + spread * rng.standard_normal())
            v += KAPPA * (THETA - v) * h + XI * spread * rng.standard_normal()
        payoffs += max(S - STRIKE, 0.0)
    return payoffs / paths
