"""`fpsolver fit`: parameters from a file of extinction times."""

from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from fpsolver.cli.model import NO_FLAGS, ModelFlags, number
from fpsolver.cli.outputs import TABLE_ONLY, OutputFlags
from fpsolver.cli.report import print_json, print_table, progress, say
from fpsolver.cli.runtime import Device, on_device
from fpsolver.errors import InputError

if TYPE_CHECKING:
    from fpsolver.inference.fit_data import DataFile
    from fpsolver.inference.fitting import Fit
    from fpsolver.inference.observations import Observations
    from fpsolver.io.tables import Table
    from fpsolver.models.arguments import Build
    from fpsolver.models.base import Model

    Start = tuple[Table, Model, Build | None]

_STARTS = {"N": 10.0, "I": 1.0, "T": 1.0}  # A shallow well under moderate noise is quick to solve.


def fit(
    data: Annotated[
        str,
        Parameter(help="Table with the columns time, censored (optional) and known parameters."),
    ],
    /,
    *,
    free: Annotated[str, Parameter(help="The parameters to estimate, such as I,T.")],
    bound: Annotated[
        list[str] | None,
        Parameter(help="name=low:high: limit a free parameter. An end may be empty. Repeatable."),
    ] = None,
    event: Annotated[
        str | None,
        Parameter(
            help="column=value[,value]: the outcome and its codes for extinction, as in status=2."
        ),
    ] = None,
    ignore: Annotated[
        list[str] | None, Parameter(help="A column that is no outcome or parameter. Repeatable.")
    ] = None,
    model: ModelFlags = NO_FLAGS,
    tol: Annotated[float | None, number("Absolute tolerance in ln τ. 1e-3 if left out.")] = None,
    device: Device = None,
    output: OutputFlags = TABLE_ONLY,
) -> int:
    """Estimate parameters from observed times of extinction or escape.

    The model's flags give the fixed parameters, and the start for the free ones. Times are in the
    model's unit. Example: `fpsolver fit times.csv --free I --N 10 --T 0`
    """
    from fpsolver.inference.fit_data import DataFile, report_overrides
    from fpsolver.inference.fitting import estimate
    from fpsolver.inference.space import Space
    from fpsolver.io.destination import resolve

    output.check()
    if resolve(data) in [resolve(path) for path in (output.out, output.plot) if path is not None]:
        raise InputError(f"The output would overwrite {data}. Give it another name.")
    names = [name.strip() for name in free.split(",") if name.strip()]
    with on_device(device):
        prepare = _built_in if model.spec is None else _own
        file = DataFile(resolve(data), event, ignore or ())
        table, start, build = prepare(file, model, names)
        report_overrides(table, {k: x for k, x in model.fixed()[1].items() if k not in names})
        space = Space(start, names, _bounds(bound or []), build)
        observed, unused = file.observations(table, space)
        if unused:
            say(f"These columns are not used: {', '.join(unused)}.")
        with progress() as report:
            found = estimate(space, observed, tol, report)
    _print(found, output.json, observed)
    output.write(found.to_xarray)
    return int(not (found.converged and found.identifiable))


def _built_in(file: "DataFile", flags: ModelFlags, free: list[str]) -> "Start":
    """The data and the start. The flags for parameters that are free or known may be left out."""
    from fpsolver.allee.model import Allee

    def start(optional: list[str]) -> "Model":
        given = ["I"] * (flags.V is not None)
        return flags.build(**{k: x for k, x in _STARTS.items() if k in optional and k not in given})

    model = start(list(_STARTS))
    model.require_names(free)
    # V is asked for so that it is refused, and not taken for a label.
    table = file.read([*model.parameters(), *["V"] * isinstance(model, Allee)])
    varied = [*free, *table.names]
    model = start(varied)
    if flags.V is not None and "I" not in varied and "T" in varied:
        raise InputError("--V cannot hold I/T fixed while T changes. Give --I.")
    return table, model, None


def _own(file: "DataFile", flags: ModelFlags, free: list[str]) -> "Start":
    """The same for --model, with what builds the model anew if it names a function."""
    from fpsolver.inference.fit_data import conditions
    from fpsolver.models.loading import NamedModel

    spec, settings = str(flags.spec), flags.spec_settings()
    named = NamedModel(spec)
    make, arguments = named.build, named.arguments
    if arguments:
        settings |= {x: v[0] for x, v in conditions(file.read(list(arguments))).items()}
    model = make(settings)
    table = file.read([*arguments, *model.parameters()])
    rebuilt = {*arguments} & {*free, *table.names}
    return table, model, (lambda values: make({**settings, **values})) if rebuilt else None


def _bounds(texts: list[str]) -> dict[str, tuple[float | None, float | None]]:
    bounds = {}
    for text in texts:
        name, _, ends = (part.strip() for part in text.partition("="))
        try:
            low, high = (float(end) if end.strip() else None for end in ends.split(":"))
        except ValueError:
            raise InputError(f"--bound is {text!r}. Give name=low:high, such as I=0.1:5.") from None
        if name in bounds:
            raise InputError(f"--bound gives {name} twice. Keep one.")
        bounds[name] = low, high
    return bounds


def _print(found: "Fit", as_json: bool, data: "Observations") -> None:
    from fpsolver.result import as_record

    count, censored = len(data.times), int(data.censored.sum())
    errors = found.standard_errors
    if as_json:
        say(f"Read {data.counted()}.")
        fixed = {k: x for k, x in found.model.parameters().items() if k not in found.conditions}
        counts = {"observations": count, "censored": censored, "extinctions": count - censored}
        print_json(as_record(found) | counts | {"parameters": fixed})
        return
    rows = [
        [name, f"{value:.5g}", f"{errors[name]:.2g}", *(f"{r:.3f}" for r in correlations)]
        for (name, value), correlations in zip(found.values.items(), found.correlation, strict=True)
    ]
    title = f"{count} times: {data.counted()}. Log-likelihood {found.log_likelihood:.2f}."
    header = ["", "Estimate", "Standard error", *(f"Correlation with {x}" for x in found.values)]
    print_table(title, header, rows)
    for note in found.notes:
        print(f"\n{note}", flush=True)
