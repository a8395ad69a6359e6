"""Answers from another method: continuous Galerkin elements for the backward equation in a plane.

They suit smooth models with noise on both axes and ln τ up to about 12, where rounding sets in.
A correlated noise makes the solution singular in the corners, so the elements shrink towards them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.sparse.linalg import splu

_NEAR_WALL = 0.2 * 0.15 ** np.arange(4.0, -1, -1)  # Ends of elements, as shares of the axis.
ENDS = np.concatenate([[0], _NEAR_WALL, [0.4, 0.6], 1 - _NEAR_WALL[::-1], [1]])


class Line:
    """Hat functions and integrated Legendre polynomials on the elements of one axis."""

    def __init__(self, axis, degree):
        self.ends, self.degree = axis.min + (axis.max - axis.min) * ENDS, degree
        points, weights = legendre.leggauss(degree + 2)
        halves = np.diff(self.ends)[:, None] / 2
        self.points = (self.ends[:-1, None] + halves * (1 + points)).ravel()
        self.weights = (halves * weights).ravel()
        self.size = degree * len(halves) + 1

    def basis(self, x, order):
        """Each function's derivative of that order, at each x."""
        bubbles = legendre.legint(np.eye(self.degree)[:, 1:], lbnd=-1)
        hats = np.pad([[0.5, 0.5], [-0.5, 0.5]], ((0, self.degree - 1), (0, 0)))
        series = legendre.legder(np.column_stack([hats[:, 0], bubbles, hats[:, 1]]), order)
        element = np.searchsorted(self.ends, x).clip(1, len(self.ends) - 1) - 1
        half = np.diff(self.ends)[element] / 2
        values = legendre.legval((x - self.ends[element]) / half - 1, series) / half**order
        rows, local = np.indices(values.T.shape)
        places = rows.ravel(), (element[:, None] * self.degree + local).ravel()
        return sparse.csr_array((values.T.ravel(), places), (len(x), self.size))


class Galerkin:
    def __init__(self, sde, degree):
        self.lines = [Line(axis, degree) for axis in sde.axes]
        x = np.stack(np.meshgrid(*(a.points for a in self.lines), indexing="ij"), -1).reshape(-1, 2)

        def transport(z):
            return sde.velocity(z) - jnp.trace(jax.jacfwd(sde.diffusivity)(z), axis1=1, axis2=2)

        b, D = (np.asarray(jax.jit(jax.vmap(f))(x)) for f in (transport, sde.diffusivity))
        weights = np.outer(*(line.weights for line in self.lines)).ravel()
        value, *slopes = (
            sparse.kron(*(a.basis(a.points, int(k == j)) for j, a in enumerate(self.lines)), "csr")
            for k in (None, 0, 1)
        )

        def times(field, basis):
            return sparse.diags_array(weights * field) @ basis

        self.matrix = sum(
            (times(D[:, 0, k], slopes[0]) + times(D[:, 1, k], slopes[1]) - times(b[:, k], value)).T
            @ slopes[k]
            for k in range(2)
        )
        self.mass = lambda u: value.T @ (weights * (value @ u))
        index = np.indices([line.size for line in self.lines]).reshape(2, -1)
        self.one = 1.0 * (index % degree == 0).all(0)
        self.walls = {
            f"{axis.name}.{name}": index[k] == end
            for k, axis in enumerate(sde.axes)
            for name, end in (("lower", 0), ("upper", index[k].max()))
            if getattr(axis, name) == "absorbing"
        }
        self.free = ~np.any(list(self.walls.values()), 0)
        inner = self.matrix[self.free][:, self.free].tocsc()
        self.factors = splu(inner, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})

    def solve(self, load):
        u = np.zeros(len(load))
        u[self.free] = self.factors.solve(load[self.free])
        return u

    def at(self, u, point):
        pairs = zip(self.lines, point, strict=True)
        return (sparse.kron(*(line.basis(np.array([x]), 0) for line, x in pairs)) @ u).item()

    def log_tau(self):
        mode, tau = self.one, 0.0
        for _ in range(300):
            mode, previous = self.solve(self.mass(mode)), tau
            tau = mode.max()
            mode /= tau
            if abs(previous / tau - 1) < 1e-13:
                break
        return np.log(tau)

    def log_passage(self, start):
        return np.log(self.at(self.solve(self.mass(self.one)), start))

    def log_committor(self, exit, start):
        lifted = self.one * self.walls[exit]
        return np.log(self.at(lifted - self.solve(self.matrix @ lifted), start))
