"""What roughness costs in one dimension."""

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
