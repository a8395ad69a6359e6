"""Which rows of a table are extinctions, and which are survivors.

To count survivors as extinctions gives a confident, wrong estimate. So a column that may tell them
apart is never passed over, and its coding is never guessed.
"""

import math
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from fpsolver.errors import InputError
from fpsolver.io.tables import Table
from fpsolver.io.text import readings
from fpsolver.messages import hint, shown

_ANSWERS = dict.fromkeys("1 true t yes y wahr vrai ja oui".split(), True)
_ANSWERS |= dict.fromkeys("0 false f no n falsch faux nein non".split(), False)
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "?", "."}
_MARKS = {"x", "+", "*", "-", ">", "✓", "†"}
# Words for a fate, which may head a column or fill it.
_FATE = re.compile(
    "cens|zensi|event|ereignis|status|outcome|alive|dead|died|death|extinct|surviv|persist|escaped|"
    "absorbed|collapsed|ongoing|observed|fail|(?<![a-z])(fate|extant|living|live|lost|tot)(?![a-z])"
)
# Headings that say what a column is, so that two values in it need not be an outcome.
_LABEL = re.compile(
    "(?<![a-z])(site|batch|rep|replicate|group|block|plot|sex|id|run|trial|treatment|treated|lab|"
    "tank|vial|pond|strain|line|species|population|pop|location|region|year|seed|sample|name|label|"
    "experiment|observer|count|column)s?(?![a-z])"
)
_MOST_CODES = 6  # An outcome has a few causes at most. More values make a name, a date or a note.
# A column is suspect if chance alone would give its longest times to one value less often than
# this. Six rows cannot do better than 1 in 15. A heading that names a label takes far more.
_SUSPECT, _SUSPECT_LABEL = 0.1, 1e-4


def censored_rows(table: Table, event: str | None) -> np.ndarray | None:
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
    codes = list(map(_code, table.text("censored")))
    for index, code in enumerate(codes):
        if code not in _ANSWERS:
            raise InputError(
                f"{table.where(index)}: censored is {shown(table.text('censored')[index])}. Give "
                "0 or 1, true or false, yes or no; or name the code of an extinction, as in "
                "--event censored=2."
            )
    return np.array([_ANSWERS[code] for code in codes])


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
    codes = list(map(_code, table.labels[title]))
    deaths, seen = set(map(_code, event.rpartition("=")[2].split(","))), set(codes)
    if not deaths <= seen:
        raise InputError(
            f"--event names {shown(min(deaths - seen))}, and the column {title} holds only "
            f"{_listed(seen)}. Give the value that means an extinction."
        )
    # A blank means a survivor only where nothing else does.
    others = seen - deaths
    for index, code in enumerate(codes):
        if code in _MISSING & others and others != {""}:
            raise InputError(
                f"{table.where(index)}: {title} is {shown(code) if code else 'empty'}, so the "
                "outcome is not known. Fill it in, or remove the row."
            )
    return np.array([code not in deaths for code in codes])


def require_no_outcome(
    table: Table, unused: Sequence[str], conditions: np.ndarray, censored: np.ndarray | None
) -> None:
    """Refuse an unused column that looks like the outcome. `conditions` numbers each row's."""
    times = table.numbers("time")
    for title in unused:
        codes = np.array(list(map(_code, table.labels[title])))
        if censored is None:
            reason = _named(title, codes) or _coded(title, codes)
            reason = reason or _marks_longest(title, codes, times, conditions)
        else:
            # Beside a known outcome, only one that contradicts it matters.
            mixed = set(codes[censored]) & set(codes[~censored]) or len(set(censored)) == 1
            reason = _named(title, codes) if mixed and len(set(codes)) > 1 else None
        if reason:
            flag = f"'{title}" if " " in title else title
            quote = "'" * (" " in title)
            raise InputError(
                f"{table.path}: the column {shown(title)} may tell extinctions from survivors, "
                f"since {reason}. It holds {_listed(set(codes))}. Give --event {flag}=VALUE{quote} "
                f"with the value that means an extinction, or --ignore {flag}{quote}."
            )


def _named(title: str, codes: np.ndarray) -> str | None:
    values = set(codes) - _MISSING
    few = len(values) <= _MOST_CODES or len(values) < len(set(codes))
    if values and few and _FATE.search(title.casefold()):
        return "its name says so"
    return "its values say so" if few and any(map(_FATE.search, values)) else None


def _coded(title: str, codes: np.ndarray) -> str | None:
    values = set(codes) - _MISSING
    coded = values <= {*_ANSWERS, *_MARKS} or values <= {"-1", "0", "1", "2"}
    if values and coded and len(set(codes)) > 1 and not _LABEL.search(title.casefold()):
        return "it is coded like an outcome"
    return None


def _marks_longest(
    title: str, codes: np.ndarray, times: np.ndarray, conditions: np.ndarray
) -> str | None:
    """Whether some value, or being filled at all, picks out the longest times of each condition."""
    values, label = set(codes), _LABEL.search(title.casefold())
    marks = [codes == value for value in values] if len(values) <= _MOST_CODES else []
    marks += [codes == "", codes != ""]
    groups = defaultdict(list)
    for row, condition in enumerate(conditions):
        groups[condition].append(row)
    for marked in marks:
        log_chance, tied = 0.0, False
        for rows in groups.values():
            long, short = times[rows][marked[rows]], times[rows][~marked[rows]]
            if not len(long) or not len(short):
                continue
            if long.min() < short.max():
                break
            log_chance -= math.log(math.comb(len(rows), len(long)))
            # Equal longest times are the end of an experiment.
            tied |= len(long) > 1 and long.min() == long.max() > short.max()
        else:
            if tied or log_chance < math.log(_SUSPECT_LABEL if label else _SUSPECT):
                return "it marks the longest times"
    return None


def _code(cell: str) -> str:
    """A cell in one spelling, so that 1, 1.0 and 1e0 are the same, and so are Dead and dead."""
    numbers = set(readings(cell).values())
    return f"{numbers.pop():.15g}" if len(numbers) == 1 else cell.strip().casefold()


def _listed(codes: set[str]) -> str:
    names = [shown(str(code)) if code else "blanks" for code in sorted(codes)]
    return ", ".join(names[:_MOST_CODES] + ["…"] * (len(names) > _MOST_CODES))
