"""A line of progress that rewrites itself, in a terminal or a notebook."""

import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from uuid import uuid4

QUIET_SECONDS = 2.0  # Work that ends sooner than this shows no progress at all.


def _in_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel")


def watched() -> bool:
    """Whether someone is likely to see a line as it is written."""
    return _in_notebook() or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def live_line() -> Iterator[Callable[[str], None]]:
    """A function that shows the latest message, if anyone watches. The line is wiped at the end."""
    start, shown, name = time.monotonic(), "", uuid4().hex

    def write(line: str) -> None:
        nonlocal shown
        if _in_notebook():  # Standard error would leave a red box behind, like a warning.
            from IPython.display import display

            display({"text/plain": line}, raw=True, display_id=name, update=bool(shown))
        else:
            line = line[: shutil.get_terminal_size().columns - 1]  # A wrapped line stays.
            print(
                f"\r{line:{len(shown) or 1}}", end="" if line else "\r", file=sys.stderr, flush=True
            )
        shown = line

    def show(message: str) -> None:
        if (elapsed := time.monotonic() - start) >= QUIET_SECONDS and watched():
            write(f"[{elapsed:.0f} s] {message}")

    try:
        yield show
    finally:
        if shown:
            write("")
