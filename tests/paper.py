"""The paper's formulas in plain NumPy. Nothing here comes from nvsde."""

import numpy as np
import sympy as sp


def rk2(v, theta, x):
    return x + theta / 2 * v(x) + theta / 2 * v(x + theta * v(x))


def rk3(v, theta, x):
    a = v(x)
    b = v(x + theta / 2 * a)
    return x + theta / 6 * (a + 4 * b + v(x - theta * a + 2 * theta * b))


def rk4(v, theta, x):
    a = v(x)
    b = v(x + theta / 2 * a)
    c = v(x + theta / 2 * b)
    return x + theta / 6 * (a + 2 * b + 2 * c + v(x + theta * c))


def rk5(v, theta, x):
    a = v(x)
    b = v(x + theta * a / 4)
    c = v(x + theta * (a + b) / 8)
    d = v(x + theta * (c - b / 2))
    e = v(x + theta * (3 * a + 9 * d) / 16)
    f = v(x + theta * (-3 * a + 2 * b + 12 * c - 12 * d + 8 * e) / 7)
    return x + theta * (7 * a + 32 * c + 12 * d + 32 * e + 7 * f) / 90


def converged(v, theta, x, parts=200):
    """The exact flow, to rounding error."""
    for _ in range(parts):
        x = rk5(v, theta / parts, x)
    return x


def strang(drift, x0, h, kicks):
    """NV under additive noise. `kicks` is (path, step, variable), and `drift` takes rows."""
    x = np.tile(x0, (len(kicks), 1))
    for kick in kicks.transpose(1, 0, 2):
        x = rk2(drift, h / 2, rk2(drift, h / 2, x) + kick)
    return x


def numeric(field, state):
    """A SymPy column as a function of arrays of shape (n, paths)."""
    f = sp.lambdify(state, list(field))
    return lambda x: np.array([np.broadcast_to(c, x[0].shape) for c in f(*x)], float)


class Paper:
    """dX = b dt + σ dW in Itô form, with independent drivers and numeric coefficients."""

    def __init__(self, state, b, sigma):
        b, sigma = sp.Matrix(b), sp.Matrix(sigma)
        columns = [sigma[:, j] for j in range(sigma.cols)]
        products = [[u.jacobian(state) * w for w in columns] for u in columns]
        correction = sum((products[j][j] for j in range(len(columns))), sp.zeros(len(state), 1))
        self.b, self.drift = numeric(b, state), numeric(b - correction / 2, state)
        self.sigma = [numeric(column, state) for column in columns]
        self.products = [[numeric(p, state) for p in row] for row in products]

    @staticmethod
    def _start(x0, dW):
        return np.tile(np.array(x0, float)[:, None], len(dW))

    def nv(self, x0, T, dW, eta, drift_by=rk2, noise_by=rk4):
        x, h = self._start(x0, dW), T / dW.shape[1]
        for k in range(dW.shape[1]):
            one = other = drift_by(self.drift, h / 2, x)
            for j in range(len(self.sigma)):
                one = noise_by(self.sigma[j], dW[:, k, j], one)
                other = noise_by(self.sigma[-1 - j], dW[:, k, -1 - j], other)
            x = drift_by(self.drift, h / 2, np.where(eta[:, k] > 0, one, other))
        return x.T

    def gs(self, x0, T, dW, milstein=True):
        x, h = self._start(x0, dW), T / dW.shape[1]
        for w in dW.transpose(1, 2, 0):
            change = self.b(x) * h + sum(s(x) * w[j] for j, s in enumerate(self.sigma))
            for j, row in enumerate(self.products if milstein else []):
                for m, product in enumerate(row):
                    change += product(x) * (w[j] * w[m] - h * (j == m)) / 2
            x = x + change
        return x.T


def random_noise(paths, steps, d, T=1.0, seed=0):
    rng = np.random.default_rng(seed)
    dW = rng.normal(scale=np.sqrt(T / steps), size=(paths, steps, d))
    return dW, rng.choice([-1, 1], (paths, steps))
