"""Long sums that equations share stay shared, and the mathematics stays the same."""

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde.model.complex_parts import Parts
from nvsde.structure.drifts import stratonovich_drift
from nvsde.symbolic.long_sums import Multiples, long_sums_in
from scipy.linalg import expm

XS = sp.symbols("x:12", real=True)


def homodyne(levels):
    """A driven cavity with a Kerr term, so that its state does not stay coherent."""
    a = np.diag(np.sqrt(np.arange(1, levels)), 1)
    energy = a + a.T + 0.5 * a.T @ a.T @ a @ a
    c, psi = sp.Matrix(a), sp.Matrix(sp.symbols(f"p:{levels}", complex=True))
    signal = (psi.H * (c + c.T) * psi)[0]
    drift = (-sp.I * sp.Matrix(energy) - c.T * c / 2) * psi + signal / 2 * c * psi
    change = (drift - signal**2 / 8 * psi) * nvsde.dt
    change += (c * psi - signal / 2 * psi) * nvsde.wiener("dW")
    equations = dict(zip(psi, change, strict=True))
    return nvsde.SDE.from_equations(equations, x0=[1] + [0] * (levels - 1)), a, energy


def test_only_a_multiple_is_taken_for_one():
    total, multiples = sp.Add(*(np.sqrt(k + 2) * x for k, x in enumerate(XS))), Multiples()
    multiples.of(total)
    ratio, known = multiples.of(total * np.sqrt(7))
    assert known == total and ratio == pytest.approx(np.sqrt(7), rel=1e-15)
    assert multiples.of(total + 1e-13 * XS[3])[1] != total


def test_an_imaginary_part_is_dropped_only_if_it_cancels_exactly():
    z, w = sp.symbols("z w", complex=True)
    wave = sp.exp(sp.I * XS[0])
    assert Parts(())(z.conjugate() * (w + z) * wave + (w + z).conjugate() * z / wave)[1] == 0
    assert Parts(())(z.conjugate() * w + (1 + sp.Rational(1, 10**14)) * w.conjugate() * z)[1] != 0


def test_a_signal_is_one_sum_in_all_the_equations():
    sde = homodyne(8)[0]
    assert len({total for e in (*sde.drift, *sde.diffusion) for total in long_sums_in(e)}) == 1


def test_the_correction_through_a_shared_sum_is_stratonovichs():
    energy, rho = sum(k * x**2 for k, x in enumerate(XS, 1)), sp.Rational(1, 3)
    noise = sp.Matrix([[x * energy + 1, sp.sin(energy) * XS[0]] for x in XS])
    correlation = sp.Matrix([[1, rho], [rho, 1]])
    found = stratonovich_drift(nvsde.SDE(XS, [0] * 12, noise, correlation=correlation))
    point = dict(zip(XS, np.linspace(-0.3, 0.2, 12), strict=True))
    mixed = (noise * correlation).xreplace(point)
    for i in (0, 7):
        truth = -(noise[i, :].T.jacobian(XS).xreplace(point) * mixed).trace() / 2
        assert float(found[XS[i]].xreplace(point)) == pytest.approx(float(truth), rel=1e-12)


@pytest.mark.slow
def test_homodyne_paths_of_twelve_levels_average_to_lindblads_equation():
    sde, a, energy = homodyne(12)
    one, decay = np.eye(12), -1j * energy - a.T @ a / 2
    generator = np.kron(decay, one) + np.kron(one, decay.conj()) + np.kron(a, a)
    truth = np.diag(expm(generator)[:, 0].reshape(12, 12)).real
    chances = abs(nvsde.compile(sde).simulate(1.0, 400, 4096, seed=1)) ** 2
    assert chances.sum(1) == pytest.approx(1, abs=0.01)
    assert (abs(chances.mean(0) - truth) < 4 * chances.std(0) / 64 + 1e-4).all()
