"""Reaction networks, beside SuperLU on a box that is just large enough."""

import math

import numpy as np
import peers
from jump_models import JUMPS, sis
from timing import peak_bytes, race, row

import fpsolver as fp
from fpsolver.schemes.contract import operator_on

TOL = 1e-6
_SHRINK = 0.93  # A side moves in by this factor for as long as ln τ stays within the tolerance.


def _peer(model, solution):
    """SuperLU's work on the smallest box, and that box."""
    mesh = solution.plan.finest
    forward, kill, number = peers.matrix(operator := operator_on(model, mesh))
    places = np.argwhere(np.asarray(operator.live))

    def within(box):
        kept = ((places >= box[0]) & (places < box[1])).all(1)
        part = forward[kept][:, kept]
        # A jump out of the box is dropped, as in fpsolver.
        part.setdiag(part.diagonal() - (np.ravel(part.sum(0)) - kill[kept]))
        return part, kill[kept], kept[: number[mesh.anchors[0]]].sum()

    box = np.array([(0, 0), mesh.shape])
    for side, axis in np.ndindex(2, 2):
        while box[1, axis] - box[0, axis] > 2:
            trial = box.copy()
            trial[side, axis] += (1 - 2 * side) * math.ceil((1 - _SHRINK) * np.ptp(box[:, axis]))
            data = within(trial)
            exits = data[1].sum() > 0
            if not (exits and abs(math.log(peers.by_superlu(*data)) + solution.log_tau) <= TOL):
                break
            box = trial
    data = within(box)
    return lambda: peers.by_superlu(*data), np.ptp(box, axis=0)


def networks():
    for name in ("SIR", "Competition", "Switching environment"):
        solution = fp.solve(model := JUMPS[name][0](), tol=TOL)
        peer, box = _peer(model, solution)
        times = race({"ours": lambda model=model: fp.solve(model, tol=TOL), "peer": peer}, 3)
        measured = (
            f"{times['ours']:.3f} s on {solution.shapes[-1]}; SuperLU {times['peer']:.3f} s on "
            f"{tuple(box.tolist())}: {times['ours'] / times['peer']:.2f}× its time"
        )
        row(f"{name}, warm", measured, "1×", times["ours"] <= times["peer"])
    few, many = sis(190_000), sis(2_000_000)
    times = race({"few": lambda: fp.solve(few), "many": lambda: fp.solve(many)}, 2)
    states = [fp.solve(model).shapes[-1][0] for model in (few, many)]
    ratio, added = times["many"] / times["few"], peak_bytes(lambda: fp.solve(many))[1]
    measured = (
        f"{times['few']:.2f} s and {times['many']:.2f} s: {ratio:.1f}×; {added / 1e9:.2f} GB added"
    )
    row(f"SIS with {states[0]} and {states[1]} states, warm", measured, "15×", ratio <= 15)
