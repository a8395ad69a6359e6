"""`fpsolver compare`: every method's ln τ and sensitivities in one table."""

import shutil
from typing import Annotated

from cyclopts import Parameter

from fpsolver.cli.model import NO_FLAGS, ModelFlags, number
from fpsolver.cli.report import print_json, spelled
from fpsolver.cli.runtime import Device, on_device


def compare(
    *,
    model: ModelFlags = NO_FLAGS,
    tol: Annotated[float | None, number("Absolute tolerance in ln τ. 1e-4 if left out.")] = None,
    device: Device = None,
    json: Annotated[
        bool, Parameter(help="Print one JSON object instead of the table.", show_default=False)
    ] = False,
) -> int:
    """Compare ln τ by grid, action and prefactor.

    The Allee model also gets its closed forms. Example: `fpsolver compare --N 40 --I 1 --T 1`
    """
    from fpsolver.analyses.comparison import compare as compare_methods

    with on_device(device):
        table = compare_methods(model.build(), tol=tol)
    if json:
        print_json(
            {
                "model": type(table.model).__name__,
                "parameters": table.model.parameters(),
                "rows": {name: row._asdict() for name, row in table.items()},
                "gradients": table.gradients,
            }
        )
    else:
        print(table.text(shutil.get_terminal_size().columns, spelled), flush=True)
    return int(any(row.status == "not converged" for row in table.values()))
