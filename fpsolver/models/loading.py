"""A model from its name in text: `file.py:name`, or one of `fp.examples`."""

import contextlib
import inspect
import os
import sys
import traceback
import types
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from fpsolver.errors import InputError
from fpsolver.messages import hint, near_miss, unreadable
from fpsolver.models import examples
from fpsolver.models.base import Model

Named = Model | Callable[..., Model]


def load_model(spec: str, values: Mapping[str, float] | None = None) -> Model:
    """The model that `spec` names, with some parameters changed. This runs the user's file."""
    return model_builder(spec)(values or {})


def model_builder(spec: str) -> Callable[[Mapping[str, float]], Model]:
    """A function from parameter values to the model that `spec` names. The file runs only once.

    If `spec` names a function, values that match its arguments go to it, so that it can choose a
    box for them. The rest go to `with_parameters`.
    """
    return _builder(*_named(spec))


def builder_and_arguments(spec: str) -> tuple[Callable[[Mapping[str, float]], Model], list[str]]:
    """`model_builder`, with the arguments of the function that `spec` names. A model has none."""
    found, name, path = _named(spec)
    return _builder(found, name, path), [] if isinstance(found, Model) else list(_arguments(found))


def parameter_names(spec: str, offered: Iterable[str] = ()) -> list[str]:
    """The names that a model takes values for.

    A function that needs values hides its model's parameters, so any name `offered` may be one.
    """
    found, name, path = _named(spec)
    if isinstance(found, Model):
        return list(found.parameters())
    arguments = _arguments(found)
    if any(argument.default is argument.empty for argument in arguments.values()):
        taken = {name.lower() for name in arguments}
        return [*arguments, *(name for name in offered if name.lower() not in taken)]
    return list(dict.fromkeys([*arguments, *_builder(found, name, path)({}).parameters()]))


def _named(spec: str) -> tuple[Named, str, Path | None]:
    """The model or function that `spec` names, its name, and its file if it is the user's."""
    file, colon, name = spec.strip().rpartition(":")
    if name in examples.__all__ and not colon:
        return getattr(examples, name), name, None
    if not (file and name.isidentifier()):
        raise InputError(
            f"{spec!r} names no model. {hint(spec, examples.__all__)}Give file.py:name, or one of "
            f"{', '.join(examples.__all__)}."
        )
    path = Path(os.path.expanduser(file))
    return _find(_run(path), name, path), name, path


def _builder(found: Named, name: str, path: Path | None) -> Callable[[Mapping[str, float]], Model]:
    def build(values: Mapping[str, float]) -> Model:
        rest, arguments = dict(values), {}
        if isinstance(found, Model):
            model = found
        else:
            arguments = _arguments(found)
            given = {key: rest.pop(key) for key in values if key in arguments}
            for key, argument in arguments.items():
                if argument.default is argument.empty and key not in given:
                    slip = next((word for word in rest if near_miss(word, [key])), None)
                    remedy = f"Is {slip!r} meant for it?" if slip else "Set it, or give a default."
                    raise InputError(f"{name} needs a value for {key}. {remedy}")
                if type(argument.default) is int and float(given.get(key, 0.5)).is_integer():
                    given[key] = int(given[key])
            with _blaming(path):
                model = found(**given)
            if not isinstance(model, Model):
                kind = type(model).__name__
                raise InputError(
                    f"{name}() returns a {kind}. Make it return a model, such as an fp.SDE."
                )
        allowed = list(dict.fromkeys([*model.parameters(), *arguments]))
        if unknown := [key for key in rest if key not in allowed]:
            raise InputError(
                f"The model has no parameter {unknown[0]!r}. {hint(unknown[0], allowed)}"
                f"It has {', '.join(allowed) or 'none'}."
            )
        return model.with_parameters(rest) if rest else model

    return build


def _arguments(function: Callable[..., Model]) -> dict[str, inspect.Parameter]:
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    try:
        return {k: v for k, v in inspect.signature(function).parameters.items() if v.kind in named}
    except ValueError:  # Some built-in functions have no signature.
        return {}


def _run(path: Path) -> dict[str, Named]:
    """The names that a file defines."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise unreadable(path, error) from None
    if path.suffix == ".ipynb":
        raise InputError(f"{str(path)!r} is a notebook. Put the model in a .py file.")
    # A name of its own, so that a file called random.py replaces nothing.
    module = types.ModuleType(f"fpsolver_model_{uuid.uuid4().hex}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    # The file's neighbours stay importable, since its functions may import them when called.
    if (home := str(path.resolve().parent)) not in sys.path:
        sys.path.append(home)
    with _blaming(path):
        # Windows PowerShell writes UTF-16, which Python does not read as source.
        utf16 = source.startswith((b"\xff\xfe", b"\xfe\xff"))
        exec(compile(source.decode("utf-16") if utf16 else source, str(path), "exec"), vars(module))
    return vars(module)


def _find(names: dict[str, Named], name: str, path: Path) -> Named:
    if name not in names:
        own = [
            key
            for key, value in names.items()
            if isinstance(value, Model)
            or (inspect.isfunction(value) and value.__module__ == names["__name__"])
        ]
        remedy = f"It defines {', '.join(own)}." if own else "Define it at the top level."
        raise InputError(f"{str(path)!r} has no {name!r}. {hint(name, own)}{remedy}")
    if not (isinstance(names[name], Model) or callable(names[name])):
        raise InputError(
            f"{name} in {str(path)!r} is a {type(names[name]).__name__}. Name a model, or a "
            "function that returns one."
        )
    return names[name]


@contextlib.contextmanager
def _blaming(path: Path | None) -> Iterator[None]:
    """Turn a failure of the user's code into one line, and keep its prints out of the results."""
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        if path is None:
            raise
        raise InputError(_described(error, str(path))) from error


def _described(error: BaseException, file: str) -> str:
    line, text = None, str(error)
    if isinstance(error, SyntaxError) and error.filename == file:
        line, text = error.lineno, error.msg
    # The deepest cause is inside the drift, where the outermost is only at the call of fp.SDE.
    cause: BaseException | None = error
    while cause is not None:
        frames = traceback.extract_tb(cause.__traceback__)
        line = next((frame.lineno for frame in reversed(frames) if frame.filename == file), line)
        cause = cause.__cause__ if isinstance(cause, InputError) else None
    if isinstance(error, SystemExit):
        text = "The file exits. Put that under if __name__ == '__main__'."
    elif not isinstance(error, InputError):
        text = f"{type(error).__name__}: {text}"
    return f"{file}{f', line {line}' if line else ''}: {' '.join(text.split())}"
