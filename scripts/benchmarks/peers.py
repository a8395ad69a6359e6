"""Other solvers, on the very matrices that fpsolver uses."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import eigs, splu


def matrix(operator):
    """The forward operator as a sparse matrix over the live cells, with their kill rates."""
    live = np.asarray(operator.live)
    number = np.cumsum(live).reshape(live.shape) - 1
    rates, kill = np.asarray(operator.rates), np.asarray(operator.kill)[live]
    rows, columns, values = [number[live]], [number[live]], [kill + rates.sum(0)[live]]
    for (a, b), rate in zip(operator.offsets, rates, strict=True):
        used = rate != 0
        rows.append(np.roll(number, (-a, -b), (0, 1))[used])
        columns.append(number[used])
        values.append(-rate[used])
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csc_matrix(entries), kill, number.ravel()


def by_eigs(forward):
    """The decay rate from ARPACK in shift-invert mode."""
    return eigs(forward, k=1, sigma=0)[0][0].real


def _with_sink(forward, kill, anchor, factorise, strength=None):
    """Inverse iteration, with a sink at the attractor that a rank-one update removes again."""
    unit = np.zeros(len(kill))
    unit[anchor] = 1
    strength = strength or forward[anchor, anchor]
    solve = factorise(forward + sparse.diags(strength * unit))
    returned = solve(unit)
    escape = kill @ returned  # equals 1 − strength·returned[anchor], without the cancellation
    mass = returned / returned.sum()
    rate = kill @ mass
    for _ in range(500):
        direct = solve(mass)
        mass = direct + returned * (strength * direct[anchor] / escape)
        previous, rate = rate, 1 / mass.sum()
        mass *= rate
        if abs(rate / previous - 1) < 1e-10:
            break
    return rate


def by_superlu(forward, kill, anchor, strength=None):
    """The decay rate from SuperLU with a symmetric ordering and no pivoting."""

    def factorise(A):
        options = {"SymmetricMode": True}
        return splu(A.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve

    return _with_sink(forward, kill, anchor, factorise, strength)


def by_pardiso(forward, kill, anchor, strength=None):
    from pypardiso import PyPardisoSolver

    solver = PyPardisoSolver(size_limit_storage=0)

    def factorise(A):
        A = A.tocsr()
        solver.factorize(A)
        solver.set_phase(33)
        # The public solve hashes the whole matrix on every call.
        return lambda b: solver._call_pardiso(A, b)

    rate = _with_sink(forward, kill, anchor, factorise, strength)
    solver.free_memory(everything=True)
    return rate
