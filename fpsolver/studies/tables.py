"""The one place that reads CSV, as people and spreadsheets save it."""

import csv
import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from fpsolver.errors import InputError
from fpsolver.messages import near_miss, shown
from fpsolver.studies.text import LEGACY, encoding_of, matched, readings, trimmed

MOST_ROWS = 1_000_000

_SEPARATORS = ";\t,| "
_LINES_SEARCHED = 200
_LONGEST_LINE = 1 << 20
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)
# What a spreadsheet writes in place of a number, in any language: #N/A, #DIV/0!, #WERT!, ####.
_ERROR_VALUE = re.compile(r"#+|#N[VB]|#[^\sa-z#]*([^\W\da-z]/[^\sa-z]+|[^\sa-z][!?])")
_NOT_PLAIN = re.compile(r"[^0-9eE.+\-]")


@dataclass(frozen=True)
class Table:
    """The columns of a file.

    Attributes:
        names: The expected columns that were found, in the file's order.
        labels: The other columns, as text.
        rows: The line of the file on which each row starts, from 1.
    """

    path: Path
    names: tuple[str, ...]
    labels: dict[str, list[str]]
    rows: list[int]
    _cells: dict[str, list[str]]
    _separator: str

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, index: int) -> str:
        """The file and row of an entry, to open a message with."""
        return f"{self.path}, row {self.rows[index]}"

    def text(self, name: str) -> list[str]:
        """An expected column as it was written, without surrounding space."""
        if name not in self._cells:
            raise InputError(f"{self.path} has no column {name}. Add it to the header.")
        return list(self._cells[name])

    def numbers(self, name: str) -> np.ndarray:
        """An expected column as finite numbers."""
        cells = self.text(name)
        # Python's own reading is quick, and right where a point can only be a decimal mark.
        if not _NOT_PLAIN.search("".join(cells)) and self._mark == ".":
            try:
                values = np.fromiter(map(float, cells), float, len(cells))
            except ValueError:
                pass  # the slow way finds the row
            else:
                if np.isfinite(values).all():
                    return values
        distinct = {}
        for index, cell in enumerate(cells):
            if cell not in distinct:
                distinct[cell] = self._number(cell, name, index)
        return np.array([distinct[cell] for cell in cells])

    def _number(self, cell: str, name: str, index: int) -> float:
        found = readings(cell)
        if len(set(found.values())) > 1:
            # Only a decimal mark is taken on the evidence of other cells, never a thousands mark.
            if self._mark is None or self._mark not in cell:
                small, large = sorted(found.values(), key=abs)
                raise InputError(
                    f"{self.where(index)}: {name} is {shown(cell)}, which may be {small:g} or "
                    f"{large:g}. Write it without a thousands mark, or with a fourth decimal."
                )
            return found[self._mark]
        if not found or not np.isfinite(value := next(iter(found.values()))):
            raise InputError(
                f"{self.where(index)}: {name} is {shown(cell) if cell else 'empty'}. "
                "Give a finite number, such as 0.5 or 1e-3."
            )
        return value

    @cached_property
    def _mark(self) -> str | None:
        """The decimal mark, if the numbers that can be read in only one way agree on it."""

        def proven(mark: str) -> bool:
            cells = itertools.chain.from_iterable(self._cells.values())
            return any(list(readings(cell)) == [mark] for cell in cells if mark in cell)

        if proven(","):
            return None if proven(".") else ","
        # Semicolons come from countries where 1.234 is a whole number.
        return "." if self._separator != ";" or proven(".") else None


@dataclass(frozen=True)
class _Header:
    line: int
    separator: str
    cells: list[str]
    names: list[str | None]

    def found(self) -> list[str]:
        return [name for name in self.names if name is not None]


def columns_in(path: str | Path, expected: Sequence[str]) -> dict[str, str]:
    """The expected names in a file's header, each with its spelling there."""
    header = _header(Path(path), encoding_of(Path(path)), expected)
    return {name: cell for name, cell in zip(header.names, header.cells, strict=True) if name}


def read_table(path: str | Path, expected: Sequence[str]) -> Table:
    """The columns of a CSV file. Not all of `expected` need be there, but one must."""
    path = Path(path)
    encoding = encoding_of(path)
    header = _header(path, encoding, expected)
    titles = _titles(path, header, expected)
    # Count before keeping anything. A row takes at least two bytes.
    if path.stat().st_size > 2 * MOST_ROWS:
        if next(itertools.islice(_records(path, encoding, header), MOST_ROWS, None), None):
            raise InputError(f"{path} has more than {MOST_ROWS:,} rows. Split it into several.")
    width, rows = len(titles), []
    flat: list[str] = []
    short: dict[int, int] = {}
    for row, cells in _records(path, encoding, header):
        if len(cells) != width:
            if trimmed("".join(cells[width:])) or any(header.names[len(cells) :]):
                raise _misshapen(path, row, len(cells), header)
            if len(cells) < width:
                short.setdefault(len(cells), row)
            cells = (cells + [""] * width)[:width]
        rows.append(row)
        flat += cells
    if not rows:
        raise InputError(f"{path} has no rows below its header in row {header.line}. Add some.")
    columns = [[cell.strip() for cell in flat[i::width]] for i in range(width)]
    for length, row in short.items():
        # A label may be left off. But one that is a number could have slid into a gap.
        if any(readings(cell) for cell in set(columns[length])):
            raise _misshapen(path, row, length, header)
    named = list(zip(titles, header.names, columns, strict=True))
    labels = {title: column for title, name, column in named if name is None}
    for title, column in labels.items():
        if _TOTAL.fullmatch(column[-1]):
            raise InputError(
                f"{path}, row {rows[-1]}: {title} is {shown(column[-1])}, so this looks like a "
                "summary of the rows above. Delete the row, or give it another label."
            )
    if encoding == LEGACY and not all("".join([k, *v]).isascii() for k, v in labels.items()):
        warnings.warn(
            f"{path} is not UTF-8, so its labels were read as Windows-1252. If they look wrong, "
            "save it as CSV UTF-8.",
            stacklevel=2,
        )
    found = {name: column for _, name, column in named if name is not None}
    separator = header.separator if width > 1 else ""
    return Table(path, tuple(found), labels, rows, found, separator)


def _misshapen(path: Path, row: int, length: int, header: _Header) -> InputError:
    remedy = "Give one value per column."
    if length > len(header.cells) and header.separator == ",":
        remedy = "Write decimals with a point, and put text with commas in quotes."
    return InputError(
        f"{path}, row {row}: the header has {len(header.cells)} cells, and this row {length}. "
        + remedy
    )


def _lines(path: Path, encoding: str) -> Iterator[str]:
    errors = "replace" if encoding == LEGACY else "strict"
    try:
        with path.open(encoding=encoding, errors=errors) as file:
            while line := file.readline(_LONGEST_LINE):
                if len(line) == _LONGEST_LINE or "\0" in line:
                    raise InputError(f"{path} is damaged, or is not text. Save it again as CSV.")
                yield line if line.isascii() and "\x1a" not in line else _visible(line)
    except UnicodeError:
        raise InputError(f"{path} is not valid {encoding}. Save it again as CSV UTF-8.") from None


def _visible(line: str) -> str:
    return line.lstrip("\ufeff").replace("\x1a", "")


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


def _header(path: Path, encoding: str, expected: Sequence[str]) -> _Header:
    """The first line that has expected names and numbers below them. Titles come before it."""
    lines = list(itertools.islice(_lines(path, encoding), _LINES_SEARCHED))
    filled = [(row, x) for row, x in enumerate(lines, 1) if trimmed(x).strip(_SEPARATORS + '"')]
    if not filled:
        raise InputError(f"{path} is empty. Give a header and one row per point.")
    declared = re.match(rf'"?sep=([{_SEPARATORS}:])', filled[0][1], re.IGNORECASE)
    candidates, chosen = [], None
    for index, (row, line) in enumerate(filled):
        options = []
        for separator in declared[1] if declared else _SEPARATORS:
            cells = _split(line.lstrip(" ").removeprefix("#"), separator)  # as NumPy writes it
            options.append(_Header(row, separator, cells, matched(cells, expected)))
        header = max(options, key=lambda option: len(option.found()))
        if not header.found():
            continue
        candidates.append(header)
        below = _split(filled[index + 1][1], header.separator) if index + 1 < len(filled) else []
        if any(name and readings(cell) for name, cell in zip(header.names, below, strict=False)):
            chosen = header
            break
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
            if all(readings(x) for name, x in zip(header.names, cells, strict=True) if name):
                raise InputError(
                    f"{path}, row {row}: values stand above the header in row {header.line}. "
                    "Move the header up."
                )
    return header


def _titles(path: Path, header: _Header, expected: Sequence[str]) -> list[str]:
    """A distinct name for each column."""
    absent = [name for name in expected if name not in header.names]
    titles: list[str] = []
    for index, (cell, name) in enumerate(zip(header.cells, header.names, strict=True), 1):
        if name is None and (close := near_miss(cell, absent)):
            raise InputError(
                f"{path}, row {header.line}: the column {shown(cell)} is not known. Did you mean "
                f"{close}? If it is a label, give it a name less like that."
            )
        title = name or cell or f"column {index}"
        if title in titles:
            raise InputError(
                f"{path}, row {header.line}: two columns are called {shown(title)}. Rename one."
            )
        titles.append(title)
    return titles


def _records(path: Path, encoding: str, header: _Header) -> Iterator[tuple[int, list[str]]]:
    """The rows below the header that hold something, with their line numbers."""
    lines: Iterator[str] = itertools.islice(_lines(path, encoding), header.line, None)
    if header.separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    # Strict, since a quote left open would swallow the rows below it. Space may follow a quote.
    padding = re.compile(rf'(?<=[^"{header.separator} ]") +(?=[{header.separator}\n]|$)')
    lines = (padding.sub("", line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=header.separator, skipinitialspace=True, strict=True)
    row = header.line + 1
    try:
        for cells in reader:
            # In a column of labels, # may start a label.
            comment = cells and cells[0][:1] == "#" and (header.names[0] or len(cells) == 1)
            if comment and _ERROR_VALUE.fullmatch(cells[0].strip()):
                comment = not cells[0].strip("# ") and not "".join(cells[1:]).strip()
            if not comment and "".join(cells).strip():
                yield row, cells
            row = header.line + reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{path}, row {row}: a quoted cell does not end properly. Close the quote, and double "
            "any quote inside it."
        ) from None
