"""Ornstein–Uhlenbeck. With one driver the noise commutes, so NV has strong order 1.

dx = κ(θ − x) dt + σ dW
"""

from nvsde.models import ornstein_uhlenbeck

(x,) = ornstein_uhlenbeck.state
kappa, sigma, theta = ornstein_uhlenbeck.parameters

# Its mean tends to the stationary variance, σ²/(2κ).
squared_deviation = (x - theta) ** 2
