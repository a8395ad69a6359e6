"""The decay rates and modes that one Krylov space shows."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from fpsolver.linalg.anchored import accurate_factors
from fpsolver.linalg.krylov import arnoldi
from fpsolver.linalg.operator import Factors, Operator
from fpsolver.runtime.compiling import kernel
from fpsolver.runtime.floats import TINY
from fpsolver.safety import ARNOLDI_ROUNDING

BELOW, _ABOVE = 1e-3, 1e6  # Rates between these multiples of a shift keep ten digits or more.
CONVERGED = 1e-3  # A Ritz value with a larger residual may belong to no mode at all.

Found = tuple[complex, float, np.ndarray]  # A rate's logarithm, its residual, and its mode.


class Ritz(NamedTuple):
    """Approximate rates with their relative residuals, and their modes' weights on a basis."""

    shift: float
    rates: np.ndarray
    residuals: np.ndarray
    weights: np.ndarray
    basis: np.ndarray
    live: np.ndarray  # The unknowns that the basis holds.
    roots: np.ndarray  # All eigenvalues of Arnoldi's matrix.
    norms: np.ndarray  # The entries below its diagonal.

    def modes(self, chosen: np.ndarray) -> list[Found]:
        weights = self.weights[:, chosen].T
        masses = weights.real @ self.basis + 1j * (weights.imag @ self.basis)
        with np.errstate(divide="ignore"):
            logs = np.log(self.rates[chosen])
        return list(
            zip(logs, self.residuals[chosen], (_on_box(x, self.live) for x in masses), strict=True)
        )

    def log_share(self, rates: np.ndarray) -> np.ndarray:
        """The logarithm of the most that a sole start could hold of modes with these rates.

        The last vector is a polynomial of the resolvent times the start. It has unit length, so no
        mode's share of the start exceeds one over that polynomial.
        """
        theta = self.shift / (rates + self.shift)
        with np.errstate(divide="ignore", invalid="ignore"):
            polynomial = np.log(np.abs(theta[:, None] - self.roots)).sum(1)
            return np.log(self.norms).sum() - polynomial


def ritz_pairs(factors: Factors, shift: float, starts: np.ndarray, steps: int) -> Ritz | None:
    """From the factors of A + shift, or None if they give no numbers."""
    basis, matrix = map(np.asarray, _space(factors, shift, starts, steps))
    return _pairs(shift, basis.reshape(len(basis), -1), matrix, np.ones(starts.shape[1:], bool))


def growing_spaces(
    factors: Factors, shift: float, start: np.ndarray, sizes: Sequence[int]
) -> Iterator[Ritz | None]:
    """`ritz_pairs` of one start, for one size after another. It keeps to where that is not 0.

    The basis is kept in NumPy, where it can grow with no further compilation.
    """
    live, most = start != 0, sizes[-1]
    basis, matrix = np.zeros((most + 1, live.sum())), np.zeros((most + 1, most))
    basis[0] = start[live] / np.linalg.norm(start)
    for j in range(most):
        vector = shift * np.asarray(_image(factors, _on_box(basis[j], live)))[0][live]
        before = (vector**2).sum() ** 0.5
        for _ in range(2):  # On a busy machine, the threads of BLAS made this ten times slower.
            matrix[: j + 1, j] += (overlap := np.einsum("ij,j", basis[: j + 1], vector))
            vector -= np.einsum("i,ij", overlap, basis[: j + 1])
        if (norm := (vector**2).sum() ** 0.5) > ARNOLDI_ROUNDING * before:
            basis[j + 1], matrix[j + 1, j] = vector / norm, norm
        if j + 1 in sizes:
            yield _pairs(shift, basis, matrix[: j + 2, : j + 1], live)


def _on_box(values: np.ndarray, live: np.ndarray) -> np.ndarray:
    field = np.zeros(live.shape, values.dtype)
    field[live] = values
    return field


def _pairs(shift: float, basis: np.ndarray, matrix: np.ndarray, live: np.ndarray) -> Ritz | None:
    if not np.isfinite(matrix).all():
        return None
    steps = matrix.shape[1]
    roots, vectors = np.linalg.eig(matrix[:steps])
    seen = np.abs(roots) > 1 / _ABOVE
    theta, vectors = roots[seen].astype(complex), vectors[:, seen]
    misfit = np.linalg.norm(matrix[steps:] @ vectors, axis=0) + ARNOLDI_ROUNDING
    residuals = misfit / np.maximum(np.abs(theta * (1 - theta)), TINY)
    rates = shift * (1 / theta - 1)
    return Ritz(shift, rates, residuals, vectors, basis[:steps], live, roots, np.diag(matrix, -1))


def shifted_factors(operator: Operator, anchors: np.ndarray, shift: float | np.ndarray) -> Factors:
    """The factors of A + shift, for one shift or one per unknown. All share one compilation."""
    return _factors(operator, anchors, np.broadcast_to(shift, operator.kill.shape))


@kernel
def fastest_rate(operator: Operator) -> Array:
    """A bound on the frequency of any mode, by Gershgorin's discs."""
    return 2 * operator.total_rate().max()


@kernel
def _factors(operator: Operator, anchors: Array, shift: Array) -> Factors:
    return accurate_factors(operator.shifted(-shift), anchors)


@partial(kernel, static=(3,))
def _space(factors: Factors, shift: Array, starts: Array, steps: int) -> tuple[Array, Array]:
    # One solve first moves the random starts to where the probability is.
    return arnoldi(factors, shift, shift * factors.solve(starts, True), steps)


@kernel
def _image(factors: Factors, vector: Array) -> Array:
    return factors.solve(vector[None], True)
