"""An optimal path, as JSON and as a table."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from fpsolver.allee.reactions import PaperUnits
from fpsolver.analyses.output.solutions import own_gradient
from fpsolver.cli.derivatives import without
from fpsolver.cli.report import print_table, rounded
from fpsolver.models.base import Model
from fpsolver.paths.instanton import Instanton


def record(
    model: Model, path: Any, parameters: dict[str, Any], left_out: Collection[str], *, scaled: bool
) -> dict[str, Any]:
    """The JSON object, with no derivatives by the parameters `left_out`."""
    gradient = without(own_gradient(model, path.gradient), left_out)
    shared = {
        "model": type(model).__name__,
        "parameters": parameters,
        "action": path.action,
        "error": path.error,
        "converged": bool(path.converged),
        "action_gradient": {name: gradient[name] for name in parameters},
        "log_tau": exponent(model, path) if scaled else None,
    }
    return (
        shared if isinstance(path, Instanton) else shared | {"start": path.start, "end": path.end}
    )


def print_summary(
    model: Model, path: Any, parameters: dict[str, Any], left_out: Collection[str], *, scaled: bool
) -> None:
    """Print the table, with no derivatives by the parameters `left_out`."""
    allee, gradient = isinstance(path, Instanton), own_gradient(model, path.gradient)
    S = "S̄" if allee else "S"
    rows = [[S, f"{rounded(path.action, path.error)} ± {float(path.error):.1e}"]]
    varied = [name for name in parameters if name not in left_out and not (allee and name == "N")]
    rows += [[f"∂{S}/∂{name}", f"{float(gradient[name]):.6g}"] for name in varied]
    if allee:
        title = ", ".join(f"{name} = {float(value):g}" for name, value in parameters.items())
        if scaled:
            rows.append([f"{exponent_name(model)} ≈ ln τ", f"{exponent(model, path):.6g}"])
    else:
        title = repr(path.model)
        for name in ("start", "end"):
            rows.append(
                [name, ", ".join(f"{x + 0:.6g}" for x in np.round(getattr(path, name), 12))]
            )
    print_table(title, ["", "Instanton" if path.converged else "NOT CONVERGED"], rows)


def exponent_name(model: Model) -> str:
    """What `exponent` is for a built-in model, in symbols."""
    return "N·S̄ − ln δ" if isinstance(model, PaperUnits) else "N·S̄"


def exponent(model: Model, path: Any) -> float:
    """The path's estimate of ln τ, in the model's unit of time."""
    return float(path.log_tau) - (math.log(model.delta) if isinstance(model, PaperUnits) else 0)


def exponent_gradient(model: Model, path: Any) -> dict[str, float]:
    """The derivatives of `exponent`, which are the ones to compare with those of ln τ."""
    if not isinstance(path, Instanton):
        return {name: float(value) for name, value in path.gradient.items()}
    N = float(path.model.parameters()["N"])
    slopes = {name: N * float(value) for name, value in path.gradient.items()}
    slopes["N"] += float(path.action)
    slopes = {name: float(value) for name, value in own_gradient(model, slopes).items()}
    if isinstance(model, PaperUnits):
        slopes["delta"] -= 1 / float(model.delta)
    return slopes
