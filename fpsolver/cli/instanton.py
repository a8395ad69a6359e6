"""`fpsolver instanton`: the optimal path of escape and its action."""

from typing import Annotated

from fpsolver.cli.model import NO_FLAGS, ModelFlags, number, point
from fpsolver.cli.outputs import TABLE_ONLY, OutputFlags
from fpsolver.cli.report import print_json, say
from fpsolver.cli.runtime import Device, on_device


def instanton(
    *,
    model: ModelFlags = NO_FLAGS,
    start: Annotated[
        str | None,
        number("With --model: the first point, such as -1,0. The attractor if left out."),
    ] = None,
    end: Annotated[
        str | None,
        number("With --model: the last point. The saddle or absorbing edge if left out."),
    ] = None,
    device: Device = None,
    output: OutputFlags = TABLE_ONLY,
) -> int:
    """Compute the most likely path of escape and its action.

    The Allee model's path does not depend on --N, which may be left out.
    Example: `fpsolver instanton --I 1 --T 1`
    """
    from fpsolver.cli import paths
    from fpsolver.cli.derivatives import build_and_check, dataset_without
    from fpsolver.paths.instanton import instanton as find_instanton

    output.check()
    ends = point("--start", start), point("--end", end)
    with on_device(device):
        # The Allee model's path and S̄ do not depend on N.
        built, left_out = build_and_check(model, N=1)
        path = find_instanton(built, *ends)
        if model.master:
            say("This is the instanton of the Fokker–Planck equation, the limit of small δ.")
        scaled = any(flag is not None for flag in (model.N, model.K, model.spec))
        parameters = {k: v for k, v in built.parameters().items() if scaled or k != "N"}
        if output.json:
            print_json(paths.record(built, path, parameters, left_out, scaled=scaled))
        else:
            paths.print_summary(built, path, parameters, left_out, scaled=scaled)
        for note in left_out.values():
            say(note)
        output.write(lambda: dataset_without(path.to_xarray(), left_out))
    return 0 if path.converged else 1
