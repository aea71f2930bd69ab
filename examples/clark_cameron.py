"""Clark–Cameron, the simplest model whose noise does not commute.

dU = S dW1,  dS = μ dt + dW2
"""

import sympy as sp
from nvsde.models import clark_cameron

U, S = clark_cameron.state
(mu,) = clark_cameron.parameters

# With μ = 1 their means at T = 1 are 0.714556408 and 5/6.
cosine = sp.cos(U)
square = U**2
