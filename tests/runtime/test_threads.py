"""Solves in several threads leave each other's warnings alone."""

import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import fpsolver as fp
from fpsolver.errors import warn_unconverged
from fpsolver.inference import space


def test_fits_in_two_threads_silence_only_their_own_solves(monkeypatch):
    entered, released = ([threading.Event() for _ in range(2)] for _ in range(2))

    def solve(number, tol):
        entered[number].set()
        assert released[number].wait(60)
        warn_unconverged("inside")

    monkeypatch.setattr(space, "solve", solve)
    with pytest.warns(fp.ConvergenceWarning) as caught, ThreadPoolExecutor(2) as pool:  # noqa: PT031
        solves = []
        for number in range(2):
            solves.append(pool.submit(space._quietly, number, 1e-4))
            assert entered[number].wait(60)
        warn_unconverged("meanwhile")
        # The first to enter is the first to leave, which is what saved filters do not survive.
        for number in range(2):
            released[number].set()
            solves[number].result()
        warn_unconverged("afterwards")
    assert [str(warning.message) for warning in caught] == ["meanwhile", "afterwards"]
    assert {warning.filename for warning in caught} == {__file__}


def test_no_module_swaps_the_filters_or_warns_of_convergence_by_itself():
    sources = {path: path.read_text("utf-8") for path in Path(fp.__file__).parent.rglob("*.py")}
    assert not [path for path, text in sources.items() if "catch_warnings" in text]
    warning = [p.name for p, text in sources.items() if "ConvergenceWarning, stack" in text]
    assert warning == ["errors.py"]
