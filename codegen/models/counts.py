"""Models that count events: arrivals, spikes and molecules."""

import sympy as sp

from ..model.equations import dt, wiener
from ..model.events import event, poisson
from ..model.sde import SDE


def hawkes() -> SDE:
    """N counts arrivals. Each raises their rate by α, and the rate relaxes to μ at the speed β."""
    intensity, N = sp.symbols("intensity N", nonnegative=True)
    mu, alpha, beta = sp.symbols("mu alpha beta", real=True)
    dN = poisson("dN", rate=intensity)
    return SDE.from_equations(
        {intensity: beta * (mu - intensity) * dt + alpha * dN, N: dN},
        x0={intensity: mu, N: 0},
        params={mu: 1, alpha: 1, beta: 2},
        name="hawkes",
    )


def integrate_and_fire() -> SDE:
    """A leaky neuron. Its potential V is reset at a threshold, and n counts the spikes."""
    V, n = sp.symbols("V n", real=True)
    mu, tau, sigma, threshold, reset = sp.symbols("mu tau sigma threshold reset", real=True)
    return SDE.from_equations(
        {V: (mu - V) / tau * dt + sigma / sp.sqrt(tau) * wiener("dW"), n: 0},
        events=[event({V: reset, n: n + 1}, when=V > threshold)],
        x0={V: reset, n: 0},
        params={mu: 1.2, tau: 1, sigma: 0.3, threshold: 1, reset: 0},
        name="integrate_and_fire",
    )


def gene_network() -> SDE:
    """A gene that its own protein switches off, in numbers of molecules. `active` is 0 or 1."""
    active, mrna, protein = sp.symbols("active mrna protein", integer=True, nonnegative=True)
    rates = sp.symbols("k_on k_off k_mrna k_protein decay_mrna decay_protein", nonnegative=True)
    k_on, k_off, k_mrna, k_protein, decay_mrna, decay_protein = rates
    return SDE.from_equations(
        {
            active: poisson("dOn", k_on * (1 - active)) - poisson("dOff", k_off * active * protein),
            mrna: poisson("dTranscribed", k_mrna * active) - poisson("dLost", decay_mrna * mrna),
            protein: poisson("dTranslated", k_protein * mrna)
            - poisson("dDegraded", decay_protein * protein),
        },
        x0={active: 1, mrna: 0, protein: 0},
        params=dict(zip(rates, (1, 0.05, 10, 4, 2, 0.5), strict=True)),
        name="gene_network",
    )
