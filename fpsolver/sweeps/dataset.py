"""`fp.sweep`, and a sweep's results as a dataset and as a table."""

import csv
import io
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fpsolver.errors import InputError
from fpsolver.io.datasets import header
from fpsolver.io.destination import ELSEWHERE, FilePath, resolve, write_atomically
from fpsolver.io.kinds import KINDS, Kind
from fpsolver.io.names import free_name, netcdf_name, storable
from fpsolver.io.netcdf import save_dataset
from fpsolver.models.base import Model
from fpsolver.sweeps.plots import paint
from fpsolver.sweeps.store import DATASET, TABLE
from fpsolver.sweeps.study import from_model
from fpsolver.sweeps.sweep import Progress, Results, collect, compute, run

if TYPE_CHECKING:
    from xarray import Dataset

_VARIABLES = ("log_tau", "error", "gradient", "action", "status", "reason")
_RESERVED = (*_VARIABLES, "parameter", "point", "fixed", "fixed_value", "volume")

# Changes in ln τ below this are rounding noise, which differs between machines.
_NOISE = 1e-10

KINDS["sweep"] = Kind(_VARIABLES, paint)


def sweep(
    model: Model,
    /,
    *,
    out: FilePath | None = None,
    tol: float | None = None,
    progress: Progress | None = None,
    points: Mapping[str, Any] | None = None,
    **values: Any,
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
        values: The values of each swept parameter. Each becomes a dimension.

    >>> data = fp.sweep(fp.Allee(N=10, I=0, T=0), N=[10, 20])
    >>> data.log_tau.dims, data.status.values.tolist()
    (('N',), ['ok', 'ok'])
    """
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
    else:  # the result's shape should not depend on whether they happen to form a product
        study = replace(from_model(model, dict(points), product=False, tol=tol), grid=None)
    if out is None:
        dataset = sweep_dataset(compute(study, progress=progress))
    else:
        run(study, out, progress=progress)
        dataset = merge(out)
    if remark := remarks(dataset):
        warnings.warn(remark, stacklevel=2)
    return dataset


def remarks(dataset: "Dataset") -> str | None:
    """A line about the points that are ok and yet have a reason, which nobody would look for."""
    status, reason = (dataset[name].values.ravel() for name in ("status", "reason"))
    if not len(rows := np.flatnonzero((status == "ok") & (reason != ""))):
        return None
    return (
        f"{len(rows)} of {len(status)} points have a note in reason. "
        f"Point {rows[0] + 1}: {reason[rows[0]]}"
    )


def merge(folder: FilePath) -> "Dataset":
    """Write results.csv and results.nc from a finished sweep's chunks. Returns the dataset."""
    results = collect(folder)
    dataset = sweep_dataset(results)
    try:
        write_atomically(resolve(folder) / TABLE, _table(results))
        save_dataset(dataset, resolve(folder) / DATASET)
    except InputError as error:
        cause = str(error).removesuffix(ELSEWHERE)
        raise InputError(f"{cause}All points are kept. Put that right, and run again.") from None
    return dataset


def sweep_dataset(results: Results) -> "Dataset":
    """The results over the axes of the product, or else over `point`."""
    from xarray import Dataset

    manifest, grid = results.manifest, results.manifest.grid or {}
    given = [*manifest.columns, *manifest.labels]
    names = _distinct(map(netcdf_name, given), _RESERVED)
    stored = dict(zip(manifest.columns, names, strict=False))
    dims = tuple(stored[name] for name in grid) or ("point",)
    shape = tuple(map(len, grid.values())) or (manifest.points,)

    def variable(values: Any, dtype: type = float, **attrs: str) -> tuple[Any, ...]:
        return dims, np.asarray(values, dtype=dtype).reshape(shape), attrs

    dataset = Dataset(attrs=header("sweep", manifest.model))
    dataset.attrs.update(tol=manifest.tol, fingerprint=manifest.fingerprint)
    for name, column in manifest.columns.items():
        key, attrs = stored[name], {"long_name": name, "role": "swept"}
        axis = (
            (key, np.array(grid[name]), attrs) if name in grid else variable(column, float, **attrs)
        )
        dataset.coords[key] = axis
    for key, (name, texts) in zip(names[len(stored) :], manifest.labels.items(), strict=True):
        cleaned = list(map(storable, texts))
        dataset.coords[key] = variable(cleaned, object, long_name=storable(name), role="label")
    dataset.coords["parameter"] = np.array(list(results.gradient), dtype=str)
    slopes = np.array(list(results.gradient.values())).reshape(-1, manifest.points).T
    dataset["log_tau"] = variable(results.log_tau)
    dataset["error"] = variable(results.error)
    dataset["gradient"] = (*dims, "parameter"), slopes.reshape(*shape, len(results.gradient))
    dataset["action"] = variable(results.action)
    dataset["status"] = variable(results.status, object)
    dataset["reason"] = variable(list(map(storable, results.reason)), object)
    if manifest.fixed:
        dataset.coords["fixed"] = list(manifest.fixed)
        dataset["fixed_value"] = "fixed", list(manifest.fixed.values())
    return dataset


def _distinct(names: Iterable[str], reserved: Iterable[str]) -> list[str]:
    """The names, with a trailing _ where one is taken."""
    taken, chosen = set(reserved), []
    for name in names:
        chosen.append(free_name(name, taken))
        taken.add(chosen[-1])
    return chosen


def _table(results: Results) -> bytes:
    manifest = results.manifest
    fixed = {name: value for name, value in manifest.fixed.items() if name not in manifest.columns}
    slopes = [f"dlog_tau_d{name}" for name in results.gradient]
    found = ["log_tau", "error", *slopes, "action", "status", "reason"]
    given = _distinct([*fixed, *manifest.columns, *manifest.labels], found)
    text = io.StringIO()
    # With this line ending the writer quotes both \r and \n, so no label can start a new row.
    writer = csv.writer(text, lineterminator="\r\n")
    writer.writerow(map(_as_text, given + found))
    writer.writerows(_rows(results, [_exact(value) for value in fixed.values()]))
    return text.getvalue().encode(errors="replace")


def _rows(results: Results, fixed: list[str]) -> Iterator[list[str]]:
    manifest = results.manifest
    places = min(max(2 - math.floor(math.log10(manifest.tol)), 4), 10)
    for row in range(manifest.points):
        point = {name: column[row] for name, column in manifest.columns.items()}
        sizes = manifest.parameters | point
        slopes = [
            0.0 if abs(slope[row]) * max(abs(sizes.get(name, 1)), 1) < _NOISE else slope[row]
            for name, slope in results.gradient.items()
        ]
        yield [
            *fixed,
            *map(_exact, point.values()),
            *(_as_text(texts[row]) for texts in manifest.labels.values()),
            _rounded(results.log_tau[row], f".{places}f"),
            _rounded(np.maximum(results.error[row], _NOISE), ".1e"),
            *(_rounded(slope, ".6g") for slope in slopes),
            _rounded(results.action[row], ".8g"),
            results.status[row],
            _as_text(results.reason[row]),
        ]


def _exact(value: float) -> str:
    return repr(value).removesuffix(".0")


def _rounded(value: float, form: str) -> str:
    return "" if math.isnan(value) else format(value, f"z{form}")


def _as_text(text: str) -> str:
    """Put an apostrophe before whatever a spreadsheet would run as a formula.

    That includes text after a semicolon or a tab, where some spreadsheets start a new cell.
    """
    if re.fullmatch(r"[+-]?[0-9]+(\.[0-9]*)?", text):
        return text
    return re.sub(r'(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])', r"\1'", text)
