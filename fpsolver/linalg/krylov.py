"""Krylov spaces of the resolvent s(A + s)⁻ᵀ, which maps a decay rate λ to s/(λ + s)."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from fpsolver.linalg.operator import Factors
from fpsolver.safety import ARNOLDI_ROUNDING


def arnoldi(
    factors: Factors, shift: Array, starts: Float[Array, "b *box"], steps: int
) -> tuple[Float[Array, "steps+b *box"], Float[Array, "steps+b steps"]]:
    """An orthonormal basis V and the matrix H with resolvent(Vⱼ) = Σᵢ Hᵢⱼ Vᵢ.

    `factors` are those of A + shift. With b starts, the space sees eigenvalues of multiplicity up
    to b. Once it is exhausted, further vectors are 0.
    """
    block, shape = len(starts), starts.shape[1:]
    size = steps + block

    def grow(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, matrix = state
        image = factors.solve(basis[jnp.maximum(j - block, 0)].reshape(1, *shape), True) * shift
        vector = jnp.where(j < block, starts[jnp.minimum(j, block - 1)], image[0]).ravel()
        before, column = jnp.linalg.norm(vector), jnp.zeros(size)
        for _ in range(2):  # One pass loses orthogonality just when a mode has converged.
            overlap = basis @ vector
            vector, column = vector - overlap @ basis, column + overlap
        norm = jnp.linalg.norm(vector)
        vector = jnp.where(norm > ARNOLDI_ROUNDING * before, vector / norm, 0)
        return basis.at[j].set(vector), matrix.at[:, j].set(column.at[j].set(norm))

    empty = jnp.zeros((size, starts[0].size)), jnp.zeros((size, size))
    basis, matrix = lax.fori_loop(0, size, grow, empty)
    return basis.reshape(size, *shape), matrix[:, block:]
