"""Black–Scholes. All its fields commute, so one NV step is exact.

dS = r S dt + σ S dW
"""

import sympy as sp
from nvsde.models import black_scholes

(S,) = black_scholes.state
r, sigma = black_scholes.parameters

# Discounted from T = 1, where they are worth 10.450584 and 53.232482.
call = sp.exp(-r) * sp.Max(S - 100, 0)
digital = sp.exp(-r) * sp.Piecewise((100, S > 100), (0, True))
