"""The list of commands, and the running of one from its arguments to its exit status."""

import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stderr, redirect_stdout
from functools import partial

from cyclopts import App, CycloptsError, Parameter

from fpsolver.cli import check, compare, fit, instanton, plot, solve, steady, sweep
from fpsolver.cli.cache import keep_compiled_code
from fpsolver.cli.report import plain_warnings, say
from fpsolver.cli.streams import Stream
from fpsolver.cli.usage import explain
from fpsolver.errors import InputError
from fpsolver.messages import cause_of

COMMANDS: dict[str, Callable[..., int]] = {
    command.__name__: command
    for command in (
        *(solve.solve, instanton.instanton, compare.compare),
        *(steady.passage, steady.committor, steady.stationary),
        *(fit.fit, plot.plot, sweep.sweep, sweep.status, sweep.merge, check.check),
    )
}
_HELP = """Escape times of noisy systems from the Fokker–Planck equation.

Start with `fpsolver solve --N 40 --I 1 --T 1`. Every command has --help. The exit status is 1 for
a result that is not converged, and 2 for bad input."""
# Shells report these for a program that SIGINT or SIGPIPE ended.
_INTERRUPTED, _READER_LEFT = 130, 141


def run(arguments: Sequence[str], *, keep_code: bool) -> int:
    """Run one command, with the compilation cache if `keep_code`. Returns the exit status."""
    results = Stream(sys.stdout)
    with redirect_stdout(results), redirect_stderr(Stream(sys.stderr)):
        try:
            status = _dispatch(list(arguments), keep_code)
        except InputError as error:
            say(str(error))
            status = 2
        except KeyboardInterrupt:
            return _INTERRUPTED
        results.flush()
        if isinstance(results.failure, BrokenPipeError):
            return _READER_LEFT
        if results.failure is not None:
            say(f"Cannot write to standard output: {cause_of(results.failure)}. Send it elsewhere.")
            return 2
    return status


def _dispatch(arguments: list[str], keep_code: bool) -> int:
    app = _app(arguments)
    try:
        command, bound, _ = app.parse_args(arguments, print_error=False, exit_on_error=False)
    except CycloptsError as error:
        raise InputError(explain(error, app, arguments)) from None
    work = partial(command, *bound.args, **bound.kwargs)
    if command.__name__ not in COMMANDS:
        # This is the help or the version, which must not wait for JAX.
        return work() or 0
    if keep_code:
        keep_compiled_code()
    return _compute(work, has_tol="tol" in bound.signature.parameters)


def _app(arguments: list[str]) -> App:
    """The parser. It is slow to build, so it gets only the command named, if there is one."""
    app = App(
        name="fpsolver",
        help=_unwrapped(_HELP),
        # Markdown would take longer to import than all the rest of the help takes to print.
        help_format="plaintext",
        version=_version,
        default_parameter=Parameter(negative=()),
    )
    for name in () if arguments == ["--version"] else COMMANDS.keys() & arguments[:1] or COMMANDS:
        app.command(COMMANDS[name], help=_unwrapped(COMMANDS[name].__doc__ or ""))
    return app


def _unwrapped(text: str) -> str:
    """Each paragraph on one line, for the help to break at the terminal's width."""
    return "\n\n".join(" ".join(paragraph.split()) for paragraph in text.split("\n\n"))


def _version() -> str:
    from importlib.metadata import version

    return version("fpsolver")


def _compute(work: Callable[[], int], *, has_tol: bool) -> int:
    from jax.errors import JaxRuntimeError

    try:
        with plain_warnings():
            return work()
    except (MemoryError, JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        remedy = "Loosen --tol, or use" if has_tol else "Use"
        raise InputError(f"The memory ran out. {remedy} a machine with more memory.") from None
