"""`fpsolver compare`: every method's ln τ and sensitivities in one table."""

import shutil
from typing import Annotated

from cyclopts import Parameter

from fpsolver.cli.model import NO_FLAGS, ModelFlags
from fpsolver.cli.report import print_json, spelled
from fpsolver.cli.runtime import Device, on_device


def compare(
    *,
    model: ModelFlags = NO_FLAGS,
    tol: Annotated[
        float | None,
        Parameter(allow_leading_hyphen=True, help="Absolute tolerance in ln τ. 1e-4 if left out."),
    ] = None,
    device: Device = None,
    json: Annotated[
        bool, Parameter(help="Print one JSON object instead of the table.", show_default=False)
    ] = False,
) -> int:
    """Compare the Allee model's ln τ by grid, instanton and closed forms.

    It takes neither --model nor --master. Example: `fpsolver compare --N 40 --I 1 --T 1`
    """
    from fpsolver.allee.comparison import compare as compare_methods

    with on_device(device):
        table = compare_methods(model.build(), tol=tol)
    if json:
        print_json(
            {
                "model": type(table.model).__name__,
                "parameters": table.model.parameters(),
                "rows": {name: row._asdict() for name, row in table.items()},
            }
        )
    else:
        print(table.text(shutil.get_terminal_size().columns, spelled), flush=True)
    return int(any(row.status == "not converged" for row in table.values()))
