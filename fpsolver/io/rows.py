"""The rows below a header, without comments and without R's row names."""

import csv
import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

from fpsolver.errors import InputError
from fpsolver.io.headers import Header
from fpsolver.io.text import ANSWERS, as_number
from fpsolver.messages import shown

Row = tuple[int, list[str]]  # The line on which a row starts, and its cells.

# What a spreadsheet writes in place of a number, in any language: #N/A, #DIV/0!, #WERT!, ####.
_ERROR_VALUE = re.compile(r"#+|#N[VB]|#[^\sa-z#]*([^\W\da-z]/[^\sa-z]+|[^\sa-z][!?])")
_FEWEST_COUNTED = 3  # Fewer rows that start with 1, 2 could do so by chance.


def records(path: Path, header: Header) -> Iterator[Row]:
    """The rows that hold something. Some that start with # remain, for `without_comments`."""
    separator, start, read = header.separator, 0, header.line
    # The reader is strict, since a quote left open would swallow the rows below it. Space may
    # follow a quote all the same.
    padding = re.compile(rf'(?<=[^"{separator} ]") +(?=[{separator}\n]|$)')

    def lines() -> Iterator[str]:
        nonlocal start, read
        for line in itertools.islice(header.sheet.lines(), header.line, None):
            read += 1
            if not start and re.match(r"\s*#+[ \t]", line) and separator != "\t":
                continue
            start = start or read
            if header.names[-1] and '"' not in line:
                line = re.sub(r"\s#\s.*", "", line) if "#" in line else line
            line = line.replace("\t", " ").strip() + "\n" if separator == " " else line
            yield padding.sub("", line) if '" ' in line else line

    try:
        for cells in csv.reader(lines(), delimiter=separator, skipinitialspace=True, strict=True):
            if "".join(cells).strip():
                yield start, cells
            start = 0
    except csv.Error:
        raise InputError(
            f"{path}, row {start}: a quoted cell does not end properly. Close the quote, and "
            "double any quote inside it."
        ) from None


def without_comments(path: Path, header: Header, rows: list[Row]) -> list[Row]:
    """The rows less those that # turns off. A label may start with # too, as in "#1"."""
    marked = [(row, cells) for row, cells in rows if cells[0].startswith("#")]
    if not marked:
        return rows
    # Among labels that are plain numbers, "#3" is a row that was turned off.
    numbered = any(cells[0].isdecimal() for _, cells in rows)
    comments = set()
    for row, cells in marked:
        first = cells[0].strip()
        if _ERROR_VALUE.fullmatch(first):
            comment = not first.strip("# ") and not "".join(cells[1:]).strip()
        elif header.names[0] or first[1:2].isspace() or len(cells) < len(header.cells):
            comment = True
        elif comment := len(marked) < len(rows) and (numbered or not first[1:2].isdecimal()):
            message = f"{path}, row {row}: {shown(first)} starts a comment, so the row is left out."
            warnings.warn(message, stacklevel=1)
        comments |= {row} if comment else set()
    return [(row, cells) for row, cells in rows if row not in comments]


def without_row_names(path: Path, header: Header, rows: list[Row]) -> list[Row]:
    """The rows less a first cell that has no heading, as R's `write.table` gives each one."""
    width, split, separator = len(header.cells), rows, header.separator
    if width == 1 and all(len(cells) == 1 for _, cells in rows):
        # One heading shows no separator, and "1 120.5" could be a number in groups of three.
        separator = " " if len(rows[0][1][0].split()) > 1 else ","
        split = [(row, cells[0].split(separator.strip() or None)) for row, cells in rows]
    if any(len(cells) != width + 1 for _, cells in split):
        return rows
    names = [cells[0].strip() for _, cells in split]
    shifted = [(row, cells[1:]) for row, cells in split]
    counted = len(names) >= _FEWEST_COUNTED and any(
        names == list(map(str, range(first, first + len(names)))) for first in (0, 1)
    )
    whole = all(name.isdecimal() for name in names)
    worded = bool(header.names[0]) and not any(map(as_number, names))
    if len(set(names)) < len(names) or not (whole or worded):
        return rows
    if split is not rows:
        ambiguous = all(as_number(cells[0]) for _, cells in rows)
        if separator == "," and all("," in as_number(cells[0]) for _, cells in rows):
            return rows
    elif any(cells[-1].strip() for _, cells in rows):
        if separator == "," and whole and not counted:
            return rows  # Decimal commas look like this, and get a message of their own.
        ambiguous = False
    else:
        # Each row may as well end with a spare separator.
        used = [k for k, name in enumerate(header.names) if name]
        if not all(cells[k].strip() for _, cells in shifted for k in used):
            return rows
        # The shift must leave numbers where they are expected, though it may bring T and F.
        if not all(as_number(cells[used[0]]) for _, cells in shifted) or not all(
            as_number(cells[k]) or cells[k].strip().casefold() in ANSWERS
            for _, cells in shifted
            for k in used
        ):
            return rows
        ambiguous = whole
    if ambiguous and not counted:
        raise InputError(
            f"{path}, row {rows[0][0]}: {shown(names[0])} may be a row name or part of the data. "
            "Give the row names a heading, or remove separators within numbers and after rows."
        )
    warnings.warn(f"{path}: the first cell of each row is read as its name.", stacklevel=1)
    return shifted
