"""Text as people save it: encodings, spellings of numbers, and names in any case."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

from fpsolver.errors import InputError
from fpsolver.messages import unreadable

LEGACY = "cp1252"
ANSWERS = dict.fromkeys("1 true t yes y wahr vrai ja oui".split(), True)
ANSWERS |= dict.fromkeys("0 false f no n falsch faux nein non".split(), False)

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
_SIGNS = str.maketrans("−–‐‑－’．０１２３４５６７８９", "-----'.0123456789")
# Per decimal mark: a sign, digits that may stand in groups, a fraction and an exponent.
_NUMBERS = {
    mark: re.compile(
        rf"([+-]?)([0-9]*|[1-9][0-9]{{0,2}}([ '{other}])[0-9]{{3}}(?:\3[0-9]{{3}})*)"
        rf"(?:[{mark}]([0-9]*))?([eEdD][+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_AT_LEAST = re.compile(r"(?:>=?|≥)\s*(.+)|(.*[0-9.])\s*\+")


def encoding_of(path: Path) -> str:
    """The encoding that a file marks, else UTF-8 if it is valid, else Windows' Western one."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{str(path)!r} is a folder or a pipe. Give a file.")
        with path.open("rb") as file:
            start = file.read(4096)
            if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89HDF")):
                raise InputError(
                    f"{str(path)!r} is an archive, or a workbook that cannot be read. "
                    "Save it as CSV or .xlsx."
                )
            for mark, encoding in _MARKS.items():
                if start.startswith(mark):
                    return encoding
            even, odd = start[::2].count(0), start[1::2].count(0)
            if max(even, odd) > len(start) / 4:
                return "utf-16-be" if even > odd else "utf-16-le"
            decoder = codecs.getincrementaldecoder("utf-8")()
            decoder.decode(start)
            # Anything longer has too many rows, and its refusal should not wait for this.
            for _ in range(8192):
                decoder.decode(file.read(1 << 16))
            decoder.decode(file.read(4), final=not file.peek(1))
            return "utf-8"
    except UnicodeDecodeError:
        return LEGACY
    except OSError as error:
        raise unreadable(path, error) from None


def trimmed(text: str) -> str:
    """The text without surrounding space, and without marks that no editor shows."""
    return text.translate(_INVISIBLE).strip()


def as_number(text: str) -> dict[str, float]:
    """The text's value under each decimal mark that makes it a number.

    >>> as_number("1,5"), as_number("1,234")
    ({',': 1.5}, {'.': 1234.0, ',': 1.234})
    """
    # Not NFKC, which would read 10³ as 103.
    text = re.sub(r"\s", " ", trimmed(text)).translate(_SIGNS)
    found = {}
    for mark, pattern in _NUMBERS.items():
        if (match := pattern.fullmatch(text)) and (match[2] or match[4]):
            sign, whole, group, fraction, exponent = match.groups("")
            digits = whole.replace(group, "")
            found[mark] = float(f"{sign}{digits}.{fraction}e{exponent[1:] or 0}")
    return found


def unmarked(text: str) -> str:
    """A number without the mark that survival tables give a lower limit. Other text is kept.

    >>> unmarked("120+"), unmarked("> 120"), unmarked("1e+3")
    ('120', '120', '1e+3')
    """
    match = _AT_LEAST.fullmatch(trimmed(text)) if "+" in text or text[:1] in ">≥" else None
    return number if match and as_number(number := match[1] or match[2]) else text


def matched(given: Sequence[str], expected: Sequence[str]) -> list[str | None]:
    """For each given name the expected one that it is, in any case but in the exact case first."""
    free = [name for name in dict.fromkeys(expected) if name not in given]
    found: list[str | None] = []
    for word in given:
        same = [word] if word in expected else [x for x in free if x.lower() == word.lower()]
        found.append(same[0] if len(same) == 1 else None)
    return found
