"""A user's text in a form that HDF5 stores and netCDF-C reads."""

import re
import unicodedata
from collections.abc import Container, Hashable, Sequence
from itertools import chain, count

# netCDF-C takes up to 256 bytes of UTF-8. The rest is room for the endings that names are given.
_LONGEST_NAME = 230
_MOST_UNDERSCORES = 8  # Further names that clash are numbered, or they would outgrow that room.


def storable(text: str) -> str:
    """HDF5 takes neither NUL nor half a surrogate pair."""
    return re.sub("[\0\ud800-\udfff]", "\ufffd", text)


def netcdf_name(name: str) -> str:
    """The nearest legal name. netCDF-C composes accents before it looks a name up."""
    composed = unicodedata.normalize("NFC", storable(name).strip())
    legal = re.sub(r"^\W|[/\x00-\x1f\x7f]", "_", composed)
    return legal.encode()[:_LONGEST_NAME].decode(errors="ignore").rstrip() or "_"


def free_name(name: str, taken: Container[Hashable], endings: Sequence[str] = ("",)) -> str:
    """The name, with a trailing _ if it is taken with any of the endings."""
    marks = chain(("_" * n for n in range(_MOST_UNDERSCORES)), (f"_{n}" for n in count(1)))
    return next(name + m for m in marks if all(name + m + end not in taken for end in endings))
