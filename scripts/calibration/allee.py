"""Random Allee cases, against much finer solves on a larger box."""

from functools import partial

import numpy as np

import fpsolver as fp
from fpsolver.analyses import decay
from fpsolver.domain.search import DomainSearch
from fpsolver.refinement.loop import Refinement
from fpsolver.refinement.plan import limit
from fpsolver.roughness.walls import Question


def draw(rng):
    I, T = 10 ** rng.uniform(-3, 3, 2)
    exponent = 200 ** rng.random()
    N = exponent / float(fp.instanton(fp.Allee(1, I, T)).action)
    effort = exponent * (0.2 + I / (1 + I) / (1 + T / 30))
    return f"N={N:.6g} I={I:.6g} T={T:.6g}", effort, partial(_run, fp.Allee(N, I, T))


def _run(model):
    solution = fp.solve(model)
    tol = float(np.clip(solution.error / 30, 1e-9, 1e-7))
    refinement = Refinement(DomainSearch(model, Question(tol), model.domain(1e-10)), "elements")
    while request := refinement.request:
        refinement.record(decay.read(model, request.mesh))
    reference = limit(*refinement.found)
    return solution, solution.log_tau, reference.value, reference.error
