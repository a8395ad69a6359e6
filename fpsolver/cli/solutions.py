"""The result of `solve`, as JSON and as a table."""

from collections.abc import Mapping

from fpsolver.allee.exponent import exponent, exponent_gradient, exponent_name, own_gradient
from fpsolver.allee.instanton import Instanton
from fpsolver.analyses import exits
from fpsolver.analyses.solution import Solution
from fpsolver.cli.derivatives import record_without
from fpsolver.cli.report import print_prose, print_table, rounded
from fpsolver.messages import from_log
from fpsolver.models.network import JumpModel
from fpsolver.paths.path import Escape
from fpsolver.result import as_record


def record(
    solution: Solution, path: Escape | None, left_out: Mapping[str, str]
) -> dict[str, object]:
    """The JSON object. `left_out` has a note for each parameter that gets no derivative."""
    keys = as_record(solution) | {"action": None, "action_gradient": None}
    if path is not None:
        keys |= {
            "action": path.action,
            "action_gradient": own_gradient(solution.model, path.gradient),
        }
    return record_without(keys, left_out) | {"notes": [*solution.notes, *left_out.values()]}


def print_summary(
    solution: Solution, path: Escape | None, left_out: Mapping[str, str], *, one_grid: bool
) -> None:
    """Print the table, and below it the grids and the notes."""
    model = solution.model
    gradient = {name: slope for name, slope in solution.gradient.items() if name not in left_out}
    header = ["", "Master equation" if isinstance(model, JumpModel) else "Fokker–Planck"]
    error = float(solution.error)
    log_tau = rounded(solution.log_tau, max(error, float(solution.tol)))
    rows = [["ln τ", log_tau]]
    rows += [[f"∂ln τ/∂{name}", f"{float(value):.5g}"] for name, value in gradient.items()]
    if path is not None:
        slopes = exponent_gradient(model, path)
        column = [f"{exponent(model, path):.6g}", *(f"{slopes[name]:.5g}" for name in gradient)]
        formula = f" ({exponent_name(model)})" if isinstance(path, Instanton) else ""
        header.append(f"Instanton{formula}")
        rows = [[*row, cell] for row, cell in zip(rows, column, strict=True)]
    shares = solution.exit_probability if exits.are_real(model) and not solution.lacks else {}
    if len(shares) > 1:
        rows += [[f"P({name})", f"{float(share):.5g}"] for name, share in shares.items()]
    margin = "(no error estimate)" if one_grid else f"± {error:.1e}"
    headline = f"ln τ = {log_tau} {margin}, τ = {from_log(solution.log_tau, 4)}"
    print_table(f"{solution.model!r}\n{headline}", header, rows)

    grids = ", ".join("×".join(map(str, shape)) for shape in solution.shapes)
    if one_grid:
        print(f"\nSolved on {grids} cells.")
    else:
        status = "Converged" if solution.converged else "NOT CONVERGED"
        how = f"on grids of {grids} points, by {solution.method}"
        print_prose(f"\n{status} to {float(solution.tol):g} {how}.")
    for note in (*solution.notes, *left_out.values()):
        print_prose(note)
