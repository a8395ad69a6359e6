"""The result of `solve`, as JSON and as a table."""

from collections.abc import Mapping

from fpsolver.allee.exponent import exponent, exponent_gradient, exponent_name, own_gradient
from fpsolver.allee.instanton import Instanton
from fpsolver.analyses import exits
from fpsolver.analyses.solution import Solution
from fpsolver.cli.derivatives import without
from fpsolver.cli.report import print_prose, print_table, rounded
from fpsolver.messages import from_log
from fpsolver.models.network import JumpModel
from fpsolver.paths.path import Escape


def record(
    solution: Solution, path: Escape | None, left_out: Mapping[str, str]
) -> dict[str, object]:
    """The JSON object. `left_out` has a note for each parameter that gets no derivative."""
    slopes = (
        None if path is None else without(own_gradient(solution.model, path.gradient), left_out)
    )
    keys: dict[str, object] = {
        "model": type(solution.model).__name__,
        "parameters": solution.model.parameters(),
        "log_tau": solution.log_tau,
        "error": solution.error,
        "error_parts": solution.error_parts,
        "tau": solution.tau,
        "converged": bool(solution.converged),
        "tol": solution.tol,
        "gradient": without(solution.gradient, left_out),
        "gradient_error": without(solution.gradient_error, left_out),
        "action": None if path is None else path.action,
        "action_gradient": slopes,
        "order": solution.order,
        "method": solution.method,
        "shapes": solution.shapes,
        "notes": [*solution.notes, *left_out.values()],
    }
    if exits.are_real(solution.model) and not solution.lacks:
        keys["exit_probability"] = solution.exit_probability
        keys["exit_probability_error"] = solution.exit_probability_error
    return keys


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
    if (
        exits.are_real(solution.model)
        and not solution.lacks
        and len(shares := solution.exit_probability) > 1
    ):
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
