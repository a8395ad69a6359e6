"""Answers from another method: dense Chebyshev collocation of the backward equation in a plane.

It suits smooth models with noise on both axes and ln τ up to about 12, where rounding sets in.
"""

import jax
import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg import lu_factor, lu_solve


class Collocation:
    def __init__(self, sde, points):
        self.lines, slopes = zip(*(_line(axis, points) for axis in sde.axes), strict=True)
        x = np.stack(np.meshgrid(*self.lines, indexing="ij"), -1).reshape(-1, 2)
        b, D = (np.asarray(jax.jit(jax.vmap(f))(x)) for f in (sde.velocity, sde.diffusivity))

        def derivative(*axes):
            return np.kron(*(np.linalg.matrix_power(slopes[k], axes.count(k)) for k in range(2)))

        matrix = -sum(b[:, k, None] * derivative(k) for k in range(2))
        for i, j in (0, 0), (0, 1), (1, 1):
            matrix -= (1 + (i != j)) * D[:, i, j, None] * derivative(i, j)
        self.inner, self.walls = np.ones(len(x), bool), {}
        sides = [(k, name) for k in range(2) for name in ("lower", "upper")]
        # An absorbing wall keeps the corners that it shares with a reflecting one.
        for k, name in sorted(sides, key=lambda s: getattr(sde.axes[s[0]], s[1]) == "absorbing"):
            wall = x[:, k] == self.lines[k][0 if name == "lower" else -1]
            self.inner &= ~wall
            self.walls[f"{sde.axes[k].name}.{name}"] = wall
            if getattr(sde.axes[k], name) == "absorbing":
                matrix[wall] = 0
                matrix[wall, wall] = 1
            else:
                matrix[wall] = sum(D[wall, k, j, None] * derivative(j)[wall] for j in range(2))
        self.scale = np.abs(matrix).max(1)
        self.factors = lu_factor(matrix / self.scale[:, None], overwrite_a=True)

    def solve(self, source):
        return lu_solve(self.factors, source / self.scale, check_finite=False)

    def at(self, u, point):
        u = u.reshape(len(self.lines[0]), -1)
        for line, x in zip(self.lines, point, strict=True):
            u = BarycentricInterpolator(line, u)(x)
        return float(u)

    def log_tau(self):
        mode, tau = np.ones(len(self.inner)), 0.0
        for _ in range(300):
            mode, previous = self.solve(mode * self.inner), tau
            tau = mode.max()
            mode /= tau
            if abs(previous / tau - 1) < 1e-12:
                break
        return np.log(tau)

    def log_passage(self, start):
        return np.log(self.at(self.solve(1.0 * self.inner), start))

    def log_committor(self, exit, start):
        return np.log(self.at(self.solve(1.0 * self.walls[exit]), start))


def _line(axis, points):
    """Chebyshev points on an axis, and the matrix that differentiates on them."""
    x = axis.min + (axis.max - axis.min) * np.sin(np.linspace(0, np.pi / 2, points)) ** 2
    weights = (-1.0) ** np.arange(points) * np.array([0.5, *[1] * (points - 2), 0.5])
    matrix = np.outer(1 / weights, weights) / (np.subtract.outer(x, x) + np.eye(points))
    return x, matrix - np.diag(matrix.sum(1))
