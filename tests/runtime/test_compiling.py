"""Compiled code is kept for a while, and then let go."""

import sys

import jax
import numpy as np
import pytest

from fpsolver.runtime import compiling, memory


@pytest.fixture
def traces(monkeypatch):
    """The length of each array that the kernel `traces.total` was traced for."""
    monkeypatch.setattr(compiling, "_kept", {})

    class Traces(list):
        total = staticmethod(compiling.kernel(lambda x: seen.append(len(x)) or x.sum()))

    seen = Traces()
    return seen


def test_the_code_used_longest_ago_goes_first(monkeypatch, traces):
    monkeypatch.setattr(compiling, "_MOST_KEPT", 2)
    assert [traces.total(np.ones(n)) for n in (1, 2, 1, 3, 1, 2)] == [1, 2, 1, 3, 1, 2]
    assert traces == [1, 2, 3, 2]


@pytest.mark.study
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits memory maps")
def test_memory_maps_stay_within_their_share(monkeypatch, traces):
    jax.block_until_ready(traces.total(np.ones(3)))
    start = memory.share_of_maps()
    for n in range(4, 14):
        jax.block_until_ready(traces.total(np.ones(n)))
    grown = memory.share_of_maps()
    monkeypatch.setattr(compiling, "_MOST_MAPS", start)
    jax.block_until_ready(traces.total(np.ones(14)))
    assert start < grown and memory.share_of_maps() < (start + grown) / 2
