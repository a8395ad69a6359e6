"""The one place that reads tables, as people and spreadsheets save them."""

import itertools
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from fpsolver.errors import InputError
from fpsolver.io.headers import Header, find_header, titles
from fpsolver.io.rows import records, without_comments, without_row_names
from fpsolver.io.text import as_number, matched, trimmed
from fpsolver.messages import shown

MOST_ROWS = 1_000_000

_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)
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
    _header: Header

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, index: int) -> str:
        """The file and row of an entry, to open a message with."""
        return f"{self.path}, row {self.rows[index]}"

    def heading(self, name: str) -> str:
        """An expected column's name, as the file spells it."""
        return self._header.cells[self._header.names.index(name)]

    def text(self, name: str) -> list[str]:
        """An expected column as it was written, without surrounding space."""
        if name not in self._cells:
            raise InputError(f"{self.path} has no column {name}. Add it to the header.")
        return list(self._cells[name])

    def with_text(self, name: str, cells: list[str]) -> "Table":
        """The same table with other cells in an expected column."""
        return replace(self, _cells=self._cells | {name: cells})

    def numbers(self, name: str) -> np.ndarray:
        """An expected column as finite numbers."""
        cells = self.text(name)
        # Python's own reading is quick, and right where a point can only be a decimal mark.
        if not _NOT_PLAIN.search("".join(cells)) and self._mark == ".":
            try:
                values = np.fromiter(map(float, cells), float, len(cells))
            except ValueError:
                pass  # The slow way finds the row.
            else:
                if np.isfinite(values).all():
                    return values
        distinct = {}
        for index, cell in enumerate(cells):
            if cell not in distinct:
                distinct[cell] = self._number(cell, name, index)
        return np.array([distinct[cell] for cell in cells])

    def _number(self, cell: str, name: str, index: int) -> float:
        found = as_number(cell)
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
            return any(list(as_number(cell)) == [mark] for cell in cells if mark in cell)

        if proven(","):
            return None if proven(".") else ","
        # Semicolons come from countries where 1.234 is a whole number.
        return "." if self._separator != ";" or proven(".") else None


def columns_in(path: str | Path, expected: Sequence[str]) -> dict[str, str]:
    """The expected names in a file's header, each with its spelling there."""
    header = find_header(Path(path), expected)
    return {name: cell for name, cell in zip(header.names, header.cells, strict=True) if name}


def read_table(
    path: str | Path,
    expected: Sequence[str],
    *,
    as_labels: Sequence[str] = (),
    unnamed: str | None = None,
) -> Table:
    """The columns of a text file or a workbook. Not all of `expected` need be there, but one must.

    Columns headed `as_labels` are labels, whatever they resemble. A bare column of numbers gets the
    name `unnamed`.
    """
    path = Path(path)
    header = find_header(path, expected, unnamed)
    # A flag may spell a heading in another case, as long as no other heading is spelled that way.
    spelled = zip(as_labels, matched(as_labels, header.cells), strict=True)
    as_labels = [cell or name for name, cell in spelled]
    pairs = zip(header.cells, header.names, strict=True)
    header = header._replace(names=[None if cell in as_labels else name for cell, name in pairs])
    headings = titles(path, header, expected, as_labels)
    # Rows are counted before any is kept. Each takes at least two bytes, unless it is compressed.
    if header.sheet.separator or path.stat().st_size > 2 * MOST_ROWS:
        if next(itertools.islice(records(path, header), MOST_ROWS, None), None):
            raise InputError(f"{path} has more than {MOST_ROWS:,} rows. Split it into several.")
    if not (filled := without_comments(path, header, list(records(path, header)))):
        raise InputError(f"{path} has no rows below its header in row {header.line}. Add some.")
    width, rows = len(headings), []
    flat: list[str] = []
    short: dict[int, int] = {}
    for row, cells in without_row_names(path, header, filled):
        if len(cells) != width:
            if trimmed("".join(cells[width:])) or any(header.names[len(cells) :]):
                raise _misshapen(path, row, len(cells), header)
            if len(cells) < width:
                short.setdefault(len(cells), row)
            cells = (cells + [""] * width)[:width]
        rows.append(row)
        flat += cells
    columns = [[cell.strip() for cell in flat[i::width]] for i in range(width)]
    for length, row in short.items():
        # A label may be left off. But one that is a number could have slid into a gap.
        if any(as_number(cell) for cell in set(columns[length])):
            raise _misshapen(path, row, length, header)
    named = list(zip(headings, header.names, columns, strict=True))
    labels = {title: column for title, name, column in named if name is None}
    for title, column in labels.items():
        if _TOTAL.fullmatch(column[-1]):
            raise InputError(
                f"{path}, row {rows[-1]}: {title} is {shown(column[-1])}, so this looks like a "
                "summary of the rows above. Delete the row, or give it another label."
            )
    if header.sheet.legacy and not all("".join([k, *v]).isascii() for k, v in labels.items()):
        warnings.warn(
            f"{path} is not UTF-8, so its labels were read as Windows-1252. If they look wrong, "
            "save it as CSV UTF-8.",
            stacklevel=2,
        )
    found = {name: column for _, name, column in named if name is not None}
    separator = header.separator if width > 1 else ""
    return Table(path, tuple(found), labels, rows, found, separator, header)


def _misshapen(path: Path, row: int, length: int, header: Header) -> InputError:
    remedy = "Give one value per column."
    if length > len(header.cells) and header.separator == ",":
        remedy = "Write decimals with a point, and put text with commas in quotes."
    return InputError(
        f"{path}, row {row}: the header has {len(header.cells)} cells, and this row {length}. "
        + remedy
    )
