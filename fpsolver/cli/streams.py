"""Standard output and error, made safe against a narrow encoding and a failing destination."""

import errno
import unicodedata
from typing import TextIO

_SPELLED = {
    **{"∂": "d", "−": "-", "–": "-", "±": "+/-", "×": "x", "·": "*", "≈": "~", "→": "->"},
    **{"≪": "<<", "≫": ">>", "≥": ">=", "≤": "<=", "√": "sqrt", "∞": "inf", "’": "'", "′": "'"},
    **{"²": "^2", "³": "^3", "λ": "lambda", "⁄": "/", "\N{COMBINING MACRON}": "bar"},
}


def legible(text: str, encoding: str | None) -> str:
    """The text, with the symbols that the encoding lacks spelled out.

    >>> legible("∂ln τ/∂N ± N·S̄", "cp1252")
    'dln tau/dN ± N·Sbar'
    """
    if encoding is None or text.isascii():
        return text
    return "".join(_spelled(symbol, encoding) for symbol in text)


def _spelled(symbol: str, encoding: str) -> str:
    if symbol.encode(encoding, "ignore"):
        return symbol
    if symbol in _SPELLED:
        return _SPELLED[symbol]
    if (name := unicodedata.name(symbol, "")).startswith("GREEK") and " WITH " not in name:
        letter = name.removesuffix(" SYMBOL").split()[-1]
        return letter.title() if symbol.isupper() else letter.lower()
    if (plain := unicodedata.normalize("NFKC", symbol)) != symbol:
        return legible(plain, encoding)
    return symbol.encode("ascii", "backslashreplace").decode()


class Stream:
    """A text stream that notes its first failure and carries on, so that files are still written.

    Python gives None for a stream that was closed before the program began.
    """

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream
        self.encoding: str | None = getattr(stream, "encoding", None)
        self.failure: OSError | None = None

    def write(self, text: str) -> int:
        try:
            if self._stream is None:
                raise OSError(errno.EBADF, "It is closed")
            self._stream.write(legible(text, self.encoding))
        except OSError as error:
            self.failure = self.failure or error
        return len(text)

    def flush(self) -> None:
        try:
            if self._stream is not None:
                self._stream.flush()
        except OSError as error:
            self.failure = self.failure or error

    def isatty(self) -> bool:
        return self._stream is not None and self._stream.isatty()

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)
