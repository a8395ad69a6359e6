"""The reference cell [0, 1]: polynomials of one degree, known by their Gauss–Lobatto values."""

import numpy as np
from numpy.polynomial import legendre

# On ordinary models in two dimensions, degrees from 11 to 15 reach a given accuracy soonest. One
# degree for all lets every model share the compiled linear algebra.
DEGREE = 11
NODES = DEGREE + 1


def _reference_cell() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    top = legendre.Legendre.basis(DEGREE)
    x = np.concatenate([[-1], np.sort(top.deriv().roots()), [1]])
    derivative = np.outer(top(x), 1 / top(x)) / (np.subtract.outer(x, x) + np.eye(NODES))
    # Each diagonal entry is what makes the derivative of a constant vanish.
    derivative -= np.diag(derivative.sum(1))
    return (x + 1) / 2, 1 / (DEGREE * NODES * top(x) ** 2), 2 * derivative


POINTS, WEIGHTS, DERIVATIVE = _reference_cell()
END_WEIGHT = WEIGHTS[0]
# This matrix takes values at the nodes to the coefficients of Legendre polynomials.
TO_MODES = np.linalg.inv(legendre.legvander(2 * POINTS - 1, DEGREE))
