"""What to tell a user whose arguments cannot be parsed."""

import difflib
from typing import get_args, get_origin

from cyclopts import App, ArgumentCollection, CycloptsError
from cyclopts.exceptions import UnknownOptionError, UnusedCliTokensError

from fpsolver.messages import near_miss

# These flags take several values in one word.
_JOINED = {"--free": "I,T", "--start": "-1,0", "--end": "0,0", "--shape": "256,128"}
_ALIKE = 0.7  # One wrong letter in four passes, and a flag that only shares a letter does not.


def explain(error: CycloptsError, app: App, arguments: list[str]) -> str:
    """One line with the cause and the remedy."""
    error.verbose = False
    if not arguments or arguments[0] not in app or arguments[0].startswith("-"):
        return f"{error} See fpsolver --help."
    command, cause = arguments[0], str(error)
    flags = app[command].assemble_argument_collection()
    if isinstance(error, UnknownOptionError):
        cause = _unknown(command, (error.token.keyword or error.token.value).split("=")[0], flags)
    elif isinstance(error, UnusedCliTokensError):
        cause = _stray(command, arguments[1:], error.unused_tokens or [], flags)
    return f"{cause} See fpsolver {command} --help."


def _unknown(command: str, word: str, flags: ArgumentCollection) -> str:
    names = [name[2:] for flag in flags for name in flag.names if name.startswith("--")]
    bare = word.lstrip("-").lower()
    long = [name for name in names if len(name) > 1 and len(bare) > 1]
    guesses = [
        *(name for name in names if name.lower() == bare),
        *(name for name in long if name.startswith(bare) or bare.startswith(name)),
        *difflib.get_close_matches(bare, long, 1, _ALIKE),
        near_miss(bare, [name for name in names if len(name) > 1]),
    ]
    if guesses[0]:
        return f"{command} has no flag {word}. Did you mean --{guesses[0]}?"
    remedy = " A parameter of --model is given as --set name=value." if "set" in names else ""
    return f"{command} has no flag {word}.{remedy}"


def _stray(command: str, words: list[str], unused: list[str], flags: ArgumentCollection) -> str:
    """The cause for values that no flag takes. They most likely belong to the flag before them."""
    by_name = {name: flag for flag in flags for name in flag.names}
    runs: list[tuple[str, list[str]]] = [("", [])]
    for word in words:
        name, equals, value = word.partition("=")
        if word.startswith("--") and name in by_name:
            runs.append((name, [value] if equals else []))
        else:
            runs[-1][1].append(word)
    for name, values in runs[1:]:
        # In `--free I T data.csv`, T is taken for the file, and the file is what is left over.
        if values and by_name[name].hint is bool and set(values) & set(unused):
            return f"{name} takes no value, but {values[0]!r} follows it. Leave that out."
        if set(values[1:]) & set(unused):
            cause = f"{name} takes one value, but {values[1]!r} follows {values[0]!r}."
            if name in _JOINED:
                return f"{cause} Join them with commas, as in {name} {_JOINED[name]}."
            hint = by_name[name].hint
            if any(get_origin(kind) is list for kind in (hint, *get_args(hint))):
                return f"{cause} Repeat {name} before each."
            return f"{cause} Leave it out, or put quotes around a name with spaces."
    stray = repr(" ".join(unused))
    if any(flag.index is not None for flag in flags):
        return f"{command} takes one path, and {stray} is left over. Quote a path with spaces."
    return f"{stray} follows no flag. Put its flag before each value, as in --N 40 --I 1 --T 1."
