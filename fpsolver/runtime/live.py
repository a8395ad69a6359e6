"""A line of progress that rewrites itself, in a terminal or a notebook."""

import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

QUIET_SECONDS = 2.0  # Work that ends sooner than this shows no progress at all.


def watched() -> bool:
    """Whether someone is likely to see standard error as it is written."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def live_line() -> Iterator[Callable[[str], None]]:
    """A function that shows the latest message, if anyone watches. The line is wiped at the end."""
    start, width = time.monotonic(), 0

    def show(message: str) -> None:
        nonlocal width
        if (elapsed := time.monotonic() - start) >= QUIET_SECONDS and watched():
            # A line that wrapped could not be rewritten.
            line = f"[{elapsed:.0f} s] {message}"[: shutil.get_terminal_size().columns - 1]
            print(f"\r{line:{width or 1}}", end="", file=sys.stderr, flush=True)
            width = len(line)

    try:
        yield show
    finally:
        if width:
            print(f"\r{'':{width}}\r", end="", file=sys.stderr, flush=True)
