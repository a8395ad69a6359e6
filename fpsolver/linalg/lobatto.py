"""The reference cell [0, 1]: polynomials of one degree, known by their Gauss–Lobatto values."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

# By dimension. On ordinary models in a plane, degrees from 11 to 15 reach a given accuracy soonest,
# and one degree lets every model share the compiled linear algebra. In space, eliminating a cell
# of degree 11 would take 35 times as long as one of degree 7, for 3.4 times the nodes.
_DEGREES = {1: 11, 2: 11, 3: 7}


class Basis(NamedTuple):
    """One axis of a cell.

    Attributes:
        points, weights: The Gauss–Lobatto rule, at whose nodes the unknowns lie.
        derivative: From values at the nodes to the derivative there.
        to_modes: From those values to the coefficients of Legendre polynomials.
        centres, shares: The Gauss rule, at whose points fields are shown.
        to_centres: From values at the nodes to values there.
        density_to_centres: The same without the highest mode. A layer that is thinner than the
            nodes leaves a sawtooth in a density, which is that mode and carries no probability.
    """

    degree: int
    nodes: int
    points: np.ndarray
    weights: np.ndarray
    derivative: np.ndarray
    to_modes: np.ndarray
    centres: np.ndarray
    shares: np.ndarray
    to_centres: np.ndarray
    density_to_centres: np.ndarray

    @property
    def end_weight(self) -> float:
        return self.weights[0]


@cache
def basis(dim: int) -> Basis:
    """The basis of cells with `dim` axes."""
    degree, nodes = _DEGREES[dim], _DEGREES[dim] + 1
    top = legendre.Legendre.basis(degree)
    x = np.concatenate([[-1], np.sort(top.deriv().roots().real), [1]])
    derivative = np.outer(top(x), 1 / top(x)) / (np.subtract.outer(x, x) + np.eye(nodes))
    # Each diagonal entry is what makes the derivative of a constant vanish.
    derivative -= np.diag(derivative.sum(1))
    points, weights = (x + 1) / 2, 1 / (degree * nodes * top(x) ** 2)
    to_modes = np.linalg.inv(legendre.legvander(2 * points - 1, degree))
    gauss, shares = legendre.leggauss(nodes)
    shown = (legendre.legvander(gauss, n) @ to_modes[: n + 1] for n in (degree, degree - 1))
    rule = points, weights, 2 * derivative, to_modes
    return Basis(degree, nodes, *rule, (gauss + 1) / 2, shares / 2, *shown)
