"""Answers for one variable on [0, 1] from its scale and speed densities, by Gauss panels.

The drift over the diffusivity is rho/s + slope(s). Panels shrink towards 0, and end at `breaks`.
"""

import numpy as np
from numpy.polynomial import legendre

_X, _W = legendre.leggauss(16)
_UP_TO = legendre.legvander(_X, 16) @ legendre.legint(np.eye(16), lbnd=-1)
_UP_TO = _UP_TO @ np.linalg.inv(legendre.legvander(_X, 15))


class Quadrature:
    def __init__(self, slope, diffusivity, breaks=(), rho=0.0, stratonovich=False, panels=400):
        decades = min(150, 250 / (abs(rho) + 2))
        graded = np.geomspace(10.0**-decades, 1, int(4 * decades))
        self.edges = np.unique(np.concatenate([graded, np.linspace(0, 1, panels)[1:], breaks]))
        self.half = np.diff(self.edges)[:, None] / 2
        self.s = self.edges[:-1, None] + self.half * (1 + _X)
        D = diffusivity(self.s) * np.ones(self.s.shape)
        self.scale = self.s**-rho * np.exp(-self.below(slope(self.s))) / D ** (stratonovich / 2)
        self.speed = 1 / (D * self.scale)

    def below(self, f):
        """The integral up to each node."""
        whole = np.cumsum(f * self.half @ _W)
        return np.append(0, whole[:-1])[:, None] + f * self.half @ _UP_TO.T

    def above(self, f):
        whole = np.cumsum((f * self.half @ _W)[::-1])[::-1]
        return np.append(whole[1:], 0)[:, None] + f * self.half @ _UP_TO[::-1, ::-1].T

    def total(self, f):
        return (f * self.half @ _W).sum()

    def at(self, u, s):
        k = min(np.searchsorted(self.edges, s, "right"), len(u)) - 1
        return legendre.legval(
            (s - self.edges[k]) / self.half[k, 0] - 1, legendre.legfit(_X, u[k], 15)
        )

    def green(self, f, both):
        """The integral of f until 1 absorbs; with `both`, 0 absorbs too."""
        if not both:
            return self.above(self.scale * self.below(self.speed * f))
        left, right = self.below(self.scale), self.above(self.scale)
        parts = right * self.below(left * self.speed * f) + left * self.above(
            right * self.speed * f
        )
        return parts / self.total(self.scale)

    def log_passage(self, s, both=False):
        return np.log(self.at(self.green(1.0, both), s))

    def log_committor(self, s):
        return np.log(self.at(self.below(self.scale), s) / self.total(self.scale))

    def log_tau(self, both=False):
        mode, tau = np.ones(self.s.shape), 0.0
        for _ in range(2000):
            new, previous = self.green(mode, both), tau
            tau = self.total(new) / self.total(mode)
            mode = new / tau
            if abs(previous / tau - 1) < 1e-13:
                break
        return np.log(tau)

    def mean(self):
        return self.total(self.s * self.speed) / self.total(self.speed)
