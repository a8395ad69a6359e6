"""The memory of this process, beyond what Python and JAX manage. Only Linux needs the help."""

import ctypes
import sys
from contextlib import suppress
from pathlib import Path


def give_back_memory() -> None:
    """Have glibc return the memory that was freed. It keeps a pool for each of XLA's threads."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def share_of_maps() -> float:
    """How many of its allowed memory maps the process has. At 1, a compilation aborts it."""
    with suppress(OSError, ValueError):
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / allowed
    return 0.0
