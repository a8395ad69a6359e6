"""The peer to beat: the same upwind cells as Kronecker products, solved by a sparse LU.

It is what an expert would write for one deep well, and it is given its mesh.
"""

from functools import reduce

import numpy as np
import peers
from scipy import sparse

from fpsolver.linalg.lobatto import basis

_, NODES, POINTS, WEIGHTS, DERIVATIVE = basis(2)[:5]


def _axis(faces, sides):
    """The nodes, their weights, the forward and backward derivatives, and the divergence."""
    widths = np.diff(faces)
    x = (faces[:-1, None] + widths[:, None] * np.clip(POINTS, 1e-11, 1 - 1e-11)).ravel()
    weights = np.outer(widths, WEIGHTS).ravel()
    lasts = np.arange(NODES - 1, len(x) - (sides != "pp"), NODES)
    one = sparse.eye_array(len(x), format="csr")
    lower, upper = one[lasts], one[(lasts + 1) % len(x)]
    inner, lift = sparse.kron(sparse.diags(1 / widths), DERIVATIVE), sparse.diags(1 / weights)
    forward, backward = (inner + lift @ side.T @ (upper - lower) for side in (lower, upper))
    return x, weights, forward, backward, -lift @ forward.T @ sparse.diags(weights)


def log_tau(case, coefficients, solver=peers.by_superlu):
    """`coefficients` gives the drift and the diffusivity at rows of points."""
    axes = [_axis(*pair) for pair in zip(case.faces, case.sides.split(), strict=True)]
    shape = [len(axis[0]) for axis in axes]
    points = np.stack(np.meshgrid(*(axis[0] for axis in axes), indexing="ij"), -1)
    rows = points.reshape(-1, len(axes))
    b, D = (np.array(x).reshape(*shape, *x.shape[1:]) for x in coefficients(rows))
    kill, terms = np.zeros(shape), []
    for k, (_, weights, forward, backward, divergence) in enumerate(axes):
        drift, spread, loss = (np.moveaxis(x, k, 0) for x in (b[..., k], D[..., k, k], kill))
        for wall, inward, side in zip((0, -1), (1, -1), case.sides.split()[k], strict=True):
            leaving = np.maximum(-inward * drift[wall], 0) * (side != "p")
            drift[wall] += inward * leaving
            rate = (leaving + 1e10 * spread[wall + inward] / weights[wall]) / weights[wall]
            loss[wall] += rate * (side == "a")
        own = (np.maximum(b[..., k], 0), forward), (np.minimum(b[..., k], 0), backward)
        for weight, matrix in (*own, (D[..., k, k], divergence @ forward)):
            terms.append((weight, {k: matrix}))
        terms += [(D[..., k, j], {k: divergence, j: a[2]}) for j, a in enumerate(axes) if j != k]

    def lifted(matrices):
        return reduce(
            sparse.kron, [matrices.get(k, sparse.eye_array(n)) for k, n in enumerate(shape)]
        )

    generator = sum(sparse.diags(w.ravel()) @ lifted(own) for w, own in terms if w.any())
    matrix = sparse.csc_matrix((sparse.diags(kill.ravel()) - generator).T)
    matrix.eliminate_zeros()
    well = np.abs(points - case.well).sum(-1).argmin()
    return -np.log(solver(matrix, kill.ravel(), well, strength=abs(matrix[well]).max()))
