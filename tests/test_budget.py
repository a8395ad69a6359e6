"""The error budget, and the two ways in which a pair of meshes could vouch for too much."""

import numpy as np
import pytest

import fpsolver as fp
from fpsolver.budget import added, assess
from fpsolver.schemes.elements import scheme


def test_the_parts_of_the_worst_number_add_up_to_the_error():
    parts = added({"mesh": np.array([1e-6, 3e-5])}, {"mesh": 1e-5, "box": np.array([2e-5, 1e-5])})
    status = assess(parts, 1e-4)
    assert status.error_parts == pytest.approx({"mesh": 4e-5, "box": 1e-5})
    assert status.error == pytest.approx(5e-5) and status.converged
    assert not assess(parts, 4.5e-5).converged


@pytest.mark.parametrize("unknown", [np.nan, np.inf])
def test_a_part_that_was_not_measured_never_converges(unknown):
    status = assess({"mesh": 0.0, "box": unknown}, 1e300)
    assert not status.converged and status.error_parts["box"] == np.inf


def well(low):
    axis = fp.Axis("x", low, 0, upper="absorbing")
    return fp.SDE(lambda x, p: x - x**3, lambda x, p: 0.3, axes=[axis])


@pytest.mark.large
def test_meshes_that_agree_without_confirming_each_other_do_not_converge(monkeypatch):
    stage = scheme.AdaptiveSequence._stage
    monkeypatch.setattr(scheme, "_MOST_MESHES", 2)
    assert fp.solve(well(-2), method="elements").converged
    monkeypatch.setattr(
        scheme.AdaptiveSequence,
        "_stage",
        lambda self, last: stage(self, last)._replace(provisional=True),
    )
    with pytest.warns(fp.ConvergenceWarning, match="'mesh'. No finer mesh could confirm") as caught:
        found = fp.solve(well(-2), method="elements")
    assert caught[0].filename == __file__
    assert not found.converged and found.error_parts["mesh"] == np.inf


@pytest.mark.large
@pytest.mark.parametrize("tol", [1e-1, 1e-4, 1e-9])
def test_the_last_two_meshes_never_share_their_box(tol):
    found = fp.solve(well(-np.inf), tol=tol, method="elements")
    coarse, fine = (float(mesh.edges[0][0]) for mesh in found.plan.meshes)
    assert fine < coarse and "box" in found.error_parts
    assert abs(found.log_tau - fp.solve(well(-3), tol=1e-9).log_tau) <= found.error + 1e-9
