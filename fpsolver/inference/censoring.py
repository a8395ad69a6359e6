"""Which rows of a table are extinctions, and which are survivors.

To count survivors as extinctions gives a confident, wrong estimate. So a column that may tell them
apart is never passed over, and its coding is never guessed.
"""

import math
import re
import shlex
import unicodedata
import warnings
from collections.abc import Sequence

import numpy as np

from fpsolver.errors import InputError
from fpsolver.inference.observations import Observations
from fpsolver.io.tables import Table
from fpsolver.io.text import ANSWERS, as_number, trimmed, unmarked
from fpsolver.messages import hint, shown

_MISSING = {"", *"na n/a n.a <na> #n/a #nv nan null none unknown missing ? . -99 -999".split()}
_MOST_CODES = 6  # An outcome has a few causes at most. More values make a name, a date or a note.

# The signs that an unused column tells extinctions from survivors.
_OUTCOMES = (
    r"cens|censor\w*|zensiert|event|alive|dead|died|death|extinct\w*|surviv\w*|persist\w*|escaped|"
    r"absorbed|collapsed|ongoing|running|timeout|truncated|fail\w*|extant|living|live|lost|gone|"
    r"killed|deceased|tot|lebt|lebend|\w*gestorben|mort|vivant|muerto|vivo"
)
_OUTCOME_VALUE = re.compile(rf"\b({_OUTCOMES})\b")
# Headings run words together, as in "isdead", so the unmistakable ones may stand anywhere.
_OUTCOME_HEADING = re.compile(
    rf"\b({_OUTCOMES}|fate|events|observed)\b|censor|zensi|ereignis|status|outcome|alive|dead\b|died|"
    r"death|extinct|surviv"
)
# Headings that say what a column is, so that two values in it need not be an outcome.
_LABEL = re.compile(
    r"\b(site|batch|rep|replicate|replica|repeat|group|block|plot|sex|id|run|trial|treatment|"
    r"treated|lab|tank|vial|pond|lake|island|patch|cage|plate|well|flask|tube|dish|chamber|room|"
    r"colony|cohort|clone|strain|line|species|population|pop|location|region|year|month|season|"
    r"seed|sample|subject|name|label|index|experiment|observer|operator|count)(s|id|no|nr)?\b"
)
# A size at the end of a run is 0 after an extinction, whatever else its heading says.
_AT_THE_END = re.compile(r"\b(final|end|last|left|remaining)\b")
_CODINGS = (
    {*ANSWERS, "x", "+", "*", "-", ">", "✓", "†"},
    {"-1", "0", "1", "2"},
    set("acdels"),  # The initials of alive, censored, dead, extinct, lost and survived.
)
# A column may be the outcome if the chance that one of its values gets all the longest times is
# below this. Six rows cannot do better than 1 in 15.
_SIGNIFICANCE = 0.1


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
    codes = _codes_of(table.text("censored"))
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
    codes = _codes_of(table.labels[title])
    deaths, seen = set(_codes_of(event.rpartition("=")[2].split(","))), set(codes)
    # A cause of extinction may be absent from one file, but a list that matches nothing is a slip.
    if not deaths & seen:
        raise InputError(
            f"--event names {_listed(deaths)}, and the column {title} holds only "
            f"{_listed(seen)}. Give the value that means an extinction."
        )
    others = seen - deaths
    # A blank means a survivor only where nothing else does. Spreadsheets' errors start with #.
    unknown = {x for x in others if x in _MISSING or x[0] == "#" or (x == "-" and others != {x})}
    if unknown and others != {""}:
        index = next(k for k, code in enumerate(codes) if code in unknown)
        cell = table.labels[title][index]
        raise InputError(
            f"{table.where(index)}: {title} is {shown(cell) if cell else 'empty'}, so the "
            "outcome is not known. Fill it in, or remove the row."
        )
    if deaths - seen and len(others) > 1:
        raise InputError(
            f"--event names {_listed(deaths - seen)}, and the column {title} holds only "
            f"{_listed(seen)}. Correct that value, or leave it out."
        )
    if len(others) > 1 or "" in others:
        message = f"{table.path}: rows whose {title} holds {_listed(others)} count as survivors."
        warnings.warn(message, stacklevel=1)
    return np.array([code not in deaths for code in codes])


def _codes_of(cells: Sequence[str]) -> list[str]:
    """Cells in one spelling: 1, 1.0 and 1e0 are the same, and so are "Dead." and "dead"."""

    def code(cell: str) -> str:
        numbers = set(as_number(cell).values())
        if len(numbers) == 1:
            return f"{numbers.pop():.15g}"
        text = " ".join(unicodedata.normalize("NFKC", trimmed(cell)).casefold().split())
        return text.strip(".!*_ ") or text

    distinct = {cell: code(cell) for cell in set(cells)}
    return [distinct[cell] for cell in cells]


def _listed(codes: set[str]) -> str:
    """The first few codes, for a message."""
    names = [shown(code) if code else "blanks" for code in sorted(codes)]
    return ", ".join(names[:_MOST_CODES] + ["…"] * (len(names) > _MOST_CODES))


def require_no_outcome(
    table: Table, unused: Sequence[str], data: Observations, *, stated: bool
) -> None:
    """Refuse an unused column that looks like the outcome. `stated` says that the data have one."""
    for title in unused:
        codes = np.array(_codes_of(table.labels[title]), dtype=object)
        words, distinct = _words(title), set(codes)
        # R and pandas number their rows in a first column without a heading.
        numbering = title == "column 1" and len(distinct) == len(codes)
        label = numbering or bool(_LABEL.search(words) and not _AT_THE_END.search(words))
        reason = _named(words, distinct, label)
        if stated:
            # Beside a known outcome, only one that contradicts it matters.
            shared = set(codes[data.censored]) & set(codes[~data.censored])
            if len(distinct) == 1 or not (shared or len(set(data.censored)) == 1):
                continue
        elif reason is None:
            if not label and _coded(words, distinct):
                reason = "it is coded like an outcome"
            elif _marks_longest(codes, data, label):
                reason = "it marks the longest times"
        if reason:
            raise InputError(
                f"{table.path}: the column {shown(title)} may tell extinctions from survivors, "
                f"since {reason}. It holds {_listed(distinct)}. Give --event "
                f"{shlex.quote(f'{title}=VALUE')} with the value that means an extinction, or "
                f"--ignore {shlex.quote(title)}."
            )


def _words(text: str) -> str:
    """The words of a heading such as SiteID or is_dead2, in lower case and with spaces between."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W\d_]+", " ", text).casefold().strip()


def _named(words: str, distinct: set[str], label: bool) -> str | None:
    values = distinct - _MISSING
    # Many values make a date or a size, which tells the outcome only by its gaps or its zeros.
    telling = len(values) <= _MOST_CODES or values != distinct or "0" in values
    if values and telling and _OUTCOME_HEADING.search(words):
        return "its name says so"
    # A site may be called Dead Sea, but a note that says "still alive" is an outcome.
    says = _OUTCOME_VALUE.fullmatch if label else _OUTCOME_VALUE.search
    return "its values say so" if any(says(_words(value)) for value in values) else None


def _coded(words: str, distinct: set[str]) -> bool:
    values = distinct - _MISSING
    if not values or len(distinct) == 1:
        return False
    return any(values <= x for x in _CODINGS) or bool("0" in values and _AT_THE_END.search(words))


def _marks_longest(codes: np.ndarray, data: Observations, label: bool) -> bool:
    """Whether some value, or being filled or not 0, picks out each condition's longest times."""
    distinct = set(codes)
    marks = [codes == value for value in distinct] if len(distinct) <= _MOST_CODES else []
    missing = np.array([code in _MISSING for code in codes])
    marks += [missing, ~missing, *[codes != "0"] * (not label)]
    groups = np.split(np.argsort(data.group), np.cumsum(np.bincount(data.group))[:-1])
    for marked in marks:
        log_chance, tied = 0.0, False
        for rows in groups:
            long, short = data.times[rows][marked[rows]], data.times[rows][~marked[rows]]
            if not len(long) or not len(short):
                continue
            if long.min() < short.max():
                break
            log_chance += math.lgamma(len(long) + 1) + math.lgamma(len(short) + 1)
            log_chance -= math.lgamma(len(rows) + 1)
            # Equal longest times are the end of an experiment.
            tied |= len(long) > 1 and long.min() == long.max() > short.max()
        else:
            # One site may well outlive another, so a label counts only at such an end.
            if tied or (not label and log_chance < math.log(_SIGNIFICANCE)):
                return True
    return False
