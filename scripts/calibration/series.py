"""Deep Allee models by the series in the noise, against a direct solve."""

import numpy as np

import fpsolver as fp


def draw(rng):
    """A case's name, its depth, and the function that runs it."""
    I, T = np.exp(rng.uniform(*np.log([[0.03, 0.1], [30, 40]])))
    depth = rng.uniform(200, 600)

    def run():
        model = fp.Allee(depth / float(fp.instanton(fp.Allee(1, I, T)).action), I, T)
        series, direct = fp.solve(model, method="series"), fp.solve(model, method="elements")
        return series, series.log_tau, direct.log_tau, direct.error

    return f"series {depth:.1f}, I = {I:.3g}, T = {T:.3g}", depth, run
