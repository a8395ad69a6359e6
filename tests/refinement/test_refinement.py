"""The choice of grids, on readings that follow a known law and need no solve."""

from dataclasses import replace

import numpy as np
import pytest

import fpsolver as fp
from fpsolver.domain.search import DomainSearch
from fpsolver.refinement.loop import Refinement
from fpsolver.refinement.plan import limit
from fpsolver.roughness.walls import Question
from fpsolver.schemes import contract
from fpsolver.schemes.contract import MeshResult


@pytest.mark.parametrize("blind_below", [0, 200])
def test_cells_go_to_the_axis_with_the_error(monkeypatch, blind_below):
    """The solution's own scales ask for more cells on the second axis, and the error does not."""
    monkeypatch.setattr(contract, "free_memory", lambda: 10**11)
    model = fp.Allee(6000, 70, 4)
    domain = replace(model.domain(1e-4), open_sides=((False, False),) * 2)

    def read(grid):
        n, m = grid.size
        return MeshResult(
            np.array(np.nan if n < blind_below else 160 - 2e5 / n**2 - 5e4 / m**2), 0, 0
        )

    refinement = Refinement(DomainSearch(model, Question(1e-4), domain), "volumes")
    while request := refinement.request:
        refinement.record(read(request.mesh))
    plan, results = refinement.found
    assert plan.shapes[0] == (384, 192)
    assert limit(plan, results).value == pytest.approx(160, abs=1e-9)
