"""Progress through many points."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator

from fpsolver.cli.report import say


@contextlib.contextmanager
def counter(unit: str, every: float = 10.0) -> Iterator[Callable[[int, int], None]]:
    """A reporter of (done, total): a bar on a terminal, else a line every few seconds at most."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        class WithCursor(Console):
            def show_cursor(self, show: bool = True) -> bool:
                # Ctrl-C ends the process at once, with no chance to bring a hidden cursor back.
                return False

        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        with Progress(*columns, console=WithCursor(stderr=True), transient=True) as bar:
            task = bar.add_task(unit, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return
    start, last = time.monotonic(), -math.inf

    def report(done: int, total: int) -> None:
        nonlocal last
        if (now := time.monotonic()) - last >= every or done == total:
            last = now
            say(f"[{now - start:.0f} s] {done} of {total} {unit}")

    yield report
