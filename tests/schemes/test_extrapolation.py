import numpy as np
import pytest

from fpsolver.schemes.volumes.extrapolation import extrapolate

SIZES = [16, 24, 32, 48, 64]
H = 1 / np.array(SIZES)


def test_an_even_series_is_summed():
    limit = extrapolate(3 + 200 * H**2 / (1 + 10 * H**2), SIZES)
    assert abs(limit.value - 3) <= limit.error < 1e-5
    assert limit.order == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    "errors", [H, H**0.5, 100 * H**2 + 0.01 * H, H**2 - H**3, H**2 * np.array([1, -1, 1, -1, 1])]
)
def test_the_error_holds_when_the_law_does_not(errors):
    limit = extrapolate(errors, SIZES)
    assert 0 < abs(limit.value) <= limit.error < np.inf


@pytest.mark.parametrize(
    ("errors", "sizes"),
    [
        ([0.04761799, 0.01753435, 0.00900663, 0.00369452, 0.00200108], [32, 48, 64, 96, 128]),
        ([0.02989995, 0.01575277, 0.00668179, 0.00373583, 0.00170707], [48, 64, 96, 128, 192]),
        ([0.01575277, 0.00668179, 0.00373583, 0.00170707, 0.00100654], [64, 96, 128, 192, 256]),
    ],
)
def test_irregular_errors_that_agree_by_chance(errors, sizes):
    # The errors of ln τ for curved absorbing edges, whose last extrapolations nearly coincide.
    limit = extrapolate(np.array(errors), sizes, curved=True)
    assert 0 < abs(limit.value) <= limit.error < errors[-1] / 2
