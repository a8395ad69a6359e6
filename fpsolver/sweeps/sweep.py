"""`fp.sweep`."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from fpsolver.errors import InputError
from fpsolver.io.destination import FilePath
from fpsolver.models.base import Model
from fpsolver.schemes.choice import Method, checked_method
from fpsolver.sweeps.dataset import merge, remarks, sweep_dataset
from fpsolver.sweeps.running import PointsDone, compute, run
from fpsolver.sweeps.study import from_model

if TYPE_CHECKING:
    from xarray import Dataset


def sweep(
    model: Model,
    /,
    *,
    out: FilePath | None = None,
    tol: float | None = None,
    progress: PointsDone | None = None,
    points: Mapping[str, ArrayLike] | None = None,
    method: Method | ArrayLike = "auto",
    **values: ArrayLike,
) -> "Dataset":
    """ln τ, its error and derivatives, and the action, at every combination of parameter values.

    A point that cannot be solved gets NaN, with its `status` and `reason`, and the others go on.

    Args:
        model: Supplies the parameters that are not swept.
        out: A folder that keeps work as it finishes, and results.csv and results.nc at the end.
            The same call then computes only what is missing, or fell short for want of memory.
        tol: The absolute tolerance in ln τ.
        progress: Called with the numbers of points done and in all.
        points: Columns of equal length by parameter name, in place of `values`. The result then
            has the one dimension `point`.
        method: That of `fp.solve`. Numbers here are the values of a parameter of this name.
        **values: The values of each swept parameter. Each becomes a dimension.

    Returns:
        An `xarray.Dataset` with `log_tau`, `error`, `gradient`, `action`, `status`, `reason` and
            `method` at each point.

    Examples:
        >>> data = fp.sweep(fp.Allee(N=10, I=0, T=0), N=[10, 20])
        >>> data.log_tau.dims, data.status.values.tolist()
        (('N',), ['ok', 'ok'])
    """
    if not isinstance(method, str):
        values, method = values | {"method": method}, "auto"
    if points is not None and values:
        raise InputError(
            f"Both points and {next(iter(values))} are given. Make it a column of points."
        )
    if points is not None and not hasattr(points, "keys"):
        raise InputError("points must hold columns by name, such as {'N': [10, 20], 'I': [1, 2]}.")
    if progress is not None and not callable(progress):
        raise InputError(f"progress is {progress!r}. Give a function of (done, total), or print.")
    if points is None:
        study = from_model(model, values, product=True, tol=tol)
    else:  # The result's shape should not depend on whether they happen to form a product.
        study = replace(from_model(model, dict(points), product=False, tol=tol), grid=None)
    study = replace(study, method=checked_method(method))
    if out is None:
        dataset = sweep_dataset(compute(study, progress=progress))
    else:
        run(study, out, progress=progress)
        dataset = merge(out)
    if remark := remarks(dataset):
        warnings.warn(remark, stacklevel=2)
    return dataset
