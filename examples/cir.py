"""Cox–Ingersoll–Ross, which stays non-negative for all parameters.

dx = κ(θ − x) dt + σ √x dW
"""

import sympy as sp
from nvsde.models import cir

(x,) = cir.state
kappa, sigma, theta = cir.parameters

# From x = 0.3 with κ = 0.1, θ = 0.4 and σ = 2, its mean at T = 1 is 0.89153047.
laplace_transform = sp.exp(-x)
