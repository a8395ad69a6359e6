"""The signs that an unused column of a data file tells extinctions from survivors."""

import math
import re
import shlex
from collections.abc import Sequence

import numpy as np

from fpsolver.errors import InputError
from fpsolver.inference.censoring import MISSING, MOST_CODES, codes_of, listed
from fpsolver.inference.observations import Observations
from fpsolver.io.tables import Table
from fpsolver.io.text import ANSWERS
from fpsolver.messages import shown

_FATES = (
    r"cens|censor\w*|zensiert|event|alive|dead|died|death|extinct\w*|surviv\w*|persist\w*|escaped|"
    r"absorbed|collapsed|ongoing|running|timeout|truncated|fail\w*|extant|living|live|lost|gone|"
    r"killed|deceased|tot|lebt|lebend|\w*gestorben|mort|vivant|muerto|vivo"
)
_FATE_VALUE = re.compile(rf"\b({_FATES})\b")
# Headings run words together, as in "isdead", so the unmistakable ones may stand anywhere.
_FATE_HEADING = re.compile(
    rf"\b({_FATES}|fate|events|observed)\b|censor|zensi|ereignis|status|outcome|alive|dead\b|died|"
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
# A column is suspect if chance alone would give its longest times to one value less often than
# this. Six rows cannot do better than 1 in 15.
_SUSPECT = 0.1


def require_no_outcome(
    table: Table, unused: Sequence[str], data: Observations, *, stated: bool
) -> None:
    """Refuse an unused column that looks like the outcome. `stated` says that the data have one."""
    for title in unused:
        codes = np.array(codes_of(table.labels[title]), dtype=object)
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
                f"since {reason}. It holds {listed(distinct)}. Give --event "
                f"{shlex.quote(f'{title}=VALUE')} with the value that means an extinction, or "
                f"--ignore {shlex.quote(title)}."
            )


def _words(text: str) -> str:
    """The words of a heading such as SiteID or is_dead2, in lower case and with spaces between."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W\d_]+", " ", text).casefold().strip()


def _named(words: str, distinct: set[str], label: bool) -> str | None:
    values = distinct - MISSING
    # Many values make a date or a size, which tells the outcome only by its gaps or its zeros.
    telling = len(values) <= MOST_CODES or values != distinct or "0" in values
    if values and telling and _FATE_HEADING.search(words):
        return "its name says so"
    # A site may be called Dead Sea, but a note that says "still alive" is an outcome.
    says = _FATE_VALUE.fullmatch if label else _FATE_VALUE.search
    return "its values say so" if any(says(_words(value)) for value in values) else None


def _coded(words: str, distinct: set[str]) -> bool:
    values = distinct - MISSING
    if not values or len(distinct) == 1:
        return False
    return any(values <= x for x in _CODINGS) or bool("0" in values and _AT_THE_END.search(words))


def _marks_longest(codes: np.ndarray, data: Observations, label: bool) -> bool:
    """Whether some value, or being filled or not 0, picks out each condition's longest times."""
    distinct = set(codes)
    marks = [codes == value for value in distinct] if len(distinct) <= MOST_CODES else []
    missing = np.array([code in MISSING for code in codes])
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
            # One site may well outlive another, so a label is suspect only at such an end.
            if tied or (not label and log_chance < math.log(_SUSPECT)):
                return True
    return False
