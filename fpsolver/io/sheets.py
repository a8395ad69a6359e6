"""The lines of a table, from a text file or from a sheet of a workbook."""

import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from fpsolver.errors import InputError
from fpsolver.io.text import LEGACY, encoding_of

_LONGEST_LINE = 1 << 20  # No table has a longer row, and a binary file may have no line end at all.
_LARGEST_WORKBOOK = 500_000_000  # A million rows of ten numbers unpack to about this size in bytes.


class Sheet(NamedTuple):
    """A source of lines that can be read more than once. `separator` is None if it is unknown."""

    name: str
    lines: Callable[[], Iterator[str]]
    separator: str | None = None
    legacy: bool = False


def sheets(path: Path) -> list[Sheet]:
    """Each visible sheet of an .xlsx workbook, or a text file as the only sheet."""
    if not (path.is_file() and zipfile.is_zipfile(path)):
        encoding = encoding_of(path)
        return [Sheet(path.name, partial(_text_lines, path, encoding), None, encoding == LEGACY)]
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(path) as archive, path.open("rb") as file:
            large = sum(part.file_size for part in archive.infolist()) > _LARGEST_WORKBOOK
            pages = [] if large else load_workbook(file, read_only=True).worksheets
            names = [page.title for page in pages if page.sheet_state == "visible"]
    except Exception:  # A damaged workbook raises whatever its zip or XML reader does.
        raise _not_a_workbook(path) from None
    if large:
        raise InputError(f"{path} is too large a workbook. Save the table alone, as CSV.")
    return [Sheet(name, partial(_workbook_lines, path, name), ",") for name in names]


def _not_a_workbook(path: Path) -> InputError:
    return InputError(f"{path} is not a readable .xlsx workbook. Save it again, or as CSV.")


def _workbook_lines(path: Path, name: str) -> Iterator[str]:
    """The rows as CSV, with formulas replaced by their saved values."""
    from openpyxl import load_workbook

    def written(value: object) -> str:
        text = "" if value is None else " ".join(str(value).splitlines())
        # A comment is left as it is, so that it still starts with its mark.
        quoted = ("," in text or '"' in text) and not text.startswith("# ")
        return '"' + text.replace('"', '""') + '"' if quoted else text

    try:
        with path.open("rb") as file:
            page = load_workbook(file, read_only=True, data_only=True)[name]
            page.reset_dimensions()  # Some programs store a size that leaves rows out.
            width = 0
            for row in page.iter_rows(values_only=True):
                width = max(width, len(row))
                yield ",".join([*map(written, row), *[""] * (width - len(row))]) + "\n"
    except Exception:
        raise _not_a_workbook(path) from None


def _text_lines(path: Path, encoding: str) -> Iterator[str]:
    errors = "replace" if encoding == LEGACY else "strict"
    try:
        with path.open(encoding=encoding, errors=errors) as file:
            while line := file.readline(_LONGEST_LINE):
                if len(line) == _LONGEST_LINE or "\0" in line:
                    raise InputError(f"{path} is damaged, or is not text. Save it again as CSV.")
                yield line.lstrip("\ufeff").replace("\x1a", "")
    except UnicodeError:
        raise InputError(f"{path} is not valid {encoding}. Save it again as CSV UTF-8.") from None
