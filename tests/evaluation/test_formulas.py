import numpy as np
import sympy as sp
from nvsde.evaluation.formulas import Formulas

x, a = sp.symbols("x a", real=True)


def test_formulas_agree_with_sympy():
    step = sp.Piecewise((x, (x > 0) & ~(x > 1) | (x < -1)), (sp.pi, True))
    e = step + sp.Max(x, a, 0.2) * sp.erf(x) ** 2 - sp.Heaviside(x) / sp.cosh(x) + abs(x) ** a
    points = np.array([-1.5, -0.5, 0.5, 1.5])
    truth = [float(e.subs({x: point, a: 0.7})) for point in points]
    np.testing.assert_allclose(Formulas({"a": 0.7}, {x: points})(e), truth)
