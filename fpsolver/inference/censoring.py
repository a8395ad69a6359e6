"""Which rows of a table are extinctions, and which are survivors.

To count survivors as extinctions gives a confident, wrong estimate. So a column that may tell them
apart is never passed over, and its coding is never guessed.
"""

import unicodedata
import warnings
from collections.abc import Sequence

import numpy as np

from fpsolver.errors import InputError
from fpsolver.io.tables import Table
from fpsolver.io.text import ANSWERS, results, trimmed, unmarked
from fpsolver.messages import hint, shown

MISSING = {"", *"na n/a n.a <na> #n/a #nv nan null none unknown missing ? . -99 -999".split()}
MOST_CODES = 6  # An outcome has a few causes at most. More values make a name, a date or a note.


def times_and_censored(table: Table, event: str | None) -> tuple[np.ndarray, np.ndarray | None]:
    """The times, and whether each is a survivor's. The second is None if nothing says so."""
    written = table.text("time")
    plain = list(map(unmarked, written))
    marked = np.array([a != b for a, b in zip(written, plain, strict=True)])
    times, censored = table.with_text("time", plain).numbers("time"), _by_column(table, event)
    if censored is None:
        return times, marked if marked.any() else None
    if (clash := marked & ~censored).any():
        index = int(np.argmax(clash))
        raise InputError(
            f"{table.where(index)}: the time {shown(written[index])} marks a survivor, but the "
            "row's outcome is an extinction. Correct one of them, or check the outcome's coding."
        )
    return times, censored


def _by_column(table: Table, event: str | None) -> np.ndarray | None:
    """Whether each row is a survivor, by `--event` or a column `censored`. None without either."""
    if event is not None:
        if "censored" in table.names:
            raise InputError(
                f"{table.path} has a column censored, and --event names an outcome too. Leave out "
                "--event, or add --ignore censored."
            )
        return _by_event(table, event)
    if "censored" not in table.names:
        return None
    codes = codes_of(table.text("censored"))
    for index, code in enumerate(codes):
        if code not in ANSWERS:
            raise InputError(
                f"{table.where(index)}: censored is {shown(table.text('censored')[index])}. Give "
                "0 or 1, true or false, yes or no; or name the code of an extinction, as in "
                "--event censored=2."
            )
    return np.array([ANSWERS[code] for code in codes])


def event_column(event: str) -> str:
    """The column that the value of `--event` names."""
    column, equals, _ = event.rpartition("=")
    if not equals or not column.strip():
        raise InputError(
            f"--event is {event!r}. Give a column and the value that means an extinction, such as "
            "status=2."
        )
    return column.strip()


def label_called(table: Table, name: str, flag: str) -> str:
    """The heading of the label that a flag names, in any letter case."""
    same = [title for title in table.labels if title.casefold() == name.casefold()]
    if name in same or len(same) == 1:
        return name if name in same else same[0]
    raise InputError(
        f"{flag} names {shown(name)}, which is no column of {table.path}. "
        f"{hint(name, [*table.labels, *table.names])}Spell it as the header does."
    )


def _by_event(table: Table, event: str) -> np.ndarray:
    title = label_called(table, event_column(event), "--event")
    codes = codes_of(table.labels[title])
    deaths, seen = set(codes_of(event.rpartition("=")[2].split(","))), set(codes)
    # A cause of extinction may be absent from one file, but a list that matches nothing is a slip.
    if not deaths & seen:
        raise InputError(
            f"--event names {listed(deaths)}, and the column {title} holds only "
            f"{listed(seen)}. Give the value that means an extinction."
        )
    others = seen - deaths
    # A blank means a survivor only where nothing else does. Spreadsheets' errors start with #.
    unknown = {x for x in others if x in MISSING or x[0] == "#" or (x == "-" and others != {x})}
    if unknown and others != {""}:
        index = next(k for k, code in enumerate(codes) if code in unknown)
        cell = table.labels[title][index]
        raise InputError(
            f"{table.where(index)}: {title} is {shown(cell) if cell else 'empty'}, so the "
            "outcome is not known. Fill it in, or remove the row."
        )
    if deaths - seen and len(others) > 1:
        raise InputError(
            f"--event names {listed(deaths - seen)}, and the column {title} holds only "
            f"{listed(seen)}. Correct that value, or leave it out."
        )
    if len(others) > 1 or "" in others:
        message = f"{table.path}: rows whose {title} holds {listed(others)} count as survivors."
        warnings.warn(message, stacklevel=1)
    return np.array([code not in deaths for code in codes])


def codes_of(cells: Sequence[str]) -> list[str]:
    """Cells in one spelling: 1, 1.0 and 1e0 are the same, and so are "Dead." and "dead"."""

    def code(cell: str) -> str:
        numbers = set(results(cell).values())
        if len(numbers) == 1:
            return f"{numbers.pop():.15g}"
        text = " ".join(unicodedata.normalize("NFKC", trimmed(cell)).casefold().split())
        return text.strip(".!*_ ") or text

    distinct = {cell: code(cell) for cell in set(cells)}
    return [distinct[cell] for cell in cells]


def listed(codes: set[str]) -> str:
    """The first few codes, for a message."""
    names = [shown(code) if code else "blanks" for code in sorted(codes)]
    return ", ".join(names[:MOST_CODES] + ["…"] * (len(names) > MOST_CODES))
