"""Finding a table's header, and with it the separator and the meaning of each column."""

import csv
import itertools
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from fpsolver.errors import InputError
from fpsolver.io.sheets import Sheet, sheets
from fpsolver.io.text import as_number, matched, trimmed, unmarked
from fpsolver.messages import near_miss, shown

_SEPARATORS = ";\t,| "
_LINES_SEARCHED = 200  # No title is longer, and a large file without a header is refused quickly.


class Header(NamedTuple):
    """A header's line, from 1, and its cells. `names` has the expected name of each, or None."""

    sheet: Sheet
    line: int
    separator: str
    cells: list[str]
    names: list[str | None]

    def found(self) -> list[str]:
        return [name for name in self.names if name is not None]


def find_header(path: Path, expected: Sequence[str], unnamed: str | None = None) -> Header:
    """The header of a file, or of the one sheet that has the most expected columns.

    A file that is a bare column of numbers gets the header `unnamed`, if that is given.
    """
    headers, refusals = [], []
    for sheet in sheets(path):
        try:
            headers.append(_header(path, sheet, expected, unnamed))
        except InputError as refusal:
            refusals.append(refusal)
    if not headers:
        raise refusals[0] if refusals else InputError(f"{path} has no visible sheet. Show one.")
    best = [h for h in headers if len(h.found()) == max(len(x.found()) for x in headers)]
    if len(best) > 1:
        names = " and ".join(shown(header.sheet.name) for header in best)
        raise InputError(f"{path} has tables in the sheets {names}. Hide all but one.")
    if len(headers) > 1:
        warnings.warn(f"{path}: only the sheet {shown(best[0].sheet.name)} was read.", stacklevel=2)
    return best[0]


def _split(line: str, separator: str) -> list[str]:
    try:
        line = line.replace("\t", " ") if separator == " " else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    cells = [trimmed(cell) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _header(path: Path, sheet: Sheet, expected: Sequence[str], unnamed: str | None) -> Header:
    """The first line that has expected names and numbers below them. Titles come before it."""
    lines = list(itertools.islice(sheet.lines(), _LINES_SEARCHED))
    filled = [(row, x) for row, x in enumerate(lines, 1) if trimmed(x).strip(_SEPARATORS + '"')]
    if not filled:
        raise InputError(f"{path} is empty. Give a header and one row per point.")
    declared = re.match(rf'"?sep=([{_SEPARATORS}:])', filled[0][1], re.IGNORECASE)
    candidates, chosen = [], None
    for index, (row, line) in enumerate(filled):
        options = []
        for separator in sheet.separator or (declared[1] if declared else _SEPARATORS):
            cells = _split(line.lstrip(" ").removeprefix("#"), separator)  # NumPy writes a # first.
            options.append(Header(sheet, row, separator, cells, matched(cells, expected)))
        header = max(options, key=lambda option: len(option.found()))
        if not header.found():
            continue
        candidates.append(header)
        # A comment may follow a header. But of several comments, only the last can be the header.
        rest = (x for _, x in filled[index + 1 :] if _commented(line) or not _commented(x))
        first = next(rest, "").partition(" # ")[0]
        if len(header.cells) == 1 and (row_name := re.match(r'"[^"]*"([ \t,])\S', first)):
            header = candidates[-1] = header._replace(separator=row_name[1])
        if _commented(line) and not as_number(first):
            header = header._replace(separator=_numpy_separator(header, first))
        below = _split(first, header.separator)
        pairs = zip(header.names, below, strict=False)
        if any(name and as_number(unmarked(cell)) for name, cell in pairs):
            chosen = header
            break
    bare = all(_commented(line) or as_number(unmarked(line.strip())) for _, line in filled)
    if unnamed and bare and not chosen:
        return Header(sheet, 0, ";", [unnamed], [unnamed])
    if not candidates:
        words = (word for _, line in filled[:5] for word in re.split(r"[;,|\t\n]", line))
        close = next(((x, y) for x in words if (y := near_miss(x, expected))), None)
        guess = f"Did you mean {close[1]} for {shown(close[0])}? " if close else ""
        raise InputError(
            f"{path} has no header with any of {', '.join(expected)}. {guess}"
            "Name the columns in a row above the values."
        )
    header = chosen or max(reversed(candidates), key=lambda option: len(option.found()))
    for row, line in filled:
        cells = _split(line, header.separator)
        if row < header.line and len(cells) == len(header.cells) > 1:
            if all(as_number(x) for name, x in zip(header.names, cells, strict=True) if name):
                raise InputError(
                    f"{path}, row {row}: values stand above the header in row {header.line}. "
                    "Move the header up."
                )
    return header


def _numpy_separator(header: Header, first: str) -> str:
    """The first row's separator, since `np.savetxt` copies a header whatever the delimiter is."""
    for separator in header.separator + _SEPARATORS:
        cells = _split(first, separator)
        if len(cells) == len(header.cells) and all(map(as_number, cells)):
            return separator
    return header.separator


def _commented(line: str) -> bool:
    return line.lstrip().startswith("#")


def titles(path: Path, header: Header, expected: Sequence[str], labels: Sequence[str]) -> list[str]:
    """A distinct name for each column. `labels` may resemble expected names without harm."""
    absent = [name for name in expected if name not in header.names]
    found: list[str] = []
    for index, (cell, name) in enumerate(zip(header.cells, header.names, strict=True), 1):
        if name is None and cell not in labels and (close := near_miss(cell, absent)):
            raise InputError(
                f"{path}, row {header.line}: the column {shown(cell)} is not known. Did you mean "
                f"{close}? If it is a label, give it a name less like that."
            )
        if name not in (None, cell):
            warnings.warn(f"{path}: the column {cell} is read as {name}.", stacklevel=1)
        title = name or cell or f"column {index}"
        if title in found:
            raise InputError(
                f"{path}, row {header.line}: two columns are called {shown(title)}. Rename one."
            )
        found.append(title)
    return found
