"""What roughness in one dimension costs, and a box that is far too wide."""

from functools import partial

from rough_models import CASES, UPPER, line
from timing import race, row

import fpsolver as fp


def rough_lines():
    smooth = line(lambda x: x - x**3, lambda x: 0.3, -2.5, 1, *UPPER)
    lines = [case for case in CASES if len(case.sde.axes) == 1]
    contenders = {case.name: lambda case=case: case.ask(case.sde) for case in lines}
    times = race(contenders | {"smooth": lambda: fp.solve(smooth)}, 4)
    unit = times.pop("smooth")
    low, high = min(times.values()) / unit, max(times.values()) / unit
    measured = f"{low:.1f}× to {high:.1f}× a smooth double well, which takes {unit:.3f} s"
    row(f"{len(lines)} rough models in one dimension, warm", measured, "5×", high <= 5)


def generous_boxes():
    def plane(reach):
        axes = [fp.Axis("x", -reach, 0, upper="absorbing"), fp.Axis("y", -reach, reach)]
        return fp.examples.maier_stein(beta=3, sigma=0.25).within(axes)

    def well(reach):
        return line(lambda x: x - x**3, lambda x: 0.3, -reach, 1, *UPPER)

    for name, model in {"A double well": well, "Maier and Stein's plane": plane}.items():
        times = race({reach: partial(fp.solve, model(reach)) for reach in (2, 2000)}, 4)
        ratio = times[2000] / times[2]
        measured = f"{ratio:.1f}× the {times[2]:.3f} s in a box that fits"
        row(f"{name} in a box 1000 times too wide, warm", measured, "2×", ratio <= 2)
