"""The error of fpsolver and of `eigs`, as the well deepens."""

import csv
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import peers
from speed import TABLE, problem
from timing import row

import fpsolver as fp

PICTURE = Path(__file__).parents[2] / "docs" / "images" / "accuracy.png"


def accuracy():
    with open(TABLE) as file:
        rows = [r for r in csv.DictReader(file) if r["I"] == r["T"] == "1"]
    exact = np.array([float(r["log_tau"]) for r in rows])
    solutions, by_eigs, negative = [], [], []
    for r in rows:
        model = fp.Allee(float(r["N"]), 1, 1)
        plan = fp.plan(model, method="volumes")
        solutions.append(fp.solve(model))
        grids = plan.meshes[: len(plan.shapes)]
        rates = np.array([peers.by_eigs(problem(model, grid)[0]) for grid in grids])
        by_eigs.append(-plan.scheme.weights(plan.shapes) @ np.log(np.abs(rates)))
        negative.append(rates.min() < 0)
    ours = np.abs([s.log_tau for s in solutions] - exact)
    theirs = np.abs(by_eigs - exact)

    figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
    ax.loglog(exact, theirs, "s-", color="C3", markersize=8, label="SciPy eigs, on finite volumes")
    ax.loglog(exact[negative], theirs[negative], "kx", label="eigs gave a negative rate")
    ax.loglog(exact, ours, "o-", color="C0", label="fpsolver")
    ax.loglog(exact, [s.error for s in solutions], ":", color="C0", label="fpsolver's error bar")
    ax.set(xlabel="ln τ (I = T = 1, N from 5 to 400)", ylabel="error in ln τ")
    ax.legend()
    figure.savefig(PICTURE, dpi=110)
    row("Largest error in ln τ at I = T = 1", f"{ours.max():.0e}; SciPy `eigs` {theirs.max():.0f}")
